"""What deploys and monitors the service. It is not part of the installed package."""
