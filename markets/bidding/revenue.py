"""What bids earn."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from drivers.files.prices.series import Prices
from markets.bidding.bidder import Bidder
from markets.bidding.bids import BidRules, Bids
from markets.bidding.calendar import dated_periods
from markets.bidding.runs import Progress, no_progress
from markets.scenario import MarketSettings

YEAR_H = 8760
THESIS_DESIGNS = {
    "1 week, 1 MW": {"product_hours": 168, "min_kw": 1000, "step_kw": 1000},
    "4 h, 1 MW": {"product_hours": 4, "min_kw": 1000, "step_kw": 1000},
    "1 h, 0.1 MW": {"product_hours": 1, "min_kw": 100, "step_kw": 100},
}


@dataclass(frozen=True, kw_only=True)
class Earnings:
    eur_per_year: float
    mean_bid_kw: float
    """Of up and down, where the product has both."""
    offer_price: float
    """EUR/MW/h, as set or as chosen."""


def paid_price(market: MarketSettings, clearing: Floats, offer_price: float) -> Floats:
    """EUR/MW/h for each period: zero where the offer loses, NaN where the clearing price is unknown."""
    if market.payment == "regulated":
        paid = np.full_like(clearing, market.price if market.tariff is None else market.tariff)
    else:
        won = clearing >= offer_price
        paid = won * (clearing if market.payment == "uniform" else offer_price + 0 * clearing) + 0.0
    return paid * (1 + market.speed_bonus)


def earnings(bids: Bids, terms: BidRules, prices: Prices | None = None) -> Earnings:
    """With `prices`, the mean over the time they cover is scaled to a year. The fleet takes the price."""
    market, kw = terms.market, bids.sold_kw
    hours, clearing = np.ones_like(kw), np.full_like(kw, market.price)
    if prices is not None:
        edges, numbers = dated_periods(terms.product, prices.start_utc_s[0], prices.end_utc_s[-1])
        edges = edges.clip(prices.start_utc_s[0], prices.end_utc_s[-1])
        clearing = prices.mean(edges, partial=True)
        known = np.isfinite(clearing)
        kw, hours, clearing = kw[numbers[known] % len(kw)], np.diff(edges)[known] / 3600, clearing[known]
    mwh = kw * hours / 1000
    offer_price = market.offer_price or 0.0
    if market.payment == "pay-as-bid" and market.offer_price is None:
        falling = np.argsort(-clearing)
        offer_price = max(float(clearing[falling[np.argmax(clearing[falling] * mwh[falling].cumsum())]]), 0)
    return Earnings(
        eur_per_year=float(mwh @ paid_price(market, clearing, offer_price) * YEAR_H / hours.sum()),
        mean_bid_kw=float(1000 * mwh.sum() / hours.sum()),
        offer_price=offer_price,
    )


def revenue_curve(
    bidder: Bidder,
    sizes: Sequence[int],
    market: MarketSettings | None = None,
    prices: Prices | None = None,
    progress: Progress = no_progress,
) -> Floats:
    """EUR per vehicle and year for each fleet size. Further markets reuse the simulation of `minimum`."""
    terms, by_size = bidder.terms(market), bidder.bids_by_size(sizes, market, progress)
    pairs = zip(by_size, sizes, strict=True)
    return np.array([earnings(bids, terms, prices).eur_per_year / size for bids, size in pairs])


def curve_sizes(bidder: Bidder) -> list[int]:
    """Up to the scenario's size: closely spaced for `minimum`, to show the saw teeth of bid steps."""
    vehicles = bidder.fleet.settings.vehicles
    if not bidder.published:
        return sorted({max(round(vehicles / part), 1) for part in (30, 10, 4, 2, 1)})
    sizes = np.concatenate([np.linspace(1, vehicles, 200), np.geomspace(1, vehicles, 50)])
    return sorted({round(size) for size in sizes})


def design_curves(
    bidder: Bidder, sizes: Sequence[int], prices: Prices | None, progress: Progress = no_progress
) -> dict[str, Floats]:
    """The scenario's curve and, where they cost no further simulation, those of the thesis's designs."""
    own = bidder.scenario.market
    markets = {"This scenario": own}
    if bidder.published and own.aggregation == "operational":
        others = {name: own.model_copy(update=design) for name, design in THESIS_DESIGNS.items()}
        markets |= {name: market for name, market in others.items() if market != own}
    return {name: revenue_curve(bidder, sizes, market, prices, progress) for name, market in markets.items()}
