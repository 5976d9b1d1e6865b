"""Where one decision starts from, and in what order vehicles move from there, so that few start or stop."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, between
from controller.dispatch.baseline import Plan
from controller.estimation.snapshot import Snapshot
from controller.inputs import Strategy

GIVES_WAY_SOC = 0.05
"""A running vehicle gives way to one that is this far ahead of it in the merit order."""


class Start(NamedTuple):
    power_kw: Floats
    locked: Bools | None
    """These keep the setpoint in force."""
    charging: Bools | None = None
    discharging: Bools | None = None
    """These do so for the reserve alone. They stop before any other starts the opposite way."""


def at_operating_points(snapshot: Snapshot, planned: Plan, locked: Bools | None) -> Start:
    power_kw, limits = planned.own_kw, planned.ranges
    if snapshot.dwell.bound is not None:
        power_kw = between(power_kw, limits.hard_low_kw, limits.hard_high_kw)
    return Start(power_kw if locked is None else np.where(locked, snapshot.setpoint_kw, power_kw), locked)


def as_they_are(snapshot: Snapshot, planned: Plan, start: Start) -> Start:
    """A vehicle that has lately switched stays paused, or running at its least efficient power."""
    side, own_kw, limits = snapshot.dwell.side, start.power_kw, planned.ranges
    stays = snapshot.dwell.recent & (side != np.sign(own_kw))
    if not np.count_nonzero(stays):
        return start
    running = snapshot.running_levels
    kept_kw = side * np.where(side > 0, running.first_charge_kw, running.first_discharge_kw)
    stays &= (limits.low_kw <= kept_kw) & (kept_kw <= limits.high_kw) & ~snapshot.doubted
    if start.locked is not None:
        stays &= ~start.locked
    rivals = ~snapshot.slow & (snapshot.dwell.side == 0)
    if not snapshot.dwell.busy:  # A start that is seldom needed is not worth running the wrong vehicle for.
        rivals |= ~snapshot.slow & (snapshot.max_discharge_kw > 0)
    for sign, able in ((1, limits.high_kw > 0), (-1, limits.low_kw < 0)):
        if np.count_nonzero(running_so := stays & (sign * kept_kw > 0)):
            order = sign * planned.merit
            first = np.minimum.reduce(order, where=rivals & able, initial=np.inf)
            stays &= ~(running_so & (order > first + GIVES_WAY_SOC))
    if np.count_nonzero(stays & (kept_kw < 0)):  # A car whose trip is done would now be charging against it.
        stays &= kept_kw <= 0
    charging, discharging = (
        rows if np.count_nonzero(rows) else None for rows in (stays & (kept_kw > 0), stays & (kept_kw < 0))
    )
    return Start(np.where(stays, kept_kw, own_kw), start.locked, charging, discharging)


def stages(
    snapshot: Snapshot, planned: Plan, start: Start, more: bool, strategy: Strategy
) -> Iterator[Floats]:
    """How far each vehicle may move: fast units before slow, and offered power before the last reserves."""
    limits, start_kw = planned.ranges, start.power_kw
    offered_kw, hard_kw = (
        (limits.high_kw, limits.hard_high_kw) if more else (limits.low_kw, limits.hard_low_kw)
    )
    if np.count_nonzero(snapshot.doubted):
        # One that has not done what it was told is not told more of the same, to make up for itself.
        behind = snapshot.doubted & ((snapshot.believed_kw < snapshot.setpoint_kw) == more)
        nearer = np.fmin if more else np.fmax
        offered_kw, hard_kw = (
            np.where(behind, nearer(kw, snapshot.setpoint_kw), kw) for kw in (offered_kw, hard_kw)
        )
    if (locked := start.locked) is not None:
        offered_kw, hard_kw = np.where(locked, start_kw, offered_kw), np.where(locked, start_kw, hard_kw)
    fast_kw = [np.where(snapshot.slow, start_kw, offered_kw)] if np.count_nonzero(snapshot.slow) else []
    for bound_kw in (*fast_kw, offered_kw):
        if strategy == "lowest-soc":
            steps = _towards_charging if more else _towards_discharging
            yield from steps(snapshot, planned, start, bound_kw, offered_kw)
        yield bound_kw
    yield hard_kw


def _towards_charging(
    snapshot: Snapshot, planned: Plan, start: Start, bound_kw: Floats, offered_kw: Floats
) -> Iterator[Floats]:
    """Discharge falls and stops, then running vehicles take more, then paused ones resume.

    Even a slow unit stops discharging for the reserve first, so that stage goes by `offered_kw`.
    """
    start_kw, own_kw = start.power_kw, planned.own_kw
    if np.count_nonzero(discharging := start_kw < 0):
        yield np.where(
            discharging, np.minimum(bound_kw, -snapshot.running_levels.first_discharge_kw), start_kw
        )
        yield np.where(discharging & (own_kw >= 0), np.minimum(offered_kw, 0.0), start_kw)
    yield np.where(start_kw > 0, bound_kw, start_kw)
    yield np.where(own_kw != 0, bound_kw, start_kw)


def _towards_discharging(
    snapshot: Snapshot, planned: Plan, start: Start, bound_kw: Floats, offered_kw: Floats
) -> Iterator[Floats]:
    """Charging falls and stops, then discharging vehicles give more.

    While the fleet is astir a car that charges for its trip is paused last, as it would soon start again.
    """
    start_kw = start.power_kw
    yield np.maximum(bound_kw, np.maximum(snapshot.running_levels.first_charge_kw, planned.ranges.hold_kw))
    if start.charging is not None:
        yield np.where(start.charging, np.maximum(offered_kw, planned.ranges.hold_kw), start_kw)
    if not snapshot.dwell.astir:
        yield np.maximum(bound_kw, planned.ranges.hold_kw)
    yield np.where(start_kw < 0, bound_kw, start_kw)
    if snapshot.dwell.astir:
        yield np.where((snapshot.dwell.side > 0) & (planned.own_kw > 0), start_kw, bound_kw)
        yield np.maximum(bound_kw, planned.ranges.hold_kw)
