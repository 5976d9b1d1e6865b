"""The fast fleet simulation against a per-second loop, and the methods against perfect foresight."""

import time
import tracemalloc
from collections.abc import Sequence

import numpy as np

from benchmarks.inputs import trace_path
from benchmarks.result import Result
from controller.arrays import Floats
from controller.clock import DAY_S
from fleetreserve.commands.common.output import progress
from fleetreserve.commands.common.scenario_files import load_bidder
from markets.bidding.bidder import Bidder
from markets.bidding.methods import Costs, compare_methods
from markets.bidding.runs import thesis_simulation
from markets.scenario import Scenario
from simulators.montecarlo.engine import MONDAY_S, UP, Simulation

_SEED = 20_260
_STEP_S = 1800
_COSTS = Costs(reserve_price=12, energy_price=80, wear_eur_per_kwh=0.02, imbalance_spread=0.2)


def per_second_reserve_kw(simulation: Simulation, seed: Sequence[int], run: int) -> Floats:
    """The thesis's equations as they read, one second at a time; shares only the drawn fleet."""
    fleet, first_day = simulation.draw(seed, run)
    sessions, eta, capacity = fleet.sessions, fleet.efficiency, fleet.capacity_kwh
    plug_in, plug_out = sessions.plug_in_utc_s - MONDAY_S, sessions.plug_out_utc_s - MONDAY_S
    activation, hours = simulation.activation.values.ravel(), _STEP_S / 3600
    soc, reserve_kw = fleet.start_soc.copy(), []
    spare_s, ended = plug_out - plug_in, np.zeros(len(sessions), np.bool_)
    for start in range(-simulation.warm_up_days * DAY_S, simulation.days * DAY_S, _STEP_S):
        for session in np.flatnonzero(~ended & (plug_in <= start) & (plug_out < start + _STEP_S)):
            car, ended[session] = sessions.vehicle[session], True
            reachable = (
                soc[car] + spare_s[session] / 3600 * eta * sessions.charger_kw[session] / capacity[car]
            )
            leaving = max(soc[car], min(sessions.departure_soc[session], reachable))
            soc[car] = max(leaving - sessions.trip_kwh[session] / capacity[car], 0)
        here = (plug_in <= start) & (plug_out >= start + _STEP_S)
        spare_s[here] -= _STEP_S
        cars, rating = sessions.vehicle[here], sessions.charger_kw[here]
        size, level = capacity[cars], soc[cars]
        left_h = (plug_out[here] - start - _STEP_S) / 3600
        floor = np.maximum(fleet.min_soc, sessions.departure_soc[here] - left_h * eta * rating / size)
        low = np.maximum(-rating / eta, size * (floor - level) / hours)
        high = np.clip(size * (fleet.max_soc - level) / (eta * hours), 0, rating)
        low = np.minimum(np.where(low < 0, low * eta, low / eta), high)
        operating, reserve = (high + low) / 2, (high - low) / 2
        per_kw_s = 1 / (3600 * size)
        for a in activation.take(first_day * DAY_S + start + np.arange(_STEP_S), mode="wrap").tolist():
            power = operating + a * reserve
            level += np.where(power > 0, power * eta, power / eta) * per_kw_s
        soc[cars] = level
        if start >= 0:
            reserve_kw.append(reserve.sum())
    return np.array(reserve_kw)


def _bidder(vehicles: int, **bid: object) -> Bidder:
    market = {"product_hours": 4, "min_kw": 100, "step_kw": 100}
    data = {"seed": _SEED, "fleet": {"vehicles": vehicles}, "market": market, "bid": bid}
    return load_bidder(Scenario.model_validate({**data, "trace": trace_path()}))


def _seconds(vehicles: int, runs: int) -> float:
    bidder, started = _bidder(vehicles, runs=runs), time.process_time()
    with progress(f"{runs} runs of {vehicles:,} vehicles") as done:
        bidder.bids(progress=done)
    return time.process_time() - started


def _speed(runs: int, vehicles: int) -> list[Result]:
    fast_s, large_s = _seconds(vehicles, runs), _seconds(10 * vehicles, runs)
    tracemalloc.start()
    _seconds(vehicles, runs)
    peak_mb = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()

    bidder = _bidder(vehicles)
    simulation = thesis_simulation(bidder.fleet, bidder.activation, bidder.terms())
    started = time.process_time()
    slow_kw = np.array([per_second_reserve_kw(simulation, [_SEED], run) for run in range(2)])
    ratio = (time.process_time() - started) / 2 * runs / fast_s
    error = np.abs(np.concatenate(list(simulation.batches([_SEED], 2)))[:, 0, UP] / slow_kw - 1).max()
    work = f"{runs} runs × {vehicles:,} vehicles × 2 days"
    return [
        Result(measure=f"{work}, CPU time", value=f"{fast_s:.1f} s"),
        Result(
            measure="Against a per-second NumPy loop, timed on 2 runs",
            value=f"{ratio:,.0f} × faster",
            target="100 ×",
            met=ratio >= 100,
        ),
        Result(
            measure="Largest relative difference from it",
            value=f"{error:.0e}",
            target="1e-09",
            met=bool(error < 1e-9),
        ),
        Result(
            measure="Peak memory allocated", value=f"{peak_mb:.0f} MB", target="1,000 MB", met=peak_mb < 1000
        ),
        Result(
            measure="Time for ten times the fleet",
            value=f"{large_s / fast_s:.1f} ×",
            target="12 ×",
            met=large_s / fast_s <= 12,
        ),
    ]


def _methods(vehicles: int, checks: int, **bid: object) -> list[Result]:
    with progress("Comparing methods") as done:
        *merits, bound = compare_methods(_bidder(vehicles, **bid), _COSTS, checks, done)
    return [
        *(
            Result(
                measure=f"{vehicles:,} commuters, {each.method}: net EUR per vehicle and year",
                value=f"{each.net_eur:.0f} of {each.revenue_eur:.0f}, "
                f"{100 * each.share_of_bound:.0f} % of the bound; "
                f"{100 * each.short_period_share:.1f} % of periods short; "
                f"{100 * each.high_soc_share:.0f} % of the time above 80 % SOC",
                target="80 %; under 25 %" if each is merits[-1] else "",
                met=each.share_of_bound >= 0.8 and each.high_soc_share < 0.25 if each is merits[-1] else None,
            )
            for each in merits
        ),
        Result(
            measure="The same with perfect foresight", value=f"{bound.net_eur:.0f} of {bound.revenue_eur:.0f}"
        ),
    ]


def run(quick: bool = False) -> list[Result]:
    if quick:
        return [*_speed(20, 500), *_methods(300, 20, risk=0.02, runs=50)]
    return [*_speed(500, 2000), *_methods(1000, 100)]
