"""MQTT: the connection to a broker, and the chargers and meters that speak through it."""
