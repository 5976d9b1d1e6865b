"""The names in `CentralSystem.counters`. Metrics are made of them, so the set is fixed."""

CONNECTIONS = "connections"
REFUSED_LOGINS = "refused_logins"
DROPPED_HANDSHAKES = "dropped_handshakes"
REFUSED_ID_TAGS = "refused_id_tags"
DEVIATIONS = "deviations"
THROTTLED = "throttled"
TIMEOUTS = "timeouts"
SETPOINTS_WRITTEN = "setpoints_written"
SETPOINTS_ACKNOWLEDGED = "setpoints_acknowledged"
SETPOINTS_REFUSED = "setpoints_refused"

ALL = (
    CONNECTIONS,
    REFUSED_LOGINS,
    DROPPED_HANDSHAKES,
    REFUSED_ID_TAGS,
    DEVIATIONS,
    THROTTLED,
    TIMEOUTS,
    SETPOINTS_WRITTEN,
    SETPOINTS_ACKNOWLEDGED,
    SETPOINTS_REFUSED,
)
