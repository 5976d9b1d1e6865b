"""What deploys and monitors the service. The package carries its files, but not this code."""
