"""The wiring of the running service, from start to an orderly stop."""
