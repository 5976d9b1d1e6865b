"""Simulated days under the live controller: speed, departures, commands, and delivery of `risk` bids.

Set FLEETRESERVE_TRACE to a frequency file of 14 days or more. Bids see its first half, and the days that are
simulated here lie in its second.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks.inputs import second_half_of_trace, trace_path
from benchmarks.result import Result
from controller.clock import DAY_S, iso
from fleetreserve.commands.common.output import progress
from fleetreserve.commands.simulation import Flags, prepare
from markets.scheduling.settings import ScheduleScenario
from markets.simulation.figures import Figures, figures
from markets.simulation.run import run as run_experiment
from markets.validation.judge import judge
from markets.validation.reading import read_delivery
from markets.validation.result import Validation
from markets.validation.table import percent


def _simulated(seconds: int, **tables: Any) -> tuple[Figures, Validation, float]:
    """The figures, the verdict on delivery.csv, and the CPU seconds that simulating and writing it took."""
    path, start = trace_path(), iso(second_half_of_trace())
    scenario = ScheduleScenario.model_validate({"trace": path and path.absolute(), **tables})
    given = prepare(scenario, Flags(start=start, duration_s=seconds))
    product = given.experiment.product
    with tempfile.TemporaryDirectory() as folder, progress("Simulating") as done:
        file, started = Path(folder, "delivery.csv"), time.process_time()
        result = run_experiment(given.experiment, "lowest-soc", file, done)
        cpu_s = time.process_time() - started
        validation = judge(read_delivery(file, product)[0], product)
    return figures(given.experiment, result, given.tariff), validation, cpu_s


def _delivered(what: str, validation: Validation) -> Result:
    passed = sum(period.verdict == "pass" for period in validation.judged)
    return Result(
        measure=f"{what}: periods that `validate` passes",
        value=f"{passed} of {len(validation.judged)}, {percent(validation.in_band)} in band",
        target="all",
        met=validation.verdict == "pass",
    )


def _departures(what: str, own: Figures) -> Result:
    return Result(
        measure=f"{what}: reachable departures missed",
        value=f"{own.missed_departures} of {own.departures:,} ({own.unreachable_departures} out of reach)",
        target="0",
        met=own.missed_departures == 0,
    )


def run(quick: bool = False) -> list[Result]:
    source = path.name if (path := trace_path()) else "synthetic frequency"
    seconds = 3600 if quick else 7 * DAY_S
    own, validation, cpu_s = _simulated(seconds)
    week = f"100 commuters, {seconds // 3600} h of {source}"
    results = [
        Result(
            measure=f"{week}: speed",
            value=f"{seconds / cpu_s:,.0f} × real time",
            target="2,000 ×",
            met=seconds / cpu_s >= 2000,
        ),
        _departures(week, own),
        Result(
            measure=f"{week}: commands per plugged charger and tick, with a keep-alive every 10 s",
            value=f"{own.commands_per_charger_tick:.3f}",
            target="under 0.25",
            met=own.commands_per_charger_tick < 0.25,
        ),
        _delivered(week, validation),
    ]
    seconds = 900 if quick else 3 * DAY_S
    own, validation, _ = _simulated(
        seconds,
        fleet={"vehicles": 1000, "home_kw": 3, "work_kw": 7},
        market={"product_hours": 4, "min_kw": 100, "step_kw": 100},
        bid={"method": "risk", "runs": 20 if quick else None},
    )
    risk = f"`risk` bids of 1,000 commuters, {own.mean_bid_kw:,.0f} kW on average over {seconds / 3600:g} h"
    drawn_kwh, position_kwh = own.import_kwh - own.export_kwh, own.position_kwh or 0.0
    return [
        *results,
        _delivered(risk, validation),
        _departures(risk, own),
        Result(
            measure=f"{risk}: time above 80 % SOC",
            value=percent(own.high_soc_share),
            target="under 25 %",
            met=own.high_soc_share < 0.25,
        ),
        Result(
            measure=f"{risk}: energy position against what was drawn",
            value=f"{position_kwh:,.0f} and {drawn_kwh:,.0f} kWh; {own.uncovered_s} s uncovered",
            target="within 15 %",
            met=abs(position_kwh - drawn_kwh) <= 0.15 * abs(drawn_kwh),
        ),
    ]
