"""The decision: a pure function from a snapshot and a request to every connector's setpoint."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats
from controller.baseline import Plan, plan
from controller.dispatch import Strategy, dispatch
from controller.levels import EPSILON_KW, between
from controller.snapshot import Snapshot

# Changes smaller than these are not sent: the first to any unit, the second to one that wears its flash.
_DEADBAND_KW = 0.02
_SLOW_DEADBAND_KW = 0.25


@dataclass(frozen=True, kw_only=True, slots=True)
class Decision:
    plan: Plan
    setpoint_kw: Floats
    """Zero for a connector that gets no command."""
    shortfall_kw: float
    """How far from baseline plus request the fleet is expected to settle."""


def decide(view: Snapshot, request_kw: float | None, strategy: Strategy = "lowest-soc") -> Decision:
    """`request_kw` is P_reg, or None if no reserve is being delivered and each vehicle goes its own way."""
    planned = plan(view)
    locked = _locked(view, planned)
    setpoint_kw = start_kw = np.where(locked, view.setpoint_kw, planned.own_kw)
    target_kw = planned.baseline_kw + (request_kw or 0.0)
    if request_kw is not None:
        # Each charger's error depends on whether it charges, idles or discharges, which depends on the
        # result. Starting from the setpoints in force, a second pass is needed only after a large move.
        error_kw = _known_error_kw(view, np.where(np.isnan(view.setpoint_kw), start_kw, view.setpoint_kw))
        starting_kw = _commanded_kw(view, start_kw)
        for _ in range(2):
            change_kw = target_kw - error_kw - starting_kw
            setpoint_kw = dispatch(
                start_kw,
                _stages(view, planned, start_kw, locked, change_kw > 0, strategy),
                change_kw,
                merit=planned.merit,
                levels=view.levels,
                efficient_kw=view.efficient_kw,
                strategy=strategy,
            )
            assumed_kw, error_kw = error_kw, _known_error_kw(view, setpoint_kw)
            if abs(error_kw - assumed_kw) <= max(_DEADBAND_KW, 0.005 * abs(request_kw)):
                break
    setpoint_kw = _unless_trifling(view, planned, setpoint_kw)
    if view.sites is not None:
        # Room that one charger has been told to give up is not another's until it has had time to.
        for sign, acting_kw in ((1, view.highest_kw), (-1, view.lowest_kw)):
            held_kw = np.maximum(sign * acting_kw, 0.0) * view.commanded
            priority = planned.ranges.slack_s * sign
            allowed_kw = view.sites.grant(held_kw, sign * setpoint_kw, priority, view.levels, sign)
            setpoint_kw = sign * np.minimum(sign * setpoint_kw, allowed_kw)
        setpoint_kw = np.where(
            setpoint_kw > 0, view.levels.below(setpoint_kw), view.levels.above(setpoint_kw)
        )
    setpoint_kw = np.rint(setpoint_kw * 1e6) / 1e6 + 0.0
    shortfall_kw = 0.0
    if request_kw is not None:
        shortfall_kw = abs(target_kw - _commanded_kw(view, setpoint_kw) - _known_error_kw(view, setpoint_kw))
    return Decision(plan=planned, setpoint_kw=setpoint_kw, shortfall_kw=round(shortfall_kw, 6))


def _commanded_kw(view: Snapshot, setpoint_kw: Floats) -> float:
    return float((np.minimum(setpoint_kw, view.charge_cap_kw) * view.active).sum())


def _known_error_kw(view: Snapshot, setpoint_kw: Floats) -> float:
    """The offsets of the active chargers, and all the power of the other counted ones."""
    discharging, idle, charging = view.bias_kw
    bias_kw = idle + (discharging - idle) * (setpoint_kw < 0) + (charging - idle) * (setpoint_kw > 0)
    return float((bias_kw * view.active + view.power_kw * (view.counted & ~view.active)).sum())


def _locked(view: Snapshot, planned: Plan) -> Bools:
    """A minimum interval holds a setpoint in place, unless it has become unsafe."""
    if not view.locked.any():
        return view.locked
    last_kw = view.setpoint_kw
    safe = (last_kw <= view.max_charge_kw + EPSILON_KW) & (last_kw >= -view.max_discharge_kw - EPSILON_KW)
    safe &= (last_kw >= 0) | (planned.ranges.hard_low_kw < 0)
    safe &= view.levels.below(last_kw) >= last_kw - 2 * EPSILON_KW
    if view.sites is not None:
        rows = view.sites.rows
        safe[rows] &= last_kw[rows] <= np.maximum(planned.ranges.hard_high_kw[rows], 0.0) + EPSILON_KW
        safe[rows] &= last_kw[rows] >= np.minimum(planned.ranges.hard_low_kw[rows], 0.0) - EPSILON_KW
    return view.locked & safe & ~view.halted


def _stages(
    view: Snapshot, planned: Plan, start_kw: Floats, locked: Bools, more: bool, strategy: Strategy
) -> Iterator[Floats]:
    """Fast units before slow, less charging before discharging, offered power before the last reserves."""
    limits = planned.ranges
    offered_kw, hard_kw = (
        (limits.high_kw, limits.hard_high_kw) if more else (limits.low_kw, limits.hard_low_kw)
    )
    for still in (view.slow | locked, locked) if view.slow.any() else (locked,):
        bound_kw = np.where(still, start_kw, offered_kw)
        if not more and strategy == "lowest-soc":
            yield np.maximum(bound_kw, 0.0)
        yield bound_kw
    yield np.where(locked, start_kw, hard_kw)


def _unless_trifling(view: Snapshot, planned: Plan, setpoint_kw: Floats) -> Floats:
    """Keeps the setpoint in force where the new one is hardly different."""
    rows = np.flatnonzero((setpoint_kw != view.setpoint_kw) & (setpoint_kw * view.setpoint_kw > 0))
    last_kw, limits = view.setpoint_kw[rows], planned.ranges
    keep = np.abs(setpoint_kw[rows] - last_kw) < np.where(view.slow[rows], _SLOW_DEADBAND_KW, _DEADBAND_KW)
    keep &= between(last_kw, limits.hard_low_kw[rows], limits.hard_high_kw[rows]) == last_kw
    keep &= view.levels.take(rows).below(last_kw) >= last_kw - 2 * EPSILON_KW
    # Many small differences could add up, so together they may not exceed one unit's deadband.
    keep &= np.cumsum(np.abs(setpoint_kw[rows] - last_kw) * keep) < _SLOW_DEADBAND_KW
    result = setpoint_kw.copy()
    result[rows[keep]] = last_kw[keep]
    return result
