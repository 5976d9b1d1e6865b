"""One plug-in of one vehicle, and the one rule for whether it goes on after a time out of sight."""

import math
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from controller.fleet.habits import NO_EXPECTATION, Arrival, Expectation, PastSession
from controller.fleet.interfaces import ConnectorSpec, Vehicle, VehicleDefaults
from controller.fleet.timetable import LATE_DRIVER_S, Due, Leaving, Timetable

MAX_UNSEEN_S = 900.0
"""After a longer time unseen, the car at a connector may well be another one."""
_SOC_SLACK = 0.03
_SMALLEST_KWH = 10.0
NO_VEHICLE = Vehicle()


class Identity(NamedTuple):
    """The name that a device or a gateway has for a session, such as an OCPP transaction id."""

    source: str
    """Only names from one source can be compared."""
    value: str
    unique: bool = True
    """The source never uses a name twice, so an equal one outranks any other evidence."""


@dataclass(frozen=True, kw_only=True)
class Override:
    """An operator's word on a session. It outranks what the car reports."""

    departure_utc_s: float | None = None
    target_soc: float | None = None
    charge_now: bool = False


NO_OVERRIDE = Override()


@dataclass(frozen=True, kw_only=True)
class Wishes:
    """What a registered driver wants for a session. `merge_needs` has the order of precedence."""

    trip: Override = NO_OVERRIDE
    """The driver's word on this one trip."""
    week: tuple[Leaving, ...] = ()
    zone: str | None = None
    """Of `week`, if it is not the connector's."""
    target_soc: float | None = None
    capacity_kwh: float | None = None
    allows_discharge: bool = True

    def timetable(self, zone: tzinfo | None, default_soc: float) -> Timetable:
        return Timetable(
            week=self.week,
            zone=ZoneInfo(self.zone) if self.zone else zone,
            trip_s=self.trip.departure_utc_s,
            trip_soc=self.trip.target_soc,
            own_soc=self.target_soc,
            default_soc=default_soc,
        )


NO_WISHES = Wishes()


class Sighting(NamedTuple):
    """The fleet's measurement columns of these names, at a time when the vehicle was known to be there."""

    utc_s: float
    soc: float = math.nan
    register_kwh: float = math.nan
    metered_kwh: float = 0.0
    gained_kwh: float = 0.0
    grid_kwh: float = 0.0
    peak_kw: float = 0.0


class GivenSoc(NamedTuple):
    """A SOC from outside, and what the battery had gained when it was given."""

    soc: float
    gained_kwh: float

    def after(self, gained_kwh: float, capacity_kwh: float) -> float:
        return self.soc + (gained_kwh - self.gained_kwh) / capacity_kwh


@dataclass(kw_only=True, slots=True)
class Session:
    """Its connector alone changes it. Target and departure are derived from it and never written back."""

    id: int
    """Rises from one session of a connector to the next, across restarts too."""
    arrival_utc_s: float
    arrival_seen: bool
    """If not, the car was found plugged in, and may have been there for any time."""
    last_seen: Sighting
    """Brought up to date whenever the session is saved or goes out of sight."""
    identity: Identity | None = None
    reported: Vehicle = NO_VEHICLE
    override: Override = NO_OVERRIDE
    request_from_kwh: float = 0.0
    """What the battery had gained when the car made its energy request."""
    outside: Vehicle = NO_VEHICLE
    outside_from_kwh: float = 0.0
    """The same two for what has been said of the car other than through its charger."""
    given_soc: GivenSoc | None = None
    """It may never be repeated, so it has to outlast an outage and a restart."""
    assumed_soc: float | None = None
    """At plug-in, where there is reason to fear less than is configured."""
    phases_seen: int = 0
    driver: str | None = None
    """The keyed hash of the tag or token that it began with, as it was spelt. Habits are kept under it."""
    tokens: tuple[str, ...] = ()
    """The keyed hashes of all that have authorised it, in that order and without their separators."""
    tags: tuple[str, ...] = field(default=(), repr=False)
    """Those themselves, in case the key changes. They are never saved."""
    car: str | None = None
    """The keyed hash of the id that a source of vehicle data has for the car."""
    vehicle_id: str | None = None
    """The registered vehicle that this is, if it has been recognised."""
    known_by: str | None = None
    """The one of `names` by which it was recognised. It stays that driver's, whoever gets the card."""
    wishes: Wishes = NO_WISHES
    inherited: Wishes = NO_WISHES
    """What it gets unless it is recognised, since it may be the car of the session before an outage."""
    visitor: bool = False
    """The vehicle whose fixed place this is has been seen elsewhere during this session."""
    anonymous: bool = False
    """Its driver has been erased, so it takes no name again."""
    expected: Expectation = NO_EXPECTATION
    unusual: bool = False
    """There is reason to think that the car wants more than its driver usually takes."""
    finished: bool = False
    """The car has been full or at its target."""

    @property
    def names(self) -> list[str]:
        """All by which its driver may be recognised, the weightiest first."""
        return [name for name in (self.driver, *self.tokens, self.car) if name is not None]


def arrival_of(spec: ConnectorSpec, session: Session) -> Arrival:
    return Arrival(f"{spec.id}/{spec.connector}", session.driver, session.arrival_utc_s)


def as_past(spec: ConnectorSpec, session: Session) -> PastSession:
    arrival_s, seen = session.arrival_utc_s, session.last_seen
    stated_s = departure_of(session, spec.vehicle, arrival_s).utc_s - arrival_s
    return PastSession(
        arrival=arrival_of(spec, session),
        duration_s=seen.utc_s - arrival_s,
        energy_kwh=seen.grid_kwh,
        power_kw=seen.peak_kw or spec.max_charge_kw,
        stated_s=stated_s if stated_s > 0 else None,
        finished=session.finished,
    )


def is_identified(session: Session, identity: Identity | None) -> bool | None:
    """What the names say: the same session, another one, or None if they prove neither."""
    known = session.identity
    if known is None or identity is None or known.source != identity.source:
        return None
    return (identity.unique or None) if known.value == identity.value else False


class Found(NamedTuple):
    """What a device has said since it came back."""

    utc_s: float
    identity: Identity | None = None
    soc: float = math.nan
    reported: Vehicle = NO_VEHICLE


def same_vehicle(session: Session, found: Found, rating_kw: float, capacity_kwh: float) -> bool | None:
    """Whether the vehicle is that of the session; None if nobody can tell."""
    if (identified := is_identified(session, found.identity)) is not None:
        return identified
    unseen_s = abs(found.utc_s - session.last_seen.utc_s)
    most_kwh, rise = rating_kw * unseen_s / 3600, found.soc - session.last_seen.soc
    surprising = abs(rise) > most_kwh / capacity_kwh + _SOC_SLACK
    # Unless the car has stated its capacity, its battery may be smaller than the configured one.
    guessed = session.reported.capacity_kwh is None
    if surprising and not (guessed and 0 < rise <= most_kwh / _SMALLEST_KWH + _SOC_SLACK):
        return False
    same_name = found.identity is not None and found.identity == session.identity
    # Two cars do not ask for the same energy by the same moment.
    asks = None not in (found.reported.energy_request_kwh, found.reported.departure_utc_s)
    same_request = asks and found.reported == session.reported
    return True if same_name or same_request or (unseen_s <= MAX_UNSEEN_S and not surprising) else None


class Departure(NamedTuple):
    """What a session is planned for."""

    utc_s: float
    """Minus infinity if it is unknown."""
    lapses_utc_s: float
    """When another may take its place."""
    usual_soc: float
    trip_soc: float | None
    """The target that the driver has stated for this very departure."""
    kept_soc: float = 0.0
    """What the car keeps meanwhile, since its driver may be late for the departure before."""
    higher_after: tuple[Due, ...] = ()
    """Departures soon after it that need more, in case the car stays."""


def departure_of(session: Session | None, defaults: VehicleDefaults, utc_s: float) -> Departure:
    """The driver's trip has its rank once no weekly departure comes before it, and until it has passed."""
    wishes, since_s = session.wishes if session else NO_WISHES, _awaited_since(session, utc_s)
    trip, timetable = wishes.trip, wishes.timetable(defaults.timezone, defaults.target_soc)
    due = timetable.due(since_s, utc_s)
    lapses_s = math.inf if due is None else due.until_s
    trip_soc = trip.target_soc if trip.departure_utc_s is None else None
    if due is not None and due.is_trip and trip.target_soc is not None:
        trip_soc = due.target_soc
    stated_s = session and _stated_departure(session, due, since_s)
    if defaults.plan is not None:
        # A gateway has weighed the usual needs against what the car says, which is not known here.
        timetable = NO_WISHES.timetable(defaults.timezone, defaults.target_soc)
        due = due._replace(target_soc=defaults.target_soc) if due and due.is_trip else None
    if not stated_s and due is not None:
        higher_after = timetable.higher_after(due)
        return Departure(due.utc_s, lapses_s, due.target_soc, trip_soc, due.kept_soc, higher_after)
    if stated_s:
        departure_s = stated_s
    elif isinstance(defaults.departure, time):
        departure_s = next_time_of_day(defaults.departure, defaults.timezone, since_s)
        lapses_s = min(lapses_s, departure_s + LATE_DRIVER_S)
    else:
        departure_s = -math.inf if defaults.departure is None else defaults.departure
    return Departure(departure_s, lapses_s, timetable.usual_soc(departure_s), trip_soc)


def _awaited_since(session: Session | None, utc_s: float) -> float:
    """The driver may still come for a departure after this."""
    if session is None:
        return utc_s
    if session.arrival_seen and session.arrival_utc_s <= utc_s:
        return max(session.arrival_utc_s, utc_s - LATE_DRIVER_S)
    return utc_s - LATE_DRIVER_S  # It may have been waiting for its driver since before we saw it.


def _stated_departure(session: Session, due: Due | None, since_s: float) -> float | None:
    """One that outranks the driver's timetable."""
    if session.override.departure_utc_s or (due is not None and due.is_trip):
        return session.override.departure_utc_s
    stated_s = session.outside.departure_utc_s or session.reported.departure_utc_s
    trip_s = session.wishes.trip.departure_utc_s
    return None if stated_s and trip_s and since_s < trip_s < stated_s else stated_s


def next_time_of_day(time_of_day: time, zone: tzinfo | None, since_s: float) -> float:
    first_day = datetime.fromtimestamp(since_s, zone).date()
    moments = (datetime.combine(first_day + timedelta(n), time_of_day, zone).timestamp() for n in range(3))
    return next(moment_s for moment_s in moments if moment_s > since_s)
