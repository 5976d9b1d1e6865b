"""Operating points: the power each vehicle takes when no reserve is requested. Their sum is the baseline."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, between, rows_where, total
from controller.dispatch.flexibility import HORIZON_S, Ranges, ranges
from controller.dispatch.merit_order import dispatch
from controller.dispatch.site_sharing import HYSTERESIS_LAXITY_S, fit_sites
from controller.estimation.snapshot import Snapshot
from controller.fleet.merging import WEAKEST_KW
from controller.reserve.bids import Bid

HYSTERESIS_SOC = 0.01
REPLAN_S = 60.0
_BOUNDS = ("low_kw", "high_kw", "hard_low_kw", "hard_high_kw")
# A new plan that differs by less than this is not worth a command.
_PLAN_DEADBAND_KW = 0.25
_NOTICED_KW = 0.25
_AFTER_TRIPS_S = 1e9
# A day's driving moves the mean SOC by about this, so an ordinary fleet draws just what was bought.
_DRIFT_SOC = 0.03
_RESTORED_IN_H = 2.0
# A single-phase car takes less at 16 A than a three-phase one at 6 A, and shows it only once it has started.
_EARLY_START_SHARE = 0.7
READY_EARLY_S = 7200.0
"""A bidirectional vehicle aims to have its target this long before it has to."""
WORTH_STARTING_SHARE = 0.25
"""It starts once that takes this share of its rating, since conversion is poor below."""
_WORTH_STARTING_KWS = 0.5 * 3600
RUNNING_SHARE = 0.25
"""Of a bid for down reserve alone, this share is held on vehicles that are already running."""


@dataclass(frozen=True, kw_only=True)
class Plan:
    ranges: Ranges
    """Narrowed by the sites, and to one value for a connector that is not active."""
    own_kw: Floats
    """Each connector's setpoint if nothing is requested."""
    operating_kw: Floats
    """The same as it counts in the baseline: no more than the vehicle takes, and zero outside the pool."""
    merit: Floats
    """SOC relative to need, leaning towards what the vehicle is already doing."""
    up_kw: Floats
    down_kw: Floats
    """What each connector can really add to the response, from its place in the baseline."""
    late: Bools | None
    """It could give more if the product allowed more time. None if there is no such connector."""
    site_limited: Bools | None

    @cached_property
    def baseline_kw(self) -> float:
        return float(self.operating_kw.sum())

    @cached_property
    def available_up_kw(self) -> float:
        return max(total(self.up_kw), 0.0)

    @cached_property
    def available_down_kw(self) -> float:
        return max(total(self.down_kw), 0.0)

    def pinned(self, rows: Bools, power_kw: Floats) -> "Plan":
        """With these connectors held at a power that something else has chosen."""
        limits = {name: np.where(rows, power_kw, getattr(self.ranges, name)) for name in _BOUNDS}
        own_kw = np.where(rows, power_kw, self.own_kw)
        up_kw, down_kw = self.up_kw * ~rows, self.down_kw * ~rows
        return replace(
            self, own_kw=own_kw, ranges=replace(self.ranges, **limits), up_kw=up_kw, down_kw=down_kw
        )


class Pool(NamedTuple):
    """The connectors that one decision dispatches, and the bid that they are to deliver."""

    snapshot: Snapshot
    plan: Plan
    bid: Bid


def plan(snapshot: Snapshot) -> Plan:
    limits = ranges(snapshot)
    known = ~np.isnan(snapshot.operating_kw)
    previous_kw = np.where(known, snapshot.operating_kw, 0.0)
    lean = snapshot.setpoint_kw - previous_kw
    lean = np.sign(lean) * (
        0.5 + 0.5 * np.minimum(np.abs(lean) / np.maximum(snapshot.max_charge_kw, 1.0), 1.0)
    )
    merit = snapshot.soc - snapshot.target_soc - HYSTERESIS_SOC * np.where(np.isnan(lean), 0.0, lean)

    own_kw = previous_kw
    if snapshot.replan or rows_where(snapshot.commanded & ~(known & snapshot.active)).size:
        rest_kw = _trip_power_kw(snapshot, limits, previous_kw)
        own_kw = rest_kw if snapshot.replan else np.where(known & snapshot.active, previous_kw, rest_kw)
    own_kw = snapshot.levels.below(own_kw)  # The device's levels may have changed since it was chosen.
    if snapshot.hold_baseline:
        own_kw = between(own_kw, limits.hard_low_kw, limits.hard_high_kw)
    else:
        own_kw = between(own_kw, limits.low_kw, limits.high_kw)
    own_kw, limits = _pin_inactive(snapshot, limits, own_kw)
    site_limited = None
    if snapshot.sites is not None:
        free = limits
        own_kw, limits = fit_sites(snapshot, snapshot.sites, limits, own_kw, merit)
        site_limited = (limits.high_kw < _unlimited_kw(snapshot, free) - _NOTICED_KW) | (
            limits.low_kw > free.low_kw + _NOTICED_KW
        )
    if snapshot.replan and snapshot.bid.baseline_kw is not None:
        own_kw = _follow_position(snapshot, limits, own_kw, snapshot.bid.baseline_kw + _drift_kw(snapshot))
    elif snapshot.replan and snapshot.may_discharge:
        own_kw = _mid_range_kw(snapshot, limits, own_kw, previous_kw)
        if snapshot.dwell.wearing and snapshot.bid.down_kw > 0 == snapshot.bid.up_kw:
            own_kw = _kept_running_kw(snapshot, limits, own_kw, previous_kw)
    own_kw = instead_of_a_pause(limits, own_kw)
    limits, late = _in_time(snapshot, limits, own_kw)
    operating_kw, offering = (
        _as_counted(snapshot, own_kw),
        (limits.high_kw > limits.low_kw) & ~snapshot.doubted,
    )
    limits = _within_least_times(snapshot, limits)
    lowest_kw = between(limits.low_kw, -snapshot.most_discharge_kw, snapshot.most_charge_kw)
    room_kw = np.minimum(limits.high_kw, snapshot.most_charge_kw) - operating_kw
    # Making up for those that do not follow uses some of what the others can give.
    astray_kw = snapshot.believed_kw * (snapshot.counted & ~snapshot.following)
    return Plan(
        ranges=limits,
        own_kw=own_kw,
        operating_kw=operating_kw,
        merit=merit,
        up_kw=(operating_kw - lowest_kw) * offering - np.maximum(astray_kw, 0.0),
        down_kw=np.minimum(room_kw, room_kw * snapshot.room_share) * offering + np.minimum(astray_kw, 0.0),
        late=late,
        site_limited=site_limited,
    )


def instead_of_a_pause(limits: Ranges, power_kw: Floats) -> Floats:
    """For those whose range runs through zero. The ranges of the others start at their `hold_kw`."""
    if not np.count_nonzero(limits.hold_kw):
        return power_kw
    return np.where((power_kw == 0) & (limits.hold_kw <= limits.high_kw), limits.hold_kw, power_kw)


def _unlimited_kw(snapshot: Snapshot, free: Ranges) -> Floats:
    """What each would be offered with no site. `free` has already been cut to the most that a site has."""
    assert snapshot.sites is not None
    cut = free.high_kw >= snapshot.levels.below(snapshot.sites.capped(snapshot.max_charge_kw))
    return np.where(cut & snapshot.active, snapshot.levels.below(snapshot.most_charge_kw), free.high_kw)


def _in_time(snapshot: Snapshot, limits: Ranges, own_kw: Floats) -> tuple[Ranges, Bools | None]:
    """Cuts the offered ranges to what arrives in the product's time. The hard ones stay, as a last resort."""
    if (reach := snapshot.reach) is None:
        return limits, None
    low_kw = between(snapshot.levels.above(reach.furthest_kw(own_kw, -1)), limits.low_kw, own_kw)
    high_kw = between(snapshot.levels.below(reach.furthest_kw(own_kw, 1)), own_kw, limits.high_kw)
    late = (low_kw > limits.low_kw + _NOTICED_KW) | (high_kw < limits.high_kw - _NOTICED_KW)
    return replace(limits, low_kw=low_kw, high_kw=high_kw), late


def _within_least_times(snapshot: Snapshot, limits: Ranges) -> Ranges:
    """Keeps each range to one side of zero, unless a limit or the trip allows nothing there.

    Operating points are left alone, so that the baseline does not follow the response.
    """
    if (bound := snapshot.dwell.bound) is None:
        return limits
    side, levels = snapshot.dwell.side, snapshot.levels
    least_kw = (
        np.maximum(levels.first_charge_kw, levels.step_kw),
        np.maximum(levels.first_discharge_kw, levels.step_kw),
    )
    lowest_kw = np.where(side < 0, -np.inf, side * least_kw[0])
    highest_kw = np.where(side > 0, np.inf, side * least_kw[1])
    bound = bound & (lowest_kw <= limits.hard_high_kw) & (highest_kw >= limits.hard_low_kw)
    narrowed = {
        name: np.where(bound, between(getattr(limits, name), lowest_kw, highest_kw), getattr(limits, name))
        for name in _BOUNDS
    }
    return replace(limits, **narrowed)


def _as_counted(snapshot: Snapshot, own_kw: Floats) -> Floats:
    counted: Floats = np.minimum(own_kw, snapshot.charge_cap_kw) * (snapshot.counted & snapshot.following)
    return counted


def _trip_power_kw(snapshot: Snapshot, limits: Ranges, previous_kw: Floats) -> Floats:
    """No more than the trip needs.

    A charge-only vehicle spreads it out, to have something to give up. A bidirectional one offers as much
    with its energy in, so it gets that early.
    """
    wanted_kw = limits.spread_kw * ((snapshot.max_discharge_kw == 0) & snapshot.offers_up)
    first_kw = snapshot.levels.first_charge_kw
    # A car that was hard to start is not stopped again just because its least power has turned out higher.
    starts = wanted_kw >= _EARLY_START_SHARE * np.maximum(
        snapshot.usual_least_kw, np.minimum(first_kw, WEAKEST_KW)
    )
    wanted_kw = np.maximum(wanted_kw, first_kw * starts)
    wanted_kw = np.where(snapshot.max_discharge_kw > 0, _early_kw(snapshot, limits, previous_kw), wanted_kw)
    return _with_hysteresis(snapshot, limits, np.maximum(wanted_kw, limits.low_kw), previous_kw)


def _early_kw(snapshot: Snapshot, limits: Ranges, previous_kw: Floats) -> Floats:
    """The even power that has the target in `READY_EARLY_S` ahead of time, once that is worth a start."""
    left_s = limits.left_s - READY_EARLY_S
    even_kw = limits.needed_kws / np.maximum(left_s, HORIZON_S)
    worth_kw, running = WORTH_STARTING_SHARE * snapshot.max_charge_kw, previous_kw > 0
    due = (left_s < HORIZON_S) & (limits.needed_kws > np.where(running, 0.0, _WORTH_STARTING_KWS))
    starts = due | (even_kw > np.where(running, worth_kw / 2, worth_kw))
    return np.minimum(np.maximum(even_kw, worth_kw), limits.needed_kws / REPLAN_S) * starts


def _with_hysteresis(snapshot: Snapshot, limits: Ranges, wanted_kw: Floats, previous_kw: Floats) -> Floats:
    """The nearest efficient level, with hysteresis against both small moves and switching on and off."""
    levels = snapshot.running_levels
    first_kw = np.where(wanted_kw > 0, levels.first_charge_kw, levels.first_discharge_kw)
    running = wanted_kw * previous_kw > 0
    on = np.abs(wanted_kw) >= np.where(running, first_kw / 2, first_kw)
    level_kw = levels.nearest(np.sign(wanted_kw) * np.maximum(np.abs(wanted_kw), first_kw)) * on
    level_kw = np.where(
        running & on & (np.abs(level_kw - previous_kw) < _PLAN_DEADBAND_KW), previous_kw, level_kw
    )
    return between(snapshot.levels.nearest(level_kw), limits.low_kw, limits.high_kw)


def _pin_inactive(snapshot: Snapshot, limits: Ranges, own_kw: Floats) -> tuple[Floats, Ranges]:
    """A connector outside the reserve just charges for its trip, flat out, or not at all."""
    rows = rows_where(~snapshot.active)
    fixed_kw = np.zeros(rows.size)
    free = rows_where(snapshot.commanded[rows] & ~snapshot.halted[rows])
    if free.size:
        own = rows[free]
        probe_kw = snapshot.levels.take(own).nearest(snapshot.probe_kw[own])
        probe_kw = between(probe_kw, limits.low_kw[own], limits.hard_high_kw[own])
        trip_kw = np.where(snapshot.following[own], np.maximum(own_kw[own], 0.0), probe_kw)
        fixed_kw[free] = np.where(snapshot.charge_now[own], limits.hard_high_kw[own], trip_kw)
    for column in (own_kw, limits.low_kw, limits.high_kw, limits.hard_low_kw, limits.hard_high_kw):
        column[rows] = fixed_kw
    return own_kw, limits


def _leaving_room(snapshot: Snapshot, limits: Ranges, wanted_kw: float, headroom: float) -> float:
    """The fleet power nearest to `wanted_kw` that leaves room for the bid, or as much of it as there is."""
    low_kw, high_kw = float(limits.low_kw.sum()), float(limits.high_kw.sum())
    up_kw, down_kw = snapshot.bid.up_kw, snapshot.bid.down_kw
    if up_kw + down_kw == 0:
        return wanted_kw
    times = min(headroom, (high_kw - low_kw) / (up_kw + down_kw))
    return min(max(wanted_kw, low_kw + times * up_kw), high_kw - times * down_kw)


def _mid_range_kw(snapshot: Snapshot, limits: Ranges, rest_kw: Floats, previous_kw: Floats) -> Floats:
    """Moves as many vehicles to the middle of their range as the bid needs, in merit order.

    With infinite headroom and a symmetric bid that is all of them, which is the published model.
    """
    resting_kw, always = total(rest_kw), math.isinf(snapshot.headroom)
    needed_kw = _leaving_room(snapshot, limits, resting_kw, snapshot.headroom) - resting_kw
    if not always and abs(needed_kw) < _PLAN_DEADBAND_KW:
        return rest_kw
    stages = [_with_hysteresis(snapshot, limits, (limits.low_kw + limits.high_kw) / 2, previous_kw)]
    if always:
        stages[0] = np.where(snapshot.max_discharge_kw > 0, stages[0], rest_kw)
        if snapshot.bid.up_kw == snapshot.bid.down_kw > 0:
            return stages[0]
    elif needed_kw > 0:
        stages.append(limits.high_kw)  # For those whose middle lies in their forbidden band.
    merit = snapshot.soc - snapshot.target_soc - HYSTERESIS_SOC * np.sign(previous_kw - rest_kw)
    moved_kw = _shifted(snapshot, rest_kw, stages, needed_kw, merit)
    return _with_hysteresis(snapshot, limits, moved_kw, previous_kw)


def _kept_running_kw(snapshot: Snapshot, limits: Ranges, own_kw: Floats, previous_kw: Floats) -> Floats:
    """Runs a few cars that have yet to charge at their least power, to take the small requests.

    Otherwise each of those would start a car, and pause it again seconds later.
    """
    least_kw, room_kw = snapshot.levels.first_charge_kw, limits.high_kw - own_kw
    stopped = (own_kw == 0) & (least_kw > 0) & (snapshot.max_discharge_kw == 0)
    lacking_kw = RUNNING_SHARE * snapshot.bid.down_kw - total(room_kw * ~stopped)
    rows = rows_where(stopped & (limits.needed_kws > 0) & (limits.high_kw > least_kw))
    if lacking_kw <= 0 or not rows.size:
        return own_kw
    # One that is running already goes on, whatever its SOC has risen to.
    rows = rows[(snapshot.soc - snapshot.target_soc - (previous_kw > 0))[rows].argsort()]
    gained_kw = limits.high_kw[rows] - least_kw[rows]
    spare_kw = total(room_kw * snapshot.room_share) - snapshot.bid.down_kw
    rows = rows[(gained_kw.cumsum() - gained_kw < lacking_kw) & (least_kw[rows].cumsum() <= spare_kw)]
    own_kw = own_kw.copy()
    own_kw[rows] = least_kw[rows]
    return own_kw


def _shifted(
    snapshot: Snapshot, rest_kw: Floats, stages: list[Floats], change_kw: float, merit: Floats
) -> Floats:
    return dispatch(
        rest_kw,
        stages,
        change_kw,
        merit=merit,
        levels=snapshot.levels,
        efficient_kw=snapshot.efficient_kw,
        strategy="lowest-soc",
    )


def _drift_kw(snapshot: Snapshot) -> float:
    if snapshot.bid.fleet_soc is None:
        return 0.0
    capacity_kwh = snapshot.capacity_kwh * (snapshot.active & (snapshot.max_discharge_kw > 0))
    lacking_kwh = total(capacity_kwh * (snapshot.bid.fleet_soc - snapshot.soc))
    return float(restoring_kw(lacking_kwh, total(capacity_kwh)))


def restoring_kw(lacking_kwh: Floats | float, capacity_kwh: Floats | float) -> Floats:
    """What is added to a position when the fleet has used much more or less than it was made for."""
    allowed_kwh = _DRIFT_SOC * capacity_kwh
    power_kw: Floats = (lacking_kwh - between(lacking_kwh, -allowed_kwh, allowed_kwh)) / _RESTORED_IN_H
    return power_kw


def _follow_position(snapshot: Snapshot, limits: Ranges, rest_kw: Floats, position_kw: float) -> Floats:
    """Bought energy goes first to the vehicles that can wait least, and sold energy comes from the others."""
    outside_kw = float((rest_kw - _as_counted(snapshot, rest_kw)).sum())
    change_kw = _leaving_room(snapshot, limits, position_kw + outside_kw, 1.0) - float(rest_kw.sum())
    stages = [limits.high_kw] if change_kw > 0 else [np.maximum(limits.low_kw, 0.0), limits.low_kw]
    lean = np.sign(np.nan_to_num(snapshot.operating_kw))
    # Beyond the needs of trips the emptiest is charged, which keeps batteries out of the top of their window.
    by_soc = _AFTER_TRIPS_S * (2 + snapshot.soc - HYSTERESIS_SOC * lean)
    urgency = np.where(limits.needed_kws > 0, limits.laxity_s - HYSTERESIS_LAXITY_S * lean, by_soc)
    return _shifted(snapshot, rest_kw, stages, change_kw, urgency)


def offers_kw(snapshot: Snapshot, until_utc_s: float) -> tuple[float, float, float]:
    """The sum of what the vehicles can offer from now until then: up, down, and equally both ways.

    A vehicle that is due to leave or to end its wait before then offers nothing, though it is dispatched.
    """
    snapshot = replace(snapshot, replan=True, hold_baseline=False, headroom=math.inf, may_discharge=True)
    # Proving a car's power takes only seconds, so it costs no offer.
    nobody = np.zeros_like(snapshot.locked)
    snapshot = replace(snapshot, proven_kw=snapshot.max_charge_kw, locked=nobody, cap_in_doubt=nobody)
    now = plan(snapshot)
    gain = now.own_kw * snapshot.efficiency * (until_utc_s - snapshot.utc_s) / (3600 * snapshot.capacity_kwh)
    soc = between(snapshot.soc + gain, snapshot.soc, np.maximum(snapshot.soc, snapshot.target_soc))
    then = plan(replace(snapshot, utc_s=until_utc_s, soc=soc))
    staying = snapshot.active & (
        np.isinf(snapshot.departure_utc_s) | (snapshot.departure_utc_s >= until_utc_s)
    )
    staying &= ~((snapshot.utc_s < snapshot.waits_until_utc_s) & (snapshot.waits_until_utc_s < until_utc_s))
    up_kw, down_kw = (
        np.minimum(now.up_kw, then.up_kw)[staying],
        np.minimum(now.down_kw, then.down_kw)[staying],
    )
    return max(total(up_kw), 0.0), max(total(down_kw), 0.0), max(total(np.minimum(up_kw, down_kw)), 0.0)
