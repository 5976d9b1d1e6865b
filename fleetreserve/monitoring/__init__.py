"""What can be read of the running service: status, alarms, metrics and the event log."""
