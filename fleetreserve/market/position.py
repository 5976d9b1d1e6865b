"""What is sold for each hour that has not ended, whatever the order in which the documents were read."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from controller.clock import DAY_S, iso
from controller.reserve.products import Product
from fleetreserve.market.ledger import Ledger
from fleetreserve.market.order_book import OrderBook, Rejection
from fleetreserve.market.settings import MarketSettings
from fleetreserve.runtime.text import listed
from markets.documents import rules
from markets.documents.incoming import Award, Result, plain_id
from markets.documents.rules import HOUR_S, Slot, hours_of, market_day

ANSWER_WITHIN_S = 900
RESULT_AHEAD_S = 2 * HOUR_S


class Sold(NamedTuple):
    kw: float = 0.0
    price_eur_mw_h: float | None = None


@dataclass(frozen=True, kw_only=True)
class Position:
    sold: dict[Slot, Sold] = field(default_factory=dict)
    """In order of time. It has 0 kW where the market has decided against us, and nothing where it is open."""
    rejections: Sequence[Rejection] = ()
    standing_bids: int = 0
    """Those that await their result."""
    unanswered_documents: int = 0
    last_result_utc_s: float | None = None
    problems: Sequence[str] = ()
    notes: Sequence[str] = ()


class _Stated(NamedTuple):
    rank: tuple[float, ...]
    """Of the document that says so. The higher one is the later word."""
    award: Award


def read_position(ledger: Ledger, settings: MarketSettings, product: Product, utc_s: float) -> Position:
    with ledger.transaction(writing=False):
        book, last_result_s = OrderBook(ledger, utc_s), ledger.last_result_utc_s()
        results = list(_ours(_latest_revisions(ledger.results(utc_s)), book, settings))
    reserves, standing = rules.reserves_of(product), book.standing()
    awarded, disputed = _awarded(results)
    decided = {hour_s for result in results for hour_s in range(result.start_utc_s, result.end_utc_s, HOUR_S)}
    unsold = [Slot(hour_s, reserve) for hour_s in decided for reserve in reserves]
    # No result comes for a day whose bids were all rejected or cancelled.
    for day in {document.day for document in book.documents.values()}:
        if rules.gate_closure_utc_s(day) <= utc_s:
            slots = (Slot(hour_s, reserve) for hour_s in hours_of(day) for reserve in reserves)
            unsold += [slot for slot in slots if slot not in standing]

    def ahead(slots: Iterable[Slot]) -> list[Slot]:
        return sorted(slot for slot in slots if 0 < slot.end_utc_s - utc_s < (rules.DAYS_AHEAD + 2) * DAY_S)

    every = dict.fromkeys(unsold, Sold()) | awarded
    sold = {slot: every[slot] for slot in ahead(every) if slot.reserve in reserves}
    open_slots = ahead(slot for slot in standing if slot.start_utc_s not in decided)
    unanswered = [sent for sent in book.unanswered() if hours_of(sent.day).start not in decided]
    unbid = [slot for slot in sold if sold[slot].kw > sum(offer.kw for offer in standing.get(slot, ()))]
    problems = {
        "the daily result and the result per bid differ, and the newer one counts": ahead(disputed),
        f"capacity is sold that a service for {product.name} cannot deliver": [
            slot for slot in ahead(awarded) if awarded[slot].kw and slot.reserve not in reserves
        ],
        "no result has come for bids that are about to start": [
            slot for slot in open_slots if slot.start_utc_s < utc_s + RESULT_AHEAD_S
        ],
    }
    late = sorted({str(sent.day) for sent in unanswered if utc_s - sent.created_utc_s > ANSWER_WITHIN_S})
    overdue = [f"Fingrid has not acknowledged the bids for {listed(late)}"] if late else []
    return Position(
        sold=sold,
        rejections=book.rejections(),
        standing_bids=sum(len(standing[slot]) for slot in open_slots),
        unanswered_documents=len(unanswered),
        last_result_utc_s=last_result_s,
        problems=[*overdue, *(f"{text}: {in_words(slots)}" for text, slots in problems.items() if slots)],
        notes=[f"more is sold than was bid from here, and is entered: {in_words(unbid)}"] if unbid else [],
    )


def in_words(slots: list[Slot]) -> str:
    return listed([f"{slot.reserve} at {iso(slot.start_utc_s)}" for slot in slots])


def _latest_revisions(results: list[Result]) -> list[Result]:
    """A revision replaces the whole of its document. Among equals, the one that was read last counts."""
    latest = {}
    for result in sorted(results, key=lambda each: (each.heading.revision, each.heading.created_utc_s)):
        heading = result.heading
        latest[plain_id(heading.id), heading.per_bid, market_day(result.start_utc_s)] = result
    return list(latest.values())


def _ours(results: list[Result], book: OrderBook, settings: MarketSettings) -> Iterator[Result]:
    for result in results:
        # What is addressed to a service provider may be for any of its customers.
        shared = settings.own_bids_only or result.heading.receiver != settings.party
        awards = []
        for award in result.awards:
            offer = book.offered.get(award.bid or "")
            if offer is not None and award.hour_in_doubt:
                awards.append(replace(award, start_utc_s=offer.start_utc_s))
            elif offer is not None or not shared:
                awards.append(award)
        if awards or not shared:
            yield replace(result, awards=tuple(awards))


def _awarded(results: list[Result]) -> tuple[dict[Slot, Sold], list[Slot]]:
    """The bids of an hour add up, and the daily result is that sum again. Also returns where they differ."""
    by_bid: dict[Slot, dict[str, _Stated]] = defaultdict(dict)
    daily: dict[Slot, list[_Stated]] = {}
    for result in sorted(results, key=_rank):
        totals = defaultdict(list)
        for award in result.awards:
            stated = _Stated(_rank(result), award)
            if award.bid is None:
                totals[award.slot].append(stated)
            else:
                by_bid[award.slot][award.bid] = stated
        daily.update(totals)
    awarded, disputed = {}, []
    for slot in by_bid.keys() | daily.keys():
        accounts = [account for account in (list(by_bid[slot].values()), daily.get(slot)) if account]
        accounts.sort(key=lambda account: max(stated.rank for stated in account))
        older, newer = _total(accounts[0]), _total(accounts[-1])
        if older.kw == newer.kw and newer.price_eur_mw_h is None:
            newer = older
        if older.kw != newer.kw or older.price_eur_mw_h not in (None, newer.price_eur_mw_h):
            disputed.append(slot)
        awarded[slot] = newer
    return awarded, disputed


def _rank(result: Result) -> tuple[float, ...]:
    return result.heading.created_utc_s, result.heading.revision, result.heading.per_bid


def _total(account: list[_Stated]) -> Sold:
    awards = [stated.award for stated in account if stated.award.kw]
    priced = [(award.kw, award.price_eur_mw_h) for award in awards if award.price_eur_mw_h is not None]
    kw = round(sum((award.kw for award in awards), 0.0), 3)
    if not priced:
        return Sold(kw)
    return Sold(kw, round(sum(part * price for part, price in priced) / sum(part for part, _ in priced), 6))
