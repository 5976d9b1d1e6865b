"""The bids that an operator has submitted, kept by auction, and the book that they make."""

import logging
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

from controller.clock import Clock, iso
from controller.errors import InputError
from controller.fleet.interfaces import Store
from controller.reserve.bids import PRICES, Bid, BidBook, Schedule, check_bid
from controller.reserve.products import Product
from fleetreserve.operations.auctions import (
    FIELDS,
    Auction,
    ByAuction,
    Entry,
    as_entries,
    auctions_named,
    by_auction,
    edges_of,
    inside,
    laid_over,
    name_of,
    outside,
    rejoined,
    same_terms,
)
from fleetreserve.runtime.text import listed

MAX_BIDS = 3000
MAX_BID_KW = 1e7
MAX_BID_AHEAD_DAYS = 400
_KEY = "operations/bids"
_STORED_AS: dict[Auction, str] = {"main": "bids", "fcr-d-up": "fcr_d_up", "fcr-d-down": "fcr_d_down"}

log = logging.getLogger(__name__)


class SubmittedBids:
    """`adding` and `withdrawing` check a change and work out its result, and `keep` puts that in force."""

    def __init__(self, store: Store, clock: Clock, product: Product, configured: BidBook) -> None:
        self._store, self._clock, self._product = store, clock, product
        self._bids: ByAuction = {}
        if (stored := store.get(_KEY)) and stored["product"] == product.name:
            self._bids = {
                auction: Schedule(Bid(**bid) for bid in stored[key])
                for auction, key in _STORED_AS.items()
                if stored.get(key)
            }
        elif stored:
            log.warning("the bids submitted for %r do not apply to this product", stored["product"])
        self.configure(configured)

    def configure(self, configured: BidBook) -> None:
        self.configured = configured
        submitted, on_top = laid_over(configured, self._bids)
        self.book = replace(configured, submitted=submitted, on_top=on_top)

    def entries(self) -> list[Entry]:
        """Those that have not ended."""
        return as_entries({auction: Schedule(bids) for auction, bids in self._waiting().items()})

    def adding(self, entries: Sequence[Entry]) -> dict[Auction, list[Bid]]:
        if not 0 < len(entries) <= MAX_BIDS:
            raise InputError(f"give from 1 to {MAX_BIDS:,} bids")
        for number, entry in enumerate(entries, 1):
            try:
                self._check(entry)
            except InputError as error:
                raise InputError(f"bid {number}: {error}" if len(entries) > 1 else str(error)) from None
        return self.laying(entries)

    def laying(
        self, entries: Sequence[Entry], cuts_utc_s: Collection[float] = ()
    ) -> dict[Auction, list[Bid]]:
        """`adding`, for entries that have been checked before. Bids cut at those times are rejoined."""
        result = self._waiting()
        for auction, new in by_auction(entries).items():
            result[auction] = rejoined([*outside(result[auction], new.bids), *new.bids], cuts_utc_s)
            if len(result[auction]) > MAX_BIDS:
                raise InputError(f"more than the limit of {MAX_BIDS:,} submitted bids would be waiting")
        return result

    def withdrawing(self, span: Bid, product: str | None) -> tuple[dict[Auction, list[Bid]], ByAuction]:
        """Also returns what is taken out."""
        start_s, end_s, result = span.start_utc_s, span.end_utc_s, self._waiting()
        if not start_s < end_s:
            raise InputError("the span must end after it starts")
        named = auctions_named("all" if product is None else product, self._product)
        gone = {auction: Schedule(own) for auction in named if (own := inside(result[auction], [span]))}
        if not gone:
            raise InputError("no submitted bid lies in that time; to cancel a configured one, submit 0 kW")
        if product is None and len(gone) > 1:
            names = ", ".join(name_of(auction, self._product) for auction in gone)
            raise InputError(f"product: that time holds bids for {names}; name one of them, or all")
        for auction in gone:
            result[auction] = list(outside(result[auction], [span]))
        return result, gone

    def cuts_utc_s(self, parts: ByAuction) -> list[float]:
        """The times at which taking out these parts of the waiting bids divides one."""
        cuts: set[float] = set()
        for auction, own in parts.items():
            cuts |= edges_of(own.bids) - edges_of(self._bids[auction].bids)
        return sorted(cuts)

    def in_the_way_of(self, bids: ByAuction) -> ByAuction:
        """The parts of the waiting bids that say something else of the time of `bids`."""
        waiting, utc_s = self._waiting(), self._clock.utc()
        found: dict[Auction, Schedule] = {}
        for auction, own in bids.items():
            parts = (part for part in inside(waiting[auction], own.bids) if part.end_utc_s > utc_s)
            if others := [part for part in parts if not same_terms(part, own.at(part.start_utc_s))]:
                found[auction] = Schedule(others)
        return found

    def forgets_price(self, entries: Sequence[Entry]) -> bool:
        """Whether one of them sells without a price where a configured or a replaced bid has one."""
        book, waiting = self.configured, self._waiting()
        configured = (book.standing, *book.schedule.bids, *book.on_top.bids)
        for auction, own in by_auction(entries).items():
            price = FIELDS[auction][-1]
            unpriced = [bid for bid in own.bids if bid.sells and getattr(bid, price) is None]
            others = (*configured, *inside(waiting[auction], unpriced))
            if unpriced and any(getattr(bid, price) is not None for bid in others):
                return True
        return False

    def remnant_warnings(self, entries: Sequence[Entry]) -> list[str]:
        """Of what stays sold of bids that these seem meant to replace, as when a time zone is put right."""
        waiting, utc_s, warnings = self._waiting(), self._clock.utc(), []
        for auction, new in by_auction(entries).items():
            parts = inside(waiting[auction], _shifted(waiting[auction], new))
            if left := [part for part in outside(parts, new.bids) if part.sells and part.end_utc_s > utc_s]:
                spans = listed(
                    [f"from {iso(run.start_utc_s)} to {iso(run.end_utc_s)}" for run in _runs(left)]
                )
                name = name_of(auction, self._product)
                warnings.append(
                    f"an earlier bid of {name} stays sold {spans}; withdraw it if that is not meant"
                )
        return warnings

    def keep(self, bids: dict[Auction, list[Bid]]) -> None:
        self._bids = {auction: Schedule(own) for auction, own in bids.items() if own}
        self.configure(self.configured)
        stored = {"product": self._product.name, **{_STORED_AS[name]: own for name, own in bids.items()}}
        self._store.put(_KEY, stored if self._bids else None)

    def in_force(self, entries: Sequence[Entry]) -> list[Bid]:
        """All that is sold in the time of these entries, but for automatic bids."""
        entered = by_auction(entries).values()
        whole = [*self.book.submitted.bids, *outside(self.book.on_top.bids, self.book.submitted.bids)]
        return [bid for bid in Schedule(whole).bids if any(own.at(bid.start_utc_s) for own in entered)]

    def is_configured(self, auctions: Sequence[Auction]) -> bool:
        book = self.configured
        bids = (book.standing, *book.schedule.bids, *book.on_top.bids)
        automatic = book.automatic is not None and "main" in auctions
        sized = (name for auction in auctions for name in FIELDS[auction] if name not in PRICES)
        return automatic or any(getattr(bid, name) for name in sized for bid in bids)

    def _waiting(self) -> dict[Auction, list[Bid]]:
        utc_s = self._clock.utc()
        return {auction: self._bids.get(auction, Schedule()).after(utc_s) for auction in FIELDS}

    def _check(self, entry: Entry) -> None:
        bid, utc_s = entry.bid, self._clock.utc()
        check_bid(bid, self._product)
        if entry.auctions != ("main",) and not self._product.stacked:
            raise InputError(f"FCR-D is sold on top of fcr-n, not of {self._product.name}")
        if not all(abs(value or 0.0) <= MAX_BID_KW for value in entry.values().values()):
            raise InputError(f"a power is past the limit of {MAX_BID_KW:,.0f} kW")
        if bid.end_utc_s <= utc_s:
            raise InputError("the bid ends in the past")
        if max(bid.end_utc_s - utc_s, utc_s - bid.start_utc_s) > MAX_BID_AHEAD_DAYS * 86400:
            raise InputError(f"a bid must start and end within {MAX_BID_AHEAD_DAYS} days of now")


def _runs(bids: Iterable[Bid]) -> list[Bid]:
    """The spans that these cover without a gap."""
    runs: list[Bid] = []
    for bid in sorted(bids, key=lambda bid: bid.start_utc_s):
        if runs and bid.start_utc_s <= runs[-1].end_utc_s:
            runs[-1] = replace(runs[-1], end_utc_s=max(bid.end_utc_s, runs[-1].end_utc_s))
        else:
            runs.append(bid)
    return runs


def _crossing(old: Bid, new: Schedule) -> list[Bid]:
    """Those that cover one end of `old` and reach beyond it, but leave its other end."""
    first, last = new.at(old.start_utc_s), new.at(old.end_utc_s)
    early = (
        [first] if first and first.start_utc_s < old.start_utc_s and first.end_utc_s < old.end_utc_s else []
    )
    return [*early, last] if last and old.start_utc_s < last.start_utc_s < old.end_utc_s else early


def _shifted(old: Sequence[Bid], new: Schedule) -> list[Bid]:
    """The spans of `old` that `new` repeats at another time. A bid within another is no such thing."""
    new_runs = Schedule(_runs(new.bids))
    # Bids no longer than the shift cross no other, but the whole of them does.
    moved = [run for run in _runs(old) if _length_s(run) in map(_length_s, _crossing(run, new_runs))]
    return _runs([*moved, *(bid for bid in old if _crossing(bid, new))])


def _length_s(bid: Bid) -> float:
    return bid.end_utc_s - bid.start_utc_s


def sizes_in_words(entry: Entry) -> str:
    bid = entry.bid
    words: dict[Auction, str] = {
        "main": f"{bid.up_kw:g} kW up and {bid.down_kw:g} kW down",
        "fcr-d-up": f"{bid.fcr_d_up_kw:g} kW of FCR-D up",
        "fcr-d-down": f"{bid.fcr_d_down_kw:g} kW of FCR-D down",
    }
    for auction in entry.auctions:
        if (price := entry.price(auction)) is not None:
            words[auction] += f" at {price:.10g} EUR/MW/h"
    return ", ".join(words[auction] for auction in entry.auctions)


def entry_fields(entry: Entry) -> dict[str, object]:
    """As the API lists it and takes it. The main product's are None if the entry leaves that alone.

    A price is there only if it is known.
    """
    values = {"up_kw": None, "down_kw": None, "baseline_kw": None} | entry.values()
    values.pop("fleet_soc", None)
    values = {name: value for name, value in values.items() if name not in PRICES or value is not None}
    return {"start": iso(entry.bid.start_utc_s), "end": iso(entry.bid.end_utc_s), **values}
