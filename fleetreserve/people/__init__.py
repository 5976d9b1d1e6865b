"""Registered drivers and their vehicles: who they are, what they want, and what is held of them."""
