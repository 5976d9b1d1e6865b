"""Shares a change of fleet power among the vehicles. It knows nothing of batteries or transport."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, Ints, between, rows_where, total
from controller.fleet.levels import EPSILON_KW, Levels
from controller.inputs import Strategy

# How many vehicles on each side of the marginal one may help it out of a band or take its rounding.
_NEIGHBOURS = 8
_CLOSE_KW = 0.002
_NOTICED_KW = 0.25


class StartDeadband(NamedTuple):
    """No vehicle whose `side` is zero, which is one at rest, is started for the last `kw` of a change."""

    kw: float
    side: Floats


def dispatch(
    start_kw: Floats,
    stages: Iterable[Floats],
    change_kw: float,
    *,
    merit: Floats,
    levels: Levels,
    efficient_kw: Floats,
    strategy: Strategy,
    deadband: StartDeadband | None = None,
    stopping: Bools | None = None,
) -> Floats:
    """Setpoints whose sum is as near as possible to that of `start_kw` plus `change_kw`.

    Each stage says how far every vehicle may move, and is used up before the next is touched. Within the
    last one, more power goes first to the lowest `merit` and less power first to the highest. What falls
    in the marginal vehicle's forbidden band is left to the next stage.

    The vehicles in `stopping` run against the change. No other starts until they have stopped for good.
    """
    sign = 1.0 if change_kw > 0 else -1.0
    left_kw, power_kw = abs(change_kw), start_kw
    for stage_kw in stages:
        if left_kw <= EPSILON_KW:
            break
        bound_kw = np.maximum(power_kw, stage_kw) if sign > 0 else np.minimum(power_kw, stage_kw)
        room_kw = np.abs(bound_kw - power_kw)
        total_kw = total(room_kw)
        if total_kw <= left_kw:
            left_kw, power_kw = left_kw - total_kw, bound_kw
            continue
        rows = rows_where(room_kw > 0)
        power_kw = power_kw.copy()
        back_kw = start_kw if stopping is None else start_kw * ~(stopping & (sign * power_kw >= 0))
        span = (back_kw, bound_kw) if sign > 0 else (bound_kw, back_kw)
        if strategy == "proportional":
            wanted_kw = power_kw[rows] + room_kw[rows] * (sign * left_kw / total_kw)
            _round_together(power_kw, rows, wanted_kw, merit, levels, span)
            break
        order = rows[(sign * merit[rows]).argsort()]
        reach_kw = room_kw[order].cumsum()
        place = min(int(reach_kw.searchsorted(left_kw)), order.size - 1)
        if deadband is not None:
            enough = int(reach_kw.searchsorted(left_kw - deadband.kw)) + (left_kw > deadband.kw)
            spared = order[enough : place + 1]
            if spared.size and not (deadband.side[spared].any() or power_kw[spared].any()):
                power_kw[order[:enough]] = bound_kw[order[:enough]]
                break
        earlier = rows_where(power_kw != start_kw)[:_NEIGHBOURS]
        power_kw[order[:place]] = bound_kw[order[:place]]
        marginal = order[place : place + 1]
        wanted_kw = bound_kw[marginal] - sign * (reach_kw[place] - left_kw)
        before, after = order[max(place - _NEIGHBOURS, 0) : place][::-1], order[place + 1 :][:_NEIGHBOURS]
        moved = np.concatenate([before, earlier[earlier != marginal[0]]])
        _place_marginal(power_kw, marginal, wanted_kw, moved, after, levels, efficient_kw, span)
        left_kw = abs(change_kw) - sign * total(power_kw - start_kw)
        if left_kw < _NOTICED_KW or (stopping is not None and (sign * power_kw[stopping] < 0).any()):
            break
    return power_kw


def _place_marginal(
    power_kw: Floats,
    marginal: Ints,
    wanted_kw: Floats,
    moved: Ints,
    after: Ints,
    levels: Levels,
    efficient_kw: Floats,
    span: tuple[Floats, Floats],
) -> None:
    """Puts the one partly used vehicle on a level, efficient if possible; a helper takes the difference.

    For efficiency only those that have `moved` help, since it is no reason to leave the merit order.
    """
    row = marginal[0]
    wanted, step = float(wanted_kw[0]), float(levels.step_kw[row])
    rounded = round(wanted / step) * step
    first = levels.first_charge_kw[row] if wanted > 0 else levels.first_discharge_kw[row]
    if abs(rounded - wanted) <= _CLOSE_KW and abs(rounded) >= max(first, efficient_kw[row]):
        power_kw[row] = rounded
        return
    options = []
    for helpers, efficiently in ((moved, True), (np.concatenate([moved, after]), False)):
        own_levels, their_levels = levels.take(marginal), levels.take(helpers)
        if efficiently:
            own_levels = own_levels.avoiding(efficient_kw[marginal])
            their_levels = their_levels.avoiding(efficient_kw[helpers])
        sides = float(own_levels.below(wanted_kw)[0]), float(own_levels.above(wanted_kw)[0])
        for level in sorted(sides, key=lambda side: abs(side - wanted)):
            if span[0][row] - EPSILON_KW <= level <= span[1][row] + EPSILON_KW:
                options.append((level, *_absorb(power_kw, helpers, wanted - level, their_levels, span)))
        if any(error <= _CLOSE_KW for _, error, _, _ in options):
            break
    power_kw[row], _, helper, helper_kw = min(options, key=lambda option: max(option[1], _CLOSE_KW))
    power_kw[helper] = helper_kw


def _absorb(
    power_kw: Floats, helpers: Ints, rest_kw: float, levels: Levels, span: tuple[Floats, Floats]
) -> tuple[float, Ints, Floats]:
    """The first of the helpers that best takes up `rest_kw`: the error left, its row if any, its setpoint."""
    now_kw, low_kw, high_kw = power_kw[helpers], span[0][helpers], span[1][helpers]
    new_kw = between(levels.nearest(now_kw + rest_kw), low_kw, high_kw)
    error_kw = np.maximum(np.abs(new_kw - now_kw - rest_kw), _CLOSE_KW)
    if not helpers.size or error_kw.min() >= abs(rest_kw) - EPSILON_KW:
        return abs(rest_kw), helpers[:0], new_kw[:0]
    best = int(error_kw.argmin())
    return float(error_kw[best]), helpers[best : best + 1], new_kw[best : best + 1]


def _round_together(
    power_kw: Floats,
    rows: Ints,
    wanted_kw: Floats,
    merit: Floats,
    levels: Levels,
    span: tuple[Floats, Floats],
) -> None:
    """Rounds every vehicle up or down to a level so that the sum stays: largest remainders go up."""
    own = levels.take(rows)
    below_kw = own.below(wanted_kw)
    gap_kw = own.above(wanted_kw) - below_kw
    owed_kw = float((wanted_kw - below_kw).sum())
    # Merit carries the hysteresis, so equal remainders do not take turns.
    order = np.argsort(merit[rows] - (wanted_kw - below_kw) / np.maximum(gap_kw, EPSILON_KW))
    raised = order[: np.searchsorted(np.cumsum(gap_kw[order]) - gap_kw[order] / 2, owed_kw)]
    below_kw[raised] += gap_kw[raised]
    power_kw[rows] = below_kw
    finest = rows[np.argpartition(gap_kw, min(2 * _NEIGHBOURS, rows.size) - 1)[: 2 * _NEIGHBOURS]]
    _, helper, helper_kw = _absorb(
        power_kw, finest, owed_kw - gap_kw[raised].sum(), levels.take(finest), span
    )
    power_kw[helper] = helper_kw
