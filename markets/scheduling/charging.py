"""Charging without an optimiser: what is needed, what is possible, and plans that follow a simple rule."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError
from markets.scheduling.problem import Plan, Vehicles

_ROUNDING_KWH = 1e-7


def gain_kwh(vehicles: Vehicles, step_h: float) -> Floats:
    """What each period adds to the battery at full power."""
    return vehicles.charge_kw * vehicles.efficiency[:, None] * step_h


def needed_kwh(vehicles: Vehicles, step_h: float, *, final: bool = True) -> Floats:
    """The least energy at each edge from which charging flat out still meets every later floor."""
    needed = vehicles.floor_kwh.copy()
    if final:
        needed[:, -1] = np.maximum(needed[:, -1], vehicles.final_kwh)
    rise = gain_kwh(vehicles, step_h) - vehicles.driving_kwh
    for period in reversed(range(rise.shape[1])):
        needed[:, period] = np.maximum(needed[:, period], needed[:, period + 1] - rise[:, period])
    return needed


def missing_kwh(vehicles: Vehicles, step_h: float) -> Floats:
    """Energy that must come from elsewhere in each period, even if every vehicle charges flat out."""
    floor = vehicles.floor_kwh[:, 1:].copy()
    floor[:, -1] = np.maximum(floor[:, -1], vehicles.final_kwh)
    rise = gain_kwh(vehicles, step_h) - vehicles.driving_kwh
    missing, level = np.zeros_like(rise), vehicles.start_kwh
    for period in range(rise.shape[1]):
        level = np.minimum(level + rise[:, period], vehicles.ceiling_kwh)
        missing[:, period] = np.maximum(floor[:, period] - level, 0.0)
        level = level + missing[:, period]
    return np.where(missing > _ROUNDING_KWH, missing, 0.0)


def refuse_impossible(vehicles: Vehicles, edges_utc_s: Floats, timezone: str) -> None:
    """Names the first need that no plan can meet. Flat out is the fullest a battery can be at every edge."""
    step_h = float(edges_utc_s[1] - edges_utc_s[0]) / 3600
    for_trips = missing_kwh(replace(vehicles, final_kwh=np.zeros(len(vehicles))), step_h)
    in_all = missing_kwh(vehicles, step_h).sum(axis=1)
    if not in_all.any():
        return
    row = int(np.argmax(in_all > 0))
    need, short_kwh = "the SOC wanted at the end of the day", in_all[row]
    if for_trips[row].any():
        away = vehicles.charge_kw[row] == 0
        leaves = np.flatnonzero(away & ((vehicles.driving_kwh[row] > 0) | ~np.r_[False, away[:-1]]))
        period = int(np.argmax(for_trips[row] > 0))
        # A shortfall belongs to the trip under way or, at the charger, to the next one.
        trip = np.searchsorted(leaves, period, "right") - away[period]
        leave = leaves[min(trip, len(leaves) - 1)]
        start = datetime.fromtimestamp(edges_utc_s[leave], ZoneInfo(timezone))
        need = f"the trip in the period from {start:%H:%M}"
        short_kwh = for_trips[row, : leave + 1].sum()
    raise InputError(
        f"vehicle {vehicles.names[row]!r}: {need} is impossible: charging flat out in every whole period "
        f"at the charger leaves it {short_kwh:.1f} kWh short"
    )


def grid_kw(change_kwh: Floats, efficiency: Floats, step_h: float) -> Floats:
    """The power, in one direction only, that changes a battery by this much in a period."""
    return np.where(change_kwh > 0, change_kwh / efficiency, change_kwh * efficiency) / step_h


def follow(vehicles: Vehicles, step_h: float, wanted: Callable[[int, Floats], Floats]) -> Plan:
    """A plan without reserve that goes for `wanted(period, level)` kWh of charge, as far as needs allow."""
    needed, gain = needed_kwh(vehicles, step_h), gain_kwh(vehicles, step_h)
    loss = vehicles.discharge_kw / vehicles.efficiency[:, None] * step_h
    stored, change = np.empty_like(needed), np.empty_like(gain)
    stored[:, 0] = vehicles.start_kwh
    for period in range(gain.shape[1]):
        level = stored[:, period] - vehicles.driving_kwh[:, period]
        aim = np.clip(wanted(period, level), needed[:, period + 1] - level, vehicles.ceiling_kwh - level)
        change[:, period] = np.clip(aim, -loss[:, period], gain[:, period])
        stored[:, period + 1] = level + change[:, period]
    none = np.zeros_like(gain)
    return Plan(
        power_kw=grid_kw(change, vehicles.efficiency[:, None], step_h),
        stored_kwh=stored,
        up_kw=none,
        down_kw=none,
        offer_up_kw=none[0],
        offer_down_kw=none[0],
    )


def on_arrival(vehicles: Vehicles, step_h: float) -> Plan:
    """Full power from every plug-in up to the day's final level, or more if the next departure needs it."""
    goal = np.maximum(needed_kwh(vehicles, step_h)[:, 1:], vehicles.final_kwh[:, None])
    plugged = vehicles.charge_kw > 0
    for period in reversed(range(goal.shape[1] - 1)):
        sessions = plugged[:, period] & plugged[:, period + 1]
        goal[sessions, period] = np.maximum(goal[sessions, period], goal[sessions, period + 1])
    return follow(vehicles, step_h, lambda period, level: np.maximum(goal[:, period] - level, 0.0))


def flat_out_kwh(vehicles: Vehicles, step_h: float) -> Floats:
    """The most energy that each battery can hold at each edge."""
    return follow(vehicles, step_h, lambda _, level: vehicles.ceiling_kwh - level).stored_kwh
