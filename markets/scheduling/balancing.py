"""The day as it turns out: vehicles deviate from their plans, and the fleet settles the difference."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from controller.clock import DAY_S
from markets.scheduling.accounts import Accounts, accounts
from markets.scheduling.charging import follow, missing_kwh
from markets.scheduling.problem import Commitment, Plan, Problem, Solution, Vehicles
from markets.scheduling.solve import solve
from simulators.fleets.wallclock import to_wall

# The figures of the thesis that docs/scheduling.md cites.
SURPRISE_KWH_PER_H = 3.0
DEVIATION_WEIGHTS = (1, 5, 15, 30, 25, 18, 5, 1)
"""How likely a deviation is in each three hours from local midnight."""
UP_PENALTY, DOWN_PENALTY = 1.15, 0.15
"""For reserve that is not delivered, as multiples of the day-ahead price."""


@dataclass(frozen=True, kw_only=True)
class Balancing:
    problem: Problem
    solution: Solution
    accounts: Accounts
    missing_kwh: float
    """What surprise trips need beyond all that the chargers can give."""
    profit_eur: float
    """Of the whole day, day-ahead trades included."""
    cost_eur: float
    """The planned profit less that."""


def deviated(vehicles: Vehicles, shares: Floats, edges_utc_s: Floats, timezone: str, seed: int) -> Vehicles:
    """The same vehicles, each plugged in the other way round for its share of the hours."""
    step_h = float(edges_utc_s[1] - edges_utc_s[0]) / 3600
    per_hour = round(1 / step_h)
    hours_s = to_wall(edges_utc_s[:-1:per_hour], timezone) % DAY_S
    weights = np.array(DEVIATION_WEIGHTS)[(hours_s // (3 * 3600)).astype(np.int64)]
    # Ranking exponential draws over their weights is weighted sampling without replacement.
    draws = np.random.default_rng([seed, 1]).exponential(size=(len(vehicles), len(weights))) / weights
    drawn = draws.argsort(axis=1).argsort(axis=1) < np.round(shares * len(weights))[:, None]
    flipped, plugged = drawn.repeat(per_hour, axis=1), vehicles.charge_kw > 0
    absent, present = flipped & plugged, flipped & ~plugged

    def limit(kw: Floats) -> Floats:
        limits: Floats = np.where(present, kw.max(axis=1, keepdims=True), kw * ~absent)
        return limits

    surprise_kwh = SURPRISE_KWH_PER_H * step_h
    spared_kwh = present * np.clip(vehicles.driving_kwh, 0, surprise_kwh)
    return replace(
        vehicles,
        charge_kw=limit(vehicles.charge_kw),
        discharge_kw=limit(vehicles.discharge_kw),
        driving_kwh=vehicles.driving_kwh + absent * surprise_kwh - spared_kwh,
    )


def _carrying_on(problem: Problem, planned: Problem, plan: Plan, steady: Floats) -> Plan:
    """A feasible start: all keep to the plan as far as they can, and only the steady hold reserve."""
    change_kwh = np.diff(plan.stored_kwh) + planned.vehicles.driving_kwh
    moved = follow(problem.vehicles, problem.prices.step_h, lambda period, _: change_kwh[:, period])
    up_kw, down_kw = plan.up_kw * steady, plan.down_kw * steady
    return replace(
        moved,
        up_kw=up_kw,
        down_kw=down_kw,
        offer_up_kw=np.minimum(up_kw.sum(axis=0), plan.offer_up_kw),
        offer_down_kw=np.minimum(down_kw.sum(axis=0), plan.offer_down_kw),
    )


def balance(
    planned: Problem,
    plan: Plan,
    actual: Vehicles,
    imbalance_prices: tuple[Floats, Floats],
    *,
    gap: float = 0.01,
    time_limit_s: float = 300.0,
    on_progress: Callable[[float], None] = lambda share: None,
) -> Balancing:
    """`imbalance_prices` are what a shortfall costs and what a surplus earns."""
    step_h, (buy, sell) = planned.prices.step_h, imbalance_prices
    same = (actual.charge_kw == planned.vehicles.charge_kw) & (
        actual.driving_kwh == planned.vehicles.driving_kwh
    )
    steady, here = same.all(axis=1, keepdims=True).astype(np.float64), actual.charge_kw > 0
    missing = missing_kwh(actual, step_h)
    # A negative price must not turn a penalty into a reward.
    price = np.maximum(planned.prices.sell, 0)
    problem = Problem(
        vehicles=replace(actual, driving_kwh=actual.driving_kwh - missing),
        prices=replace(planned.prices, buy=buy, sell=sell),
        rules=planned.rules,
        commitment=Commitment(
            plan=plan,
            resale_kw=None if planned.rules.discharges else np.maximum(plan.power_kw, 0) * (1 - steady),
            up_penalty=UP_PENALTY * price,
            down_penalty=DOWN_PENALTY * price,
            excused_up_kw=np.maximum(plan.offer_up_kw - (plan.up_kw * here).sum(axis=0), 0),
            excused_down_kw=np.maximum(plan.offer_down_kw - (plan.down_kw * here).sum(axis=0), 0),
        ),
    )
    fallback = _carrying_on(problem, planned, plan, steady)
    solution = solve(problem, gap=gap, time_limit_s=time_limit_s, fallback=fallback, on_progress=on_progress)
    before, after = accounts(planned, plan), accounts(problem, solution.plan)
    profit_eur = after.profit_eur - before.energy_cost_eur - float(missing.sum() * max(buy.max(), 0))
    return Balancing(
        problem=problem,
        solution=solution,
        accounts=after,
        missing_kwh=float(missing.sum()),
        profit_eur=profit_eur,
        cost_eur=before.profit_eur - profit_eur,
    )
