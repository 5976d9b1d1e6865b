"""The headline: real sessions and real frequency, a week and three seeds, on days that nothing was fitted to.

Set FLEETRESERVE_SESSIONS to a folder with `norway_apartments.csv` and `acndata_sessions.json`. Without it
only the commuters run. Bids see the earlier part of each history and the first week of the trace.
"""

import multiprocessing
import os
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from benchmarks.inputs import second_half_of_trace, trace_path
from benchmarks.result import Result
from controller.clock import DAY_S, iso
from drivers.files.bids import write_bids
from fleetreserve.commands.common.scenario_files import load_bidder
from fleetreserve.commands.simulation import Flags, prepare
from markets.bidding.bids import Bids
from markets.scheduling.settings import ScheduleScenario
from markets.simulation.figures import Figures, figures
from markets.simulation.run import run as run_experiment
from markets.validation.judge import judge
from markets.validation.reading import read_delivery

SEEDS = (1, 2, 3)
_FULL_KNOWLEDGE = {"known_soc": True, "known_departure": "exact"}
_LATE_AC = {"min_a": 6, "delay_s": [4, 7]}


@dataclass(frozen=True, kw_only=True)
class Case:
    name: str
    fleet: dict[str, Any]
    tables: dict[str, Any] = field(default_factory=dict)
    bid_days: dict[str, str] = field(default_factory=dict)
    played_days: dict[str, str] = field(default_factory=dict)
    most_starts: float | None = None
    least_share: float | None = None
    """Of what full knowledge sells."""

    def scenario(self, seed: int, quick: bool, **fleet: object) -> ScheduleScenario:
        trace, runs = trace_path(), {"runs": 10} if quick else {}
        own = {"seed": seed, "trace": trace and trace.absolute(), "fleet": self.fleet | fleet, "bid": runs}
        return ScheduleScenario.model_validate(self.tables | own)


@dataclass(frozen=True, kw_only=True)
class Week:
    figures: Figures
    passed: int
    judged: int
    bid_kw: float
    full_bid_kw: float


def cases() -> Iterator[Case]:
    if folder := os.environ.get("FLEETRESERVE_SESSIONS"):
        yield Case(
            name="300 charge-only cars, Norwegian sessions, no SOC or departure",
            fleet={
                "history": Path(folder, "norway_apartments.csv").absolute(),
                "vehicles": 300,
                "home_kw": 7.4,
                "bidirectional": False,
                "known_soc": False,
                "known_departure": "none",
            },
            tables={"product": {"name": "fcr-ce-down"}, "market": {"product_hours": 1}, "chargers": _LATE_AC},
            bid_days={"history_from": "2019-08-01", "history_until": "2019-11-30"},
            played_days={"history_from": "2019-12-01"},
            most_starts=15,
            least_share=0.25,
        )
        yield Case(
            name="500 bidirectional cars, ACN sessions, stated departures",
            fleet={
                "history": Path(folder, "acndata_sessions.json").absolute(),
                "vehicles": 500,
                "home_kw": 6.6,
                "known_departure": "stated",
            },
            tables={"market": {"product_hours": 1}},
            bid_days={"history_until": "2021-07-15"},
            played_days={"history_from": "2021-07-16"},
            least_share=0.5,
        )
    # Starting low, they are from the first day as they would be after many.
    yield Case(name="100 commuters, settled", fleet={"start_soc": 0.3}, most_starts=120)


def _bids(case: Case, seed: int, quick: bool, **knowledge: object) -> Bids:
    return load_bidder(case.scenario(seed, quick, **case.bid_days, **knowledge)).bids()


def week(case: Case, seed: int, quick: bool) -> Week:
    scenario, seconds = case.scenario(seed, quick, **case.played_days), 3600 if quick else 7 * DAY_S
    bids, start = _bids(case, seed, quick), second_half_of_trace()
    full = _bids(case, seed, quick, **_FULL_KNOWLEDGE) if case.least_share else bids
    with tempfile.TemporaryDirectory() as folder:
        bid_file, delivery = Path(folder, "bids.csv"), Path(folder, "delivery.csv")
        write_bids(bid_file, bids.dated(start, start + seconds))
        given = prepare(scenario, Flags(start=iso(start), duration_s=seconds, bids=bid_file))
        result, product = run_experiment(given.experiment, "lowest-soc", delivery), given.experiment.product
        judged = judge(read_delivery(delivery, product)[0], product).judged
    return Week(
        figures=figures(given.experiment, result, given.tariff),
        passed=sum(period.verdict == "pass" for period in judged),
        judged=len(judged),
        bid_kw=float(bids.sold_kw.mean()),
        full_bid_kw=float(full.sold_kw.mean()),
    )


def results(case: Case, weeks: list[Week]) -> Iterator[Result]:
    def share(
        what: str, parts: list[float], wholes: list[float], target: str, met: Callable[[float], bool]
    ) -> Result:
        each = ", ".join(
            f"{100 * part / max(whole, 1e-9):.2f}" for part, whole in zip(parts, wholes, strict=True)
        )
        pooled = sum(parts) / max(sum(wholes), 1e-9)
        value = f"{100 * pooled:.2f} % ({sum(parts):,.0f} of {sum(wholes):,.0f}; by seed {each})"
        return Result(measure=f"{case.name}: {what}", value=value, target=target, met=met(pooled))

    def column(name: str) -> list[float]:
        return [getattr(each if hasattr(each, name) else each.figures, name) for each in weeks]

    yield share(
        "short departures", column("short_departures"), column("departures"), "under 2 %", lambda x: x < 0.02
    )
    yield share(
        "sold time uncovered", column("uncovered_s"), column("sold_s"), "under 1 %", lambda x: x < 0.01
    )
    yield share("periods that pass", column("passed"), column("judged"), "95 %", lambda x: x >= 0.95)
    if (least := case.least_share) is not None:
        bids_kw = column("bid_kw"), column("full_bid_kw")
        yield share("bid against full knowledge", *bids_kw, f"{100 * least:g} %", lambda x: x >= least)
    starts = column("starts_per_vehicle_day")
    yield Result(
        measure=f"{case.name}: starts per car and day",
        value=", ".join(f"{count:.1f}" for count in starts),
        target=f"at most {case.most_starts:g}" if case.most_starts else "",
        met=max(starts) <= case.most_starts if case.most_starts else None,
    )


def run(quick: bool = False) -> Iterator[Result]:
    seeds = SEEDS[:1] if quick else SEEDS
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        running = [(case, [pool.submit(week, case, seed, quick) for seed in seeds]) for case in cases()]
        for case, weeks in running:
            yield from results(case, [each.result() for each in weeks])
