"""The FCR business-model thesis, chapter 3: revenue by market design and fleet size, and bid validation."""

from dataclasses import replace

import numpy as np

from controller.arrays import Floats
from markets.bidding.backtest import RUNS, Validation, validate_bids
from markets.bidding.bidder import Bidder
from markets.bidding.revenue import THESIS_DESIGNS, revenue_curve
from markets.bidding.runs import part_of
from markets.scenario import MarketSettings, Scenario
from markets.studies.study import Figure, Inputs
from simulators.fleets.model import FleetModel

_LARGE = 5000
_SIZES = range(1, 3001)
_VALIDATED = (30, 100, 300, 1000, 3000)
_WEEK, _BLOCKS, _HOURS = THESIS_DESIGNS
_FLEET_SIZES: dict[tuple[int, str], int | str] = {
    (100, _WEEK): 414, (100, _BLOCKS): 360, (100, _HOURS): 28,
    (300, _WEEK): "never", (300, _BLOCKS): 1426, (300, _HOURS): 80,
}  # fmt: skip
_TOLERANCE = 0.1
_TOOTH = (
    "The thesis's 776 is the last size before a second MW. We reach that with a few vehicles less, "
    "which doubles the figure; the next row compares the sizes."
)
_RUNS_NOTE = (
    "The worst run sets the bid of a small fleet, so this moves with the seed and with the number of runs, "
    "which the thesis does not state here. We take the 500 of its other figures."
)
_STEP_NOTE = (
    "Revenue dips before each further MW; one more dip that ends under the target moves this by a MW."
)


def _bidder(inputs: Inputs, vehicles: int, runs: int, home_kw: int = 3, work_kw: int = 7) -> Bidder:
    scenario = Scenario.model_validate(
        {
            "seed": inputs.seed,
            "fleet": {"vehicles": vehicles, "home_kw": home_kw, "work_kw": work_kw},
            "bid": {"margin": 0, "runs": inputs.runs(runs)},
        }
    )
    return Bidder(scenario=scenario, fleet=FleetModel(settings=scenario.fleet), activation=inputs.activation)


def _large_fleets(inputs: Inputs) -> list[Figure]:
    """At this size the worst of 100 runs is close to the worst of the thesis's 500."""

    def eur(bidder: Bidder, hours: int) -> float:
        return float(revenue_curve(bidder, [_LARGE], MarketSettings(product_hours=hours))[0])

    home, fast, usual = (_bidder(inputs, _LARGE, 100, *kw) for kw in ((3, 0), (7, 22), (3, 7)))
    rows = (
        ("3 / 0 kW: gain from 4 h to 1 h products", 34, 100 * (eur(home, 1) / eur(home, 4) - 1), "%"),
        ("3 / 0 kW: gain from 4 h to 1 h products", 37.5, eur(home, 1) - eur(home, 4), "EUR"),
        ("7 / 22 kW: gain from 1 week to 4 h products", 34, 100 * (eur(fast, 4) / eur(fast, 168) - 1), "%"),
        ("7 / 22 kW: gain from 4 h to 1 h products", 18, 100 * (eur(fast, 1) / eur(fast, 4) - 1), "%"),
        ("3 / 7 kW, 4 h, 20 % margin", 280, eur(usual.with_margin(0.2), 4), "EUR"),
    )
    smallest = MarketSettings(product_hours=168, min_kw=100, step_kw=100)
    entry = float(revenue_curve(home, [_LARGE], smallest)[0])
    return [
        *(
            Figure(figure=figure, published=published, ours=ours, unit=unit, tolerance=_TOLERANCE)
            for figure, published, ours, unit in rows
        ),
        Figure(
            figure="3 / 0 kW, 1 week, 0.1 MW (no entry)",
            published=0,
            ours=entry,
            unit="EUR",
            tolerance=0,
            note="At midday a few vehicles are still at home, and 5,000 are about enough for one step.",
        ),
    ]


def _size_for(target_eur: float, eur: Floats) -> int | str:
    """The size from which revenue stays above the target, for long enough to rule out another dip."""
    last_below = int(np.flatnonzero(eur < target_eur).max(initial=-1)) + 1
    return last_below + 1 if last_below < 0.85 * len(eur) else "never"


def _fleet_sizes(bidder: Bidder, inputs: Inputs) -> list[Figure]:
    eur = {
        name: revenue_curve(bidder, _SIZES, MarketSettings.model_validate(design), progress=inputs.progress)
        for name, design in THESIS_DESIGNS.items()
    }
    figures = [
        Figure(
            figure=f"3 / 7 kW, {_WEEK}: {vehicles} vehicles",
            published=published,
            ours=float(eur[_WEEK][vehicles - 1]),
            unit="EUR",
            tolerance=_TOLERANCE,
            note=_TOOTH if vehicles == 776 else _STEP_NOTE,
        )
        for vehicles, published in ((400, 263), (776, 134))
    ]
    second_mw = np.flatnonzero(eur[_WEEK] * np.array(_SIZES) > 1.5 * 8760 * MarketSettings().price)
    figures.append(
        Figure(
            figure=f"3 / 7 kW, {_WEEK}: vehicles for a second MW (implied)",
            published=777,
            ours=int(second_mw[0]) + 1,
            unit="vehicles",
            tolerance=_TOLERANCE,
        )
    )
    hourly = MarketSettings.model_validate(THESIS_DESIGNS[_HOURS])
    fewer_runs = revenue_curve(_bidder(inputs, 300, 100), _SIZES[:300], hourly)
    for (target, design), size in _FLEET_SIZES.items():
        figure = Figure(
            figure=f"3 / 7 kW, {design}: vehicles for {target} EUR each",
            published=size,
            ours=_size_for(target, eur[design]),
            unit="vehicles",
            tolerance=_TOLERANCE,
            note=_RUNS_NOTE if design == _HOURS else _STEP_NOTE,
        )
        figures.append(figure)
        if design == _HOURS:
            name = f"{figure.figure}, 100 runs"
            figures.append(replace(figure, figure=name, ours=_size_for(target, fewer_runs), tolerance=None))
    return figures


def _validations(bidder: Bidder, inputs: Inputs) -> list[Figure]:
    market = MarketSettings.model_validate(THESIS_DESIGNS[_HOURS])

    def worst(margin: float, forecast_error: bool) -> tuple[int, float]:
        by_size = bidder.with_margin(margin).bids_by_size(_SIZES, market)
        found: list[Validation] = [
            validate_bids(
                replace(bidder, fleet=bidder.fleet.resized(size)),
                by_size[size - 1],
                live=False,
                forecast_error=forecast_error,
                runs=inputs.runs(RUNS),
            )
            for size in _VALIDATED
        ]
        return max(each.most_short_steps for each in found), max(each.worst_gap_kw for each in found)

    exact, wrong, guarded = worst(0, False), worst(0, True), worst(0.2, True)
    rows = (
        ("no error, no margin: most short steps", 3, exact[0], "steps"),
        ("no error, no margin: worst gap", 360, exact[1], "kW"),
        ("forecast error, no margin: most short steps", 50, wrong[0], "steps"),
        ("forecast error, no margin: worst gap", 3000, wrong[1], "kW"),
        ("forecast error, 20 % margin: worst gap", 500, guarded[1], "kW"),
    )
    note = "The worst of 100 random runs, which varies widely with the seed."
    return [
        Figure(figure=f"Validation, {figure}", published=published, ours=ours, unit=unit, note=note)
        for figure, published, ours, unit in rows
    ]


def run(inputs: Inputs) -> list[Figure]:
    large = _large_fleets(inputs)
    inputs.progress(1 / 3)
    bidder = _bidder(inputs, len(_SIZES), 500)
    sizes = _fleet_sizes(bidder, replace(inputs, progress=part_of(inputs.progress, 1, 3)))
    return [*large, *sizes, *_validations(bidder, inputs)]
