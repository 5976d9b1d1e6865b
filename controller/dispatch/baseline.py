"""The plan of a tick: each vehicle's range and operating point. The sum of those points is the baseline."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, between, rows_where, total, zero_if_unknown
from controller.dispatch.flexibility import Ranges, ranges
from controller.dispatch.operating_points import (
    HYSTERESIS_SOC,
    as_counted,
    drift_kw,
    follow_position,
    kept_running_kw,
    mid_range_kw,
    trip_power_kw,
)
from controller.dispatch.site_sharing import fit_sites
from controller.estimation.snapshot import Snapshot
from controller.reserve.bids import NO_BID, Bid

_BOUNDS = ("low_kw", "high_kw", "hard_low_kw", "hard_high_kw")
_NOTICED_KW = 0.25


@dataclass(frozen=True, kw_only=True)
class Plan:
    ranges: Ranges
    """Narrowed by the sites, and to one value for a connector that is not active."""
    free_ranges: Ranges
    """Before the sites' room has been handed out, and whatever the vehicle is doing at the moment."""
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
        return total(self.operating_kw)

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
    merit = snapshot.soc - snapshot.target_soc - HYSTERESIS_SOC * zero_if_unknown(lean)

    own_kw = previous_kw
    # One that is not following gets a probe, whatever its trip needs.
    if snapshot.replan or np.count_nonzero(
        snapshot.commanded & snapshot.following & ~(known & snapshot.active)
    ):
        rest_kw = trip_power_kw(snapshot, limits, previous_kw)
        own_kw = rest_kw if snapshot.replan else np.where(known & snapshot.active, previous_kw, rest_kw)
    own_kw = snapshot.levels.below(own_kw)  # The device's levels may have changed since it was chosen.
    if snapshot.hold_baseline:
        own_kw = between(own_kw, limits.hard_low_kw, limits.hard_high_kw)
    else:
        own_kw = between(own_kw, limits.low_kw, limits.high_kw)
    own_kw, limits = _pin_inactive(snapshot, limits, own_kw)
    free, site_limited = limits, None
    if snapshot.sites is not None:
        own_kw, limits = fit_sites(snapshot, snapshot.sites, limits, own_kw, merit)
        site_limited = (limits.high_kw < _unlimited_kw(snapshot, free) - _NOTICED_KW) | (
            limits.low_kw > free.low_kw + _NOTICED_KW
        )
    if snapshot.replan and snapshot.bid.baseline_kw is not None:
        own_kw = follow_position(snapshot, limits, own_kw, snapshot.bid.baseline_kw + drift_kw(snapshot))
    elif snapshot.replan and snapshot.may_discharge:
        own_kw = mid_range_kw(snapshot, limits, own_kw, previous_kw)
        if snapshot.dwell.wearing and snapshot.bid.all_down_kw > 0 == snapshot.bid.all_up_kw:
            own_kw = kept_running_kw(snapshot, limits, own_kw, previous_kw)
    own_kw = instead_of_a_pause(limits, own_kw)
    limits, late = _in_time(snapshot, limits, own_kw)
    operating_kw, offering = (
        as_counted(snapshot, own_kw),
        (limits.high_kw > limits.low_kw) & ~snapshot.doubted,
    )
    limits = _within_least_times(snapshot, limits)
    lowest_kw = between(limits.low_kw, -snapshot.most_discharge_kw, snapshot.most_charge_kw)
    room_kw = np.minimum(limits.high_kw, snapshot.most_charge_kw) - operating_kw
    # Making up for those that do not follow uses some of what the others can give.
    astray_kw = snapshot.believed_kw * (snapshot.counted & ~snapshot.following)
    return Plan(
        ranges=limits,
        free_ranges=free,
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
    cut = free.high_kw >= free.top_kw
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


def _pin_inactive(snapshot: Snapshot, limits: Ranges, own_kw: Floats) -> tuple[Floats, Ranges]:
    """A connector outside the reserve just charges for its trip, flat out, or not at all."""
    rows = rows_where(~snapshot.active)
    if not rows.size:
        return own_kw, limits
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


def unhindered(snapshot: Snapshot) -> Snapshot:
    """For a fresh plan that looks ahead, with nothing that only holds for the moment."""
    # Proving a car's power takes only seconds, so it costs no offer.
    nobody = np.zeros_like(snapshot.locked)
    return replace(
        snapshot,
        replan=True,
        hold_baseline=False,
        may_discharge=True,
        proven_kw=snapshot.max_charge_kw,
        locked=nobody,
        cap_in_doubt=nobody,
    )


def soc_at(snapshot: Snapshot, planned: Plan, utc_s: float) -> Floats:
    """If each vehicle charges at its operating point until it has its target."""
    gain = planned.own_kw * snapshot.efficiency * (utc_s - snapshot.utc_s) / (3600 * snapshot.capacity_kwh)
    return between(snapshot.soc + gain, snapshot.soc, np.maximum(snapshot.soc, snapshot.target_soc))


def offers_kw(snapshot: Snapshot, until_utc_s: float) -> tuple[float, float, float]:
    """The sum of what the vehicles can offer from now until then: up, down, and equally both ways.

    A vehicle that is due to leave or to end its wait before then offers nothing, though it is dispatched.
    """
    snapshot = replace(unhindered(snapshot), headroom=math.inf, coming=NO_BID)
    now = plan(snapshot)
    then = plan(replace(snapshot, utc_s=until_utc_s, soc=soc_at(snapshot, now, until_utc_s)))
    staying = snapshot.active & (
        np.isinf(snapshot.departure_utc_s) | (snapshot.departure_utc_s >= until_utc_s)
    )
    staying &= ~((snapshot.utc_s < snapshot.waits_until_utc_s) & (snapshot.waits_until_utc_s < until_utc_s))
    up_kw, down_kw = (
        np.minimum(now.up_kw, then.up_kw)[staying],
        np.minimum(now.down_kw, then.down_kw)[staying],
    )
    return max(total(up_kw), 0.0), max(total(down_kw), 0.0), max(total(np.minimum(up_kw, down_kw)), 0.0)
