"""What each vehicle can do without leaving its SOC window or missing its departure."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, between, rows_where
from controller.battery import floor_level, taper_loss_soc, taper_share
from controller.estimation.caps import taken_kw
from controller.estimation.snapshot import Snapshot
from controller.fleet.levels import EPSILON_KW
from controller.fleet.merging import WEAKEST_KW

HORIZON_S = 1800.0
"""Offered power is sustainable for this long, or for the product's endurance if that is longer."""
HARD_HORIZON_S = 90.0
"""Power fades over this time, plus three reaction times, as a vehicle reaches a limit."""
PLANNING_SHARE = 0.85
"""Departures are planned at this share of full power, for chargers and losses that are worse than stated."""
LEAD_S = 120.0
"""The target is to be reached this long before departure."""
# A car that has shown this share of the planned power still has more than `PLANNING_SHARE` of it.
_PROVEN_SHARE = 0.9
_SHORT_SOC = 0.01
# Energy-bound limits move in steps of this size, so that a drifting SOC does not cause a command each tick.
_LIMIT_STEP_KW = 0.1


@dataclass(frozen=True, kw_only=True, slots=True)
class Ranges:
    """hard_low <= low <= high <= hard_high, each a level that the device accepts."""

    low_kw: Floats
    high_kw: Floats
    """Sustainable for the horizon. This is what the fleet offers."""
    hard_low_kw: Floats
    hard_high_kw: Floats
    """Safe for the next minutes. A long activation uses this, as that is what the energy was held for."""
    hold_kw: Floats
    """The level that takes the place of zero for one that must not be paused, while it has room for it."""
    top_kw: Floats
    """The highest level that its charger, its car and its site allow."""
    fair_kw: Floats
    """Its part of its site's room if every connector there charges. Its trip is planned with no more."""
    proving: Bools
    """It is offered all there is for a moment, to show what it takes."""
    needed_kws: Floats
    left_s: Floats
    """The energy that it still needs from the grid, and the time that there is for it."""
    spare_kws: Floats
    room_kws: Floats
    """What it can give to the grid within its horizon, and what it can take."""
    spread_kw: Floats
    """The constant power that reaches the target at departure."""
    laxity_s: Floats
    """How long charging for the trip can still wait."""


def offer_horizon_s(endurance_s: float) -> float:
    return max(HORIZON_S, endurance_s + 2 * HARD_HORIZON_S)


def ranges(snapshot: Snapshot) -> Ranges:
    levels, efficiency = snapshot.levels, snapshot.efficiency
    top_kw = levels.below(_most_kw(snapshot))
    taking_kw, sure_kw = top_kw.copy(), top_kw.copy()
    if (rows := rows_where(snapshot.charge_cap_kw < np.inf)).size:
        cap_kw = snapshot.charge_cap_kw[rows]
        # One that takes less than the charger's least power is offered that, and limits itself.
        offer_kw = np.maximum(cap_kw, levels.first_charge_kw[rows])
        taking_kw[rows] = levels.take(rows).below(np.minimum(top_kw[rows], offer_kw))
        sure_kw[rows] = np.minimum(top_kw[rows], taken_kw(cap_kw, snapshot.max_charge_kw[rows]))
    fair_kw = top_kw
    if snapshot.sites is not None:
        # Any empty connector may get a car before this one is ready.
        fair_kw = snapshot.sites.assured_kw(top_kw)
    plan_kw = np.minimum(sure_kw, fair_kw)
    # The kW·s that charging takes from the grid, and discharging gives to it, per unit of SOC.
    taken = snapshot.capacity_kwh * 3600 / efficiency
    given = snapshot.capacity_kwh * 3600 * efficiency
    soc_per_s = np.maximum(PLANNING_SHARE * plan_kw, 1e-3) / taken
    left_s = np.maximum(
        snapshot.ready_utc_s
        - (snapshot.utc_s + LEAD_S)
        - taper_loss_soc(snapshot.target_soc, snapshot.taper_soc) / soc_per_s,
        0.0,
    )
    offered_s: Floats | float = offer_horizon_s(snapshot.endurance_s)
    if (unlimited_s := snapshot.product.unlimited_endurance_s) > snapshot.endurance_s:
        # A car that only charges cannot restore its energy by NEM.
        offered_s = np.where(snapshot.max_discharge_kw == 0, offer_horizon_s(unlimited_s), offered_s)
    hard_s = HARD_HORIZON_S + 3 * snapshot.reaction_s
    bottom_kw = -snapshot.max_discharge_kw if snapshot.may_discharge else np.zeros(top_kw.size)
    room = np.maximum(snapshot.max_soc - snapshot.soc, 0.0) * taken

    def below_floor(horizon_s: Floats | float) -> Floats:
        floor = floor_level(snapshot.target_soc, snapshot.min_soc, left_s - horizon_s, soc_per_s)
        return floor - snapshot.soc

    def low(lacking: Floats, horizon_s: Floats | float) -> Floats:
        charge_kw = np.maximum(lacking, 0.0) * taken / between(left_s, snapshot.reaction_s, horizon_s)
        power_kw = charge_kw + np.minimum(lacking, 0.0) * given / horizon_s
        return between(np.ceil(power_kw / _LIMIT_STEP_KW - 1e-6) * _LIMIT_STEP_KW, bottom_kw, top_kw)

    def high(limit_kw: Floats) -> Floats:
        power_kw = np.floor(limit_kw / _LIMIT_STEP_KW + 1e-6) * _LIMIT_STEP_KW
        return levels.below(np.minimum(power_kw, taking_kw))

    hard_low_kw = low(below_floor(hard_s), hard_s)
    lacking = snapshot.target_soc - snapshot.soc
    # A vehicle that needs all it is thought to take is given all there is, in case it takes more.
    flat_out = (hard_low_kw >= plan_kw) & (hard_low_kw > 0)
    needed_kws = np.maximum(lacking, 0.0) * taken
    spread_kw = needed_kws / np.maximum(left_s, hard_s)
    proving = _must_prove_its_power(snapshot, plan_kw, spread_kw)
    if np.count_nonzero(snapshot.cap_in_doubt):
        proving |= snapshot.cap_in_doubt & snapshot.active & (room / offered_s >= top_kw)
    if (rows := rows_where(proving & snapshot.following & ~snapshot.counted)).size:
        # A silent unit can prove nothing. Charging evenly serves its trip at the least power that can.
        hard_low_kw[rows] = between(spread_kw[rows], hard_low_kw[rows], top_kw[rows])
        proving[rows] = False
    hard_low_kw = levels.above(np.where(flat_out | proving, top_kw, hard_low_kw))
    due = below_floor(offered_s)
    low_kw = np.minimum(low(due, offered_s), taking_kw)
    # A need too small to charge for efficiently waits, as long as the hard limit lets it.
    low_kw *= (low_kw < 0) | (low_kw >= np.maximum(levels.first_charge_kw, snapshot.efficient_kw))
    low_kw = np.maximum(levels.above(low_kw), hard_low_kw)
    hard_high_kw, hold_kw = high(room / hard_s), snapshot.hold_kw
    if np.count_nonzero(hold_kw):
        hold_kw = levels.above(hold_kw)
        hold_kw *= hold_kw <= hard_high_kw + EPSILON_KW
        low_kw, hard_low_kw = (np.where(kw < 0, kw, np.maximum(kw, hold_kw)) for kw in (low_kw, hard_low_kw))
    # What the taper is expected to refuse is not offered. The hard limit still tries for it.
    high_kw = np.maximum(high(np.minimum(room / offered_s, _tapered_kw(snapshot))), low_kw)
    return Ranges(
        low_kw=low_kw,
        high_kw=high_kw,
        hard_low_kw=hard_low_kw,
        hard_high_kw=np.maximum(hard_high_kw, high_kw),
        hold_kw=hold_kw,
        top_kw=top_kw,
        fair_kw=fair_kw,
        proving=proving,
        needed_kws=needed_kws,
        left_s=left_s,
        spare_kws=np.maximum(-due, 0.0) * given,
        room_kws=room,
        spread_kw=spread_kw,
        laxity_s=left_s - lacking * taken / np.maximum(PLANNING_SHARE * sure_kw, 1e-3),
    )


def _most_kw(snapshot: Snapshot) -> Floats:
    return snapshot.max_charge_kw if snapshot.sites is None else snapshot.sites.capped(snapshot.max_charge_kw)


def _must_prove_its_power(snapshot: Snapshot, plan_kw: Floats, needed_kw: Floats) -> Bools:
    """Where a trip is about to depend on more power than the car has been seen to take.

    A car's own limit shows only when it is offered more, so waiting any longer could strand a weak one.
    """
    known_kw = np.maximum(snapshot.proven_kw, WEAKEST_KW)
    in_doubt = (known_kw < _PROVEN_SHARE * plan_kw) & (snapshot.target_soc - snapshot.soc > _SHORT_SOC)
    # A slow unit keeps the offer until it may be told otherwise, and the baseline has to show that.
    still_offered = snapshot.locked & np.isnan(snapshot.operating_kw) & (snapshot.setpoint_kw >= plan_kw)
    must: Bools = (in_doubt & (needed_kw > PLANNING_SHARE * known_kw)) | (still_offered & snapshot.active)
    return must


def _tapered_kw(snapshot: Snapshot) -> Floats:
    """Infinite up to the taper SOC."""
    share = taper_share(snapshot.soc, snapshot.taper_soc)
    return np.where(share < 1, snapshot.max_charge_kw * share, np.inf)


def departure_at_risk(snapshot: Snapshot) -> Bools:
    """Vehicles that would leave more than 1 % short even if charged flat out from now on."""
    left_s = snapshot.departure_utc_s - snapshot.utc_s
    power_kw = np.minimum(_most_kw(snapshot), taken_kw(snapshot.charge_cap_kw, snapshot.max_charge_kw))
    if snapshot.sites is not None:
        needy = snapshot.commanded & ~snapshot.idle & (snapshot.soc < snapshot.target_soc)
        power_kw = power_kw * snapshot.sites.fair_share(power_kw * needy)
    gain = np.maximum(left_s, 0.0) * power_kw * snapshot.efficiency / (3600 * snapshot.capacity_kwh)
    short: Bools = snapshot.soc + gain < snapshot.target_soc - _SHORT_SOC
    # One that cannot be charged at present is at risk as soon as it has no time to spare.
    stalled = snapshot.halted | ~snapshot.commanded | ~snapshot.following
    return (
        (left_s > 0)
        & ~snapshot.full
        & (short | (stalled & (snapshot.soc < snapshot.target_soc) & (ranges(snapshot).laxity_s < HORIZON_S)))
    )
