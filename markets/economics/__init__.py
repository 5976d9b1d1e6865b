"""The business case: net present value, and how a car maker and an aggregator share it."""
