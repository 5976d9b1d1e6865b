"""The live controller against emulated chargers, over simulated days."""
