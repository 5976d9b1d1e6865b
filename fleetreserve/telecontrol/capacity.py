"""A capacity that the buyer writes, as the bid for the rest of the market period."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

from controller.clock import Clock
from controller.errors import InputError
from controller.reserve.bids import Bid, both_ways
from controller.reserve.periods import period_edges
from controller.reserve.products import Product
from drivers.telecontrol.outstation import Refused
from fleetreserve.operations.auctions import Entry, settling
from fleetreserve.operations.operations import Operations, Receipt

log = logging.getLogger(__name__)


class SoldCapacity:
    """It keeps nothing: what the buyer writes becomes a submitted bid like any other."""

    def __init__(
        self,
        operations: Operations,
        product: Product,
        clock: Clock,
        placed_bid: Callable[[], Bid | None],
        lead_s: float,
    ) -> None:
        self._operations, self._product, self._clock = operations, product, clock
        self._placed_bid, self._lead_s = placed_bid, lead_s
        self._saving: set[asyncio.Task[Receipt]] = set()

    def at(self, utc_s: float) -> Bid:
        book = self._operations.bids
        return book.at(utc_s, self._placed_bid()) or book.beside_automatic(utc_s)

    def in_force_kw(self, name: str) -> float:
        bid = self.at(self._clock.utc())
        if name == "bid_kw":
            return max(bid.up_kw, bid.down_kw)
        return float(getattr(bid, name.removeprefix("bid_")))

    def changes(self, written: dict[str, float]) -> list[Entry]:
        """The bids that these values call for. There are none if the buyer only repeats itself."""
        sizes = {name.removeprefix("bid_"): kw for name, kw in written.items()}
        if "kw" in sizes:
            both = both_ways(sizes.pop("kw"), self._product)
            sizes |= {"up_kw": both.up_kw, "down_kw": both.down_kw}
        utc_s, product = self._clock.utc(), self._product
        edges = period_edges(
            utc_s, utc_s + self._lead_s, product.period_s, product.timezone, product.day_start_s
        )
        entries = []
        for start_s, end_s in pairwise([utc_s, *edges[1:].tolist()]):
            # Each period keeps its price, and what is sold in the direction that is not written.
            bid = replace(
                self.at(start_s), start_utc_s=start_s, end_utc_s=end_s, baseline_kw=None, fleet_soc=None
            )
            if not self._is_submitted(sizes, start_s, end_s):
                entries.append(Entry(replace(bid, **sizes), settling(sizes)))
        return entries

    def submit(self, entries: list[Entry], who: str, *, even_unsaved: bool) -> None:
        """Puts them in force. The receipt waits for a forecast, which could outlast a master's timeout."""
        try:
            receipt = self._operations.place_bids(entries, who=who, even_unsaved=even_unsaved)
        except InputError as error:
            raise Refused(str(error)) from None
        task = asyncio.create_task(receipt)
        self._saving.add(task)
        task.add_done_callback(self._log_outcome)

    async def finish(self) -> None:
        await asyncio.gather(*self._saving, return_exceptions=True)

    def _is_submitted(self, sizes: dict[str, float], start_s: float, end_s: float) -> bool:
        covering = [
            entry.values()
            for entry in self._operations.entries()
            if entry.bid.start_utc_s <= start_s and entry.bid.end_utc_s >= end_s
        ]
        return all(any(values.get(name) == kw for values in covering) for name, kw in sizes.items())

    def _log_outcome(self, task: asyncio.Task[Receipt]) -> None:
        self._saving.discard(task)
        if task.cancelled():
            return
        error = task.exception()
        for problem in [error] if error else task.result().warnings:
            log.warning("of the capacity that the buyer wrote: %s", problem)
