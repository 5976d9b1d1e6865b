"""From a snapshot and a request to every connector's setpoint."""
