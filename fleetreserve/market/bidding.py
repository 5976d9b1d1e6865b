"""Brings the bids at Fingrid into line with a schedule, with one document for each day that differs."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from itertools import zip_longest
from pathlib import Path
from typing import Literal, NamedTuple
from uuid import uuid4

from controller.clock import iso
from controller.errors import InputError
from controller.reserve.bids import Schedule
from controller.reserve.products import Product
from fleetreserve.market.ledger import Ledger
from fleetreserve.market.order_book import OrderBook
from fleetreserve.market.outbox import hand_over, stage
from fleetreserve.market.settings import MarketSettings
from markets.documents import rules
from markets.documents.outgoing import BidDocument, Offer, bid_xml
from markets.documents.rules import HOUR_S, Reserve, Slot, hours_of, market_day
from markets.documents.sizing import Pricing, size_hour

_SPILL_S = 2 * HOUR_S
"""How far a Finnish or a UTC day reaches into the market day beside it."""
_HURRY_S = 600


@dataclass(frozen=True, kw_only=True)
class Request:
    source: Path
    schedule: Schedule
    product: Product
    reserves: Sequence[Reserve]
    """Those that the schedule speaks of. Bids for the others are left alone."""
    start_utc_s: float = -math.inf
    end_utc_s: float = math.inf
    """Where these are infinite, the schedule's own days count."""
    prices_eur_mw_h: Mapping[Reserve, float | None] = field(default_factory=dict)
    """Asked in place of the schedule's prices."""
    resend: bool = False
    """Unchanged bids are written too, under the ids that they have."""


class Change(NamedTuple):
    kind: Literal["new", "update", "cancel", "repeat"]
    offer: Offer


@dataclass(kw_only=True)
class Plan:
    changes: dict[date, list[Change]] = field(default_factory=dict)
    """For each day whose gate is open."""
    documents: list[BidDocument] = field(default_factory=list)
    unchanged: int = 0
    offered_mw_h: float = 0.0
    lost_mw_h: dict[str, float] = field(default_factory=dict)
    """By cause."""
    notes: list[str] = field(default_factory=list)


def write_bids(
    ledger: Ledger, settings: MarketSettings, request: Request, utc_s: float, *, dry_run: bool = False
) -> Plan:
    """All of the documents are noted in the ledger, or none."""
    with ledger.transaction(writing=not dry_run):
        book = OrderBook(ledger, utc_s)
        plan = _plan(book, settings, request, utc_s)
        if dry_run:
            return plan
        for document in plan.documents:
            ledger.add_sent(document)
            content = bid_xml(document, party=settings.party, sender=settings.sender or settings.party)
            ledger.add_outgoing(document.file_name, content)
        _answer_rejections(ledger, book, plan)
        stage(ledger, settings.outbox)
    new = {document.file_name for document in plan.documents}
    for path in hand_over(ledger, settings.outbox):
        if path.name not in new:
            plan.notes.append(f"{path.name} was left over from before, and is now in the outbox")
    return plan


def _answer_rejections(ledger: Ledger, book: OrderBook, plan: Plan) -> None:
    written = {document.day: document.id for document in plan.documents}
    for rejection in book.rejections():
        if rejection.day in written:
            ledger.set_replacement(rejection.answer, written[rejection.day])
        elif rejection.day in plan.changes and rejection.answer.replacement is None:
            ledger.dismiss(rejection.answer)  # The schedule no longer wants what was rejected.


def _plan(book: OrderBook, settings: MarketSettings, request: Request, utc_s: float) -> Plan:
    plan, (start_s, end_s) = Plan(), _span(request)
    standing = book.standing()
    comparison = _Comparison(book, settings, request, plan)
    for day in _open_days(request, start_s, end_s, utc_s, plan.notes):
        hours = [hour_s for hour_s in hours_of(day) if start_s <= hour_s <= end_s - HOUR_S]
        slots = [Slot(hour_s, reserve) for hour_s in hours for reserve in request.reserves]
        plan.changes[day] = changes = [change for slot in slots for change in comparison.changes(slot)]
        plan.notes += _left_alone(standing, day, hours, request.reserves)
        if changes:
            plan.documents.append(_document(book, day, changes, utc_s))
        if changes and (left_s := rules.gate_closure_utc_s(day) - utc_s) < _HURRY_S:
            plan.notes.append(f"{day}: Fingrid must have the document within {left_s:.0f} s")
    return plan


def _left_alone(
    standing: dict[Slot, list[Offer]], day: date, hours: list[int], reserves: Sequence[Reserve]
) -> list[str]:
    """Notes on this day's bids that the schedule does not speak of, which may be an oversight."""
    counts: Counter[str] = Counter()
    for slot, offers in standing.items():
        if slot.start_utc_s in hours and slot.reserve not in reserves:
            counts[f"for {slot.reserve} stand, since the file has no column for it; zeros cancel them"] += (
                len(offers)
            )
        elif slot.start_utc_s in hours_of(day) and slot.start_utc_s not in hours:
            counts["in other hours stand; to cancel them, take them in with --from and --to"] += len(offers)
    return [f"{day}: {count} bids {text}" for text, count in sorted(counts.items())]


def _span(request: Request) -> tuple[float, float]:
    """The time for which the schedule is the whole truth: by default, the market days that it touches."""
    bids = request.schedule.bids
    if not bids:
        raise InputError(f"{request.source}: has no bids")
    first_s, last_s = bids[0].start_utc_s, bids[-1].end_utc_s
    first_day, last_day = hours_of(market_day(first_s)), hours_of(market_day(last_s - 0.001))
    start_s, end_s = float(first_day.start), float(last_day.stop)
    # A schedule in Finnish or UTC days must not cancel the day that it only reaches into.
    if first_day != last_day and first_day.stop - first_s <= _SPILL_S:
        start_s = first_s // HOUR_S * HOUR_S
    if first_day != last_day and last_s - last_day.start <= _SPILL_S:
        end_s = math.ceil(last_s / HOUR_S) * HOUR_S
    start_s = request.start_utc_s if math.isfinite(request.start_utc_s) else start_s
    end_s = request.end_utc_s if math.isfinite(request.end_utc_s) else end_s
    if math.ceil(start_s / HOUR_S) >= end_s // HOUR_S:
        raise InputError(f"{request.source}: there is no whole hour from {iso(start_s)} to {iso(end_s)}")
    return start_s, end_s


def _open_days(request: Request, start_s: float, end_s: float, utc_s: float, notes: list[str]) -> list[date]:
    first, last = market_day(start_s), market_day(end_s - HOUR_S)
    days = [first + timedelta(count) for count in range((last - first).days + 1)]
    closed = [day for day in days if rules.gate_closure_utc_s(day) <= utc_s]
    early = [day for day in days if utc_s < rules.gate_opening_utc_s(day)]
    left_out = []
    if closed:
        closure = iso(rules.gate_closure_utc_s(closed[-1]))
        left_out.append(f"the gate is closed for {_named(closed)}, since {closure}")
    if early:
        opening = iso(rules.gate_opening_utc_s(early[0]))
        left_out.append(f"the gate is not yet open for {_named(early)}, until {opening}")
    if len(closed) + len(early) == len(days):
        raise InputError(f"{request.source}: nothing can be bid: {'; '.join(left_out)}")
    notes += [f"{text}; that time is left out" for text in left_out]
    return days[len(closed) : len(days) - len(early)]


def _named(days: list[date]) -> str:
    return str(days[0]) if len(days) == 1 else f"{days[0]} to {days[-1]}"


def _document(book: OrderBook, day: date, changes: list[Change], utc_s: float) -> BidDocument:
    # Fingrid takes a change only from a document that is newer than the one before, to the second.
    after_s = [sent.created_utc_s + 1 for sent in book.documents.values() if sent.day == day]
    offers = [change.offer for change in changes]
    return BidDocument(id=uuid4().hex, day=day, created_utc_s=max([int(utc_s), *after_s]), offers=offers)


class _Comparison:
    """Holds each hour of the schedule against the bids that stand, and adds up the plan's totals."""

    def __init__(self, book: OrderBook, settings: MarketSettings, request: Request, plan: Plan) -> None:
        self._settings, self._request, self._plan = settings, request, plan
        self._standing, self._never_placed = book.standing(), book.never_placed()
        self._cancelled = book.unconfirmed_cancellations() if request.resend else {}

    def changes(self, slot: Slot) -> Iterator[Change]:
        standing, differing = list(self._standing.get(slot, ())), []
        for wanted in self._wanted(slot):
            same = next((offer for offer in standing if replace(offer, id="") == wanted), None)
            if same is None:
                differing.append(wanted)
                continue
            standing.remove(same)
            self._plan.unchanged += 1
            if self._request.resend:
                yield Change("repeat", same)
        yield from (Change("cancel", offer) for offer in self._cancelled.get(slot, ()))
        yield from (Change("cancel", replace(offer, kw=0)) for offer in standing[len(differing) :])
        # Should a rejected document have got through after all, its ids make this an update of it.
        spare_ids = (offer.id for offer in self._never_placed.get(slot, ()))
        for wanted, before in zip_longest(differing, standing[: len(differing)]):
            if before is None:
                yield Change("new", replace(wanted, id=next(spare_ids, uuid4().hex)))
            else:
                yield Change("update", replace(wanted, id=before.id))

    def _wanted(self, slot: Slot) -> list[Offer]:
        request, plan = self._request, self._plan
        limit_kw = self._settings.limit_kw.get(slot.reserve, math.inf)
        pricing = Pricing(
            fixed=request.prices_eur_mw_h.get(slot.reserve), default=self._settings.price_eur_mw_h
        )
        try:
            sized = size_hour(request.schedule, request.product, slot, pricing, limit_kw)
        except InputError as error:
            raise InputError(f"{request.source}: {error}") from None
        plan.offered_mw_h += sum(sized.sizes_kw) / 1000
        for cause, kw in sized.lost_kw.items():
            plan.lost_mw_h[cause] = plan.lost_mw_h.get(cause, 0.0) + kw / 1000
        static = rules.reserves_of(request.product)[slot.reserve].name.endswith("-static")
        return [
            Offer(
                id="",
                start_utc_s=slot.start_utc_s,
                reserve=slot.reserve,
                kw=kw,
                price_eur_mw_h=sized.price_eur_mw_h,
                static=static,
            )
            for kw in sized.sizes_kw
        ]
