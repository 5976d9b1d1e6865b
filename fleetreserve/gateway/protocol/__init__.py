"""The messages between a controller and its gateways."""
