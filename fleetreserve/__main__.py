from fleetreserve.cli import main

main()
