"""The outside world: OCPP, Modbus, MQTT and data files. Every name here is private."""
