"""Limits shared by the chargers behind one grid connection."""
