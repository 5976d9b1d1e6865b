"""Bids that the live controller holds: the largest that all runs, or all but a stated share, keep to."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError
from markets.bidding.bids import BidRules, Bids, per_step, period_means
from markets.bidding.calendar import WEEK_S
from markets.bidding.runs import BID_STREAM, PILOT_STREAM, Progress, accounts_of, gather, selling
from markets.scenario import BiddingSettings
from simulators.fleets.car_park import details_of
from simulators.montecarlo.engine import DOWN, MONDAY_S, UP, Simulation

_PILOTS = 3
_PILOT_RUNS = 16
_SAMPLE_FLEETS = 20
_SAMPLE_VEHICLES = 100
# Shares of the SOC window. Nearer to its ends a vehicle offers less one way, and it ages faster at the top.
_KEPT_BETWEEN = (0.4, 0.65)
_USUAL_PEAK = 0.99
_MOST_SPARE_SHARE = 0.05


def _rank(settings: BiddingSettings) -> int:
    """A fresh run undercuts the k-th lowest of n runs with chance k / (n + 1), for any distribution."""
    if settings.method == "minimum":
        return 1
    if (rank := math.floor(settings.risk_level * (settings.run_count + 1) + 1e-9)) < 1:
        raise InputError(
            f"{settings.run_count} runs cannot show a risk of {settings.risk_level:g}: "
            f"give --runs {math.ceil(1 / settings.risk_level) - 1} or more, or a higher --risk"
        )
    return rank


def live_bids(
    simulation: Simulation, terms: BidRules, settings: BiddingSettings, seed: int, progress: Progress
) -> Bids:
    rank, ordinary, fleet = _rank(settings), simulation, simulation.fleet
    simulation = replace(simulation, forecast_error=settings.method == "risk" and settings.forecast_error)
    pilot_runs = min(_PILOT_RUNS, settings.run_count)
    pilot_share = _PILOTS * pilot_runs / (_PILOTS * pilot_runs + settings.run_count)
    sized = _sizing(simulation, terms, seed)

    def ranked(simulation: Simulation) -> Floats:
        runs_kw = gather(
            simulation,
            (seed, BID_STREAM),
            settings.run_count,
            lambda held_kw: terms.least(held_kw[:, 0], simulation.step_s),
            lambda done: progress(pilot_share + (1 - pilot_share) * done),
        )
        return sized(np.sort(runs_kw, axis=0)[rank - 1])

    def pilot(simulation: Simulation) -> tuple[Floats, Floats]:
        held_kw = gather(simulation, (seed, PILOT_STREAM), pilot_runs, lambda held_kw: held_kw[:, 0])
        least_kw = np.quantile(
            terms.least(held_kw, simulation.step_s), rank / (settings.run_count + 1), axis=0
        )
        return held_kw, sized(least_kw)

    down_only = terms.product.directions == "down"
    if not fleet.discharges and not down_only:
        # A car that only charges gives up reserve by charging. Selling all of it fills the batteries soonest.
        bids = Bids(product=terms.product, kw=ranked(_starting_at(simulation, fleet.settings.max_soc)))
        return with_expected_power(ordinary, bids, seed, pilot_runs)
    # A fleet that is charged whenever it comes has no use for a plan of when to charge.
    planned = settings.with_baseline and fleet.informed and not down_only
    if not planned:
        # Left to itself, a fleet runs down to what trips and bids need, or fills up on down reserve.
        simulation = _starting_at(simulation, fleet.settings.max_soc if down_only else fleet.settings.min_soc)

    # How full the batteries are depends on what is sold, so a few small passes settle that first.
    for done in range(1, _PILOTS + 1):
        held_kw, kw = pilot(simulation)
        bids = Bids(product=terms.product, kw=kw)
        if planned:
            bids = _with_position(simulation, bids, held_kw, seed)
        simulation = selling(simulation, bids)
        progress(pilot_share * done / _PILOTS)

    # More than the pilot's bid would take the room that the baseline was counted on to recharge in.
    kw = np.minimum(ranked(simulation), kw)
    if planned:
        # The runs were judged after the baseline had been at work; the first day has to hold too.
        kw = np.minimum(kw, pilot(replace(simulation, warm_up_days=0))[1])
    return with_expected_power(ordinary, replace(bids, kw=kw), seed, pilot_runs)


def with_expected_power(simulation: Simulation, bids: Bids, seed: int, runs: int = _PILOT_RUNS) -> Bids:
    power_kw = accounts_of(selling(simulation, bids), (seed, PILOT_STREAM), runs).power_kw.mean(axis=0)
    means_kw = period_means(power_kw, bids.kw.shape[1], bids.product.period_s, simulation.step_s)
    return replace(bids, expected_kw=means_kw.round(3))


def _free_share(simulation: Simulation) -> float:
    """The share of what the fleet holds that it can sell, when least times bind the cars last used."""
    chargers, installed = simulation.fleet.chargers, simulation.fleet.installed
    least_s = max(chargers.min_on_s, chargers.min_off_s)
    if installed is not None:
        least_s = max(least_s, installed.column("min_on_s").max(), installed.column("min_off_s").max())
    if not least_s:
        return 1.0
    values, seconds = simulation.activation.values.ravel(), 2 * math.ceil(least_s)
    windows = values[: len(values) // seconds * seconds].reshape(-1, seconds)
    return 1 / (1 + float(np.quantile(np.ptp(windows, axis=1), _USUAL_PEAK)))


def _sizing(simulation: Simulation, terms: BidRules, seed: int) -> Callable[[Floats], Floats]:
    """From what the runs hold to a bid, allowing for what steps of minutes cannot show."""
    fleet, drawn = simulation.fleet, simulation.draw((seed, PILOT_STREAM), 0)[0]
    if not (simulation.detailed and len(drawn.sessions)):
        return terms.sized
    details = details_of(replace(fleet, timezone="UTC"), drawn, (seed, PILOT_STREAM))
    # Cars miss a request by up to half their least power, and by their standby draw.
    error_kw = float(np.median(details.least_kw)) / 2 + fleet.chargers.standby_kw * drawn.vehicles
    least_kw = error_kw / terms.product.tolerance if terms.product.tolerance else 0.0
    # Real drivers change their ways, so no bid rests on the last car that a history shows.
    spare_cars = min(_MOST_SPARE_SHARE * drawn.vehicles, 1.0) if fleet.history else 0.0
    spare_kw, free_share = spare_cars * float(np.median(details.power_kw)), _free_share(simulation)
    market = terms.market.model_copy(update={"min_kw": max(terms.market.min_kw, least_kw, spare_kw)})
    rules = replace(terms, market=market)
    return lambda held_kw: rules.sized(free_share * np.maximum(held_kw - spare_kw, 0.0))


def _starting_at(simulation: Simulation, soc: float) -> Simulation:
    settings = simulation.fleet.settings.model_copy(update={"start_soc": soc})
    return replace(simulation, fleet=replace(simulation.fleet, settings=settings))


def _use_kw(simulation: Simulation, seed: int) -> float:
    """The mean power that the fleet's trips take from the grid."""
    fleet = simulation.fleet
    sample = fleet if fleet.installed else fleet.resized(_SAMPLE_VEHICLES)
    week = replace(simulation, fleet=sample, warm_up_days=0, days=7, forecast_error=False)
    weeks = (week.draw((seed, PILOT_STREAM), run)[0].sessions for run in range(_SAMPLE_FLEETS))
    end_s = MONDAY_S + simulation.day_start_s + WEEK_S
    kwh = np.mean([sessions.trip_kwh[sessions.plug_out_utc_s < end_s].sum() for sessions in weeks])
    return (
        float(kwh) / (7 * 24 * fleet.settings.efficiency) * fleet.settings.vehicles / sample.settings.vehicles
    )


def _with_position(simulation: Simulation, bids: Bids, held_kw: Floats, seed: int) -> Bids:
    """Buys what trips and losses are expected to take, in the periods in which the bids leave room for it."""
    settings, activation = simulation.fleet.settings, simulation.activation.values
    up_kw, down_kw = bids.kw[UP].mean(), bids.kw[DOWN].mean()
    wanted_kw = (
        _use_kw(simulation, seed)
        + up_kw * np.maximum(-activation, 0).mean() / settings.efficiency**2
        - down_kw * np.maximum(activation, 0).mean()
    )
    lengths = bids.product.period_s, simulation.step_s
    room_kw = np.maximum(held_kw.sum(axis=1) / 2 - per_step(bids.kw.mean(axis=0), *lengths), 0)
    shape_kw = period_means(room_kw.mean(axis=0), bids.kw.shape[1], *lengths)
    baseline_kw = np.round(shape_kw * wanted_kw / max(float(shape_kw.mean()), 1e-9), 3)
    lowest, highest = (
        settings.min_soc + share * (settings.max_soc - settings.min_soc) for share in _KEPT_BETWEEN
    )
    fleet_soc = max(min(max(settings.start_soc, lowest), highest), settings.departure_soc or 0.0)
    if simulation.fleet.installed:
        fleet_soc = float(simulation.fleet.installed.column("target_soc").mean())
    elif simulation.fleet.history:
        fleet_soc = settings.history_soc
    return replace(bids, baseline_kw=baseline_kw, fleet_soc=round(fleet_soc, 3))
