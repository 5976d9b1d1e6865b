"""Emulated Modbus chargers and meters, built from the same profiles as the driver."""
