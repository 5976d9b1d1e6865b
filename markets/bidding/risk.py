"""The `risk` method: the largest bids whose chance of a shortfall stays under a stated level."""

import math
from dataclasses import replace

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError
from markets.bidding.bids import BidRules, Bids, per_step
from markets.bidding.calendar import WEEK_S
from markets.bidding.runs import BID_STREAM, PILOT_STREAM, Progress, gather, selling
from markets.scenario import BiddingSettings
from simulators.montecarlo.engine import DOWN, MONDAY_S, UP, Simulation

_PILOTS = 3
_PILOT_RUNS = 16
_SAMPLE_FLEETS = 200
_SAMPLE_VEHICLES = 100


def risk_bids(
    simulation: Simulation, terms: BidRules, settings: BiddingSettings, seed: int, progress: Progress
) -> Bids:
    """A fresh run undercuts the k-th lowest of n runs with chance k / (n + 1), for any distribution."""
    rank = math.floor(settings.risk_level * (settings.run_count + 1) + 1e-9)
    if rank < 1:
        raise InputError(
            f"{settings.run_count} runs cannot show a risk of {settings.risk_level:g}: "
            f"give --runs {math.ceil(1 / settings.risk_level) - 1} or more, or a higher --risk"
        )
    simulation = replace(simulation, forecast_error=settings.forecast_error)
    pilot_share = _PILOTS * _PILOT_RUNS / (_PILOTS * _PILOT_RUNS + settings.run_count)

    def ranked(simulation: Simulation) -> Floats:
        runs_kw = gather(
            simulation,
            (seed, BID_STREAM),
            settings.run_count,
            lambda held_kw: terms.least(held_kw[:, 0], simulation.step_s),
            lambda done: progress(pilot_share + (1 - pilot_share) * done),
        )
        return terms.sized(np.sort(runs_kw, axis=0)[rank - 1])

    fleet = simulation.fleet.settings
    if not fleet.bidirectional or terms.product.directions == "down":
        # Full batteries are the limit here, so starting full and selling everything is the worst case.
        return Bids(product=terms.product, kw=ranked(_starting_at(simulation, fleet.max_soc)))
    if not settings.plan_baseline:
        # Left to itself, the controller lets the batteries run down to what trips and bids need.
        simulation = _starting_at(simulation, fleet.min_soc)

    def pilot(simulation: Simulation) -> tuple[Floats, Floats]:
        held_kw = gather(simulation, (seed, PILOT_STREAM), _PILOT_RUNS, lambda held_kw: held_kw[:, 0])
        return held_kw, terms.sized(
            np.quantile(terms.least(held_kw, simulation.step_s), settings.risk_level, axis=0)
        )

    # How full the batteries are depends on what is sold, so a few small passes settle that first.
    use_kw = _heavy_use_kw(simulation, settings.risk_level, seed) if settings.plan_baseline else None
    for done in range(1, _PILOTS + 1):
        held_kw, kw = pilot(simulation)
        bids = Bids(product=terms.product, kw=kw)
        if use_kw is not None:
            bids = replace(bids, baseline_kw=_baseline_kw(simulation, bids, held_kw, use_kw))
        simulation = selling(simulation, bids)
        progress(pilot_share * done / _PILOTS)

    # More than the pilot's bid would take the room that the baseline was counted on to recharge in.
    kw = np.minimum(ranked(simulation), kw)
    if settings.plan_baseline:
        # The runs were judged after the baseline had been at work; the first day has to hold too.
        kw = np.minimum(kw, pilot(replace(simulation, warm_up_days=0))[1])
    return replace(bids, kw=kw)


def _starting_at(simulation: Simulation, soc: float) -> Simulation:
    settings = simulation.fleet.settings.model_copy(update={"start_soc": soc})
    return replace(simulation, fleet=replace(simulation.fleet, settings=settings))


def _heavy_use_kw(simulation: Simulation, risk: float, seed: int) -> float:
    """The mean power that the fleet's trips take from the grid, at a level exceeded with chance `risk`."""
    settings = simulation.fleet.settings
    sample = replace(simulation, fleet=simulation.fleet.resized(_SAMPLE_VEHICLES), warm_up_days=0, days=7)
    weeks = (sample.draw((seed, PILOT_STREAM), run)[0].sessions for run in range(_SAMPLE_FLEETS))
    end_s = MONDAY_S + simulation.day_start_s + WEEK_S
    kwh = np.quantile(
        [sessions.trip_kwh[sessions.plug_out_utc_s < end_s].sum() for sessions in weeks], 1 - risk
    )
    return float(kwh) / (7 * 24 * settings.efficiency) * settings.vehicles / _SAMPLE_VEHICLES


def _baseline_kw(simulation: Simulation, bids: Bids, held_kw: Floats, use_kw: float) -> Floats:
    """Allows for `use_kw` and the losses, in the periods in which the bids leave room to charge.

    Too much does little harm, as the controller charges less once batteries fill; too little cuts the bid.
    """
    settings, activation = simulation.fleet.settings, simulation.activation.values
    wanted_kw = (
        use_kw
        + bids.kw[UP].mean() * np.maximum(-activation, 0).mean() / settings.efficiency**2
        - bids.kw[DOWN].mean() * np.maximum(activation, 0).mean()
    )

    lengths = bids.product.period_s, simulation.step_s
    numbers = per_step(np.arange(bids.kw.shape[1], dtype=np.float64), *lengths)
    period_of = np.resize(numbers, held_kw.shape[-1]).astype(np.int64)
    room_kw = np.maximum(held_kw.sum(axis=1) / 2 - bids.kw.mean(axis=0)[period_of], 0)
    counts = np.bincount(period_of, minlength=bids.kw.shape[1])
    shape_kw = np.bincount(period_of, room_kw.mean(axis=0), len(counts)) / np.maximum(counts, 1)
    # The controller cuts the baseline wherever the room is less, so ask for as much more as makes up for it.
    scales = np.linspace(0, 2, 81)
    bought_kw = [np.minimum(scale * shape_kw[period_of], room_kw).mean() for scale in scales]
    baseline_kw: Floats = np.round(np.interp(wanted_kw, bought_kw, scales) * shape_kw, 3)
    return baseline_kw
