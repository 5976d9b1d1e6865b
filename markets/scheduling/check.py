"""Checks a solution against the equations, one vehicle and period at a time.

It shares the data classes with the model builder and nothing else, so the two do not share a mistake.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from markets.scheduling.problem import Plan, Problem, Solution

TOLERANCE = 1e-4
"""In kW or kWh."""


class WrongSolutionError(RuntimeError):
    """A fault of the solver or the model, never of the input."""


@dataclass(frozen=True, kw_only=True, slots=True)
class _Period:
    """One vehicle in one period. Pairs are for the period's start and its end."""

    power_kw: float
    up_kw: float
    down_kw: float
    most_in_kw: float
    most_out_kw: float
    efficiency: float
    levels_kwh: tuple[float, float]
    floors_kwh: tuple[float, float]
    ceiling_kwh: float


def check(problem: Problem, solution: Solution) -> None:
    if fault := next(violations(problem, solution), None):
        raise WrongSolutionError(f"the solver's plan breaks a rule: {fault}")


def violations(problem: Problem, solution: Solution) -> Iterator[str]:
    for row, name in enumerate(problem.vehicles.names):
        for period, rule in _vehicle_faults(problem, solution.plan, row):
            yield f"vehicle {name!r}, period {period + 1}: {rule}"
    for period in range(len(problem.prices.buy)):
        for rule, holds in _fleet_rules(problem, solution.plan, period).items():
            if not holds:
                yield f"period {period + 1}: {rule}"
    objective = _objective_eur(problem, solution.plan)
    slack = 1e-3 + 1e-6 * abs(objective)
    if not abs(objective - solution.objective_eur) <= slack:
        yield f"objective: {solution.objective_eur} EUR is claimed, but the plan gives {objective}"
    if not objective <= solution.bound_eur + slack:
        yield f"bound: {solution.bound_eur} EUR is below the plan's {objective}"


def _within(low: float, value: float, high: float) -> bool:
    return low - TOLERANCE <= value <= high + TOLERANCE


def _into_battery_kw(grid_kw: float, efficiency: float) -> float:
    return grid_kw * efficiency if grid_kw > 0 else grid_kw / efficiency


def _activated_kwh(problem: Problem, now: _Period, change_kw: float, share: float) -> float:
    """The battery's energy after a full activation that ends when `share` of the period has passed."""
    endurance_h, (before, after) = problem.rules.endurance_h, now.levels_kwh
    inside_h = min(endurance_h, problem.prices.step_h)
    planned_kw = _into_battery_kw(now.power_kw, now.efficiency)
    inside_kw = _into_battery_kw(now.power_kw + change_kw, now.efficiency) - planned_kw
    # What outlasts the period counts from rest or, if the vehicle cannot discharge, as charge forgone.
    beyond_kw = _into_battery_kw(change_kw, now.efficiency) if now.most_out_kw else change_kw * now.efficiency
    return before + share * (after - before) + inside_h * inside_kw + (endurance_h - inside_h) * beyond_kw


def _headroom_rules(problem: Problem, now: _Period) -> dict[str, bool]:
    """What the charger and the battery can do. The model's linear rows allow a little less."""
    first_floor, last_floor = min(now.floors_kwh[0], now.levels_kwh[0]), now.floors_kwh[1]
    # An activation ends between these two shares of the period, and all is linear between them.
    shares = (min(problem.rules.endurance_h / problem.prices.step_h, 1.0), 1.0)
    return {
        "charging power": _within(0, now.down_kw, now.most_in_kw - now.power_kw),
        "discharging power": _within(0, now.up_kw, now.most_out_kw + now.power_kw),
        "up reserve backing": all(
            _activated_kwh(problem, now, -now.up_kw, share)
            >= first_floor + share * (last_floor - first_floor) - TOLERANCE
            for share in shares
        ),
        "down reserve backing": all(
            _activated_kwh(problem, now, now.down_kw, share) <= now.ceiling_kwh + TOLERANCE
            for share in shares
        ),
    }


def _shared_rating_rules(problem: Problem, now: _Period) -> dict[str, bool]:
    taken, given, hours = max(now.power_kw, 0.0), max(-now.power_kw, 0.0), problem.rules.endurance_h
    used = (taken + now.down_kw) / (now.most_in_kw or math.inf)
    used += (given + now.up_kw) / (now.most_out_kw or math.inf)
    up_kwh, down_kwh = now.up_kw * hours / now.efficiency, now.down_kw * hours * now.efficiency
    ends = zip(now.levels_kwh, now.floors_kwh, strict=True)
    return {
        "charging power": _within(0, now.down_kw, now.most_in_kw - taken),
        "discharging power": _within(0, now.up_kw, now.most_out_kw - given),
        "shared rating": problem.commitment is not None or used <= 1 + TOLERANCE,
        "up reserve backing": now.up_kw <= TOLERANCE
        or all(_within(floor + up_kwh, level, now.ceiling_kwh) for level, floor in ends),
        "down reserve backing": max(now.levels_kwh) + down_kwh <= now.ceiling_kwh + TOLERANCE,
    }


def _vehicle_faults(problem: Problem, plan: Plan, row: int) -> Iterator[tuple[int, str]]:
    vehicles, rules, hours = problem.vehicles, problem.rules, problem.prices.step_h
    efficiency, ceiling = float(vehicles.efficiency[row]), float(vehicles.ceiling_kwh[row])
    floors, level = vehicles.floor_kwh[row].tolist(), float(vehicles.start_kwh[row])
    may_inject = rules.mode in ("v2g", "full")
    reserve_rules = _headroom_rules if rules.reserve_limit == "headroom" else _shared_rating_rules
    columns = (plan.power_kw, plan.up_kw, plan.down_kw, vehicles.charge_kw, vehicles.discharge_kw)
    for period, (power, up, down, most_in, most_out) in enumerate(
        zip(*(column[row].tolist() for column in columns), strict=True)
    ):
        before = level
        level += _into_battery_kw(power, efficiency) * hours - float(vehicles.driving_kwh[row, period])
        now = _Period(
            power_kw=power,
            up_kw=up,
            down_kw=down,
            most_in_kw=most_in,
            most_out_kw=most_out if may_inject else 0.0,
            efficiency=efficiency,
            levels_kwh=(before, level),
            floors_kwh=(floors[period], floors[period + 1]),
            ceiling_kwh=ceiling,
        )
        paired = rules.mode == "full" and rules.ratio is not None
        holds = reserve_rules(problem, now) | {
            "energy balance": _within(level, plan.stored_kwh[row, period + 1], level),
            "energy limits": _within(floors[period + 1], level, ceiling),
            "reserve in this mode": (rules.mode == "full" or up <= TOLERANCE)
            and (rules.mode in ("full", "g2v-down") or down <= TOLERANCE),
            "ratio": not paired or _within(down, up * (rules.ratio or 0.0), down),
        }
        yield from ((period, rule) for rule, held in holds.items() if not held)
    if not level >= vehicles.final_kwh[row] - TOLERANCE:
        yield len(floors) - 2, "final energy"


def _fleet_rules(problem: Problem, plan: Plan, period: int) -> dict[str, bool]:
    rules, owed, block = problem.rules, problem.commitment, problem.prices.block
    up, down = plan.offer_up_kw[period], plan.offer_down_kw[period]
    share = 1.0 if owed else 1 - rules.margin
    holds = {
        "up offer is held": _within(0, up, share * math.fsum(plan.up_kw[:, period])),
        "down offer is held": _within(0, down, share * math.fsum(plan.down_kw[:, period])),
    }
    if owed:
        holds["no more than was sold"] = _within(0, up, owed.plan.offer_up_kw[period]) and _within(
            0, down, owed.plan.offer_down_kw[period]
        )
        if owed.resale_kw is not None:
            beyond = owed.plan.power_kw[:, period] - plan.power_kw[:, period] - owed.resale_kw[:, period]
            holds["resale limit"] = (sum(beyond) if rules.transfers else max(beyond)) <= TOLERANCE
        return holds
    paired = rules.mode == "full" and rules.ratio is not None
    sized = [up] if paired else [up, down]
    holds["ratio of the offers"] = not paired or _within(down, up * (rules.ratio or 0.0), down)
    holds["minimum offer"] = all(kw <= TOLERANCE or kw >= rules.min_kw - TOLERANCE for kw in sized)
    holds["largest offer"] = max(sized) <= rules.max_kw + TOLERANCE
    holds["offer step"] = not rules.step_kw or all(
        abs(math.remainder(kw, rules.step_kw)) <= TOLERANCE for kw in sized
    )
    if period and block[period] == block[period - 1]:
        holds["one offer per market period"] = _within(up, plan.offer_up_kw[period - 1], up) and _within(
            down, plan.offer_down_kw[period - 1], down
        )
    return holds


def _objective_eur(problem: Problem, plan: Plan) -> float:
    prices, rules, owed = problem.prices, problem.rules, problem.commitment
    per_hour = 0.0
    for period in range(len(prices.buy)):
        powers = plan.power_kw[:, period].tolist()
        for power, efficiency in zip(powers, problem.vehicles.efficiency.tolist(), strict=True):
            per_hour -= rules.wear_eur_per_kwh * (power * efficiency if power > 0 else -power / efficiency)
        if owed:
            powers = [now - paid for now, paid in zip(powers, owed.plan.power_kw[:, period], strict=True)]
        for kw in [sum(powers)] if rules.transfers else powers:
            per_hour -= kw * (prices.buy[period] if kw > 0 else prices.sell[period])
        up, down = plan.offer_up_kw[period], plan.offer_down_kw[period]
        per_hour += up * prices.up[period] + down * prices.down[period]
        if owed:
            for lost, penalty, excused in (
                (owed.plan.offer_up_kw[period] - up, owed.up_penalty, owed.excused_up_kw),
                (owed.plan.offer_down_kw[period] - down, owed.down_penalty, owed.excused_down_kw),
            ):
                per_hour -= lost * penalty[period] + owed.deterrent * max(lost - excused[period], 0.0)
    return float(per_hour * prices.step_h)
