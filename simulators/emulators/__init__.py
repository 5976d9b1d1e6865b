"""Emulated chargers and meters, on sockets or joined straight to a fleet."""
