"""Fleets to simulate: who is plugged in when, from trip statistics or from charging history."""
