"""What an operator has said of the vehicles now plugged in. It outlives a restart, but never the session."""

import asyncio
import math
from dataclasses import dataclass

import numpy as np

from controller.fleet.interfaces import Vehicle
from controller.fleet.table import Connector, Fleet
from controller.tick import Tick
from fleetreserve.record.writer import Recorder

RESUMES_WITHIN_S = 900.0
"""After a longer time unseen, the car at a connector may well be another one."""
_KEY = "operations/needs"
_SAVE_EVERY_S = 60.0
_GATHER_S = 0.05
# A charger that has just connected takes a moment to say whether it has a vehicle, and how full that is.
_REPORTS_WITHIN_S = 10.0
_SOC_SLACK = 0.03


@dataclass(frozen=True, kw_only=True)
class Need:
    departure_utc_s: float | None = None
    target_soc: float | None = None
    charge_now: bool = False


@dataclass(frozen=True, kw_only=True)
class _Waiting:
    """A need from before the restart, and the last that was seen of its vehicle."""

    need: Need
    seen_utc_s: float
    soc: float | None


class Needs:
    def __init__(self, fleet: Fleet, recorder: Recorder) -> None:
        self._fleet = fleet
        self._recorder = recorder
        self._held: dict[int, tuple[int, Need]] = {}
        """Row -> the session that the need is for, and the need."""
        self._waiting = {
            (charger, number): _Waiting(need=Need(**need), seen_utc_s=seen_utc_s, soc=soc)
            for charger, number, need, seen_utc_s, soc in recorder.get(_KEY) or []
        }
        self._online_since_s: dict[tuple[str, int], float] = {}
        self._saved_s = -math.inf
        self._changed = False

    def of(self, connector: Connector) -> Need:
        session, need = self._held.get(connector.row, (0, Need()))
        fleet, row = self._fleet, connector.row
        return need if fleet.plugged[row] and fleet.session[row] == session else Need()

    def set(self, connector: Connector, need: Need) -> None:
        """In force at once; `flush` makes it last."""
        self._changed = True
        self._waiting.pop((connector.spec.id, connector.spec.connector), None)
        connector.set_override(Vehicle(departure_utc_s=need.departure_utc_s, target_soc=need.target_soc))
        self._fleet.charge_now[connector.row] = need.charge_now
        self._held[connector.row] = (int(self._fleet.session[connector.row]), need)
        if need == Need():
            del self._held[connector.row]

    async def flush(self) -> None:
        """Hands the changes to the record. It waits a moment, so that a burst of them is written as one."""
        if self._changed:
            await asyncio.sleep(_GATHER_S)
        if self._changed:
            self._save()

    def _save(self) -> None:
        fleet, self._changed = self._fleet, False
        utc_s, self._saved_s = fleet.clock.utc(), fleet.clock.monotonic()
        rows = [(*name, vars(w.need), w.seen_utc_s, w.soc) for name, w in self._waiting.items()]
        for row, (_, need) in self._held.items():
            connector = fleet.connectors[row]
            if self.of(connector) is need:
                spec = connector.spec
                rows.append((spec.id, spec.connector, vars(need), utc_s, float(fleet.soc[row])))
        self._recorder.put(_KEY, rows or None)

    def add(self, tick: Tick) -> None:
        if not (self._held or self._waiting or self._changed):
            return
        rows = np.fromiter(self._held, np.int64)
        ended = rows[
            tick.sessions[rows] != np.fromiter((session for session, _ in self._held.values()), np.int64)
        ]
        for row in ended.tolist():
            del self._held[row]
        for name, earlier in list(self._waiting.items()):
            self._resume(name, earlier)
        due = self._fleet.clock.monotonic() - self._saved_s >= _SAVE_EVERY_S
        if due or ended.size or self._changed:
            self._save()

    def _resume(self, name: tuple[str, int], earlier: _Waiting) -> None:
        fleet, connector = self._fleet, self._fleet.find(*name)
        now_s, unseen_s = fleet.clock.monotonic(), fleet.clock.utc() - earlier.seen_utc_s
        if abs(unseen_s) > RESUMES_WITHIN_S:
            return self._drop(name, "the vehicle was unseen for too long")
        if connector is None or not fleet.online[row := connector.row]:
            self._online_since_s.pop(name, None)
            return None
        reported = fleet.plugged[row] and (earlier.soc is None or not math.isnan(fleet.soc[row]))
        if not reported:
            if (
                now_s - self._online_since_s.setdefault(name, now_s)
                < _REPORTS_WITHIN_S + 2 * fleet.sample_s[row]
            ):
                return None
            if not fleet.plugged[row]:
                return self._drop(name, "the vehicle has left")
        most_kw = max(connector.spec.max_charge_kw, connector.spec.max_discharge_kw)
        reach = most_kw * abs(unseen_s) / 3600 / fleet.capacity_kwh[row] + _SOC_SLACK
        if fleet.session[row] > 1 or (earlier.soc is not None and abs(fleet.soc[row] - earlier.soc) > reach):
            return self._drop(name, "another vehicle is plugged in")
        return self.set(connector, earlier.need)

    def _drop(self, name: tuple[str, int], why: str) -> None:
        del self._waiting[name]
        self._changed = True
        self._recorder.event("need-dropped", name[0], connector=name[1], why=why)
