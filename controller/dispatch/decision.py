"""The decision: a pure function from a snapshot and a request to every connector's setpoint."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, between, rows_where, total, zero_if_unknown
from controller.dispatch.baseline import Plan, instead_of_a_pause, plan
from controller.dispatch.merit_order import StartDeadband, dispatch
from controller.dispatch.stages import Start, as_they_are, at_operating_points, stages
from controller.estimation.snapshot import Snapshot, offsets_kw
from controller.fleet.levels import EPSILON_KW
from controller.inputs import Strategy

# Changes smaller than these are not sent: the first to any unit, the second to one that wears its flash.
_DEADBAND_KW = 0.02
_SLOW_DEADBAND_KW = 0.25
START_DEADBAND_SHARE = 0.01
"""While vehicles are starting and stopping, no further one is started for this last share of the bid."""


@dataclass(frozen=True, kw_only=True, slots=True)
class Decision:
    plan: Plan
    setpoint_kw: Floats
    """Zero for a connector that gets no command."""
    shortfall_kw: float
    """How far from baseline plus request the fleet is expected to settle."""


def decide(
    snapshot: Snapshot,
    request_kw: float | None,
    strategy: Strategy = "lowest-soc",
    planned: Plan | None = None,
) -> Decision:
    """`request_kw` is P_reg, or None if no reserve is being delivered and each vehicle goes its own way.

    `planned` saves working out the snapshot's plan, where a recent one still holds.
    """
    planned = planned or plan(snapshot)
    start = at_operating_points(snapshot, planned, _locked(snapshot, planned))
    if request_kw is None:
        return Decision(
            plan=planned, setpoint_kw=_finished(snapshot, planned, start.power_kw), shortfall_kw=0.0
        )

    # Counted chargers that are not active are taken as they are, and the active ones make up for them.
    uncontrolled_kw = total(snapshot.believed_kw * (snapshot.counted & ~snapshot.active))
    if (rows := rows_where(snapshot.doubted)).size:
        due_kw = np.minimum(snapshot.setpoint_kw[rows], snapshot.charge_cap_kw[rows])
        uncontrolled_kw += total(zero_if_unknown(snapshot.believed_kw[rows] - due_kw))
    target_kw = planned.baseline_kw + request_kw - uncontrolled_kw
    bid_kw = max(snapshot.bid.all_up_kw, snapshot.bid.all_down_kw)
    sparing = snapshot.dwell.astir and abs(request_kw) < bid_kw / 2
    deadband = StartDeadband(START_DEADBAND_SHARE * bid_kw, snapshot.dwell.side) if sparing else None
    # A charger's offset depends on whether it charges, idles or discharges, which depends on the result.
    # Starting from the setpoints in force, a second pass is needed only after a large move.
    offset_in_force_kw = _offset_kw(snapshot, snapshot.setpoint_kw)

    def shared_from(start: Start) -> Decision:
        wanted_kw, offset_kw = target_kw - _commanded_kw(snapshot, start.power_kw), offset_in_force_kw
        for _ in range(2):
            more = wanted_kw > offset_kw
            shared_kw = dispatch(
                start.power_kw,
                stages(snapshot, planned, start, more, strategy),
                wanted_kw - offset_kw,
                merit=planned.merit,
                levels=snapshot.levels,
                efficient_kw=snapshot.efficient_kw,
                strategy=strategy,
                deadband=deadband,
                stopping=start.discharging if more else start.charging,
            )
            setpoint_kw = _finished(snapshot, planned, shared_kw)
            assumed_kw, offset_kw = offset_kw, _offset_kw(snapshot, setpoint_kw)
            if abs(offset_kw - assumed_kw) <= max(_DEADBAND_KW, 0.005 * abs(request_kw)):
                break
        shortfall_kw = abs(target_kw - _commanded_kw(snapshot, setpoint_kw) - offset_kw)
        return Decision(plan=planned, setpoint_kw=setpoint_kw, shortfall_kw=round(shortfall_kw, 6))

    if strategy != "lowest-soc":
        return shared_from(start)
    spared = shared_from(kept := as_they_are(snapshot, planned, start))
    if kept is start or snapshot.dwell.busy or spared.shortfall_kw <= _SLOW_DEADBAND_KW:
        return spared
    # A fleet that seldom switches can afford a stop, where the least power of a running car is in the way.
    afresh = shared_from(start)
    return afresh if afresh.shortfall_kw < spared.shortfall_kw - _SLOW_DEADBAND_KW else spared


def _commanded_kw(snapshot: Snapshot, setpoint_kw: Floats) -> float:
    return total(np.minimum(setpoint_kw, snapshot.charge_cap_kw) * snapshot.active)


def _offset_kw(snapshot: Snapshot, setpoint_kw: Floats) -> float:
    return (
        0.0
        if snapshot.bias_kw is None
        else total(offsets_kw(snapshot.bias_kw, setpoint_kw) * snapshot.active)
    )


def _finished(snapshot: Snapshot, planned: Plan, setpoint_kw: Floats) -> Floats:
    # Rounded, so that a setpoint reached in two ways compares equal and is not sent again.
    setpoint_kw = instead_of_a_pause(planned.ranges, np.rint(setpoint_kw * 1e6) / 1e6 + 0.0)
    _apply_deadband(snapshot, planned, setpoint_kw)
    if snapshot.sites is None:
        return setpoint_kw
    # Room that one charger has been told to give up is not another's until it has had time to.
    for sign, acting_kw, sent_kw in (
        (1, snapshot.highest_kw, snapshot.sent_highest_kw),
        (-1, snapshot.lowest_kw, snapshot.sent_lowest_kw),
    ):
        if not np.count_nonzero((wanted_kw := sign * setpoint_kw) > 0):
            continue
        held_kw = np.maximum(sign * acting_kw, 0.0) * snapshot.commanded
        # That a charger may be drawing something, as after an arrival, is no leave for it to start to.
        doing_kw = between(np.fmax(sign * sent_kw, sign * snapshot.power_kw), 0.0, held_kw)
        priority = sign * planned.ranges.laxity_s
        for taken_kw in (held_kw, doing_kw):
            granted_kw = snapshot.sites.grant(taken_kw, wanted_kw, priority, snapshot.levels, sign)
            wanted_kw = np.minimum(wanted_kw, granted_kw)
        setpoint_kw = sign * wanted_kw
    return np.rint(snapshot.levels.towards_zero(setpoint_kw) * 1e6) / 1e6 + 0.0


def _locked(snapshot: Snapshot, planned: Plan) -> Bools | None:
    """A minimum interval holds a setpoint in place, unless it has become unsafe."""
    if not np.count_nonzero(snapshot.locked):
        return None
    last_kw = snapshot.setpoint_kw
    safe = (last_kw <= snapshot.max_charge_kw + EPSILON_KW) & (
        last_kw >= -snapshot.max_discharge_kw - EPSILON_KW
    )
    safe &= (last_kw >= 0) | (planned.ranges.hard_low_kw < 0)
    safe &= snapshot.levels.below(last_kw) >= last_kw - 2 * EPSILON_KW
    if snapshot.sites is not None:
        rows = snapshot.sites.rows
        safe[rows] &= last_kw[rows] <= np.maximum(planned.ranges.hard_high_kw[rows], 0.0) + EPSILON_KW
        safe[rows] &= last_kw[rows] >= np.minimum(planned.ranges.hard_low_kw[rows], 0.0) - EPSILON_KW
    return snapshot.locked & safe & ~snapshot.halted


def _apply_deadband(snapshot: Snapshot, planned: Plan, setpoint_kw: Floats) -> None:
    """Keeps the setpoint in force where the new one is hardly different."""
    change_kw = np.abs(setpoint_kw - snapshot.setpoint_kw)
    rows = rows_where((change_kw > 0) & (change_kw < _SLOW_DEADBAND_KW))
    rows = rows[snapshot.slow[rows] | (change_kw[rows] < _DEADBAND_KW)]
    if not rows.size:
        return
    last_kw, limits = snapshot.setpoint_kw[rows], planned.ranges
    keep = last_kw * setpoint_kw[rows] > 0
    keep &= between(last_kw, limits.hard_low_kw[rows], limits.hard_high_kw[rows]) == last_kw
    keep &= snapshot.levels.take(rows).below(last_kw) >= last_kw - 2 * EPSILON_KW
    # Many small differences could add up, so together they may not exceed one unit's deadband.
    keep &= (change_kw[rows] * keep).cumsum() < _SLOW_DEADBAND_KW
    setpoint_kw[rows[keep]] = last_kw[keep]
