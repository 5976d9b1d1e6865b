"""Sessions resampled from charging history."""

import heapq
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.clock import DAY_S
from controller.errors import InputError
from simulators.fleets.sessions import Sessions
from simulators.fleets.settings import FleetSettings
from simulators.fleets.trips import HOUR_ERROR, RELATIVE_ERROR
from simulators.fleets.wallclock import to_wall, weekday

MAX_UNIT_DAYS = 20_000_000
# Days drawn before and after those wanted: for sessions that began earlier, and for the last one's trip.
_BEFORE_DAYS, _AFTER_DAYS = 7, 2
# With fewer days of a kind, a connector's own would show too little of what can happen.
_OWN_DAYS = 4
_LEAST_WEIGHT = 1e-6


@dataclass(frozen=True, kw_only=True)
class Remarks:
    """What some histories know of each session besides. NaN and an empty name are unknown."""

    drivers: Sequence[str] | None = None
    stated_utc_s: Floats | None = None
    peak_kw: Floats | None = None
    finished: Bools | None = None


@dataclass(frozen=True, kw_only=True)
class History:
    """Every day of every unit (a driver or a charger) from its first session to its last, idle days too."""

    source: str
    notes: tuple[str, ...]
    """What was found, assumed and left out, as sentences for the user."""
    day: Ints
    """One entry per unit and day, as days from 1970."""
    continues: Ints
    """The entry of the unit's next day, or -1."""
    first_session: Ints
    """Where each entry's sessions begin, and after that where the last one's end."""
    day_unit: Ints
    choices: tuple[Ints, ...]
    """For each day of the week, the entries that can stand for it, in the order of their units."""
    arrival_s: Floats
    """One entry per session: the wall time."""
    duration_s: Floats
    energy_kwh: Floats
    unit: Ints
    driver: Ints
    """-1 if unknown."""
    stated_s: Floats
    """The duration that the driver stated."""
    peak_kw: Floats
    finished: Bools
    of_connectors: bool = False
    """Unit n is connector n of the service."""

    def between(self, first: date | None, last: date | None) -> "History":
        """Only these days are drawn from. All sessions stay, as the past of those that are."""
        first_day, last_day = ((day - date(1970, 1, 1)).days for day in (first or date.min, last or date.max))
        inside = (first_day <= self.day) & (self.day <= last_day)
        if not np.diff(self.first_session)[inside].any():
            span = " to ".join(str(np.datetime64(int(day), "D")) for day in (self.day.min(), self.day.max()))
            raise InputError(
                f"{self.source}: has no session between history_from and history_until; it covers {span}"
            )
        continues = np.where(self.day < last_day, self.continues, -1)
        return replace(self, continues=continues, choices=_choices(self.day, inside))


def _choices(day: Ints, usable: Bools) -> tuple[Ints, ...]:
    of_week = weekday(day)
    kinds = (of_week == name if name in of_week[usable] else (of_week < 5) == (name < 5) for name in range(7))
    return tuple(np.flatnonzero(kind & usable) for kind in kinds)


def _seats(plug_in_s: Floats, plug_out_s: Floats) -> Ints:
    """Seats the sessions at the fewest chargers that hold them all, longest free first."""
    seat = np.empty(len(plug_in_s), np.int64)
    busy: list[tuple[float, int]] = []
    for index in np.argsort(plug_in_s, kind="stable"):
        seat[index] = heapq.heappop(busy)[1] if busy and busy[0][0] <= plug_in_s[index] else len(busy)
        heapq.heappush(busy, (plug_out_s[index], int(seat[index])))
    return seat


def history_of(
    plug_in_utc_s: Floats,
    plug_out_utc_s: Floats,
    energy_kwh: Floats,
    names: list[str] | None,
    *,
    zone: str,
    source: Path | str,
    notes: Sequence[str] = (),
    remarks: Remarks | None = None,
    connectors: Sequence[str] | None = None,
) -> History:
    """`names` says whose each session is, and `zone` where they took place. Incomplete ones are left out.

    `connectors` are all the names there are. Each was there throughout, whether or not it was used.
    """
    usable = (plug_out_utc_s > plug_in_utc_s) & np.isfinite(energy_kwh)
    if not usable.any():
        raise InputError(f"{source}: has no session with a plug-in, a later plug-out and an energy")
    plug_in_s, duration_s = to_wall(plug_in_utc_s[usable], zone), (plug_out_utc_s - plug_in_utc_s)[usable]
    if names is None:
        unit = _seats(plug_in_s, plug_in_s + duration_s)
    elif connectors is None:
        unit = np.unique(np.array(names)[usable], return_inverse=True)[1]
    else:
        numbers = {name: number for number, name in enumerate(connectors)}
        unit = np.array([numbers[name] for name in names])[usable]
    order = np.lexsort((plug_in_s, unit))
    unit, day, kept = unit[order], (plug_in_s[order] // DAY_S).astype(np.int64), np.flatnonzero(usable)[order]
    starts = np.flatnonzero(np.diff(unit, prepend=-1))
    first, last = day[starts], np.maximum.reduceat(day, starts)
    if names is None or connectors is not None:
        units = len(connectors or starts)
        first, last = np.full(units, day.min()), np.full(units, day.max())
    spans = last - first + 1
    if spans.sum() > MAX_UNIT_DAYS:
        raise InputError(f"{source}: covers more than {MAX_UNIT_DAYS:,} vehicle-days; are its dates right?")
    offsets = np.cumsum(spans) - spans
    entries = np.arange(spans.sum())
    continues = entries + 1
    continues[offsets + spans - 1] = -1
    entry_day = entries + np.repeat(first - offsets, spans)
    of_week = weekday(entry_day)
    found = [f"{len(day):,} sessions of {len(starts):,} drivers or chargers, on the clock of {zone}."]
    if not usable.all():
        found.append(f"Left out {(~usable).sum():,} without a plug-in, a later plug-out or an energy.")
    for kind, present in (("weekday", of_week < 5), ("weekend day", of_week >= 5)):
        if not present.any():
            found.append(f"There is no {kind} in it, so nobody plugs in on those.")
    remarks, unknown = remarks or Remarks(), np.full(len(usable), math.nan)
    stated_s = ((unknown if remarks.stated_utc_s is None else remarks.stated_utc_s) - plug_in_utc_s)[kept]
    drivers = np.array([""] * len(usable) if remarks.drivers is None else remarks.drivers)[kept]
    return History(
        source=str(source),
        notes=(*found, *(note for note in notes if zone not in note)),
        day=entry_day,
        continues=continues,
        first_session=np.searchsorted((offsets - first)[unit] + day, np.arange(len(entries) + 1)),
        day_unit=np.repeat(np.arange(len(spans)), spans),
        choices=_choices(entry_day, entries >= 0),
        arrival_s=plug_in_s[order],
        duration_s=duration_s[order],
        energy_kwh=np.maximum(energy_kwh[kept], 0),
        unit=unit,
        driver=np.where(drivers == "", -1, np.unique(drivers, return_inverse=True)[1]),
        stated_s=np.where(stated_s > 0, stated_s, math.nan),
        peak_kw=(unknown if remarks.peak_kw is None else remarks.peak_kw)[kept],
        finished=(usable if remarks.finished is None else remarks.finished)[kept],
        of_connectors=connectors is not None,
    )


def _week_weights(history: History, rng: np.random.Generator) -> Floats:
    """For each entry, how often its week comes up when the weeks are drawn afresh, with replacement.

    A large fleet drawn from a short history repeats each rare session for certain, and would sell it.
    """
    week = (history.day - history.day.min()) // 7
    weeks = np.unique(week[np.concatenate(history.choices)])
    drawn = np.bincount(rng.choice(weeks, len(weeks)), minlength=int(week.max()) + 1)
    weights: Floats = drawn[week] + _LEAST_WEIGHT
    return weights


def _drawn_days(
    history: History, choices: Ints, weights: Floats | None, vehicle: Ints, rng: np.random.Generator
) -> Ints:
    """One of the choices for each vehicle: a day of its own connector, if those are enough."""
    units = int(history.day_unit[-1]) + 1
    own = history.of_connectors and len(choices) // units >= _OWN_DAYS
    each = len(choices) // units if own else len(choices)
    chances = None if weights is None else weights[choices[:each]] / weights[choices[:each]].sum()
    days: Ints = choices[own * (vehicle % units * each) + rng.choice(each, len(vehicle), p=chances)]
    return days


def _source_days(
    history: History, count: int, day: Ints, weights: Floats | None, rng: np.random.Generator
) -> Ints:
    """For each vehicle and day an entry of the history, or -1 if it has no day of that kind.

    A vehicle follows one unit from day to day for as long as it can, so that habits and long stays survive.
    """
    source = np.full((count, len(day)), -1)
    entry = np.full(count, -1)
    for column, name in enumerate(weekday(day)):
        entry = np.where(entry >= 0, history.continues[entry], -1)
        lost = (entry < 0) | (weekday(history.day[entry]) != name)
        choices = history.choices[name]
        entry[lost] = (
            _drawn_days(history, choices, weights, np.flatnonzero(lost), rng) if len(choices) else -1
        )
        source[:, column] = entry
    return source


def resampled_sessions(
    history: History,
    settings: FleetSettings,
    capacity_kwh: Floats,
    charger_kw: Floats,
    window: tuple[Floats, Floats],
    first_day: int,
    days: int,
    rng: np.random.Generator,
    *,
    forecast_error: bool,
    sampling_error: bool,
) -> tuple[Sessions, Floats, Ints]:
    """Sessions in wall time, the SOC at which each begins, and which of the history's it repeats.

    The arrays have one entry per vehicle. `window` is the lowest SOC, and that at which sessions end.
    """
    count = len(capacity_kwh)
    day = first_day + np.arange(-_BEFORE_DAYS, days + _AFTER_DAYS)
    weights = _week_weights(history, rng) if sampling_error else None
    source = _source_days(history, count, day, weights, rng).ravel()
    counts = np.where(source >= 0, np.diff(history.first_session)[source], 0)
    cell = np.repeat(np.arange(len(source)), counts)
    drawn = np.arange(len(cell)) + (history.first_session[source] - np.cumsum(counts) + counts)[cell]
    vehicle = cell // len(day)
    plug_in_s = DAY_S * day[cell % len(day)] + history.arrival_s[drawn] % DAY_S
    plug_out_s = plug_in_s + history.duration_s[drawn]
    energy_kwh = settings.efficiency * history.energy_kwh[drawn]
    if forecast_error:
        plug_in_s += 3600 * rng.normal(0, HOUR_ERROR)
        plug_out_s = plug_out_s + 3600 * rng.normal(0, HOUR_ERROR)
        energy_kwh *= rng.normal(1, RELATIVE_ERROR)

    # A session that runs into the next puts it off until its own end. Each vehicle has its own time axis.
    axis_s = vehicle * (plug_out_s.max(initial=0) - DAY_S * (day[0] - 1))
    busy_until_s = np.maximum.accumulate(np.ceil(plug_out_s) + np.ceil(axis_s)) - np.ceil(axis_s)
    follows = np.flatnonzero(np.diff(vehicle) == 0) + 1
    plug_in_s[follows] = np.maximum(plug_in_s[follows], busy_until_s[follows - 1] + 1)
    kept = (plug_out_s > plug_in_s) & (charger_kw[vehicle] > 0)
    vehicle = vehicle[kept]

    # Every session ends at the same SOC, so the trip before it used what it put back.
    lowest, target = window[0][vehicle], window[1][vehicle]
    energy_kwh = np.minimum(energy_kwh[kept], np.maximum(target - lowest, 0.0) * capacity_kwh[vehicle])
    sessions = Sessions(
        vehicle=vehicle,
        plug_in_utc_s=plug_in_s[kept],
        plug_out_utc_s=plug_out_s[kept],
        charger_kw=charger_kw[vehicle],
        departure_soc=target,
        trip_kwh=np.where(np.roll(vehicle, -1) == vehicle, np.roll(energy_kwh, -1), 0.0),
    )
    return sessions, target - energy_kwh / capacity_kwh[vehicle], drawn[kept]
