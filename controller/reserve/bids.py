"""What has been sold for which time."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

from controller.clock import iso
from controller.errors import InputError
from controller.reserve.periods import period_edges
from controller.reserve.products import Product


@dataclass(frozen=True, kw_only=True)
class Bid:
    up_kw: float = 0.0
    down_kw: float = 0.0
    start_utc_s: float = -math.inf
    end_utc_s: float = math.inf
    baseline_kw: float | None = None
    """A planned energy position, which the baseline follows as far as departures and limits allow."""
    fleet_soc: float | None = None
    """The mean SOC that this position is meant to keep. The baseline leaves it if the fleet strays far."""
    fcr_d_up_kw: float = 0.0
    fcr_d_down_kw: float = 0.0
    """Sold on top of FCR-N, which `up_kw` and `down_kw` then are."""
    price_eur_mw_h: float | None = None
    """What the main product's capacity is paid, if that is known. It never affects control."""
    fcr_d_up_price_eur_mw_h: float | None = None
    fcr_d_down_price_eur_mw_h: float | None = None

    @property
    def all_up_kw(self) -> float:
        return self.up_kw + self.fcr_d_up_kw

    @property
    def all_down_kw(self) -> float:
        return self.down_kw + self.fcr_d_down_kw

    @property
    def stacks(self) -> bool:
        """It sells FCR-D on top."""
        return bool(self.fcr_d_up_kw or self.fcr_d_down_kw)

    @property
    def sells(self) -> bool:
        return self.all_up_kw > 0 or self.all_down_kw > 0


NO_BID = Bid()
SIZES = ("up_kw", "down_kw", "fcr_d_up_kw", "fcr_d_down_kw")
PRODUCT_PREFIXES = ("", "fcr_d_up_", "fcr_d_down_")
"""Of the columns of the main product, and of the two that can be stacked on it."""
PRICES = ("price_eur_mw_h", "fcr_d_up_price_eur_mw_h", "fcr_d_down_price_eur_mw_h")
"""In the order of `parts`."""
MAX_PRICE = 1e7


def with_fcr_d_of(bid: Bid, other: Bid) -> Bid:
    """`bid` itself if it has that FCR-D already."""
    fcr_d = {name: getattr(other, name) for name in (*SIZES[2:], *PRICES[1:])}
    return bid if all(getattr(bid, name) == value for name, value in fcr_d.items()) else replace(bid, **fcr_d)


def priced_like(bid: Bid, other: Bid) -> Bid:
    """With the prices of `other` where it has none of its own."""
    return replace(bid, **{name: getattr(other, name) for name in PRICES if getattr(bid, name) is None})


def largest_of(bids: Sequence[Bid]) -> Bid:
    return Bid(**{name: max(getattr(bid, name) for bid in bids) for name in SIZES}) if bids else NO_BID


class Part(NamedTuple):
    """What a bid sells of one product."""

    product: Product
    up_kw: float
    down_kw: float


def parts(bid: Bid, product: Product) -> tuple[Part, ...]:
    """The main product, then any that are stacked on it."""
    main = Part(product, bid.up_kw, bid.down_kw)
    if not product.stacked:
        return (main,)
    up, down = product.stacked
    return main, Part(up, bid.fcr_d_up_kw, 0.0), Part(down, 0.0, bid.fcr_d_down_kw)


def check_bid(bid: Bid, product: Product) -> None:
    """Raises InputError if the product cannot be sold this way."""
    if not all(0 <= getattr(bid, name) < math.inf for name in SIZES):
        raise InputError("a bid is zero or more kW")
    if bid.stacks and not product.stacked:
        raise InputError(f"fcr_d_up_kw and fcr_d_down_kw are sold on top of fcr-n, not of {product.name}")
    for name in PRICES:
        if (price := getattr(bid, name)) is not None and not 0 <= price <= MAX_PRICE:
            raise InputError(f"{name} must lie from 0 to {MAX_PRICE:,.0f}")
        if price is not None and name != PRICES[0] and not product.stacked:
            raise InputError(f"{name} is for FCR-D on top of fcr-n, not of {product.name}")
    if not bid.start_utc_s < bid.end_utc_s:
        raise InputError("a bid must end after it starts")
    if product.symmetric and bid.up_kw != bid.down_kw:
        raise InputError(f"{product.name} is symmetric: the up and down bids must be equal")
    if (product.directions == "up" and bid.down_kw) or (product.directions == "down" and bid.up_kw):
        raise InputError(f"{product.name} is {product.directions} only: the other bid must be 0")


def straddling(bids: Sequence[Bid], product: Product, utc_s: float = -math.inf) -> list[str]:
    """A warning of bids that cover only a part of one period and reach into another.

    That is the mark of a time in the wrong zone. A bid that has begun by `utc_s` may have begun at any time.
    """
    if not bids:
        return []
    first_s, last_s = min(bid.start_utc_s for bid in bids), max(bid.end_utc_s for bid in bids)
    edges = period_edges(first_s, last_s, product.period_s, product.timezone, product.day_start_s).tolist()
    on_edge = set(edges)
    found = [
        (bid, edge_s)
        for bid in bids
        if (edge_s := edges[bisect_right(edges, bid.start_utc_s)]) < bid.end_utc_s
        and not (bid.end_utc_s in on_edge and (bid.start_utc_s in on_edge or bid.start_utc_s <= utc_s))
    ]
    if not found:
        return []
    bid, edge_s = found[0]
    others = f", and so do {len(found) - 1} more" if len(found) > 1 else ""
    return [
        f"the bid from {iso(bid.start_utc_s)} to {iso(bid.end_utc_s)} straddles market periods{others}: "
        f"a period of {product.name} begins at {iso(edge_s)}; check the time zone"
    ]


def both_ways(kw: float, product: Product) -> Bid:
    """`kw` in each direction that the product has."""
    return Bid(
        up_kw=0.0 if product.directions == "down" else kw, down_kw=0.0 if product.directions == "up" else kw
    )


class Schedule:
    """Bids for spans of time that do not overlap."""

    def __init__(self, bids: Iterable[Bid] = ()) -> None:
        self.bids = sorted(bids, key=lambda bid: bid.start_utc_s)
        for earlier, later in pairwise(self.bids):
            if later.start_utc_s < earlier.end_utc_s:
                raise InputError(f"two bids overlap at {iso(later.start_utc_s)}")
        self._starts = [bid.start_utc_s for bid in self.bids]
        self._sold = [bid for bid in self.bids if bid.sells]
        self._sold_starts = [bid.start_utc_s for bid in self._sold]
        self._sold_ends = [bid.end_utc_s for bid in self._sold]

    def sells(self, start_utc_s: float, end_utc_s: float) -> bool:
        index = bisect_right(self._sold_ends, start_utc_s)
        return index < len(self._sold) and self._sold_starts[index] < end_utc_s

    def at(self, utc_s: float) -> Bid | None:
        index = bisect_right(self._starts, utc_s) - 1
        return self.bids[index] if index >= 0 and utc_s < self.bids[index].end_utc_s else None

    def within(self, start_utc_s: float, end_utc_s: float) -> list[Bid]:
        """Those that sell anything in this span."""
        first, end = bisect_right(self._sold_ends, start_utc_s), bisect_left(self._sold_starts, end_utc_s)
        return self._sold[first:end]

    def after(self, utc_s: float) -> list[Bid]:
        """Those that have not ended by then."""
        return [bid for bid in self.bids if bid.end_utc_s > utc_s]


_NO_SCHEDULE = Schedule()


@dataclass(frozen=True, kw_only=True)
class AutomaticBids:
    """Turns the vehicles' offers into a bid at the start of each period."""

    margin: float = 0.2
    min_kw: float = 0.0
    step_kw: float = 0.0
    max_kw: float = math.inf
    symmetric: bool = True
    period_s: float | None = None
    """None is the product's market period."""

    def period(self, product: Product, utc_s: float) -> tuple[float, float]:
        edges = period_edges(
            utc_s, utc_s, self.period_s or product.period_s, product.timezone, product.day_start_s
        )
        return float(edges[0]), float(edges[1])

    def size_kw(self, offered_kw: float) -> float:
        kw = min(offered_kw * (1 - self.margin), self.max_kw)
        step = self.step_kw or 0.001
        kw = round(math.floor(kw / step + 1e-9) * step, 6)
        return kw if kw >= self.min_kw else 0.0


@dataclass(frozen=True, kw_only=True)
class BidBook:
    """The bid in force: a submitted one, else the schedule's, else the automatic or the standing one."""

    standing: Bid = NO_BID
    schedule: Schedule = _NO_SCHEDULE
    automatic: AutomaticBids | None = None
    submitted: Schedule = _NO_SCHEDULE
    on_top: Schedule = _NO_SCHEDULE
    """FCR-D that is sold by period beside automatic bids. It stands in for that of the standing bid."""

    def at(self, utc_s: float, placed: Bid | None = None) -> Bid | None:
        """`placed` is the latest automatic bid. None means that another is due."""
        bid = self.submitted.at(utc_s) or self.schedule.at(utc_s)
        if bid is not None or self.automatic is None:
            return bid or self.standing
        if placed is None or not placed.start_utc_s <= utc_s < placed.end_utc_s:
            return None
        return with_fcr_d_of(placed, self.beside_automatic(utc_s))

    def beside_automatic(self, utc_s: float) -> Bid:
        """The FCR-D that is sold whatever an automatic bid turns out to be, and the price of that bid."""
        unsized = Bid(price_eur_mw_h=self.standing.price_eur_mw_h)
        return with_fcr_d_of(unsized, self.on_top.at(utc_s) or self.standing)

    def largest(self, start_utc_s: float, end_utc_s: float) -> Bid:
        """The most that is sold by period of each product, from any time in this span on."""
        schedules = (self.submitted, self.schedule, self.on_top)
        starts_s = (bid.start_utc_s for each in schedules for bid in each.within(start_utc_s, end_utc_s))
        sold = [self.at(at_s) or self.beside_automatic(at_s) for at_s in starts_s if at_s > start_utc_s]
        return largest_of(sold)

    def sells(self, start_utc_s: float, end_utc_s: float) -> bool:
        """Whether any reserve may have to be held in this span."""
        if self.automatic is not None or self.standing.sells:
            return True
        return self.submitted.sells(start_utc_s, end_utc_s) or self.schedule.sells(start_utc_s, end_utc_s)
