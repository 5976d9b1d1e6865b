"""Codani, Cassin, Petit and Perez: what 100 charge-only vehicles bid in symmetric and down-only markets."""

import numpy as np

from controller.arrays import Floats
from markets.bidding.runs import BID_STREAM, gather
from markets.studies.study import Figure, Inputs
from simulators.fleets.model import FleetModel
from simulators.fleets.settings import FleetSettings, Spread
from simulators.montecarlo.dispatch import Offer
from simulators.montecarlo.engine import DOWN, Rule, Simulation, Step
from simulators.montecarlo.parked import Parked
from simulators.montecarlo.rules import power_range, spread_kw

_QUANTILES = {"minimum": 0, "first quartile": 0.25, "median": 0.5, "third quartile": 0.75, "maximum": 1}
_DOWN_1H, _DOWN_4H, _SYMMETRIC = "Down, 1 h", "Down, 4 h", "Symmetric, 1 h"
_PUBLISHED_KW = {
    _DOWN_1H: (125, 243, 281, 441, 675),
    _DOWN_4H: (19, 70, 133, 202, 271),
    _SYMMETRIC: (0, 22, 31, 37, 61),
}
_MEDIAN_TOLERANCE = {_DOWN_1H: 0.15, _DOWN_4H: 0.4, _SYMMETRIC: 0.4}
_NOTE = (
    "The paper leaves open whether its 36 km is a day's distance or a trip's. We take a day's; "
    "the rows for the other reading show how much that matters."
)
_MEDIAN_NOTE = (
    "Ours lies where the whole fleet offers its home chargers, 320 kW. The paper's lies below that, so some "
    "of its parked vehicles offer nothing, for a cause that its text does not give."
)
_PER_TRIP_KM = Spread(mean=36, std=23, min=1, max=99)


def symmetric_offer(parked: Parked, step: Step) -> Offer:
    """Equations 2 and 3, with the printed min and max swapped back."""
    operating_kw = np.minimum(spread_kw(parked, step), parked.charger_kw)
    reserve_kw = np.minimum(operating_kw, parked.charger_kw - operating_kw)
    return Offer(operating_kw=operating_kw, up_kw=reserve_kw, down_kw=reserve_kw)


def down_offer(parked: Parked, step: Step) -> Offer:
    """A vehicle that may have to charge for its trip within the period offers nothing."""
    low_kw, high_kw = power_range(parked, step, step.hours)
    return Offer(operating_kw=low_kw, up_kw=np.zeros_like(low_kw), down_kw=high_kw * (low_kw <= 0))


def _bids_kw(inputs: Inputs, rule: Rule, hours: int, **fleet: Spread) -> Floats:
    # The paper's model has no losses.
    settings = FleetSettings.model_validate(
        {"preset": "22kwh", "bidirectional": False, "efficiency": 1, **fleet}
    )
    simulation = Simulation(
        fleet=FleetModel(settings=settings),
        activation=inputs.activation,
        rule=rule,
        days=5,
        step_s=3600 * hours,
        warm_up_days=0,
        pooled=True,
    )
    return gather(simulation, (inputs.seed, BID_STREAM), inputs.runs(100), lambda kw: kw[:, 0, DOWN])


def _worked_example() -> Figure:
    fleet = FleetModel(settings=FleetSettings(vehicles=1, efficiency=1)).draw(0, 1, 0)
    kwh = np.array([[22.0]])
    parked = Parked(
        fleet=fleet,
        capacity_kwh=kwh,
        min_kwh=0.2 * kwh,
        max_kwh=0.9 * kwh,
        energy_kwh=0.5 * kwh,
        need_kwh=0.9 * kwh,
        leaves_h=np.array([[8.0]]),
        charger_kw=np.array([[3.0]]),
    )
    offer = symmetric_offer(parked, Step(start_h=0, hours=1))
    return Figure(
        figure="Symmetric offer, SOC 0.5 to 0.9 in 8 h",
        published=1.1,
        ours=offer.up_kw.item(),
        unit="kW",
        tolerance=0.001,
    )


def run(inputs: Inputs) -> list[Figure]:
    markets = {_DOWN_1H: (down_offer, 1), _DOWN_4H: (down_offer, 4), _SYMMETRIC: (symmetric_offer, 1)}
    bids_kw = {market: _bids_kw(inputs, *design) for market, design in markets.items()}
    inputs.progress(0.5)
    per_trip = [
        Figure(
            figure=f"{market}: median, with 36 km a trip",
            published=_PUBLISHED_KW[market][2],
            ours=float(np.median(_bids_kw(inputs, *design, distance_km=_PER_TRIP_KM))),
            unit="kW",
            note=_NOTE,
        )
        for market, design in markets.items()
    ]
    figures = [
        Figure(
            figure=f"{market}: {name}",
            published=published,
            ours=float(np.quantile(bids_kw[market], quantile)),
            unit="kW",
            tolerance=_MEDIAN_TOLERANCE[market] if name == "median" else None,
            note=_MEDIAN_NOTE if (market, name) == (_DOWN_1H, "median") else _NOTE,
        )
        for market, row in _PUBLISHED_KW.items()
        for (name, quantile), published in zip(_QUANTILES.items(), row, strict=True)
    ]
    ratios = [
        Figure(
            figure=f"{_DOWN_1H} over {market.lower()}: medians",
            published=published,
            ours=float(np.median(bids_kw[_DOWN_1H]) / np.median(bids_kw[market])),
            unit="ratio",
            note=_NOTE,
        )
        for market, published in ((_SYMMETRIC, 9), (_DOWN_4H, 2.1))
    ]
    return [*figures, *ratios, *per_trip, _worked_example()]
