"""Revenue at every whole fleet size, from simulations of a few.

The reserve that a fleet holds grows smoothly with its size, so that is what gets interpolated. The market's
minimum, step and cap come afterwards, which keeps each of their thresholds at its own vehicle count.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats, Ints
from drivers.files.prices.series import Prices
from markets.bidding.bidder import Bidder
from markets.bidding.bids import BidRules, Bids
from markets.bidding.revenue import earnings
from markets.bidding.runs import Progress, no_progress, part_of
from markets.scenario import MarketSettings

# The published model serves all its sizes from one simulation, while the controller's needs one for each.
_MANY_SIZES = np.unique(np.geomspace(1, 5000, 60).round().astype(np.int64))
_FEW_SIZES = np.array([3, 10, 30, 100, 300, 1000])
_NO_VOLUME_RULES = {"min_kw": 0, "step_kw": 0, "max_kw": np.inf, "pools_grids": True, "admits_fleets": True}
_BATCH_SIZES = 2000


@dataclass(frozen=True, kw_only=True)
class RevenueCurve:
    terms: BidRules
    grids: int
    sizes: Ints
    """Those that were simulated. A larger fleet holds as much per vehicle as the last."""
    firm_kw: Floats
    """[size, direction, period], per vehicle and before the margin."""
    eur_per_kw: Floats
    """[period]: what a kW in one direction earns in a year."""

    def per_vehicle_eur(self, largest: int, margin: float | None = None) -> Floats:
        """Yearly, for fleets of 1 to `largest` vehicles."""
        terms = self.terms if margin is None else replace(self.terms, margin=margin)
        vehicles = np.arange(1, largest + 1)
        eur = np.empty(largest)
        for first in range(0, largest, _BATCH_SIZES):
            part = vehicles[first : first + _BATCH_SIZES] // self.grids
            kw = terms.sized(part[:, None, None] * self._firm_at(part))
            eur[first : first + _BATCH_SIZES] = (kw * self.eur_per_kw).sum(axis=(1, 2))
        return self.grids * eur / vehicles

    def _firm_at(self, vehicles: Ints) -> Floats:
        # The worst run falls short of the mean by a share that goes with 1 / sqrt(size).
        place = np.interp(-(np.maximum(vehicles, 1) ** -0.5), -(self.sizes**-0.5), np.arange(len(self.sizes)))
        below, above = np.floor(place).astype(np.int64), np.ceil(place).astype(np.int64)
        weight = (place - below)[:, None, None]
        firm_kw: Floats = (1 - weight) * self.firm_kw[below] + weight * self.firm_kw[above]
        return firm_kw


def revenue_curves(
    bidder: Bidder,
    markets: Sequence[MarketSettings],
    largest: int,
    prices: Prices | None = None,
    progress: Progress = no_progress,
) -> list[RevenueCurve]:
    """One for each market, good for fleets of up to `largest` vehicles."""
    sizes = _MANY_SIZES if bidder.published else _FEW_SIZES
    sizes = sizes[: sizes.searchsorted(largest) + 1]
    curves = []
    for index, market in enumerate(markets):
        terms = bidder.terms(market)
        shared = bidder.published and market.aggregation == "operational"
        step = progress if shared else part_of(progress, index, len(markets))
        by_size = bidder.bids_by_size(sizes.tolist(), market.model_copy(update=_NO_VOLUME_RULES), step)
        curves.append(
            RevenueCurve(
                terms=terms,
                grids=bidder.grids(market),
                sizes=sizes,
                firm_kw=np.stack([bids.kw for bids in by_size]) / sizes[:, None, None] / (1 - terms.margin),
                eur_per_kw=_eur_per_kw(by_size[-1], terms, prices),
            )
        )
    return curves


def _eur_per_kw(bids: Bids, terms: BidRules, prices: Prices | None) -> Floats:
    """With the offer price that suits `bids` held fixed, earnings are linear in each period's bid."""
    market = terms.market.model_copy(update={"offer_price": earnings(bids, terms, prices).offer_price})
    fixed = replace(terms, market=market)
    units = (Bids(product=bids.product, kw=np.stack([kw, 0 * kw])) for kw in np.eye(bids.kw.shape[1]))
    return np.array([earnings(unit, fixed, prices).eur_per_year for unit in units])


def basis(bidder: Bidder) -> str:
    """How the bids were made, for a report."""
    scenario = bidder.scenario
    market, bid = scenario.market, scenario.bid
    fleet = scenario.fleet.history.name if scenario.fleet.history else f"{scenario.fleet.preset} fleet"
    price = f"prices of {market.price_file.name}" if market.price_file else f"{market.price:g} EUR/MW/h"
    if market.payment == "regulated":
        price = f"a tariff of {market.price if market.tariff is None else market.tariff:g} EUR/MW/h"
    frequency = scenario.trace.name if scenario.trace else "synthetic frequency"
    return (
        f"Bids by {bid.method} of {bid.run_count:,} runs with a {100 * bid.held_back:g} % margin, "
        f"{fleet}, {frequency}, {price}"
    )
