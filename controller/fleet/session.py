"""One plug-in of one vehicle, and the one rule for whether it goes on after a time out of sight."""

import math
from dataclasses import dataclass, field
from datetime import datetime, time, timedelta, tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

from controller.fleet.habits import NO_EXPECTATION, Arrival, Expectation, PastSession
from controller.fleet.interfaces import ConnectorSpec, Vehicle, VehicleDefaults

LATE_DRIVER_S = 2 * 3600
"""A car still there after its daily departure time is kept at its target this long, for a late driver."""
MAX_UNSEEN_S = 900.0
"""After a longer time unseen, the car at a connector may well be another one."""
_SOC_SLACK = 0.03
_SMALLEST_KWH = 10.0
# A car may state any departure, and calendars end.
_LAST_UTC_S = 2.0**36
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


class Leaving(NamedTuple):
    """One departure of a weekly plan. Monday is day 0."""

    weekday: int
    minute_of_day: int
    target_soc: float | None = None

    @property
    def time_of_day(self) -> time:
        return time(*divmod(self.minute_of_day, 60))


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

    def timezone(self, defaults: VehicleDefaults) -> tzinfo | None:
        return ZoneInfo(self.zone) if self.zone else defaults.timezone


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
    """The keyed hash of the tag or token that it began with."""
    tag: str | None = field(default=None, repr=False)
    """That tag, in case the key changes. It is never saved."""
    car: str | None = None
    """The keyed hash of the id that a source of vehicle data has for the car."""
    vehicle_id: str | None = None
    """The registered vehicle that this is, if it has been recognised."""
    wishes: Wishes = NO_WISHES
    visitor: bool = False
    """The vehicle whose fixed place this is has been seen elsewhere during this session."""
    anonymous: bool = False
    """Its driver has been erased, so it takes no name again."""
    expected: Expectation = NO_EXPECTATION
    unusual: bool = False
    """There is reason to think that the car wants more than its driver usually takes."""
    finished: bool = False
    """The car has been full or at its target."""


def arrival_of(spec: ConnectorSpec, session: Session) -> Arrival:
    return Arrival(f"{spec.id}/{spec.connector}", session.driver, session.arrival_utc_s)


def as_past(spec: ConnectorSpec, session: Session) -> PastSession:
    arrival_s, seen = session.arrival_utc_s, session.last_seen
    stated_s = departure_of(session, spec.vehicle, arrival_s)[0] - arrival_s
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


def next_departure(week: tuple[Leaving, ...], zone: tzinfo | None, since_s: float) -> float:
    """A time that the clocks repeat is its first occurrence, and one that they skip is an hour later."""
    first_day = datetime.fromtimestamp(since_s, zone).date()
    moments = (
        datetime.combine(
            first_day + timedelta((leaving.weekday - first_day.weekday()) % 7 + days),
            leaving.time_of_day,
            zone,
        ).timestamp()
        for leaving in week
        for days in (0, 7)
    )
    return min(moment_s for moment_s in moments if moment_s > since_s)


def usual_target(wishes: Wishes, zone: tzinfo | None, departure_s: float) -> float | None:
    """That of the weekly plan for this departure, or else for its day, or else the vehicle's own."""
    if not (wishes.week and 0 < departure_s < _LAST_UTC_S):
        return wishes.target_soc
    local = datetime.fromtimestamp(departure_s, zone)
    that_day = [leaving for leaving in wishes.week if leaving.weekday == local.weekday()]
    that_time = [leaving for leaving in that_day if leaving.time_of_day == local.time()]
    targets = [leaving.target_soc for leaving in that_time or that_day if leaving.target_soc is not None]
    return max(targets, default=wishes.target_soc)


def departure_of(session: Session | None, defaults: VehicleDefaults, utc_s: float) -> tuple[float, float]:
    """The departure, and when the next day's takes its place. An unknown departure is minus infinity."""
    wishes = session.wishes if session else NO_WISHES
    for word in (session.override, wishes.trip, session.outside, session.reported) if session else ():
        if word.departure_utc_s:
            return word.departure_utc_s, math.inf
    if session is None:
        since_s = utc_s
    elif session.arrival_seen and session.arrival_utc_s <= utc_s:
        since_s = max(session.arrival_utc_s, utc_s - LATE_DRIVER_S)
    else:  # It may have been waiting for its driver since before we saw it.
        since_s = utc_s - LATE_DRIVER_S
    if wishes.week:
        departure_s = next_departure(wishes.week, wishes.timezone(defaults), since_s)
    elif isinstance(defaults.departure, time):
        departure_s = next_time_of_day(defaults.departure, defaults.timezone, since_s)
    else:
        return (-math.inf if defaults.departure is None else defaults.departure), math.inf
    return departure_s, departure_s + LATE_DRIVER_S


def next_time_of_day(time_of_day: time, zone: tzinfo | None, since_s: float) -> float:
    first_day = datetime.fromtimestamp(since_s, zone).date()
    moments = (datetime.combine(first_day + timedelta(n), time_of_day, zone).timestamp() for n in range(3))
    return next(moment_s for moment_s in moments if moment_s > since_s)
