"""What receipts and the audit log say of bids."""

from collections.abc import Sequence

from controller.clock import iso
from controller.reserve.bids import PRICES, Bid
from controller.reserve.products import Product
from fleetreserve.operations.auctions import Entry
from fleetreserve.operations.forecast import Capacity, Forecast
from fleetreserve.operations.submitted_bids import entry_fields, sizes_in_words

_SHOWN_WARNINGS = 10
_BASIS = {"vehicles": "the vehicles now plugged in", "history": "the same time of earlier days"}


def bids_in_words(entries: Sequence[Entry]) -> str:
    """They are in order of time."""
    start, end = iso(entries[0].bid.start_utc_s), iso(max(entry.bid.end_utc_s for entry in entries))
    what = sizes_in_words(entries[0]) if len(entries) == 1 else f"{len(entries)} bids"
    return f"{what} from {start} to {end}"


def _needs(bid: Bid, capacity: Capacity) -> str:
    """Said only where it is more than the bid's own figures."""
    up_kw, down_kw = capacity.needed_kw
    if (up_kw, down_kw) == (bid.up_kw, bid.down_kw):
        return ""
    what = "all products" if (up_kw, down_kw) == (bid.all_up_kw, bid.all_down_kw) else "energy management"
    return f"; with {what} it needs {up_kw:.1f} kW up and {down_kw:.1f} kW down"


def audit_rows(entries: Sequence[Entry], product: Product) -> list[list[object]]:
    names = ["start", "end", "up_kw", "down_kw", "baseline_kw"]
    names += ["fcr_d_up_kw", "fcr_d_down_kw"] if product.stacked else []
    names += [name for name in PRICES if any(getattr(each.bid, name) is not None for each in entries)]
    return [[fields.get(name) for name in names] for fields in map(entry_fields, entries)]


async def capacity_warnings(bids: list[Bid], forecast: Forecast) -> tuple[str, ...]:
    bids = [bid for bid in bids if bid.sells]
    capacities = await forecast.capacities(bids)
    warnings = [
        f"the bid from {iso(bid.start_utc_s)} is above the forecast capacity, {capacity.up_kw:.1f} kW up"
        f" and {capacity.down_kw:.1f} kW down, going by {_BASIS[capacity.basis]}{_needs(bid, capacity)}"
        for bid, capacity in zip(bids, capacities, strict=True)
        if capacity is not None and not capacity.suffices
    ]
    if len(warnings) > _SHOWN_WARNINGS:
        warnings[_SHOWN_WARNINGS:] = [f"and so are {len(warnings) - _SHOWN_WARNINGS} more bids"]
    if None in capacities:
        first = iso(bids[capacities.index(None)].start_utc_s)
        warnings.append(f"there is no forecast yet for {capacities.count(None)} of the bids, from {first}")
    return tuple(warnings)
