"""What was sold in each row. The bids say so; without them, the rows' own columns have to."""

import math
from typing import NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.reserve.bids import PRICES, Bid, Schedule, parts
from controller.reserve.products import Product
from markets.validation.delivery import Delivery
from markets.validation.rows import Rows
from markets.validation.timeline import runs

# A running service takes a moment to store its newest rows.
_STORING_S = 5.0
_ROUNDING_KW = 0.002


class Sale(NamedTuple):
    product: Product
    up_kw: Floats
    down_kw: Floats


class Sales(NamedTuple):
    products: list[Sale]
    """The main product, then those stacked on it that were sold at any time."""
    prices: dict[str, Floats]
    """EUR/MW/h in each row, or NaN, by the name of each product that has a price anywhere."""
    unknown: Bools
    """The row has no bid of its own, and there are no bids to say what was sold."""
    disputed: Bools
    """The row's own bid is not what was sold."""


def due_span(delivery: Delivery, asked_s: tuple[float, float], now_utc_s: float) -> tuple[float, float]:
    """The first and last time for which there have to be rows; infinite and reversed if there is none.

    A bid with no end, such as a standing one, obliges only up to a time that was asked for.
    """
    first_s, last_s = math.inf, -math.inf
    for bid in delivery.sold or ():
        start_s, end_s = max(bid.start_utc_s, asked_s[0]), min(bid.end_utc_s, asked_s[1])
        if bid.sells and start_s < min(end_s, now_utc_s - _STORING_S):
            first_s = min(first_s, start_s if math.isfinite(start_s) else math.inf)
            last_s = max(last_s, min(end_s, now_utc_s - _STORING_S) if math.isfinite(end_s) else -math.inf)
    return first_s, last_s


def bid_edges_s(delivery: Delivery) -> Floats:
    return np.array([edge_s for bid in delivery.sold or () for edge_s in (bid.start_utc_s, bid.end_utc_s)])


def sales(rows: Rows, product: Product, period_edges: Floats) -> Sales:
    logged, bids = _logged(rows, product), rows.delivery.sold
    unknown, disputed = np.zeros(len(rows), bool), np.zeros(len(rows), bool)
    if bids is None:
        unknown = np.isnan(logged[0].up_kw + logged[0].down_kw)
        sold = [
            Sale(sale.product, *(_fill_bids(kw, rows.utc_s, period_edges) for kw in sale[1:]))
            for sale in logged
        ]
        prices = _logged_prices(rows, logged, period_edges)
    else:
        prices = _prices_of_bids(bids, rows.utc_s, product)
        sold = _from_bids(bids, rows.utc_s, product)
        for own, true in zip(logged, sold, strict=True):
            for own_kw, true_kw in zip(own[1:], true[1:], strict=True):
                disputed |= np.abs(own_kw - true_kw) > _ROUNDING_KW
    stacked = [sale for sale in sold[1:] if sale.up_kw.any() or sale.down_kw.any()]
    return Sales([sold[0], *stacked], prices, unknown, disputed)


def _logged(rows: Rows, product: Product) -> list[Sale]:
    """A direction that the product lacks, or whose column is empty throughout, was not sold."""
    delivery, none = rows.delivery, np.broadcast_to(0.0, len(rows))
    # A test has a bid of its own, which says nothing of what was sold.
    injected = rows.flags(delivery.injected)

    def column(bid_kw: Floats | None, *, stacked: bool = False) -> Floats:
        if bid_kw is None or np.isnan(bid_kw).all():
            return none
        if stacked:  # An empty cell beside a known main bid says that nothing was stacked.
            bid_kw = np.where(np.isnan(bid_kw) & ~np.isnan(delivery.bid_up_kw), 0.0, bid_kw)
        return np.where(injected, np.nan, rows.numbers(bid_kw)) if injected.any() else rows.numbers(bid_kw)

    main = Sale(
        product,
        none if product.directions == "down" else column(delivery.bid_up_kw),
        none if product.directions == "up" else column(delivery.bid_down_kw),
    )
    if not product.stacked:
        return [main]
    up, down = product.stacked
    return [
        main,
        Sale(up, column(delivery.fcr_d_up_kw, stacked=True), none),
        Sale(down, none, column(delivery.fcr_d_down_kw, stacked=True)),
    ]


def _from_bids(bids: tuple[Bid, ...], utc_s: Floats, product: Product) -> list[Sale]:
    sold = [Sale(each, np.zeros(len(utc_s)), np.zeros(len(utc_s))) for each in (product, *product.stacked)]
    for bid in Schedule(bids).bids:
        span = slice(*np.searchsorted(utc_s, (bid.start_utc_s, bid.end_utc_s)))
        for sale, part in zip(sold, parts(bid, product), strict=True):
            if part.up_kw and part.product.directions != "down":
                sale.up_kw[span] = part.up_kw
            if part.down_kw and part.product.directions != "up":
                sale.down_kw[span] = part.down_kw
    return sold


def _prices_of_bids(bids: tuple[Bid, ...], utc_s: Floats, product: Product) -> dict[str, Floats]:
    prices = {}
    for each, name in zip((product, *product.stacked), PRICES, strict=False):
        if priced := [bid for bid in bids if getattr(bid, name) is not None]:
            prices[each.name] = column = np.full(len(utc_s), np.nan)
            for bid in priced:
                column[slice(*np.searchsorted(utc_s, (bid.start_utc_s, bid.end_utc_s)))] = getattr(bid, name)
    return prices


def _logged_prices(rows: Rows, logged: list[Sale], period_edges: Floats) -> dict[str, Floats]:
    """A row that takes its bid from another of its period takes that row's price too."""
    prices = {}
    for sale, name in zip(logged, PRICES, strict=False):
        if (stated := rows.stated(getattr(rows.delivery, name))) is not None:
            unknown = np.isnan(sale.up_kw + sale.down_kw)
            before, after = _neighbours(unknown, rows.utc_s, period_edges)
            prices[sale.product.name] = column = stated.copy()
            column[unknown] = np.select(
                [before.counts, after.counts], [stated[before.rows], stated[after.rows]], stated[unknown]
            )
    return prices


def _fill_bids(kw: Floats, utc_s: Floats, period_edges: Floats) -> Floats:
    """An outage does not cancel a contract.

    An unknown bid is the period's last known one, else its next. A period with no known bid at all has
    the smaller of the bids before and after it.
    """
    unknown = np.isnan(kw)
    if not unknown.any():
        return kw
    before, after = _neighbours(unknown, utc_s, period_edges)
    before_kw, after_kw = np.nan_to_num(kw[before.rows]), np.nan_to_num(kw[after.rows])
    kw = kw.copy()
    kw[unknown] = np.select(
        [before.counts, after.counts], [before_kw, after_kw], np.minimum(before_kw, after_kw)
    )
    return kw


class _Neighbours(NamedTuple):
    rows: Ints
    counts: Bools
    """That row is known, and in the same period."""


def _neighbours(unknown: Bools, utc_s: Floats, period_edges: Floats) -> tuple[_Neighbours, _Neighbours]:
    """For each unknown row, the rows before and after its run of unknown ones."""
    firsts, ends = runs(unknown)
    period = np.searchsorted(period_edges, utc_s[unknown], "right")

    def at(rows: Ints) -> _Neighbours:
        rows = np.repeat(rows.clip(0, len(unknown) - 1), ends - firsts)
        same_period = np.searchsorted(period_edges, utc_s[rows], "right") == period
        return _Neighbours(rows, same_period & ~unknown[rows])

    return at(firsts - 1), at(ends)
