"""What the record says was sold, whether or not there are ticks for that time.

Each `sold` link of the chain says what is sold from its own time on: the dated bids, as changes to those of
the link before it, and beneath them the standing or automatic bid, which is held to the end of its period.
"""

import math
import time
from bisect import bisect_left, bisect_right, insort
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

from controller.reserve.bids import PRICES, SIZES, Bid, BidBook, Schedule, with_fcr_d_of
from fleetreserve.record.chain import Entry, Kind, Link
from fleetreserve.record.reading import Record
from fleetreserve.record.retention import Pruning

COPIED = "record/copied"
"""The key in `state` under which a backup has the time at which it was taken."""
OUTAGE_S = 2.5
"""Ticks that are further apart have an outage between them. One missed tick is none."""
# A running service has a tick or two that are not yet on disk.
_ALIVE_S = 5.0


class Amounts(NamedTuple):
    up_kw: float = 0.0
    down_kw: float = 0.0
    fcr_d_up_kw: float = 0.0
    fcr_d_down_kw: float = 0.0
    price_eur_mw_h: float | None = None
    fcr_d_up_price_eur_mw_h: float | None = None
    fcr_d_down_price_eur_mw_h: float | None = None

    @classmethod
    def of(cls, bid: Bid) -> "Amounts":
        """Only what is sold has a price."""
        up, down, fcr_d_up, fcr_d_down = (round(float(getattr(bid, name)), 3) for name in SIZES)
        sold_kw = dict(zip(PRICES, (up or down, fcr_d_up, fcr_d_down), strict=True))
        prices = {name: getattr(bid, name) for name, kw in sold_kw.items() if kw}
        known = {name: float(price) for name, price in prices.items() if price is not None}
        return cls(up, down, fcr_d_up, fcr_d_down, **known)

    @classmethod
    def read(cls, stored: list[Any]) -> "Amounts":
        sizes, prices = stored[: len(SIZES)], stored[len(SIZES) :]
        values: list[Any] = [*map(float, sizes), *(None if each is None else float(each) for each in prices)]
        return cls(*values)

    def stored(self) -> list[float | None]:
        """The sizes, and the prices only if there are any, as in the links from before bids had them."""
        return list(self.sizes if self == Amounts(*self.sizes) else self)

    @property
    def sizes(self) -> tuple[float, float, float, float]:
        return self.up_kw, self.down_kw, self.fcr_d_up_kw, self.fcr_d_down_kw

    def bid(self, start_ms: float, end_ms: float) -> Bid:
        return Bid(**self._asdict(), start_utc_s=start_ms / 1000, end_utc_s=end_ms / 1000)


NOTHING = Amounts()


class Dated(NamedTuple):
    source: str
    """`submitted`, which outranks `schedule`: a bid of 0 kW cancels what it outranks. Or `on_top`, which is
    only the FCR-D that goes with an automatic bid."""
    start_ms: int
    end_ms: int
    amounts: Amounts


@dataclass(frozen=True, kw_only=True)
class Sale:
    """The content of a `sold` link."""

    utc_ms: int
    product: str
    held: Amounts
    """The standing or automatic bid."""
    held_until_ms: int
    carried: Amounts = NOTHING
    """What was sold from the end of the earlier link's `held` until this link."""
    stopped: bool = False
    """The service was stopped in an orderly way, which ends `held` here."""
    added: tuple[Dated, ...] = ()
    dropped: tuple[Dated, ...] = ()

    def entry(self) -> Entry:
        content: dict[str, Any] = {**vars(self), "held": self.held.stored(), "carried": self.carried.stored()}
        for key in ("added", "dropped"):
            content[key] = [[*bid[:3], *bid.amounts.stored()] for bid in content[key]]
        return Entry(content.pop("utc_ms"), Kind.SOLD, content)

    @classmethod
    def read(cls, link: Link) -> "Sale":
        said = link.content
        said["held_until_ms"] = int(said["held_until_ms"])
        for key in ("held", "carried"):
            said[key] = Amounts.read(said[key])
        for key in ("added", "dropped"):
            said[key] = tuple(
                Dated(source, int(start_ms), int(end_ms), Amounts.read(amounts))
                for source, start_ms, end_ms, *amounts in said[key]
            )
        return cls(utc_ms=int(link.utc_ms), **said)

    def apply_to(self, dated: set[Dated]) -> None:
        dated.difference_update(self.dropped)
        dated.update(self.added)


@dataclass(frozen=True, kw_only=True)
class Sold:
    bids: tuple[Bid, ...]
    """In order of time. They do not overlap, and each sells something, at its own prices."""
    since_utc_s: float
    """Of the time before this, the record has only the bids of its ticks."""
    cut_short: tuple[tuple[float, float], ...]
    """For each orderly stop that ended a standing or automatic bid early: its time, and the period's end."""


def known_until_utc_s(record: Record, now_utc_s: float | None = None) -> float:
    """Up to when sold time should have ticks: until now, or in a backup until that was taken."""
    now_utc_s = time.time() if now_utc_s is None else now_utc_s
    if isinstance(copied_utc_s := record.state(COPIED), float):
        now_utc_s = min(now_utc_s, copied_utc_s)
    ticks_end_utc_s = record.end_utc_s()
    return ticks_end_utc_s if now_utc_s < ticks_end_utc_s + _ALIVE_S else now_utc_s


def read_sold(record: Record, start_utc_s: float, end_utc_s: float) -> Sold | None:
    """Cut to this span. None if the record keeps no bids, as in formats 1 and 2 and on a gateway."""
    links = list(record.entries(lambda link: (link.id, Sale.read(link)), Kind.SOLD))
    if not links:
        return None
    sales, pruning = [sale for _, sale in links], Pruning(record)
    dated: set[Dated] = set()
    book: _Book | None = None
    bids: list[Bid] = []
    unclaimed, cut_short = _Unclaimed(), []
    for (link_id, sale), after, ends_ms in zip(links, [*sales[1:], None], _ends_ms(sales), strict=True):
        if sale.added or sale.dropped:
            sale.apply_to(dated)
            book = None
        # Time whose ticks have been deleted by retention can no longer be judged.
        first_ms = max(sale.utc_ms, start_utc_s * 1000, pruning.before_ms(link_id))
        carried = NOTHING if after is None else after.carried
        held_until_ms = sale.utc_ms if sale.stopped else sale.held_until_ms
        if sale.stopped and any(sale.held.sizes) and sale.held != carried and first_ms == sale.utc_ms:
            cut_short.append((sale.utc_ms / 1000, sale.held_until_ms / 1000))
        for from_ms, to_ms in unclaimed.claim(first_ms, min(ends_ms, end_utc_s * 1000)):
            book = book or _Book(dated)
            change_ms = min(max(held_until_ms, from_ms), to_ms)
            bids += [*book.sold(from_ms, change_ms, sale.held), *book.sold(change_ms, to_ms, carried)]
    return Sold(bids=joined(bids), since_utc_s=sales[0].utc_ms / 1000, cut_short=tuple(cut_short))


def joined(bids: list[Bid]) -> tuple[Bid, ...]:
    """In order of time, with equal neighbours made one."""
    result: list[Bid] = []
    for bid in sorted(bids, key=lambda bid: bid.start_utc_s):
        if result and result[-1].end_utc_s == bid.start_utc_s and Amounts.of(result[-1]) == Amounts.of(bid):
            result[-1] = replace(result[-1], end_utc_s=bid.end_utc_s)
        else:
            result.append(bid)
    return tuple(result)


def _ends_ms(sales: list[Sale]) -> list[float]:
    """Each holds until the earliest of those written after it, except for any that are dated before it.

    So a clock that is set back cannot undo the past, and one that was ahead for a while binds nobody.
    """
    later: list[float] = [-math.inf]  # Negated, so that the usual case is an insertion at the end.
    ends = []
    for sale in reversed(sales):
        index = bisect_right(later, -sale.utc_ms)
        ends.append(-later[index - 1])
        later.insert(index, -sale.utc_ms)
    return ends[::-1]


class _Unclaimed:
    """A time that has passed twice, because the clock was set back, belongs to the link that had it first."""

    def __init__(self) -> None:
        self._claimed: list[tuple[float, float]] = []

    def claim(self, start: float, end: float) -> list[tuple[float, float]]:
        free = []
        first = bisect_left(self._claimed, start, key=lambda span: span[1])
        for taken_start, taken_end in [*self._claimed[first:], (math.inf, math.inf)]:
            if start < min(taken_start, end):
                free.append((start, min(taken_start, end)))
            start = max(start, taken_end)
        for span in free:
            insort(self._claimed, span)
        return free


class _Book:
    def __init__(self, dated: set[Dated]) -> None:
        def schedule(source: str) -> Schedule:
            return Schedule(
                bid.amounts.bid(bid.start_ms, bid.end_ms) for bid in dated if bid.source == source
            )

        self._dated = BidBook(submitted=schedule("submitted"), schedule=schedule("schedule"))
        self._on_top = schedule("on_top")
        self._edges_ms = sorted({edge for bid in dated for edge in (bid.start_ms, bid.end_ms)})

    def sold(self, start_ms: float, end_ms: float, held: Amounts) -> Iterator[Bid]:
        first, end = bisect_right(self._edges_ms, start_ms), bisect_left(self._edges_ms, end_ms)
        for from_ms, to_ms in pairwise(sorted({start_ms, *self._edges_ms[first:end], end_ms})):
            beneath = held.bid(from_ms, to_ms)
            if (on_top := self._on_top.at(from_ms / 1000)) is not None:
                beneath = with_fcr_d_of(beneath, on_top)
            if (bid := replace(self._dated, standing=beneath).at(from_ms / 1000)) is not None and bid.sells:
                yield Amounts.of(bid).bid(from_ms, to_ms)
