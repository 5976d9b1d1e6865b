"""The processes of the setpoint benchmark: the chargers, and each server under test."""
