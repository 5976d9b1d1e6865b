"""Emulated OCPP chargers, on the stock `ocpp` classes. They share no code with the central system."""
