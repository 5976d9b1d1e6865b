"""All stages of one day, and their result as figures and as bids."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np

from controller.reserve.bids import Bid
from controller.reserve.products import Product
from markets.scheduling.accounts import Accounts, accounts, trades_kw
from markets.scheduling.balancing import Balancing, balance
from markets.scheduling.charging import on_arrival
from markets.scheduling.day import Day
from markets.scheduling.problem import Plan, Solution
from markets.scheduling.solve import solve


@dataclass(frozen=True, kw_only=True)
class PlannedDay:
    day: Day
    solution: Solution
    on_arrival: Plan
    balancing: dict[str, Balancing]
    """By pricing; empty if no vehicle deviates."""


def plan_day(
    day: Day,
    *,
    gap: float = 0.01,
    time_limit_s: float = 300.0,
    on_progress: Callable[[float], None] = lambda done: None,
) -> PlannedDay:
    problem, settled = day.problem, dict[str, Balancing]()
    stages = 1 if day.actual is None else 1 + len(day.imbalance)

    def search(done: int) -> dict[str, Any]:
        on_progress(done / stages)
        return {
            "gap": gap,
            "time_limit_s": time_limit_s,
            "on_progress": lambda share: on_progress((done + share) / stages),
        }

    solution = solve(problem, **search(0))
    if day.actual is not None:
        for done, (name, prices) in enumerate(day.imbalance.items(), 1):
            settled[name] = balance(problem, solution.plan, day.actual, prices, **search(done))
    arrival = on_arrival(problem.vehicles, problem.prices.step_h)
    return PlannedDay(day=day, solution=solution, on_arrival=arrival, balancing=settled)


def _rounded(value: float) -> float:
    return round(float(value), 4) + 0.0


def bids(planned: PlannedDay) -> list[Bid]:
    return [
        Bid(
            start_utc_s=row["start"].timestamp(),
            end_utc_s=row["end"].timestamp(),
            up_kw=row["up_kw"],
            down_kw=row["down_kw"],
            baseline_kw=row["baseline_kw"],
            price_eur_mw_h=_price(row, planned.day.product),
        )
        for row in periods(planned)
    ]


def _price(row: dict[str, Any], product: Product) -> float | None:
    """The one price at which a period's bid earns what its two directions earn at theirs."""
    ways = ("up", "down") if product.directions == "both" else (product.directions,)
    prices, sizes_kw = ([row[f"{way}_{unit}"] for way in ways] for unit in ("eur_per_mw_h", "kw"))
    # A two-way product is priced per MW of symmetric band, which is a MW in each direction.
    price = len(ways) * float(np.average(prices, weights=sizes_kw if any(sizes_kw) else None))
    return round(price, 6) if price >= 0 else None


def periods(planned: PlannedDay) -> list[dict[str, Any]]:
    problem, plan = planned.day.problem, planned.solution.plan
    prices, (bought, sold, transferred) = problem.prices, trades_kw(problem, plan)
    columns = {
        "energy_eur_per_mwh": prices.sell * 1000,
        "up_eur_per_mw_h": prices.up * 1000,
        "down_eur_per_mw_h": prices.down * 1000,
        "plugged_in": (problem.vehicles.charge_kw > 0).sum(axis=0),
        "baseline_kw": bought - sold,
        "transferred_kw": transferred,
        "up_kw": plan.offer_up_kw,
        "down_kw": plan.offer_down_kw,
        "on_arrival_kw": planned.on_arrival.power_kw.sum(axis=0),
    }
    for name, settled in planned.balancing.items():
        actual = settled.solution.plan
        columns[f"{name}_imbalance_kw"] = (actual.power_kw - plan.power_kw).sum(axis=0)
        columns[f"{name}_up_kw"], columns[f"{name}_down_kw"] = actual.offer_up_kw, actual.offer_down_kw
    times = [datetime.fromtimestamp(edge, UTC) for edge in prices.edges_utc_s]
    values = {name: (column.round(4) + 0).tolist() for name, column in columns.items()}
    return [
        {"start": times[period], "end": times[period + 1]} | {name: values[name][period] for name in values}
        for period in range(len(times) - 1)
    ]


def _books(books: Accounts) -> dict[str, float]:
    return {name: _rounded(value) for name, value in asdict(books).items()} | {
        "profit_eur": _rounded(books.profit_eur)
    }


def _search(solution: Solution) -> dict[str, object]:
    return {
        "gap": round(solution.gap, 6),
        "timed_out": solution.timed_out,
        "solve_s": round(solution.seconds, 2),
    }


def _settlement(planned: PlannedDay, settled: Balancing) -> dict[str, object]:
    sold, delivered, rules = planned.solution.plan, settled.solution.plan, settled.problem.rules
    step_h = settled.problem.prices.step_h
    too_small = np.zeros(len(sold.offer_up_kw), dtype=bool)
    for bid_kw, kw in (
        (sold.offer_up_kw, delivered.offer_up_kw),
        (sold.offer_down_kw, delivered.offer_down_kw),
    ):
        too_small |= (bid_kw + 1e-4 >= rules.min_kw) & (kw + 1e-4 < rules.min_kw)
    return {
        "profit_eur": _rounded(settled.profit_eur),
        "cost_eur": _rounded(settled.cost_eur),
        "shortfall_kwh": _rounded(settled.accounts.bought_kwh),
        "surplus_kwh": _rounded(settled.accounts.sold_kwh),
        "lost_up_kw_h": _rounded((sold.offer_up_kw - delivered.offer_up_kw).sum() * step_h),
        "lost_down_kw_h": _rounded((sold.offer_down_kw - delivered.offer_down_kw).sum() * step_h),
        "penalty_eur": _rounded(settled.accounts.penalty_eur),
        "periods_below_minimum": int(too_small.sum()),
        "missing_kwh": _rounded(settled.missing_kwh),
        **_search(settled.solution),
    }


def summary(planned: PlannedDay) -> dict[str, Any]:
    day, problem = planned.day, planned.day.problem
    plan, arrival = accounts(problem, planned.solution.plan), accounts(problem, planned.on_arrival)
    notes = list(day.notes)
    if problem.rules.offers and not planned.solution.timed_out and not plan.reserve_income_eur:
        notes.append("No reserve is offered: it does not pay, or the fleet cannot reach the smallest bid.")
    searches = {"day-ahead": planned.solution} | {
        f"{k}-price": v.solution for k, v in planned.balancing.items()
    }
    notes += [
        f"The time limit ended the {name} search; this is its best plan, with a gap of {solution.gap:.1%}."
        for name, solution in searches.items()
        if solution.timed_out
    ]
    return {
        "day": day.date,
        "timezone": day.product.timezone,
        "product": day.product.name,
        "mode": problem.rules.mode,
        "vehicles": len(problem.vehicles),
        "profit_eur": _rounded(plan.profit_eur),
        "savings_eur": _rounded(plan.profit_eur - arrival.profit_eur),
        "bound_eur": _rounded(planned.solution.bound_eur),
        **_search(planned.solution),
        "plan": _books(plan),
        "on_arrival": _books(arrival),
        "balancing": {name: _settlement(planned, settled) for name, settled in planned.balancing.items()},
        "periods": periods(planned),
        "notes": notes,
    }
