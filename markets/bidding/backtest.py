"""Out-of-sample check of bids: fresh fleets on unseen frequency days."""

from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from markets.bidding.bidder import Bidder
from markets.bidding.bids import Bids, per_step
from markets.bidding.calendar import period_minima
from markets.bidding.runs import (
    VALIDATION_STREAM,
    Progress,
    gather,
    live_simulation,
    no_progress,
    part_of,
    selling,
    thesis_simulation,
)

STEP_S = 1800
RUNS = 100
_ROUNDING_KW = 1e-6


@dataclass(frozen=True, kw_only=True)
class Validation:
    model: str
    """`thesis` or `controller`: whose account of the fleet's reserve was used."""
    forecast_error: bool
    runs: int
    steps: int
    """Half hours in each run."""
    short_steps: int
    """Over all runs, the half hours in which the fleet at some time held less than the bid."""
    most_short_steps: int
    """In the worst run."""
    worst_gap_kw: float
    short_period_share: float
    """Of the periods with a bid."""


def validate_bids(
    bidder: Bidder,
    bids: Bids,
    *,
    live: bool,
    forecast_error: bool,
    runs: int = RUNS,
    days: int = 2,
    progress: Progress = no_progress,
) -> Validation:
    """Runs at least a week if its days differ. A fleet split over grids is judged on one of them."""
    terms = bidder.terms()
    grids = bidder.grids(terms.market)
    fleet = bidder.fleet.resized(max(bidder.fleet.settings.vehicles // grids, 1))
    simulation = (live_simulation if live else thesis_simulation)(fleet, bidder.activation.halves[1], terms)
    simulation = replace(
        simulation,
        warm_up_days=0 if fleet.informed else 1,
        days=max(simulation.days, days),
        forecast_error=forecast_error,
    )
    bids = bids.times(1 / grids)
    simulation = selling(simulation, bids)
    sold_kw = per_step(bids.kw, bids.product.period_s, simulation.step_s)

    def gaps(held_kw: Floats) -> Floats:
        spare_kw = held_kw[:, 0] - sold_kw.take(np.arange(held_kw.shape[-1]), axis=1, mode="wrap")
        return -period_minima(spare_kw.min(axis=1), simulation.step_s, STEP_S)

    gap_kw = gather(simulation, (bidder.scenario.seed, VALIDATION_STREAM), runs, gaps, progress)
    short = gap_kw > _ROUNDING_KW
    short_periods = -period_minima(-gap_kw, STEP_S, int(bids.product.period_s)) > _ROUNDING_KW
    sold_periods = runs * int(np.resize(bids.kw.any(axis=0), short_periods.shape[1]).sum())
    return Validation(
        model="controller" if live else "thesis",
        forecast_error=forecast_error,
        runs=runs,
        steps=short.shape[1],
        short_steps=int(short.sum()),
        most_short_steps=int(short.sum(axis=1).max()),
        worst_gap_kw=round(float(gap_kw[short].max(initial=0)), 3),
        short_period_share=int(short_periods.sum()) / max(sold_periods, 1),
    )


def validate_all(bidder: Bidder, bids: Bids, progress: Progress = no_progress) -> list[Validation]:
    """Without and with forecast error, in the model that the scenario's method bids on."""
    live = not bidder.published
    return [
        validate_bids(bidder, bids, live=live, forecast_error=error, progress=part_of(progress, error, 2))
        for error in (False, True)
    ]
