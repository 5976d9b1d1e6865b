"""Chargers that join the fleet without an edit of the configuration file: imported or adopted."""
