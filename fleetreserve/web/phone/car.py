"""What a driver is shown of their own car. Nothing else of the fleet may get into it."""

import math
from datetime import datetime, tzinfo
from typing import Any

from controller.estimation.snapshot import State
from controller.fleet.connector import Connector
from controller.fleet.session import NO_OVERRIDE
from controller.fleet.timetable import Timetable
from controller.tick import Tick
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.operations.statements import soc_source
from fleetreserve.people.driver import Driver, Trip
from fleetreserve.people.operations import DriverOperations
from fleetreserve.people.week import week_text

_AT_TARGET_SOC = 0.01
_HALTED = (State.OUT_OF_SERVICE, State.STOPPED, State.FAULTED)
_NOT_MEASURED = dict.fromkeys(("soc", "soc_is_estimate", "power_kw", "charged_kwh", "ready", "ready_at"))


def car_of(service: ServiceView, drivers: DriverOperations, driver: Driver) -> dict[str, Any]:
    """Times are in the service's zone, and None is unknown."""
    zone, utc_s, tick = service.settings().zone, service.clock.utc(), service.latest
    connectors, trip = drivers.people.recogniser.connectors_of(driver.id), drivers.trip_of(driver)
    connector = connectors[0] if connectors else None
    timetable = _timetable(driver, trip, connector, zone)
    if connector is None or not _is_in_sight(connector, tick):
        state = "unplugged" if connector is None else "out_of_sight"
        now = {"state": state, **_NOT_MEASURED, **_planned(timetable, utc_s)}
    else:
        assert tick is not None
        now = {"state": "plugged", **_measured(connector, tick, zone), **_in_force(connector, tick, zone)}
    return {
        "name": driver.name,
        "vehicle": driver.vehicle,
        "time": _local(utc_s, zone),
        **now,
        "cars": len(connectors),
        "week": week_text(driver.leavings),
        "usual_targets": _usual_targets(timetable),
        "allow_discharge": driver.allow_discharge,
        "trip": trip
        and {
            "departure": _local(trip.departure_utc_s, zone),
            "target_soc": trip.target_soc,
            "charge_now": trip.charge_now,
        },
    }


def _is_in_sight(connector: Connector, tick: Tick | None) -> bool:
    """After an outage, and until the next tick, the figures at a connector may be another car's."""
    fleet, row = connector.fleet, connector.row
    if tick is None or row >= tick.sessions.size or tick.sessions[row] != fleet.session[row]:
        return False
    return bool(fleet.online[row] and not fleet.unconfirmed[row])


def _timetable(
    driver: Driver, trip: Trip | None, connector: Connector | None, zone: tzinfo | None
) -> Timetable:
    # Behind a gateway, the connector's own target is not known here.
    is_direct = connector is not None and connector.spec.vehicle.plan is None
    return Timetable(
        week=driver.leavings,
        zone=zone,
        trip_s=trip.departure_utc_s if trip else None,
        trip_soc=trip.target_soc if trip else None,
        own_soc=driver.target_soc,
        default_soc=connector.spec.vehicle.target_soc if connector and is_direct else math.nan,
    )


def _usual_targets(timetable: Timetable) -> dict[str, float | None]:
    """By weekday, where Monday is `0`, and by departure of the plan, such as `0 07:30`."""
    targets = {str(day): timetable.usual_soc_on(day) for day in range(7)}
    for leaving in timetable.week:
        day, at = leaving.weekday, leaving.time_of_day
        targets[f"{day} {at:%H:%M}"] = timetable.usual_soc_on(day, at)
    return {when: _rounded(soc, 4) for when, soc in targets.items()}


def _planned(timetable: Timetable, utc_s: float) -> dict[str, Any]:
    due = timetable.due(utc_s, utc_s)
    target_soc = due.target_soc if due else timetable.usual_soc(-math.inf)
    if timetable.trip_s is None and timetable.trip_soc is not None:
        target_soc = timetable.trip_soc
    departure = _local(due.utc_s if due else None, timetable.zone)
    return {"departure": departure, "target_soc": _rounded(target_soc, 4), "overruled": False}


def _in_force(connector: Connector, tick: Tick, zone: tzinfo | None) -> dict[str, Any]:
    fleet, row = connector.fleet, connector.row
    by_energy = not math.isnan(fleet.goal_kwh[row])
    # Without a level, the SOC that meets a request for energy is no more than a guess.
    target_soc = tick.snapshot.target_soc[row] if _knows_level(connector) else math.nan
    return {
        "departure": _local(fleet.departure_utc_s[row], zone),
        "target_soc": _rounded(target_soc if by_energy else fleet.target_soc[row], 3),
        "overruled": connector.override != NO_OVERRIDE,
    }


def _knows_level(connector: Connector) -> bool:
    return soc_source(connector) != "assumed"


def _measured(connector: Connector, tick: Tick, zone: tzinfo | None) -> dict[str, Any]:
    row, known = connector.row, _knows_level(connector)
    reported = soc_source(connector) == "charger" and tick.soc_trusted[row]
    ready, ready_s = _readiness(connector, tick)
    return {
        "soc": _rounded(tick.socs[row], 3) if known else None,
        "soc_is_estimate": not reported if known else None,
        "power_kw": _rounded(tick.powers_kw[row], 1),
        "charged_kwh": _rounded(connector.fleet.grid_kwh[row], 1),
        "ready": ready,
        "ready_at": _local(ready_s, zone),
    }


def _readiness(connector: Connector, tick: Tick) -> tuple[str, float | None]:
    """`by` is a promise of the plan. `about` and `late` have the time at which full power would get there."""
    fleet, row, snapshot = connector.fleet, connector.row, tick.snapshot
    lacking_soc = float(snapshot.target_soc[row] - tick.socs[row])
    known, ready_s = _knows_level(connector), float(fleet.ready_utc_s[row])
    if snapshot.full[row] or (known and lacking_soc <= _AT_TARGET_SOC):
        return "now", None
    if tick.states[row] in _HALTED:
        return "halted", None
    full_power_s = None
    if known and (battery_kw := float(snapshot.most_charge_kw[row] * fleet.efficiency[row])) > 0:
        full_power_s = tick.utc_s + 3600 * lacking_soc * float(fleet.capacity_kwh[row]) / battery_kw
    if tick.at_risk[row]:
        return "late", full_power_s
    if not fleet.charge_now[row]:
        if math.isfinite(fleet.departure_utc_s[row]) and ready_s > tick.utc_s:
            return "by", ready_s
        if fleet.waits_until_utc_s[row] > tick.utc_s:
            return "waits", float(fleet.waits_until_utc_s[row])
    return ("unknown", None) if full_power_s is None else ("about", full_power_s)


def _rounded(value: float, digits: int) -> float | None:
    return round(float(value), digits) + 0.0 if math.isfinite(value) else None


def _local(utc_s: float | None, zone: tzinfo | None) -> str | None:
    if utc_s is None or not 0 < utc_s < 2**36:
        return None
    return datetime.fromtimestamp(utc_s, zone).astimezone(zone).isoformat(timespec="minutes")
