"""What is sold for each hour that has not ended, and what about it needs attention."""

from collections.abc import Collection, Iterable, Iterator, Sequence, Set
from dataclasses import dataclass, field

from controller.clock import DAY_S
from controller.reserve.products import Product
from fleetreserve.market.awards import Awarded, Sold, awarded_by, hours_in
from fleetreserve.market.ledger import Ledger
from fleetreserve.market.order_book import OrderBook, Rejection
from fleetreserve.market.settings import MarketSettings
from fleetreserve.market.wording import in_words
from fleetreserve.runtime.text import listed
from markets.documents import rules
from markets.documents.outgoing import Offer
from markets.documents.rules import HOUR_S, Reserve, Slot, hours_of, market_day
from markets.documents.sizing import MAX_HOUR_KW

ANSWER_WITHIN_S = 900
RESULT_AHEAD_S = 2 * HOUR_S


@dataclass(frozen=True, kw_only=True)
class Position:
    sold: dict[Slot, Sold] = field(default_factory=dict)
    """In order of time. It has 0 kW where the market has decided against us, and nothing where it is open."""
    hours_with_results: Set[int] = frozenset()
    """Also those whose results have nothing for this fleet."""
    rejections: Sequence[Rejection] = ()
    standing_bids: int = 0
    """Those that await their result."""
    unanswered_documents: int = 0
    last_result_utc_s: float | None = None
    problems: Sequence[str] = ()
    notes: Sequence[str] = ()


def read_position(ledger: Ledger, settings: MarketSettings, product: Product, utc_s: float) -> Position:
    with ledger.transaction(writing=False):
        book, results = OrderBook(ledger, settings, utc_s), ledger.results(utc_s)
        last_result_s = ledger.last_result_utc_s()
    reserves, standing = rules.reserves_of(product), book.standing()
    awarded = awarded_by(results, book.offered, settings)
    decided = {slot.start_utc_s for slot in awarded.sold}
    unsold = [Slot(hour_s, reserve) for hour_s in decided for reserve in reserves]
    unsold += [slot for slot in _past_the_gate(book, reserves, utc_s) if slot not in standing]

    def ahead(slots: Iterable[Slot]) -> list[Slot]:
        return sorted(slot for slot in slots if 0 < slot.end_utc_s - utc_s < (rules.DAYS_AHEAD + 2) * DAY_S)

    impossible = [slot for slot, amount in awarded.sold.items() if amount.kw > MAX_HOUR_KW]
    every = dict.fromkeys(unsold, Sold()) | awarded.sold | dict.fromkeys(impossible, Sold())
    sold = {slot: every[slot] for slot in ahead(every) if slot.reserve in reserves}
    open_slots = ahead(standing.keys() - awarded.sold.keys())
    unanswered = [sent for sent in book.unanswered() if hours_of(sent.day).start not in decided]
    contradicted = _contradicted(awarded, book, standing)
    above = [slot for slot in sold if sold[slot].kw > sum(offer.kw for offer in standing.get(slot, ()))]
    unbid = [slot for slot in above if slot not in contradicted]
    problems = {
        "the daily result and the result per bid differ, and the newer one counts": ahead(awarded.disputed),
        "the daily result sells a product that no result per bid names": ahead(awarded.unconfirmed),
        "a result does not match the hour, power or price that was bid from here": ahead(contradicted),
        f"more than {MAX_HOUR_KW / 1000:g} MW is taken as a mistake, and entered as 0 kW": ahead(impossible),
        "capacity is sold without a price, so its earnings are not counted": [
            slot for slot, amount in sold.items() if amount.kw and amount.price_eur_mw_h is None
        ],
        f"capacity is sold that a service for {product.name} cannot deliver": [
            slot for slot in ahead(every) if every[slot].kw and slot.reserve not in reserves
        ],
        "no result has come for bids that are about to start": [
            slot for slot in open_slots if slot.start_utc_s < utc_s + RESULT_AHEAD_S
        ],
    }
    late = sorted({str(sent.day) for sent in unanswered if utc_s - sent.created_utc_s > ANSWER_WITHIN_S})
    overdue = [f"Fingrid has not acknowledged the bids for {listed(late)}"] if late else []
    return Position(
        sold=sold,
        hours_with_results={hour_s for result in results for hour_s in hours_in(result)},
        rejections=book.rejections(),
        standing_bids=sum(len(standing[slot]) for slot in open_slots),
        unanswered_documents=len(unanswered),
        last_result_utc_s=last_result_s,
        problems=[*overdue, *(f"{text}: {in_words(slots)}" for text, slots in problems.items() if slots)],
        notes=[f"more is sold than was bid from here, and is entered: {in_words(unbid)}"] if unbid else [],
    )


def _past_the_gate(book: OrderBook, reserves: Collection[Reserve], utc_s: float) -> Iterator[Slot]:
    """Of the days bid from here. No result comes for one whose bids were all rejected or cancelled."""
    for day in book.days():
        if rules.gate_closure_utc_s(day) <= utc_s:
            yield from (Slot(hour_s, reserve) for hour_s in hours_of(day) for reserve in reserves)


def _contradicted(awarded: Awarded, book: OrderBook, standing: dict[Slot, list[Offer]]) -> set[Slot]:
    """Where a bid of ours is sold on other terms, or more is sold on our days than all known bids explain."""
    by_id = {offer.id: offer for offers in standing.values() for offer in offers}
    explained_kw = {slot: float(sum(offer.kw for offer in own)) for slot, own in standing.items()}
    found = set()
    for award in awarded.per_bid:
        offer, price = by_id.get(award.bid or ""), award.price_eur_mw_h
        if award.bid not in book.offered:
            explained_kw[award.slot] = explained_kw.get(award.slot, 0.0) + award.kw
        elif (
            offer is None
            or offer.slot != award.slot
            or award.kw > offer.kw
            or (price is not None and price < offer.price_eur_mw_h)
        ):
            found.add(award.slot)
    days = book.days()
    for slot, amount in awarded.sold.items():
        if amount.kw > round(explained_kw.get(slot, 0.0), 3) and market_day(slot.start_utc_s) in days:
            found.add(slot)
    return found
