"""What past sessions say about a new one: by driver where known, else by connector, else from the fleet."""

import math
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import datetime, tzinfo
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np

from controller.arrays import Bools, Floats
from controller.fleet.waiting import PRICES_H, Sample, Waits, best_waits, leaves_short, room_share

DEFAULT_RISK = 0.015
SCORED_SESSIONS = 2000
"""Waiting is kept to the accepted risk over this many of the fleet's latest sessions."""
_OWN_SESSIONS, _FLEET_SESSIONS = 100, 600
_ENOUGH_SESSIONS = 10
_FEWEST_SESSIONS = 3
LOOSE_PLUG_S = 300.0
"""A shorter session is a plug that did not hold, and says nothing of the driver."""
# A car that left unfinished wanted more than it got, by an amount that nobody saw.
_UNFINISHED_KWH = 5.0
# How alike two sessions are. These were chosen on Norwegian sessions from before December 2019.
_ARRIVAL_WIDTH_H = 2.0
_OTHER_DAY_WEIGHT = 0.3
_HALF_LIFE_SESSIONS = 25
_FLEET_WEIGHT = 5.0
_NEGLIGIBLE_WEIGHT = 1e-3
# A longer stay ends at a time of day, such as the morning; a shorter one after a time.
_LONG_STAY_H = 6.0


class Arrival(NamedTuple):
    connector: str
    driver: str | None
    """A name that is the same for all of one driver's sessions."""
    utc_s: float


class PastSession(NamedTuple):
    arrival: Arrival
    duration_s: float
    energy_kwh: float
    power_kw: float
    """The energy that it took from the grid, and the most power."""
    stated_s: float | None = None
    """The duration that its stated departure implied."""
    finished: bool = True
    """It had all that it wanted."""


class Expectation(NamedTuple):
    """The cautious view of one session. The defaults believe what is stated, and delay nothing."""

    kept_share: float = 1.0
    """The part of a stated stay that the driver can be counted on for."""
    energy_kwh: float = math.inf
    """The most that the car is likely to want from the grid."""
    first_kwh: float = 0.0
    resume_s: float = 0.0
    """With no stated departure it takes `first_kwh`, and may then rest until this long after its arrival."""
    stay_s: float = 0.0
    """The stay that this wait counts on."""
    room_share: float = 1.0
    """The part of its power that it can be counted on to keep taking, if it reports no SOC."""

    @property
    def delays(self) -> bool:
        return self.resume_s > 0 or self.energy_kwh < math.inf


NO_EXPECTATION = Expectation()


class Forecaster(Protocol):
    def expect(self, arrival: Arrival) -> Expectation: ...

    def learn(self, session: PastSession) -> None: ...


@dataclass(frozen=True, kw_only=True)
class Caution:
    risk: float = DEFAULT_RISK
    """The accepted share of short departures."""
    delays: bool = False
    """A car may wait on a learnt departure or energy. If not, habits can only make it charge sooner."""
    zone: tzinfo | None = None
    """The drivers' clock. None is the machine's."""


class _Row(NamedTuple):
    arrival_h: float
    before_day_off: float
    hours: float
    energy_kwh: float
    power_kw: float
    kept_share: float


class _Log:
    """The latest sessions of one driver, connector or fleet, oldest first."""

    def __init__(self, limit: int = _OWN_SESSIONS) -> None:
        self.rows: Floats = np.zeros((0, len(_Row._fields)))
        self._limit = limit

    def add(self, row: _Row) -> None:
        self.rows = np.vstack([self.rows[1 - self._limit :], row])

    def known(self, field: str) -> Floats:
        values: Floats = self.rows[:, _Row._fields.index(field)]
        return values[~np.isnan(values)]


class Habits:
    """It learns from each session as it ends, so all that it expects rests on the past."""

    def __init__(self, caution: Caution, past: Iterable[PastSession] = ()) -> None:
        """`past` is in the order in which the sessions ended."""
        self._caution = caution
        self._drivers: dict[str, _Log] = defaultdict(_Log)
        self._connectors: dict[str, _Log] = defaultdict(_Log)
        self._fleet = _Log(_FLEET_SESSIONS)
        self._outcomes: deque[Bools] = deque()
        self._shorts = np.zeros(len(PRICES_H), np.int64)
        """For each price, how many of the scored sessions its plan would have left short."""
        self._offered: dict[str, tuple[Arrival, Waits]] = {}
        past = list(past)
        self._begin_with(past[:-SCORED_SESSIONS])
        for session in past[-SCORED_SESSIONS:]:
            self.learn(session)

    def learn(self, session: PastSession) -> None:
        if self._caution.delays and session.stated_s is None:
            self._score(session)
        self._add(session)

    def forget(self, driver: str) -> None:
        """The driver's sessions go on counting for their connectors and the fleet, under no name."""
        self._drivers.pop(driver, None)
        self._offered = {name: offer for name, offer in self._offered.items() if offer[0].driver != driver}

    def expect(self, arrival: Arrival) -> Expectation:
        kept_share = min(self._cautious("kept_share", arrival, 1.0), 1.0)
        if not self._caution.delays or not len(self._fleet.rows):
            return Expectation(kept_share)
        energy_kwh = self._cautious("energy_kwh", arrival, -math.inf, sign=-1)
        sample, weight, arrival_h = self._like(arrival)
        waits = best_waits(sample, weight, arrival_h)
        self._offered[arrival.connector] = arrival, waits
        level = self._boldest_level()
        first_kwh, resume_h = (0.0, 0.0) if level < 0 else (float(plan[level]) for plan in waits)
        charging_h = np.maximum(sample.energy_kwh - first_kwh, 0.0) / sample.power_kw
        return Expectation(
            kept_share=kept_share,
            energy_kwh=abs(energy_kwh),
            first_kwh=first_kwh,
            resume_s=3600 * resume_h,
            stay_s=3600 * (resume_h + _weighted_quantile(charging_h, weight, 0.9)),
            room_share=room_share(sample, weight, first_kwh),
        )

    def _logs(self, arrival: Arrival) -> Iterator[_Log]:
        if arrival.driver in self._drivers:
            yield self._drivers[arrival.driver]
        if arrival.connector in self._connectors:
            yield self._connectors[arrival.connector]
        yield self._fleet

    def _cautious(self, field: str, arrival: Arrival, unknown: float, sign: int = 1) -> float:
        """The quantile at the accepted risk: a low one, or a high one with a negative `sign`.

        It is that of the first log with enough sessions. A shorter one before it can only add caution.
        """
        worst = math.inf
        for log in self._logs(arrival):
            values = np.sort(sign * log.known(field))
            if len(values) >= _FEWEST_SESSIONS and log is not self._fleet:
                worst = min(worst, float(values[0]))
            if len(values) >= _ENOUGH_SESSIONS:
                rank = max(math.floor(self._caution.risk * (len(values) + 1)) - 1, 0)
                return sign * min(float(values[rank]), worst if rank == 0 else math.inf)
        return sign * min(worst, unknown)

    def _like(self, arrival: Arrival) -> tuple[Sample, Floats, float]:
        """Past sessions as if they had begun now, their weights, and the hour of this arrival.

        The fleet's sessions fill out a short log.
        """
        own = next(self._logs(arrival))
        count = 0 if own is self._fleet else len(own.rows)
        rows = np.vstack([own.rows[:count], self._fleet.rows])
        arrival_h, before_day_off, hours, energy_kwh, power_kw, _ = rows.T
        now_h, now_before_day_off = self._time_of_week(arrival.utc_s)
        later_h = (arrival_h - now_h + 12) % 24 - 12
        weight = np.exp(-0.5 * (later_h / _ARRIVAL_WIDTH_H) ** 2)
        weight *= np.where(before_day_off == now_before_day_off, 1.0, _OTHER_DAY_WEIGHT)
        weight[:count] *= 0.5 ** (np.arange(count)[::-1] / _HALF_LIFE_SESSIONS)
        weight[count:] *= _FLEET_WEIGHT / weight[count:].sum()
        hours = np.where(hours > _LONG_STAY_H, np.maximum(hours + later_h, 0.0), hours)
        kept = weight > _NEGLIGIBLE_WEIGHT * weight.max()
        return Sample(hours[kept], energy_kwh[kept], power_kw[kept]), weight[kept], now_h

    def _boldest_level(self) -> int:
        """The last of `PRICES_H` that has kept to the risk, were one more session to go wrong; or -1."""
        too_bold = self._shorts + 1 > self._caution.risk * (len(self._outcomes) + 1)
        return int(np.append(too_bold, True).argmax()) - 1

    def _score(self, session: PastSession) -> None:
        """Notes what the plan of each price would have done to it, whichever was followed."""
        arrival, waits = self._offered.pop(session.arrival.connector, (None, None))
        if waits is None or arrival != session.arrival:
            if not len(self._fleet.rows):
                return
            waits = best_waits(*self._like(session.arrival))
        row = self._row(session)
        short = leaves_short(Sample(*np.array([[row.hours], [row.energy_kwh], [row.power_kw]])), *waits)
        self._outcomes.append(short)
        self._shorts += short
        if len(self._outcomes) > SCORED_SESSIONS:
            self._shorts -= self._outcomes.popleft()

    def _add(self, session: PastSession) -> None:
        if session.duration_s < LOOSE_PLUG_S:
            return
        row, arrival = self._row(session), session.arrival
        self._fleet.add(row)
        self._connectors[arrival.connector].add(row)
        if arrival.driver is not None:
            self._drivers[arrival.driver].add(row)

    def _begin_with(self, past: list[PastSession]) -> None:
        """The same as `_add` for each, but quick enough for a large fleet's history."""
        past = [session for session in past if session.duration_s >= LOOSE_PLUG_S]
        rows = np.fromiter(chain.from_iterable(map(self._row, past)), float).reshape(-1, len(_Row._fields))
        self._fleet.rows = rows[-_FLEET_SESSIONS:].copy()
        for logs, field in ((self._connectors, "connector"), (self._drivers, "driver")):
            places = defaultdict(list)
            for place, session in enumerate(past):
                places[getattr(session.arrival, field)].append(place)
            for name in places.keys() - {None}:
                logs[name].rows = rows[places[name][-_OWN_SESSIONS:]]

    def _row(self, session: PastSession) -> _Row:
        stated_s = session.stated_s
        return _Row(
            *self._time_of_week(session.arrival.utc_s),
            hours=session.duration_s / 3600,
            energy_kwh=max(session.energy_kwh, 0.0) + (0.0 if session.finished else _UNFINISHED_KWH),
            power_kw=max(session.power_kw, 1.0),
            kept_share=session.duration_s / stated_s if stated_s and stated_s > 0 else math.nan,
        )

    def _time_of_week(self, utc_s: float) -> tuple[float, bool]:
        """The hour, and whether the nearest morning is that of a Saturday or Sunday."""
        local = datetime.fromtimestamp(utc_s, self._caution.zone)
        hour = local.hour + local.minute / 60 + local.second / 3600
        nearest_morning = (local.weekday() + (local.hour >= 12)) % 7
        return hour, nearest_morning >= 5


def _weighted_quantile(values: Floats, weight: Floats, share: float) -> float:
    order = values.argsort()
    reached = weight[order].cumsum()
    return float(values[order[reached.searchsorted(share * reached[-1])]])
