"""Bids by auction. FCR-N and the two FCR-D products are sold apart, and delivered as one `Bid`."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, Literal, NamedTuple, TypeAlias

from controller.errors import InputError
from controller.reserve.bids import SIZES, Bid, BidBook, Schedule
from controller.reserve.products import Product

Auction: TypeAlias = Literal["main", "fcr-d-up", "fcr-d-down"]
ByAuction: TypeAlias = Mapping[Auction, Schedule]
FIELDS: dict[Auction, tuple[str, ...]] = {
    "main": ("up_kw", "down_kw", "baseline_kw", "fleet_soc", "price_eur_mw_h"),
    "fcr-d-up": ("fcr_d_up_kw", "fcr_d_up_price_eur_mw_h"),
    "fcr-d-down": ("fcr_d_down_kw", "fcr_d_down_price_eur_mw_h"),
}
"""The fields of a `Bid` that each auction settles. The last is its price."""


class Entry(NamedTuple):
    """A bid as it was entered. It says nothing about the auctions that it does not name."""

    bid: Bid
    auctions: tuple[Auction, ...] = ("main",)

    @classmethod
    def of(cls, bid: Bid) -> "Entry":
        """For the main product, and for any FCR-D that the bid sells."""
        return cls(bid, settling(["up_kw", *(name for name in SIZES if getattr(bid, name))]))

    def values(self) -> dict[str, Any]:
        return {name: getattr(self.bid, name) for auction in self.auctions for name in FIELDS[auction]}

    def price(self, auction: Auction) -> float | None:
        price: float | None = getattr(self.bid, FIELDS[auction][-1])
        return price


def settling(fields: Collection[str]) -> tuple[Auction, ...]:
    return tuple(auction for auction, names in FIELDS.items() if any(name in fields for name in names))


def name_of(auction: Auction, product: Product) -> str:
    return product.name if auction == "main" else auction


def auctions_named(name: str, product: Product) -> tuple[Auction, ...]:
    choices: dict[str, tuple[Auction, ...]] = {"all": tuple(FIELDS)}
    for auction, sold in zip(FIELDS, (product, *product.stacked), strict=False):
        choices[name_of(auction, product).lower()] = choices[sold.name.lower()] = (auction,)
    if (found := choices.get(name.strip().lower())) is None:
        raise InputError(f"product: must be one of {', '.join(choices)}")
    return found


def by_auction(entries: Sequence[Entry]) -> dict[Auction, Schedule]:
    """Raises InputError if two bids of one auction overlap."""
    found: dict[Auction, list[Bid]] = {}
    for bid, auctions in entries:
        for auction in auctions:
            values = Entry(bid, (auction,)).values()
            own = Bid(start_utc_s=bid.start_utc_s, end_utc_s=bid.end_utc_s, **values)
            found.setdefault(auction, []).append(own)
    return {auction: Schedule(bids) for auction, bids in found.items()}


def as_entries(bids: ByAuction) -> list[Entry]:
    """In order of time. Bids for the very same span make one entry."""
    found: dict[tuple[float, float], Entry] = {}
    for auction in FIELDS:
        for bid in bids[auction].bids if auction in bids else ():
            span, entry = (bid.start_utc_s, bid.end_utc_s), Entry(bid, (auction,))
            if other := found.get(span):
                entry = Entry(replace(other.bid, **entry.values()), (*other.auctions, auction))
            found[span] = entry
    return [found[span] for span in sorted(found)]


def outside(bids: Iterable[Bid], covering: Sequence[Bid]) -> Iterator[Bid]:
    """The parts of `bids` that are not in the time of `covering`, which are in order and do not overlap."""
    ends = [other.end_utc_s for other in covering]
    for bid in bids:
        start_s, index = bid.start_utc_s, bisect_right(ends, bid.start_utc_s)
        while index < len(covering) and covering[index].start_utc_s < bid.end_utc_s:
            if start_s < covering[index].start_utc_s:
                yield replace(bid, start_utc_s=start_s, end_utc_s=covering[index].start_utc_s)
            start_s, index = ends[index], index + 1
        if start_s < bid.end_utc_s:
            yield bid if start_s == bid.start_utc_s else replace(bid, start_utc_s=start_s)


def inside(bids: Iterable[Bid], covering: Sequence[Bid]) -> list[Bid]:
    """The parts of `bids` that `outside` leaves out, each within one of `covering`."""
    starts, ends = [other.start_utc_s for other in covering], [other.end_utc_s for other in covering]
    return [
        replace(
            bid,
            start_utc_s=max(bid.start_utc_s, other.start_utc_s),
            end_utc_s=min(bid.end_utc_s, other.end_utc_s),
        )
        for bid in bids
        for other in covering[bisect_right(ends, bid.start_utc_s) : bisect_left(starts, bid.end_utc_s)]
    ]


def same_terms(bid: Bid, other: Bid | None) -> bool:
    """Whether they differ in nothing but their time."""
    return (
        other is not None and replace(bid, start_utc_s=other.start_utc_s, end_utc_s=other.end_utc_s) == other
    )


def rejoined(bids: Iterable[Bid], cuts_utc_s: Collection[float]) -> list[Bid]:
    """In order of time, with neighbours made one where they meet at a cut and have the same terms."""
    result: list[Bid] = []
    for bid in Schedule(bids).bids:
        meets = bool(result) and result[-1].end_utc_s == bid.start_utc_s in cuts_utc_s
        if meets and same_terms(bid, result[-1]):
            result[-1] = replace(result[-1], end_utc_s=bid.end_utc_s)
        else:
            result.append(bid)
    return result


def extent(bids: ByAuction) -> tuple[float, float]:
    """From the first start to the last end. There must be a bid."""
    edges = edges_of(bid for schedule in bids.values() for bid in schedule.bids)
    return min(edges), max(edges)


def edges_of(bids: Iterable[Bid]) -> set[float]:
    return {utc_s for bid in bids for utc_s in (bid.start_utc_s, bid.end_utc_s)}


def laid_over(book: BidBook, bids: ByAuction) -> tuple[Schedule, Schedule]:
    """Completes `bids` with what the book's schedule or standing bid sells in the other auctions.

    Returns the whole bids, and the book's `on_top` with the FCR-D that is to go with an automatic bid.
    """
    edges = edges_of(bid for schedule in bids.values() for bid in schedule.bids)
    first_s, last_s = min(edges, default=0.0), max(edges, default=0.0)
    dated = (*book.schedule.bids, *book.on_top.bids)
    below = [bid for bid in dated if bid.end_utc_s > first_s and bid.start_utc_s < last_s]
    if bids.keys() <= {"main"} and not any(bid.stacks for bid in (book.standing, *below)):
        return bids.get("main", Schedule()), book.on_top
    whole: list[Bid] = []
    on_top: list[Bid] = []
    for start_s, end_s in pairwise(sorted(edges | edges_of(below))):
        found = {auction: bid for auction, schedule in bids.items() if (bid := schedule.at(start_s))}
        if not found:
            continue
        values = {name: getattr(bid, name) for auction, bid in found.items() for name in FIELDS[auction]}
        scheduled = book.schedule.at(start_s)
        under = scheduled or book.on_top.at(start_s) or book.standing
        automatic = book.automatic and not (scheduled or "main" in found)
        (on_top if automatic else whole).append(
            replace(under, start_utc_s=start_s, end_utc_s=end_s, **values)
        )
    return Schedule(whole), Schedule([*outside(book.on_top.bids, on_top), *on_top])
