"""The `[[vehicle_type]]` tables, and the sessions of vehicles that make the same trips every day."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, time, timedelta
from itertools import pairwise
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import Field, model_validator

from controller.arrays import Floats, Ints
from controller.clock import DAY_S
from drivers.config.base import Settings
from simulators.fleets.sessions import Sessions
from simulators.fleets.settings import Share

MAX_SCHEDULED_VEHICLES = 20_000
# Far enough for the last session to have its departure, and for a trip that runs on past midnight.
_LOOK_AHEAD_S = 2 * DAY_S


class Trip(Settings):
    """A time away from the charger."""

    leave: time
    """Local time of unplugging, such as "07:30"."""
    back: time | None = None
    """Local time of plugging in again. Default: not on this day."""
    kwh: float = Field(ge=0, le=10_000)
    """Taken from the battery meanwhile."""


class VehicleType(Settings):
    """Identical vehicles that are plugged in whenever they are not on a trip."""

    name: str = Field(min_length=1, max_length=100)
    """Shown in messages and results."""
    count: int = Field(1, ge=1, le=MAX_SCHEDULED_VEHICLES)
    """How many there are."""
    capacity_kwh: float = Field(50, ge=1, le=2000)
    """Battery size."""
    charge_kw: float = Field(11, ge=0.1, le=1000)
    """The charger's limit, on the grid side."""
    discharge_kw: Annotated[float, Field(ge=0.1, le=1000)] | Literal[0] | None = None
    """0 for a charge-only unit. Default: `charge_kw`."""
    efficiency: float = Field(0.9, ge=0.5, le=1)
    """Of the charger, each way."""
    min_soc: Share = 0.2
    """Bottom of the SOC window. A trip must end above it too."""
    max_soc: Share = 0.9
    """Top of the SOC window."""
    start_soc: Share = 0.5
    """SOC at the start of the day."""
    end_soc: Share | None = None
    """The least SOC at the end of the day. Default: `start_soc`."""
    departure_soc: Share = 0
    """The least SOC at every departure. Default: enough for the trip."""
    deviation_share: Share | None = None
    """Overrides `schedule.deviation_share`."""
    trips: tuple[Trip, ...] = Field((), max_length=48)
    """The day's trips, in order."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.min_soc <= self.start_soc <= self.max_soc:
            raise ValueError("start_soc must lie between min_soc and max_soc")
        if max(self.departure_soc, self.end_soc or 0) > self.max_soc:
            raise ValueError("departure_soc and end_soc cannot be above max_soc")
        times = [moment for trip in self.trips for moment in (trip.leave, trip.back or time.max)]
        if any(moment.tzinfo for moment in times):
            raise ValueError("trip times are local, without an offset")
        if any(earlier >= later for earlier, later in pairwise(times)):
            raise ValueError("trips must be in order and not overlap; leave out `back` for one past midnight")
        return self


@dataclass(frozen=True, kw_only=True)
class TypedFleet:
    """One vehicle of each type. `sessions.vehicle` is the number of the type."""

    capacity_kwh: Floats
    min_soc: Floats
    max_soc: Floats
    start_soc: Floats
    end_soc: Floats
    efficiency: Floats
    discharge_share: Floats
    """Of a session's `charger_kw`."""
    type_of_vehicle: Ints
    """One entry for each vehicle of the whole fleet."""
    sessions: Sessions
    """One before each trip, on past the end of the time asked for, with `departure_soc` as configured.

    A session has no length if its trip leaves at the very start, or just as the trip before it ends.
    """

    def needed_soc(self, sessions: Sessions) -> Floats:
        """At each departure: what is configured, or more if the trip would end below `min_soc`."""
        row = sessions.vehicle
        for_trip_soc = self.min_soc[row] + sessions.trip_kwh / self.capacity_kwh[row]
        return np.maximum(sessions.departure_soc, for_trip_soc)

    def with_trips_joined(self) -> Self:
        """Without sessions of no length. Their trips prolong the one before, or come off `start_soc`."""
        sessions = self.sessions
        has_length = sessions.plug_in_utc_s < sessions.plug_out_utc_s
        trip_kwh, before_first_kwh = sessions.trip_kwh.copy(), np.zeros_like(self.start_soc)
        latest_session: dict[int, int] = {}
        for index, number in enumerate(sessions.vehicle.tolist()):
            if has_length[index]:
                latest_session[number] = index
            elif number in latest_session:
                trip_kwh[latest_session[number]] += trip_kwh[index]
            else:
                before_first_kwh[number] += trip_kwh[index]
        return replace(
            self,
            start_soc=np.maximum(self.start_soc - before_first_kwh / self.capacity_kwh, 0.0),
            sessions=replace(sessions, trip_kwh=trip_kwh).where(has_length),
        )


def _sessions_of(
    kind: VehicleType, zone: ZoneInfo, start_s: float, end_s: float
) -> Iterator[tuple[float, float, float]]:
    """Plug-in, plug-out and the kWh of the trip that follows."""
    if not kind.trips:
        yield start_s, end_s, 0.0
    first_day, plug_in_s = datetime.fromtimestamp(start_s, zone).date(), start_s
    for day in (first_day + timedelta(n) for n in range(int(end_s - start_s) // DAY_S + 1)):
        for trip in kind.trips:
            leave_s = datetime.combine(day, trip.leave, zone).timestamp()
            if leave_s >= start_s:
                yield min(plug_in_s, leave_s), leave_s, trip.kwh
            back = (day, trip.back) if trip.back else (day + timedelta(1), time())
            # A time in the hour that a change of the clock skips can fall after a later one.
            plug_in_s = max(datetime.combine(*back, zone).timestamp(), leave_s, plug_in_s)


def typed_fleet(
    types: Sequence[VehicleType], timezone: str, start_utc_s: float, end_utc_s: float
) -> TypedFleet:
    """A trip without `back` ends at midnight. One that left before the start is already in `start_soc`."""
    zone = ZoneInfo(timezone)
    rows = [
        (number, *session)
        for number, kind in enumerate(types)
        for session in _sessions_of(kind, zone, start_utc_s, end_utc_s + _LOOK_AHEAD_S)
    ]
    numbers, plug_in_s, plug_out_s, trip_kwh = np.array(rows, dtype=np.float64).T
    vehicle = numbers.astype(np.int64)

    def column(key: str) -> Floats:
        return np.array([getattr(kind, key) for kind in types], dtype=np.float64)

    shares = [1.0 if kind.discharge_kw is None else kind.discharge_kw / kind.charge_kw for kind in types]
    return TypedFleet(
        capacity_kwh=column("capacity_kwh"),
        min_soc=column("min_soc"),
        max_soc=column("max_soc"),
        start_soc=column("start_soc"),
        end_soc=np.array([kind.start_soc if kind.end_soc is None else kind.end_soc for kind in types]),
        efficiency=column("efficiency"),
        discharge_share=np.array(shares),
        type_of_vehicle=np.repeat(np.arange(len(types)), [kind.count for kind in types]),
        sessions=Sessions(
            vehicle=vehicle,
            plug_in_utc_s=plug_in_s,
            plug_out_utc_s=plug_out_s,
            charger_kw=column("charge_kw")[vehicle],
            departure_soc=column("departure_soc")[vehicle],
            trip_kwh=trip_kwh,
        ),
    )
