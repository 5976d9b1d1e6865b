"""Tells a heartbeat that moves from one that is only repeated."""

from typing import NamedTuple

from drivers.telecontrol.outstation import Connection

_MAX_ADDRESSES = 256


class _Last(NamedTuple):
    value: float
    is_first: bool


class Heartbeats:
    """Compares each value with the same writer's last, since two frozen writers differ from each other.

    A writer is a connection. A master that connects anew for each write has no lasting one, so a connection
    that ends after a single heartbeat leaves its value to the next from its address.
    """

    def __init__(self) -> None:
        self._last: dict[Connection, _Last] = {}
        self._left: dict[str, float] = {}

    def has_changed(self, value: float, connection: Connection) -> bool:
        """Notes the value. A writer's first is no change."""
        last = self._last.get(connection)
        self._last[connection] = _Last(value, is_first=last is None)
        before = self._left.pop(connection.who, value) if last is None else last.value
        return value != before

    def end(self, connection: Connection) -> None:
        last = self._last.pop(connection, None)
        if last is not None and last.is_first:
            self._left[connection.who] = last.value
            if len(self._left) > _MAX_ADDRESSES:
                del self._left[next(iter(self._left))]
