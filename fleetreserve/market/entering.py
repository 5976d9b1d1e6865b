"""Turns what is sold into the service's bids, each hour once for each value that the market gives it.

What has been entered is kept in the record, beside the bids themselves. So an operator's later change
stands, and a record that is restored from a backup gets what it lacks.
"""

from bisect import bisect_left, bisect_right
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import orjson

from controller.errors import InputError
from controller.reserve.bids import Bid, BidBook, both_ways
from controller.reserve.products import Product
from fleetreserve.market.awards import Sold
from fleetreserve.market.position import Position
from fleetreserve.operations.auctions import Entry
from fleetreserve.record.reading import open_record
from markets.documents.rules import Slot, reserves_of

ENTERED = "market/entered"


def as_stored(sold: dict[Slot, Sold], product: Product) -> dict[str, Any]:
    return {"product": product.name, "hours": [[*slot, *amount] for slot, amount in sold.items()]}


def from_stored(stored: Any, product: Product, utc_s: float) -> dict[Slot, Sold]:
    """Without ended hours, and without the bids of another product, which do not outlast a restart."""
    rows = stored["hours"] if stored and stored["product"] == product.name else []
    entered = {Slot(start_s, reserve): Sold(kw, price) for start_s, reserve, kw, price in rows}
    return {slot: amount for slot, amount in entered.items() if slot.end_utc_s > utc_s}


def not_entered(position: Position, entered: dict[Slot, Sold], utc_s: float) -> dict[Slot, Sold]:
    """A sale that the results no longer bear out goes to 0 kW. One that a lost ledger had stays."""
    undone = {slot: Sold() for slot in entered if slot.start_utc_s in position.hours_with_results}
    wanted = sorted((undone | position.sold).items())
    return {slot: amount for slot, amount in wanted if slot.end_utc_s > utc_s and entered.get(slot) != amount}


def stored_in_record(data_dir: Path) -> Any:
    """For another process than the service. None if there is no record yet."""
    try:
        with open_record(data_dir) as record:
            row = record.database.execute("SELECT * FROM state WHERE key = ?", (ENTERED,)).fetchone()
    except InputError:
        return None
    return row and orjson.loads(row[1])


def entries_for(slot: Slot, sold: Sold, product: Product, book: BidBook) -> list[Entry]:
    kw, price = sold
    hour = Bid(start_utc_s=slot.start_utc_s, end_utc_s=slot.end_utc_s)
    if reserves_of(product)[slot.reserve] is product:
        main = replace(both_ways(kw, product), price_eur_mw_h=price)
        return [Entry(_with_energy_position(main, *span, book)) for span in pairwise(_edges(slot, book))]
    if slot.reserve == "fcr-d-up":
        return [Entry(replace(hour, fcr_d_up_kw=kw, fcr_d_up_price_eur_mw_h=price), ("fcr-d-up",))]
    return [Entry(replace(hour, fcr_d_down_kw=kw, fcr_d_down_price_eur_mw_h=price), ("fcr-d-down",))]


def _edges(slot: Slot, book: BidBook) -> list[float]:
    """The hour's ends, and the times in it at which a planned energy position changes."""
    start_s, end_s = float(slot.start_utc_s), float(slot.end_utc_s)
    edges = {start_s, end_s}
    for schedule in (book.submitted, book.schedule):
        first = bisect_right(schedule.bids, start_s, key=lambda bid: bid.end_utc_s)
        last = bisect_left(schedule.bids, end_s, key=lambda bid: bid.start_utc_s)
        for bid in schedule.bids[first:last]:
            if bid.baseline_kw is not None or bid.fleet_soc is not None:
                edges |= {max(bid.start_utc_s, start_s), min(bid.end_utc_s, end_s)}
    return sorted(edges)


def _with_energy_position(bid: Bid, start_s: float, end_s: float, book: BidBook) -> Bid:
    """The energy was bought on another market, and stays planned whatever this one decides."""
    planned = book.submitted.at(start_s) or book.schedule.at(start_s) or Bid()
    return replace(
        bid,
        start_utc_s=start_s,
        end_utc_s=end_s,
        baseline_kw=planned.baseline_kw,
        fleet_soc=planned.fleet_soc,
    )
