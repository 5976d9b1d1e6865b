"""When each connector last started, stopped or reversed, and what it may therefore do next."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.clock import DAY_S
from controller.columns import Columns
from controller.fleet.table import Fleet

DWELL_S = 900.0
"""After a start or a stop, a vehicle stays as it is for this long if others can follow the request."""
_ASTIR_S = 10.0
_MANY_PAUSES = _MANY_SWITCHES = 10


@dataclass(frozen=True, slots=True)
class Dwell:
    side: Floats
    """The sign of each setpoint in force."""
    recent: Bools
    """It has switched within `DWELL_S`."""
    bound: Bools | None
    """It is within its least on or off time. None if there is no such connector."""
    busy: bool
    """The fleet has switched many times within `DWELL_S`, as it does on real frequency."""
    astir: bool
    """It is busy, and some vehicle has switched in the last seconds."""
    wearing: bool
    """The last day has cost many pauses of cars that have only so many."""


class Switching(Columns):
    side: Floats
    switched_at_s: Floats
    bound_until_s: Floats
    pauses_repaid_at_s: Floats
    may_pause_at_s: Floats
    """Each pause is a debt that time repays, at `max_pauses` a day. Another may follow from this time."""

    blank: ClassVar[dict[str, Any]] = {
        "side": 0.0,
        **dict.fromkeys(
            ("switched_at_s", "bound_until_s", "pauses_repaid_at_s", "may_pause_at_s"), -math.inf
        ),
    }

    def __init__(self) -> None:
        super().__init__()
        self._pauses_at_s = deque([-math.inf] * _MANY_PAUSES, _MANY_PAUSES)
        self._switches_at_s = deque([-math.inf] * _MANY_SWITCHES, _MANY_SWITCHES)
        self._last_bound_s = self._last_unpausable_s = -math.inf

    def note(self, fleet: Fleet, setpoint_kw: Floats, written: Ints, taking: Bools, now_s: float) -> int:
        """Returns the starts and reversals. A vehicle that is not `taking` power has none to count."""
        side = np.sign(setpoint_kw[written])
        switched = side != self.side[written]
        if not np.count_nonzero(switched):
            return 0
        rows, side = written[switched], side[switched]
        self._spend_pauses(fleet, rows[(side == 0) & taking[rows]], now_s)
        self.side[rows], self.switched_at_s[rows] = side, now_s
        self._switches_at_s.append(now_s)
        least_s = np.where(side == 0, fleet.min_off_s[rows], fleet.min_on_s[rows])
        self.bound_until_s[rows] = now_s + least_s
        self._last_bound_s = max(self._last_bound_s, now_s + float(least_s.max()))
        return int(np.count_nonzero(side * taking[rows]))

    def dwell(self, now_s: float) -> Dwell:
        bound = self.bound_until_s > now_s if self._last_bound_s > now_s else None
        busy = now_s - self._switches_at_s[0] < DWELL_S
        return Dwell(
            side=self.side.copy(),
            recent=self.switched_at_s > now_s - DWELL_S,
            bound=bound,
            busy=busy,
            astir=busy and now_s - self._switches_at_s[-1] < _ASTIR_S,
            wearing=now_s - self._pauses_at_s[0] < DAY_S,
        )

    def unpausable(self, now_s: float) -> Bools | None:
        """Those that are running and have no pause left. None spares a tick all work on them."""
        return (self.may_pause_at_s > now_s) & (self.side != 0) if self._last_unpausable_s > now_s else None

    def _spend_pauses(self, fleet: Fleet, rows: Ints, now_s: float) -> None:
        if (rows := rows[fleet.max_pauses[rows] < math.inf]).size:
            self._pauses_at_s.extend([now_s] * rows.size)
            each_s = DAY_S / np.maximum(fleet.max_pauses[rows], 1)
            self.pauses_repaid_at_s[rows] = np.maximum(self.pauses_repaid_at_s[rows], now_s) + each_s
            self.may_pause_at_s[rows] = self.pauses_repaid_at_s[rows] + each_s - DAY_S
            self._last_unpausable_s = max(self._last_unpausable_s, float(self.may_pause_at_s[rows].max()))
