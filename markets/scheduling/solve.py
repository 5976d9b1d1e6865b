"""The search: a linear relaxation for the bound, rounding for a plan, and branching only if a gap is left."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from controller.arrays import Floats
from markets.scheduling.accounts import objective_eur
from markets.scheduling.charging import on_arrival
from markets.scheduling.check import check
from markets.scheduling.model import Model
from markets.scheduling.problem import Plan, Problem, Solution
from markets.scheduling.program import Solver

_EXACT = 1e-7
_SLOW_PROGRESS = 1e-3
# (exact model, linear relaxation), from the quickest to the one that always closes the gap.
_ATTEMPTS = ((False, True), (True, True), (True, False))


def _first_bound_eur(problem: Problem) -> float:
    """The profit if batteries had no limits and reserve took no power: a bound before any solve."""
    vehicles, prices, position = problem.vehicles, problem.prices, problem.position_kw
    charge, discharge = vehicles.charge_kw, vehicles.discharge_kw * problem.rules.discharges
    energy = np.maximum(prices.sell * (position + discharge), prices.sell * (position - charge))
    # From one of the charger's limits, headroom reaches all the way to the other.
    reserve = (np.maximum(prices.up, 0) + np.maximum(prices.down, 0)) * (charge + discharge)
    return float((energy + reserve * bool(problem.rules.offers)).sum()) * prices.step_h


def _refined(
    model: Model, solver: Solver, values: Floats, deadline_s: float, gap: float, bounds: list[float]
) -> Iterator[Floats]:
    """Solutions ever closer to valid ones: first by cuts, which also add to `bounds`, then by rounding."""
    while not model.problem.commitment and (cuts := list(model.cuts(values))):
        for columns, factors in cuts:
            solver.cut(columns, factors)
        outcome, before = solver.run(deadline_s), min(bounds)
        if outcome.values is None:
            return
        bounds.append(outcome.bound)
        yield (values := outcome.values)
        if before - outcome.bound <= max(gap / 4, _SLOW_PROGRESS) * max(abs(before), 1.0):
            break
    least_kw = model.problem.rules.min_kw
    while (small := model.too_small(values)).any():
        doubt_kw = np.minimum(values[model.offer], least_kw - values[model.offer])
        settled = small & (doubt_kw <= max(doubt_kw[small].min(), least_kw / 4))
        # Raising an offer to the minimum may be impossible; dropping one never is.
        for raised in (values[model.offer][settled] > least_kw / 2, False):
            solver.bound(model.offering[settled], raised, raised)
            if (found := solver.run(deadline_s).values) is not None:
                break
        else:
            return
        yield (values := found)
    if model.problem.rules.step_kw and not model.problem.commitment:
        offer = model.offerable_kw(values[model.offer])
        solver.bound(model.offer, offer, offer)
    charging = model.change_kwh(values)[model.risky] >= 0
    solver.bound(model.charging[model.risky], charging, charging)
    if (found := solver.run(deadline_s).values) is not None:
        yield found


def solve(
    problem: Problem,
    *,
    gap: float = 0.01,
    time_limit_s: float = 300.0,
    fallback: Plan | None = None,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Solution:
    """The best plan found, checked. `fallback` is a feasible plan, by default charging on arrival.

    `on_progress` gets the share of the time limit that is used.
    """
    started_s = time.monotonic()
    deadline_s, gap = started_s + time_limit_s, max(gap, _EXACT)
    plans = [fallback or on_arrival(problem.vehicles, problem.prices.step_h)]
    bounds = [_first_bound_eur(problem)]

    def tick() -> None:
        on_progress(min((time.monotonic() - started_s) / time_limit_s, 1.0))

    def best() -> Solution:
        plan = max(plans, key=lambda plan: objective_eur(problem, plan))
        now_s = time.monotonic()
        found = Solution(
            plan=plan,
            objective_eur=objective_eur(problem, plan),
            bound_eur=min(bounds),
            timed_out=False,
            seconds=now_s - started_s,
        )
        return replace(found, timed_out=now_s >= deadline_s and found.gap > gap)

    for exact, relaxed in _ATTEMPTS:
        model = Model(problem, exact=exact)
        solver = model.program.load(relaxed=relaxed, tick=tick)
        if not relaxed:
            solver.suggest(*model.integers(best().plan))
        outcome = solver.run(deadline_s, gap)
        bounds.append(outcome.bound)
        if outcome.values is not None:
            refined = _refined(model, solver, outcome.values, deadline_s, gap, bounds) if relaxed else ()
            for values in chain([outcome.values], refined):
                plans.append(model.plan(values))
                if best().gap <= gap:
                    break
        if (solution := best()).gap <= gap or solution.timed_out:
            break
    check(problem, solution)
    return solution
