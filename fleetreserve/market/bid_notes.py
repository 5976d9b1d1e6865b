"""What the author of a schedule may have overlooked. `slots` are those that the schedule covers."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from fleetreserve.market.order_book import OrderBook
from fleetreserve.market.wording import spans_in_words
from markets.documents.outgoing import Offer
from markets.documents.rules import Slot, market_day


def above_rating(offers: dict[Slot, list[Offer]], slots: set[Slot], span_kw: float) -> list[str]:
    """`span_kw` is from all chargers discharging at their rating to all of them charging."""
    needed_kw: Counter[int] = Counter()
    for slot, own in offers.items():
        directions = 2 if slot.reserve == "fcr-n" else 1
        needed_kw[slot.start_utc_s] += directions * sum(offer.kw for offer in own)
    above = [slot for slot in slots if offers[slot] and needed_kw[slot.start_utc_s] > span_kw]
    if not above:
        return []
    most_kw = max(needed_kw[slot.start_utc_s] for slot in above)
    return [
        f"the up and down bids add up to as much as {most_kw:,} kW, but the chargers span only"
        f" {span_kw:,.0f} kW: {spans_in_words(above)}"
    ]


def left_alone(book: OrderBook, slots: set[Slot], of_earlier: set[Slot]) -> list[str]:
    """Notes on the bids near the schedule that it does not speak for, which may be an oversight."""
    hours, reserves = {slot.start_utc_s for slot in slots}, {slot.reserve for slot in slots}
    days = set(map(market_day, hours))
    found: dict[str, list[Slot]] = defaultdict(list)
    for slot in book.standing().keys() - slots:
        if slot.start_utc_s in hours and slot.reserve not in reserves:
            found["bids stand for which the file has no column; zeros cancel them"].append(slot)
        elif slot in of_earlier or market_day(slot.start_utc_s) in days:
            found["bids in other hours stand; to cancel them, take them in with --from and --to"].append(slot)
    for party, own in book.of_other_parties.items():
        if near := [slot for slot in own if market_day(slot.start_utc_s) in days]:
            text = f"bids were written for the party {party}; if Fingrid has them, cancel them in Vaksi"
            found[text] = near
    return [f"{text}: {spans_in_words(own)}" for text, own in sorted(found.items())]


def open_rejections(book: OrderBook, slots: set[Slot]) -> Iterator[str]:
    for rejection in book.rejections():
        if elsewhere := [offer.slot for offer in rejection.missing if offer.slot not in slots]:
            yield f"{rejection} (This schedule does not mend {spans_in_words(elsewhere)}.)"
        elif rejection.missing:
            yield f"{rejection} (This schedule takes their place.)"
