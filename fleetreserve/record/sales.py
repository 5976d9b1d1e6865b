"""Enters what is sold in the record, ahead of its time. `sold.py` reads it."""

import logging
import math
from dataclasses import replace
from functools import lru_cache

from controller.errors import InputError
from controller.reserve.bids import Bid, BidBook, Schedule
from controller.reserve.periods import period_edges
from controller.reserve.products import Product
from fleetreserve.record.chain import Kind
from fleetreserve.record.reading import open_record
from fleetreserve.record.sold import COPIED, NOTHING, Amounts, Dated, Sale
from fleetreserve.record.writer import Recorder

log = logging.getLogger(__name__)


class Sales:
    """Writes a link at the start, at each change of bids, in each market period and at an orderly stop."""

    def __init__(self, recorder: Recorder, product: Product) -> None:
        self._recorder, self._product = recorder, product
        self._dated: set[Dated] = set()
        self._last: Sale | None = None
        self._times_ms: list[int] = []
        """Of all links that may lie ahead of the clock."""
        self._given: tuple[BidBook, Bid | None] | None = None
        self._due_ms = -math.inf
        self._stopped_ms: int | None = None
        if recorder.get(COPIED) is not None:  # A backup that has been restored is the record again.
            recorder.put(COPIED, None)
        try:
            with open_record(recorder.path) as record:
                for self._last in record.entries(Sale.read, Kind.SOLD):
                    self._last.apply_to(self._dated)
                    self._times_ms.append(self._last.utc_ms)
        except InputError as error:  # A damaged past is no reason not to deliver.
            log.error("what was sold before this start cannot be read: %s", error)

    def update(self, utc_s: float, book: BidBook, placed: Bid | None) -> None:
        """`placed` is the latest automatic bid. Costs next to nothing while nothing has changed."""
        utc_ms, last, given = max(round(utc_s * 1000), self._stopped_ms or 0), self._last, self._given
        same_book = given is not None and given[0] is book
        current = last is not None and last.utc_ms <= utc_ms < self._due_ms
        if current and same_book and given is not None and given[1] is placed:
            return
        self._given = book, placed
        dated = self._dated if same_book else set(_dated_bids(book))
        stopped = self._stopped_ms is not None  # A bid may still come in while the chargers are released.
        held, until_ms = self._held(utc_ms, book, placed)
        sale = Sale(
            utc_ms=utc_ms,
            product=self._product.name,
            held=held,
            held_until_ms=until_ms,
            carried=NOTHING if stopped else self._carried(utc_ms, held, book),
            stopped=stopped,
            added=tuple(sorted(dated - self._dated)),
            dropped=tuple(sorted(self._dated - dated)),
        )
        self._dated = dated
        self._write(sale)

    def stop(self, utc_s: float) -> None:
        """Ends the standing or automatic bid, which only this service has promised. Dated bids stay."""
        if self._given is not None and (last := self._last) is not None:
            self._stopped_ms = utc_ms = max(round(utc_s * 1000), last.utc_ms)
            self._write(replace(last, utc_ms=utc_ms, stopped=True, carried=NOTHING, added=(), dropped=()))

    def _held(self, utc_ms: int, book: BidBook, placed: Bid | None) -> tuple[Amounts, int]:
        utc_s, product = utc_ms / 1000, self._product
        if book.automatic is not None and placed and placed.start_utc_s <= utc_s < placed.end_utc_s:
            # The FCR-D that was placed with it may be that of a dated bid, which is entered by itself.
            held = replace(book.standing, up_kw=placed.up_kw, down_kw=placed.down_kw)
            return Amounts.of(held), round(placed.end_utc_s * 1000)
        edges = period_edges(utc_s, utc_s, product.period_s, product.timezone, product.day_start_s)
        return Amounts.of(book.standing), round(edges[1] * 1000)

    def _carried(self, utc_ms: int, held: Amounts, book: BidBook) -> Amounts:
        """At the price that it had. Only sizes are compared, so that a new price cannot excuse an outage."""
        last = self._last
        if last is None or last.product != self._product.name:
            return NOTHING
        if last.stopped:  # A period is sold whole, so a stop cannot take a piece out of its middle.
            return last.held if held.sizes == last.held.sizes and utc_ms < last.held_until_ms else NOTHING
        # Beside automatic bids, only FCR-D can be standing.
        fcr_d = last.held._replace(up_kw=0.0, down_kw=0.0, price_eur_mw_h=None)
        before = last.held if book.automatic is None else fcr_d
        return before if before.sizes == Amounts.of(book.standing).sizes else NOTHING

    def _write(self, sale: Sale) -> None:
        self._recorder.enter(sale.entry())
        # After the clock was set back, a link that lies ahead would come into force again unless replaced.
        self._times_ms = [utc_ms for utc_ms in self._times_ms if utc_ms > sale.utc_ms]
        self._due_ms = min([sale.held_until_ms, *self._times_ms])
        self._times_ms.append(sale.utc_ms)
        self._last = sale


def _dated_bids(book: BidBook) -> frozenset[Dated]:
    dated = _of_source("schedule", book.schedule) | _of_source("submitted", book.submitted)
    return dated if book.automatic is None else dated | _of_source("on_top", book.on_top)


@lru_cache(maxsize=4)  # A year's schedule is not gone through again for each bid that is submitted.
def _of_source(source: str, schedule: Schedule) -> frozenset[Dated]:
    return frozenset(
        Dated(source, round(bid.start_utc_s * 1000), round(bid.end_utc_s * 1000), Amounts.of(bid))
        for bid in schedule.bids
    )
