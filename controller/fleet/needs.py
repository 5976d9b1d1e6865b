"""Works out what one row's trip needs, and by when, from all that has been stated and learnt."""

import math
from dataclasses import replace
from typing import NamedTuple

from controller.fleet.columns import FleetColumns
from controller.fleet.habits import NO_EXPECTATION, Expectation
from controller.fleet.interfaces import Curtailment, Vehicle, VehicleDefaults
from controller.fleet.merging import first_known
from controller.fleet.session import NO_OVERRIDE, NO_VEHICLE, NO_WISHES, Departure, Session, departure_of

# Cars report nonsense such as 0 kWh; outside this range the configured capacity stands.
_PLAUSIBLE_KWH = (5.0, 2000.0)
# Of a connector's power between two departures. The rest allows for the taper and for neighbours at its site.
_SHARE_COUNTED_ON = 0.5
_FAR_S = 7 * 86400.0


class TripPlan(NamedTuple):
    """How a session is to be charged. Times are on the clock of the arrival, and energy is at the grid."""

    ready_s: float
    """The target is to be reached by then. Minus infinity is at once."""
    waits_until_s: float = -math.inf
    """Until then it rests on what has been learnt. Afterwards it is charged to its target at once."""
    first_kwh: float = 0.0
    goal_kwh: float = math.inf
    """While it waits, it gets the first of these at once, and is taken to want no more than the second."""
    room_share: float = 1.0


def plan_trip(expected: Expectation, arrival_s: float, departure_s: float, *, knows_need: bool) -> TripPlan:
    """`departure_s` is as stated, or minus infinity. Bids are sized with this very function."""
    if departure_s > -math.inf:
        ready_s = min(arrival_s + expected.kept_share * (departure_s - arrival_s), departure_s)
        if knows_need or math.isinf(expected.energy_kwh):
            return TripPlan(ready_s)
        return TripPlan(ready_s, ready_s, goal_kwh=expected.energy_kwh, room_share=expected.room_share)
    if not expected.resume_s:
        return TripPlan(-math.inf)
    resume_s = arrival_s + expected.resume_s
    if knows_need:  # One that needs more than usual starts sooner.
        return TripPlan(arrival_s + expected.stay_s, resume_s, expected.first_kwh)
    return TripPlan(resume_s + _FAR_S, resume_s, expected.first_kwh, room_share=expected.room_share)


def _share(value: float | None) -> float | None:
    return value if value is not None and 0 <= value <= 1 else None


def _with_outside_word(car: Vehicle, outside: Vehicle) -> Vehicle:
    """A need from outside replaces the car's own, whether each is a SOC or an energy."""
    if outside.target_soc is not None or outside.energy_request_kwh is not None:
        car = replace(car, target_soc=None, energy_request_kwh=None)
    return replace(car, **{name: value for name, value in vars(outside).items() if value is not None})


def merge_needs(
    columns: FleetColumns,
    row: int,
    defaults: VehicleDefaults,
    car: Vehicle,
    session: Session | None,
    utc_s: float,
    *,
    may_wait: bool,
) -> None:
    """Each need is taken from the first of these that states it.

    The operator's override, the driver's word on this trip, vehicle data from outside, the car's own report,
    the driver's weekly plan and vehicle, and the configuration.
    """
    override, wishes = (session.override, session.wishes) if session else (NO_OVERRIDE, NO_WISHES)
    departure = departure_of(session, defaults, utc_s)
    columns.departure_utc_s[row], columns.departure_lapses_utc_s[row] = (
        departure.utc_s,
        departure.lapses_utc_s,
    )
    request_from_kwh = session.request_from_kwh if session else 0.0
    if session is not None and session.outside != NO_VEHICLE:
        car = _with_outside_word(car, session.outside)
        if session.outside.energy_request_kwh is not None:
            request_from_kwh = session.outside_from_kwh
    believable = car.capacity_kwh is not None and _PLAUSIBLE_KWH[0] <= car.capacity_kwh <= _PLAUSIBLE_KWH[1]
    columns.capacity_kwh[row] = first_known(
        car.capacity_kwh if believable else None, wishes.capacity_kwh, defaults.capacity_kwh
    )
    stated_socs = (override.target_soc, departure.trip_soc, _share(car.target_soc))
    stated_soc = next((soc for soc in stated_socs if soc is not None), None)
    columns.min_soc[row] = min_soc = max(defaults.min_soc, _share(car.min_soc) or 0.0)
    columns.target_soc[row] = target_soc = first_known(stated_soc, _usual_soc(departure, columns, row))
    columns.max_soc[row] = max(min(defaults.max_soc, _share(car.max_soc) or 1.0), target_soc, min_soc)
    request_kwh = first_known(car.energy_request_kwh, math.nan) if stated_soc is None else math.nan
    columns.goal_kwh[row] = request_kwh + request_from_kwh
    columns.assumed_soc[row] = first_known(session.assumed_soc if session else None, defaults.assumed_soc)
    columns.taper_soc[row] = defaults.taper_soc
    columns.charge_now[row] = override.charge_now or wishes.trip.charge_now
    stated_need = stated_soc is not None or not math.isnan(request_kwh)
    _merge_plan(
        columns, row, defaults, session, utc_s, departure.kept_soc, may_wait=may_wait, stated_need=stated_need
    )


def _usual_soc(departure: Departure, columns: FleetColumns, row: int) -> float:
    """A car is planned for one departure at a time, so that one takes on what the next has no time for."""
    usual_soc, planned_until_s = departure.usual_soc, max(departure.utc_s, departure.lapses_utc_s)
    for later in departure.higher_after:
        battery_kw = _SHARE_COUNTED_ON * columns.max_charge_kw[row] * columns.efficiency[row]
        gain_soc = battery_kw * (later.utc_s - planned_until_s) / 3600 / columns.capacity_kwh[row]
        usual_soc = max(usual_soc, round(later.target_soc - float(gain_soc), 2))
    return usual_soc


def allow_for(curtailments: tuple[Curtailment, ...], columns: FleetColumns, row: int, utc_s: float) -> None:
    """A trip is planned at the present power, so the time that lower limits will cost comes off its end."""
    ready_s = float(columns.ready_utc_s[row])
    for start_s, end_s, share in curtailments:
        columns.ready_utc_s[row] -= max(min(end_s, ready_s) - max(start_s, utc_s), 0.0) * (1 - share)


def _merge_plan(
    columns: FleetColumns,
    row: int,
    defaults: VehicleDefaults,
    session: Session | None,
    utc_s: float,
    kept_soc: float,
    *,
    may_wait: bool,
    stated_need: bool,
) -> None:
    soc, departure_s = float(columns.soc[row]), float(columns.departure_utc_s[row])
    expected, arrival_s = (session.expected, session.arrival_utc_s) if session else (NO_EXPECTATION, utc_s)
    without_soc = math.isnan(soc)
    columns.planned_without_soc[row] = without_soc and (expected.delays or defaults.guaranteed_kwh > 0)
    knows_need = stated_need or not without_soc
    plan = plan_trip(expected, arrival_s, departure_s, knows_need=knows_need)
    if may_wait and utc_s < plan.waits_until_s:
        columns.departure_lapses_utc_s[row] = min(columns.departure_lapses_utc_s[row], plan.waits_until_s)
    else:
        plan = plan_trip(Expectation(expected.kept_share), arrival_s, departure_s, knows_need=knows_need)
    if (given := defaults.plan) is not None:
        # An operator's new departure holds here a moment before the other process has heard of it.
        unstated = math.isinf(departure_s) and math.isfinite(given.ready_utc_s)
        ready_s = given.ready_utc_s if unstated else min(given.ready_utc_s, departure_s)
        plan = TripPlan(ready_s, given.waits_until_utc_s, room_share=given.room_share)
    columns.ready_utc_s[row], columns.waits_until_utc_s[row] = plan.ready_s, plan.waits_until_s
    columns.room_share[row] = plan.room_share
    efficiency, capacity_kwh = columns.efficiency[row], columns.capacity_kwh[row]
    first_kwh = max(plan.first_kwh, defaults.guaranteed_kwh)
    arrival_soc = columns.assumed_soc[row] if without_soc else soc - columns.gained_kwh[row] / capacity_kwh
    if session is not None and session.given_soc is not None and not without_soc:
        arrival_soc = session.given_soc.after(0.0, capacity_kwh)
    first_soc = arrival_soc + efficiency * first_kwh / capacity_kwh if first_kwh else 0.0
    columns.guaranteed_soc[row] = max(first_soc, defaults.guaranteed_soc, kept_soc)

    assumed_soc = columns.assumed_soc[row]
    learnt_kwh = max(efficiency * plan.goal_kwh, (columns.guaranteed_soc[row] - assumed_soc) * capacity_kwh)
    if learnt_kwh < (columns.target_soc[row] - assumed_soc) * capacity_kwh:
        columns.goal_kwh[row] = learnt_kwh
