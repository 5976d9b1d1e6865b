"""Turns sessions into periods. A vehicle is planned only for periods that it is there throughout."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from controller.dispatch.flexibility import LEAD_S, PLANNING_SHARE
from markets.scheduling.charging import flat_out_kwh, missing_kwh, needed_kwh, refuse_impossible
from markets.scheduling.problem import Vehicles
from simulators.fleets.sessions import DrawnFleet, Sessions
from simulators.fleets.vehicle_types import VehicleType, typed_fleet


@dataclass(frozen=True, kw_only=True)
class _Batteries:
    names: tuple[str, ...]
    capacity_kwh: Floats
    min_soc: Floats
    max_soc: Floats
    start_soc: Floats
    end_soc: Floats
    efficiency: Floats
    discharge_share: Floats


def _in_periods(
    batteries: _Batteries, sessions: Sessions, edges: Floats, horizon_s: float | None
) -> Vehicles:
    """With a horizon, floors follow the live controller's rule for getting ready in time."""
    capacity, row = batteries.capacity_kwh, sessions.vehicle
    charge_kw, driving_kwh = np.zeros((2, len(capacity), len(edges) - 1))
    floor_kwh = np.repeat((batteries.min_soc * capacity)[:, None], len(edges), axis=1)
    come_s, go_s = sessions.plug_in_utc_s[:, None], sessions.plug_out_utc_s[:, None]
    np.add.at(charge_kw, row, sessions.charger_kw[:, None] * ((come_s <= edges[:-1]) & (edges[1:] <= go_s)))
    leaves = (edges[:-1] <= go_s) & (go_s < edges[1:])
    np.add.at(driving_kwh, row, sessions.trip_kwh[:, None] * leaves)

    wanted_kwh = (sessions.departure_soc * capacity[row])[:, None]
    kwh_per_s = (sessions.charger_kw * batteries.efficiency[row])[:, None] / 3600
    left_s = go_s - edges
    if horizon_s is not None:
        left_s, kwh_per_s = np.maximum(left_s - LEAD_S - horizon_s, 0), kwh_per_s * PLANNING_SHARE
    ready_kwh = wanted_kwh - left_s * kwh_per_s * ~np.pad(leaves, ((0, 0), (0, 1)))
    np.maximum.at(floor_kwh, row, np.where((come_s <= edges) & (edges <= go_s), ready_kwh, 0))
    return Vehicles(
        names=batteries.names,
        charge_kw=charge_kw,
        discharge_kw=charge_kw * batteries.discharge_share[:, None],
        driving_kwh=driving_kwh,
        floor_kwh=floor_kwh,
        ceiling_kwh=batteries.max_soc * capacity,
        start_kwh=batteries.start_soc * capacity,
        final_kwh=batteries.end_soc * capacity,
        efficiency=batteries.efficiency,
    )


def _within_reach(vehicles: Vehicles, step_h: float) -> Vehicles:
    """Needs cut to what charging flat out reaches, and floors raised so that reserve never risks a trip."""
    most_kwh = flat_out_kwh(vehicles, step_h)
    vehicles = replace(
        vehicles,
        floor_kwh=np.minimum(vehicles.floor_kwh, most_kwh),
        final_kwh=np.minimum(vehicles.final_kwh, most_kwh[:, -1]),
    )
    return replace(vehicles, floor_kwh=needed_kwh(vehicles, step_h, final=False))


def drawn_vehicles(fleet: DrawnFleet, edges: Floats, horizon_s: float | None) -> tuple[Vehicles, float]:
    """Also the kWh that drivers must charge outside the plan: a session can be too short for its trip."""
    step_h, each = float(edges[1] - edges[0]) / 3600, np.ones(fleet.vehicles)
    start_soc = np.clip(fleet.start_soc, 0, fleet.max_soc)
    batteries = _Batteries(
        names=tuple(f"ev{number + 1}" for number in range(fleet.vehicles)),
        capacity_kwh=fleet.capacity_kwh,
        min_soc=np.minimum(fleet.min_soc, start_soc),
        max_soc=each * fleet.max_soc,
        start_soc=start_soc,
        end_soc=start_soc,
        efficiency=each * fleet.efficiency,
        discharge_share=each * fleet.bidirectional,
    )
    vehicles = _in_periods(batteries, fleet.sessions, edges, horizon_s)
    least_kwh = batteries.min_soc * fleet.capacity_kwh
    bare = replace(vehicles, floor_kwh=np.outer(least_kwh, np.ones_like(edges)), final_kwh=least_kwh)
    outside_kwh = missing_kwh(bare, step_h)
    vehicles = replace(vehicles, driving_kwh=vehicles.driving_kwh - outside_kwh)
    return _within_reach(vehicles, step_h), float(outside_kwh.sum())


def typed_vehicles(
    types: Sequence[VehicleType], timezone: str, edges: Floats, horizon_s: float | None
) -> Vehicles:
    """Raises InputError, naming the trip, if one cannot be made."""
    start_s, end_s = float(edges[0]), float(edges[-1])
    fleet = typed_fleet(types, timezone, start_s, end_s)
    batteries = _Batteries(
        names=tuple(kind.name for kind in types),
        capacity_kwh=fleet.capacity_kwh,
        min_soc=fleet.min_soc,
        max_soc=fleet.max_soc,
        start_soc=fleet.start_soc,
        end_soc=fleet.end_soc,
        efficiency=fleet.efficiency,
        discharge_share=fleet.discharge_share,
    )
    sessions = fleet.sessions.where(fleet.sessions.plug_in_utc_s < end_s)
    # `end_soc` stands for all that the next day needs.
    leaves_today = sessions.plug_out_utc_s < end_s
    sessions = replace(
        sessions,
        departure_soc=sessions.departure_soc * leaves_today,
        trip_kwh=sessions.trip_kwh * leaves_today,
    )
    refuse_impossible(_in_periods(batteries, sessions, edges, None), edges, timezone)
    sessions = replace(sessions, departure_soc=fleet.needed_soc(sessions))
    one_each = _within_reach(
        _in_periods(batteries, sessions, edges, horizon_s), float(edges[1] - edges[0]) / 3600
    )
    names = tuple(f"{kind.name} {number + 1}" for kind in types for number in range(kind.count))
    return replace(one_each.take(fleet.type_of_vehicle), names=names)
