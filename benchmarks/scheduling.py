"""Day-ahead plans for fleets in which no two vehicles are alike, beside the equations as published."""

import math
import time
from dataclasses import replace
from datetime import date

import numpy as np

from benchmarks.result import Result
from controller.arrays import Ints
from drivers.config.base import parse_settings
from fleetreserve.commands.common.scenario_files import load_fleet
from markets.scheduling.day import planning_day
from markets.scheduling.problem import Problem
from markets.scheduling.program import Program, Term
from markets.scheduling.settings import ScheduleScenario
from markets.scheduling.solve import solve

GAP = 0.01


def literal(problem: Problem) -> Program:
    """The day-ahead stage with six binaries per vehicle and period, explicit transfers and no grouping.

    It has the corrections and the reserve limits of docs/scheduling.md, and so the same optimum. It takes a
    fixed ratio, no offer step and one period per market period.
    """
    vehicles, prices, rules, program = problem.vehicles, problem.prices, problem.rules, Program()
    hours, each_way, ratio = prices.step_h, vehicles.efficiency[:, None], rules.ratio or 0.0
    most_in, most_out = vehicles.charge_kw, vehicles.discharge_kw * rules.discharges
    cells, periods = np.ones(most_in.shape, dtype=bool), np.ones(most_in.shape[1], dtype=bool)

    def switched(most: np.ndarray, gain: np.ndarray | float = 0.0) -> tuple[Ints, Ints]:
        amount, on = program.columns(most, gain=gain), program.columns(cells, integer=True)
        program.rows(cells, [(1, amount), (-most, on)], high=0)
        return amount, on

    buy, buying = switched(most_in, -prices.buy * hours)
    sell, selling = switched(most_out, prices.sell * hours)
    receive, receiving = switched(most_in * rules.transfers)
    send, sending = switched(most_out * rules.transfers)
    charge, charging = switched(most_in * each_way, -rules.wear_eur_per_kwh * hours)
    discharge, discharging = switched(most_out / each_way, -rules.wear_eur_per_kwh * hours)
    for one, other in (
        (buying, selling),
        (charging, discharging),
        (receiving, sending),
        (sending, buying),
        (receiving, selling),
    ):
        program.rows(cells, [(1, one), (1, other)], high=1)
    flow = [(1.0, buy), (-1.0, sell), (1.0, receive), (-1.0, send)]
    program.rows(cells, [*flow, (-most_in, charging)], high=0)
    program.rows(cells, [*flow, (most_out, discharging)], low=0)
    program.rows(cells, [*flow, (-1 / each_way, charge), (each_way, discharge)], low=0, high=0)
    program.rows(periods, [(1, receive), (-1, send)], low=0, high=0)

    stored = program.columns(vehicles.ceiling_kwh[:, None], lower=np.zeros_like(vehicles.floor_kwh))
    program.rows(cells[:, 0], [(1, stored[:, 0])], low=vehicles.start_kwh, high=vehicles.start_kwh)
    program.rows(cells[:, 0], [(1, stored[:, -1])], low=vehicles.final_kwh)
    balance = [(1.0, stored[:, :-1]), (-1.0, stored[:, 1:]), (hours, charge), (-hours, discharge)]
    program.rows(cells, balance, low=vehicles.driving_kwh, high=vehicles.driving_kwh)

    paid = (1 - rules.margin) * hours
    span = most_in + most_out
    up = program.columns(span * (rules.mode == "full"), gain=prices.up * paid)
    down = program.columns(span * (rules.mode in ("full", "g2v-down")), gain=prices.down * paid)
    program.rows(cells & (rules.mode == "full"), [(1, down), (-ratio, up)], low=0, high=0)
    endurance_h, floor, ceiling = rules.endurance_h, vehicles.floor_kwh, vehicles.ceiling_kwh[:, None]
    if rules.reserve_limit == "headroom":
        stopped = np.where(most_out > 0, each_way, 1 / each_way)
        program.rows(cells, [(1, up), (-stopped, charge), (each_way, discharge)], high=most_out)
        program.rows(cells, [(1, down), *flow], high=most_in)
        up_kwh = endurance_h * np.where(most_out > 0, 1 / each_way, each_way)
        earliest = min(endurance_h / hours, 1.0)
        for share, room_share in ((earliest, earliest * each_way**2), (1.0, np.ones_like(each_way))):
            backing: list[Term] = [(1 - share, stored[:, :-1]), (share, stored[:, 1:]), (-up_kwh, up)]
            program.rows(cells, backing, low=(1 - share) * floor[:, :-1] + share * floor[:, 1:])
            room = [(1 - room_share, stored[:, :-1]), (room_share, stored[:, 1:])]
            program.rows(cells, [*room, (endurance_h * each_way, down)], high=ceiling)
    else:
        for edge in (slice(None, -1), slice(1, None)):
            level = (1, stored[:, edge])
            program.rows(cells, [level, (-endurance_h / each_way, up)], low=floor[:, edge])
            program.rows(cells, [level, (endurance_h * each_way, down)], high=ceiling)
        program.rows(cells, [(1, up)], high=most_out)
        per_in, per_out = (1 / np.where(most > 0, most, np.inf) for most in (most_in, most_out))
        rating = [(per_out, column) for column in (up, sell, send)]
        program.rows(cells, rating + [(per_in, column) for column in (down, buy, receive)], high=1)
    offering = program.columns(periods, integer=True)
    offer = (1 - rules.margin, up if rules.mode == "full" else down)
    program.rows(periods, [offer, (-rules.min_kw, offering)], low=0)
    program.rows(periods, [offer, (-span.sum(axis=0), offering)], high=0)
    return program


def _problem(vehicles: int, min_kw: float, *, negative: bool = False) -> Problem:
    """Each vehicle has its own trips, and its own battery size, starting level and efficiency."""
    tables = {
        "fleet": {
            "vehicles": vehicles,
            "capacity_kwh": [[kwh, 0.02] for kwh in range(40, 90)],
            "home_kw": [[3.7, 0.3], [7.4, 0.4], [11, 0.3]],
            "work_kw": [[0, 0.5], [11, 0.5]],
        },
        "market": {"product_hours": 1, "min_kw": min_kw, "price": 24},
        "schedule": {"day": date(2025, 4, 2), "ratio": 0.8, "buy_fee": 5, "wear_eur_per_kwh": 0.005},
    }
    scenario = parse_settings(ScheduleScenario, tables, source="benchmark")
    problem = planning_day(scenario, load_fleet(scenario)).problem
    rng, fleet, prices = np.random.default_rng(0), problem.vehicles, problem.prices
    # Both only rise, so every trip stays possible.
    fleet = replace(
        fleet,
        efficiency=fleet.efficiency + rng.uniform(0, 0.05, vehicles),
        start_kwh=fleet.start_kwh * rng.uniform(1, 1.3, vehicles),
    )
    if negative:
        dip = 0.25 * np.exp(-(((np.arange(24) - 13) / 2.5) ** 2))
        prices = replace(prices, buy=prices.buy - dip, sell=prices.sell - dip)
    return replace(problem, vehicles=fleet, prices=prices)


def _ours(measure: str, problem: Problem, limit_s: float) -> tuple[Result, float]:
    solution = solve(problem, gap=GAP, time_limit_s=limit_s)
    result = Result(
        measure=measure,
        value=f"{solution.seconds:.1f} s, gap {solution.gap:.2%}, {solution.objective_eur:.2f} EUR",
        target=f"{GAP:.0%} within {limit_s:g} s",
        met=solution.gap <= GAP and solution.seconds <= limit_s,
    )
    return result, solution.seconds


def _published(measure: str, problem: Problem, limit_s: float, ours_s: float) -> Result:
    started_s = time.monotonic()
    program = literal(problem)
    outcome = program.load(relaxed=False).run(started_s + limit_s, GAP)
    seconds, found = time.monotonic() - started_s, "no plan"
    if outcome.values is not None:
        gap = (outcome.bound - outcome.objective) / max(abs(outcome.objective), 1)
        found = f"{f'gap {gap:.2%}' if math.isfinite(gap) else 'no bound'}, {outcome.objective:.2f} EUR"
    stopped = "stopped after " if seconds >= limit_s else ""
    return Result(measure=measure, value=f"{stopped}{seconds:.1f} s ({seconds / ours_s:.0f} × ours), {found}")


def run(quick: bool = False) -> list[Result]:
    results = []
    for vehicles, limit_s in ((20, 10), (100, 10)) if quick else ((200, 30), (2000, 300)):
        name, min_kw = f"{vehicles:,} different vehicles", 10 if quick else 100
        problem = _problem(vehicles, min_kw)
        ours, seconds = _ours(f"{name}, {min_kw} kW minimum", problem, limit_s)
        results += [
            ours,
            _published(f"{name}, literal formulation", problem, limit_s, seconds),
            _ours(f"{name}, negative midday prices", _problem(vehicles, min_kw, negative=True), limit_s)[0],
            _ours(f"{name}, minimum of 1.5 kW each", _problem(vehicles, 1.5 * vehicles), limit_s)[0],
        ]
    return results
