"""Chargers and meters on Modbus TCP and RTU, driven by profile files."""
