"""Vehicles, trips, synthetic frequency and emulated devices. Every name here is private."""
