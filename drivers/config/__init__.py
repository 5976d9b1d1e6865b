"""The base of all configuration tables, and the tables that several drivers share."""
