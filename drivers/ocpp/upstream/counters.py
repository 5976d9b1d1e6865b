"""The names that the proxy counts under. Metrics are made of them, so the set is fixed."""

RELAYED_UP = "relayed_up"
RELAYED_DOWN = "relayed_down"
THINNED = "thinned"
HELD = "held"
DELIVERED_LATE = "delivered_late"
SET_ASIDE = "set_aside"
REFUSED_CHANGES = "refused_changes"
STATIONS_DISCONNECTED = "stations_disconnected"
CONNECTIONS = "connections"

ALL = (
    RELAYED_UP,
    RELAYED_DOWN,
    THINNED,
    HELD,
    DELIVERED_LATE,
    SET_ASIDE,
    REFUSED_CHANGES,
    STATIONS_DISCONNECTED,
    CONNECTIONS,
)
