"""Notices that the process has stood still. What waited in its sockets meanwhile only looks fresh."""

import math
from typing import NamedTuple

_HELD_UP_S = 3.0
_DRAIN_S = 0.5


class Stall(NamedTuple):
    began_s: float
    drained_s: float
    """By then the sockets have had time to empty."""


class StallWatch:
    def __init__(self, period_s: float) -> None:
        self._period_s = period_s
        self._ticked_s = math.inf
        self._stall = Stall(-math.inf, -math.inf)

    def check(self, now_s: float) -> Stall | None:
        """Call at each tick. Returns the stall for as long as its backlog may still be coming in."""
        if now_s - self._ticked_s >= _HELD_UP_S + self._period_s:
            self._stall = Stall(self._ticked_s, now_s + _DRAIN_S)
        self._ticked_s = now_s
        return self._stall if now_s < self._stall.drained_s + 2 * self._period_s else None
