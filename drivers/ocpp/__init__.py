"""The OCPP central system: 1.6J, 2.0.1 and 2.1 on one port."""
