"""Turns ticks into the charging history: one row per session of a vehicle."""

import math
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from controller.arrays import Floats, Ints
from controller.fleet.columns import Columns
from controller.fleet.table import Fleet
from controller.tick import Tick

_SAVE_EVERY_MS = 60_000
# After a longer outage, the car at a connector may well be another one.
_RESUMES_WITHIN_MS = 3_600_000


class SessionRow(NamedTuple):
    charger: str
    connector: int
    plug_in_ms: int
    seen_ms: int
    ended: bool
    energy_kwh: float
    """Net energy from the grid."""
    max_charge_kw: float


class SessionLog(Columns):
    session: Ints
    plug_in_ms: Ints
    saved_ms: Ints
    energy_kwh: Floats

    blank: ClassVar[dict[str, Any]] = {"session": 0, "plug_in_ms": 0, "saved_ms": 0, "energy_kwh": 0.0}

    def __init__(self, fleet: Fleet, unfinished: Iterable[SessionRow]) -> None:
        """`unfinished` are the sessions that were running when the service last stopped."""
        super().__init__()
        self._fleet = fleet
        self._unfinished = {(session.charger, session.connector): session for session in unfinished}
        self._last_s = math.inf

    def update(self, tick: Tick) -> list[SessionRow]:
        """The rows to save: of sessions that began or ended, and now and then of those that go on."""
        self.grow(tick.sessions.size)
        now_ms, now_s = round(tick.utc_s * 1000), self._fleet.clock.monotonic()
        self.energy_kwh += np.nan_to_num(tick.powers_kw) * (min(max(now_s - self._last_s, 0.0), 10.0) / 3600)
        self._last_s = now_s
        rows = []
        for row in np.flatnonzero(tick.sessions != self.session).tolist():
            if self.session[row]:
                rows.append(self._row(row, now_ms, ended=True))
            self.session[row], self.plug_in_ms[row], self.energy_kwh[row] = tick.sessions[row], now_ms, 0.0
            self.saved_ms[row] = 0
            spec = self._fleet.connectors[row].spec
            earlier = self._unfinished.pop((spec.id, spec.connector), None)
            if earlier and 0 <= now_ms - earlier.seen_ms < _RESUMES_WITHIN_MS:
                self.plug_in_ms[row], self.energy_kwh[row] = earlier.plug_in_ms, earlier.energy_kwh
            elif earlier:
                rows.append(earlier._replace(ended=True))
        due = np.flatnonzero((self.session > 0) & (np.abs(now_ms - self.saved_ms) >= _SAVE_EVERY_MS))
        # A share at a time, so that thousands that began together do not all fall on one tick.
        due = due[: max(100, self.size // 30)]
        self.saved_ms[due] = now_ms
        return rows + [self._row(row, now_ms, ended=False) for row in due.tolist()]

    def _row(self, row: int, now_ms: int, *, ended: bool) -> SessionRow:
        spec = self._fleet.connectors[row].spec
        plug_in_ms, energy_kwh = int(self.plug_in_ms[row]), round(float(self.energy_kwh[row]), 3)
        return SessionRow(spec.id, spec.connector, plug_in_ms, now_ms, ended, energy_kwh, spec.max_charge_kw)
