"""Sessions resampled from charging history."""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.arrays import Floats, Ints
from controller.clock import DAY_S
from controller.errors import InputError
from controller.fleet.interfaces import VehicleDefaults
from simulators.fleets.sessions import Sessions, draw_mix
from simulators.fleets.settings import FleetSettings
from simulators.fleets.trips import HOUR_ERROR, RELATIVE_ERROR
from simulators.fleets.wallclock import to_wall, weekday

MAX_UNIT_DAYS = 20_000_000
# Days drawn before and after those wanted: for sessions that began earlier, and for the last one's trip.
_BEFORE_DAYS, _AFTER_DAYS = 7, 2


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
    plug_in_s: Floats
    """One entry per session: wall time since its day's midnight."""
    duration_s: Floats
    energy_kwh: Floats
    choices: tuple[Ints, ...]
    """For each day of the week, the entries that can stand for it."""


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
    source: Path,
    notes: Sequence[str] = (),
) -> History:
    """`names` says whose each session is, and `zone` where they took place. Incomplete ones are left out."""
    usable = (plug_out_utc_s > plug_in_utc_s) & np.isfinite(energy_kwh)
    if not usable.any():
        raise InputError(f"{source}: has no session with a plug-in, a later plug-out and an energy")
    plug_in_s, energy_kwh = to_wall(plug_in_utc_s[usable], zone), energy_kwh[usable]
    plug_out_s = plug_in_s + (plug_out_utc_s - plug_in_utc_s)[usable]
    if names is None:
        unit = _seats(plug_in_s, plug_out_s)
    else:
        unit = np.unique(np.array(names)[usable], return_inverse=True)[1]
    order = np.lexsort((plug_in_s, unit))
    unit, day = unit[order], (plug_in_s[order] // DAY_S).astype(np.int64)
    starts = np.flatnonzero(np.diff(unit, prepend=-1))
    first, last = day[starts], np.maximum.reduceat(day, starts)
    if names is None:
        first, last = np.full_like(first, day.min()), np.full_like(last, day.max())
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
    return History(
        source=str(source),
        notes=(*found, *(note for note in notes if zone not in note)),
        day=entry_day,
        continues=continues,
        first_session=np.searchsorted((offsets - first)[unit] + day, np.arange(len(entries) + 1)),
        plug_in_s=plug_in_s[order] % DAY_S,
        duration_s=(plug_out_s - plug_in_s)[order],
        energy_kwh=np.maximum(energy_kwh[order], 0),
        choices=tuple(
            np.flatnonzero(of_week == name if name in of_week else (of_week < 5) == (name < 5))
            for name in range(7)
        ),
    )


def _source_days(history: History, count: int, day: Ints, rng: np.random.Generator) -> Ints:
    """For each vehicle and day an entry of the history, or -1 if it has no day of that kind.

    A vehicle follows one unit from day to day for as long as it can, so that habits and long stays survive.
    """
    source = np.full((count, len(day)), -1)
    entry = np.full(count, -1)
    for column, name in enumerate(weekday(day)):
        entry = np.where(entry >= 0, history.continues[entry], -1)
        lost = (entry < 0) | (weekday(history.day[entry]) != name)
        choices = history.choices[name]
        entry[lost] = rng.choice(choices, int(lost.sum())) if len(choices) else -1
        source[:, column] = entry
    return source


def resampled_sessions(
    history: History,
    settings: FleetSettings,
    capacity_kwh: Floats,
    first_day: int,
    days: int,
    rng: np.random.Generator,
    forecast_error: bool,
) -> tuple[Sessions, Floats]:
    """Sessions in wall time, and the SOC at which each begins."""
    count = len(capacity_kwh)
    day = first_day + np.arange(-_BEFORE_DAYS, days + _AFTER_DAYS)
    source = _source_days(history, count, day, rng).ravel()
    counts = np.where(source >= 0, np.diff(history.first_session)[source], 0)
    cell = np.repeat(np.arange(len(source)), counts)
    drawn = np.arange(len(cell)) + (history.first_session[source] - np.cumsum(counts) + counts)[cell]
    vehicle = cell // len(day)
    plug_in_s = DAY_S * day[cell % len(day)] + history.plug_in_s[drawn]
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
    charger_kw = draw_mix(settings.home_kw, count, rng)[vehicle]
    kept = (plug_out_s > plug_in_s) & (charger_kw > 0)
    vehicle = vehicle[kept]

    # Every session ends at the same SOC, so the trip before it used what it put back.
    target = settings.departure_soc or VehicleDefaults().target_soc
    target = min(max(target, settings.min_soc), settings.max_soc)
    energy_kwh = np.minimum(energy_kwh[kept], (target - settings.min_soc) * capacity_kwh[vehicle])
    sessions = Sessions(
        vehicle=vehicle,
        plug_in_utc_s=plug_in_s[kept],
        plug_out_utc_s=plug_out_s[kept],
        charger_kw=charger_kw[kept],
        departure_soc=np.full(len(vehicle), target),
        trip_kwh=np.where(np.roll(vehicle, -1) == vehicle, np.roll(energy_kwh, -1), 0.0),
    )
    return sessions, target - energy_kwh / capacity_kwh[vehicle]
