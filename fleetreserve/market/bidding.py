"""Brings the bids at Fingrid into line with a schedule, with one document for each day that differs."""

import math
import os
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
from fleetreserve.market.bid_notes import above_rating, left_alone, open_rejections
from fleetreserve.market.inbox import Inbox
from fleetreserve.market.ledger import Ledger, ScheduleRun
from fleetreserve.market.order_book import OrderBook
from fleetreserve.market.outbox import hand_over, make_if_new, stage
from fleetreserve.market.settings import MarketSettings
from fleetreserve.market.versions import outside_of
from fleetreserve.market.wording import spans_in_words
from markets.documents import rules
from markets.documents.outgoing import BidDocument, Offer, bid_xml
from markets.documents.rules import HOUR_S, Reserve, Slot, hours_of, market_day
from markets.documents.sizing import Pricing, size_hour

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
    """Where these are infinite, the schedule's own ends count."""
    prices_eur_mw_h: Mapping[Reserve, float | None] = field(default_factory=dict)
    """Asked in place of the schedule's prices."""
    resend: bool = False
    """Unchanged bids are written too, under the ids that they have."""
    fleet_span_kw: float = math.inf
    """From all chargers discharging at their rating to all of them charging."""


class Change(NamedTuple):
    kind: Literal["new", "update", "cancel", "repeat"]
    offer: Offer


@dataclass(kw_only=True)
class Plan:
    changes: dict[date, list[Change]] = field(default_factory=dict)
    """For each day that differs."""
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
    plan = Plan(notes=_read_answers(ledger, settings, utc_s))
    with ledger.transaction(writing=not dry_run):
        book, run = OrderBook(ledger, settings, utc_s), _run(request, utc_s, plan.notes)
        outside = outside_of(run, ledger.schedules(utc_s), utc_s)
        slots = {Slot(hour_s, reserve) for hour_s in run.hours for reserve in run.reserves}
        slots |= {slot for slot in outside.dropped if _within_flags(slot, request)}
        _compare(book, settings, request, slots, plan, utc_s)
        plan.notes += left_alone(book, slots, outside.kept | outside.dropped)
        plan.notes += open_rejections(book, slots)
        if dry_run:
            return plan
        ledger.add_schedule(run)
        for document in plan.documents:
            ledger.add_sent(document)
            ledger.add_outgoing(document.file_name, bid_xml(document))
        for rejection in OrderBook(ledger, settings, utc_s).rejections():
            # What the schedule speaks for and has not written again, it no longer wants.
            ledger.waive(rejection.answer, (offer.id for offer in rejection.missing if offer.slot in slots))
        if make_if_new(ledger, settings.outbox):
            plan.notes.append(f"made the outbox {settings.outbox}; have your endpoint send from it")
        stage(ledger, settings.outbox)
    new = {document.file_name for document in plan.documents}
    for path in hand_over(ledger, settings.outbox):
        if path.name not in new:
            plan.notes.append(f"{path.name} was left over from before, and is now in the outbox")
    return plan


def _read_answers(ledger: Ledger, settings: MarketSettings, utc_s: float) -> list[str]:
    """With no service running, a rejection may lie unread. Returns a note if the inbox cannot be read."""
    try:
        if settings.inbox is not None:
            Inbox(settings.inbox, ledger, settings, answers_only=True).look(utc_s)
    except InputError as error:
        return [f"{error}; rejections in it are not taken into account"]
    return []


def _run(request: Request, utc_s: float, notes: list[str]) -> ScheduleRun:
    """The hours from the schedule's first row to its last whose gate is open."""
    bids = request.schedule.bids
    if not bids:
        raise InputError(f"{request.source}: has no bids")
    start_s, end_s = request.start_utc_s, request.end_utc_s
    start_s = start_s if math.isfinite(start_s) else bids[0].start_utc_s // HOUR_S * HOUR_S
    end_s = end_s if math.isfinite(end_s) else math.ceil(bids[-1].end_utc_s / HOUR_S) * HOUR_S
    first_s, stop_s = math.ceil(start_s / HOUR_S) * HOUR_S, int(end_s // HOUR_S) * HOUR_S
    if first_s >= stop_s:
        raise InputError(f"{request.source}: there is no whole hour from {iso(start_s)} to {iso(end_s)}")
    days = _open_days(request, first_s, stop_s, utc_s, notes)
    hours = range(max(first_s, hours_of(days[0]).start), min(stop_s, hours_of(days[-1]).stop), HOUR_S)
    source = ascii(os.path.realpath(request.source))  # A file's name need not be valid text.
    return ScheduleRun(source=source, hours=hours, reserves=request.reserves)


def _within_flags(slot: Slot, request: Request) -> bool:
    return request.start_utc_s <= slot.start_utc_s and slot.end_utc_s <= request.end_utc_s


def _compare(
    book: OrderBook, settings: MarketSettings, request: Request, slots: set[Slot], plan: Plan, utc_s: float
) -> None:
    comparison = _Comparison(book, settings, request, plan)
    for slot in sorted(slots, key=lambda slot: (slot.start_utc_s, request.reserves.index(slot.reserve))):
        for change in comparison.changes(slot):
            plan.changes.setdefault(market_day(slot.start_utc_s), []).append(change)
    for day, changes in plan.changes.items():
        plan.documents.append(_document(book, settings, day, changes, utc_s))
        if (left_s := rules.gate_closure_utc_s(day) - utc_s) < _HURRY_S:
            plan.notes.append(f"{day}: Fingrid must have the document within {left_s:.0f} s")
    every = [change for changes in plan.changes.values() for change in changes]
    if cancelled := [offer.slot for kind, offer in every if kind == "cancel"]:
        plan.notes.append(f"this cancels bids for {spans_in_words(cancelled)}")
    plan.notes += above_rating(book.standing() | comparison.wanted, slots, request.fleet_span_kw)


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


def _document(
    book: OrderBook, settings: MarketSettings, day: date, changes: list[Change], utc_s: float
) -> BidDocument:
    # Fingrid takes a change only from a document that is newer than the one before, to the second.
    after_s = [sent.created_utc_s + 1 for sent in book.documents.values() if sent.day == day]
    return BidDocument(
        id=uuid4().hex,
        party=settings.party,
        sender=settings.sent_by,
        day=day,
        created_utc_s=max([int(utc_s), *after_s]),
        offers=[change.offer for change in changes],
    )


class _Comparison:
    """Holds each hour of the schedule against the bids that stand, and adds up the plan's totals."""

    def __init__(self, book: OrderBook, settings: MarketSettings, request: Request, plan: Plan) -> None:
        self._settings, self._request, self._plan = settings, request, plan
        self._standing, self._never_placed = book.standing(), book.never_placed()
        self._cancelled = book.unconfirmed_cancellations()
        self._repeated = set(book.offered) if request.resend else book.in_doubt()
        self.wanted: dict[Slot, list[Offer]] = {}

    def changes(self, slot: Slot) -> Iterator[Change]:
        standing, differing = list(self._standing.get(slot, ())), []
        self.wanted[slot] = self._wanted(slot)
        for wanted in self.wanted[slot]:
            same = next((offer for offer in standing if replace(offer, id="") == wanted), None)
            if same is None:
                differing.append(wanted)
                continue
            standing.remove(same)
            self._plan.unchanged += 1
            if same.id in self._repeated:
                yield Change("repeat", same)
        unconfirmed = self._cancelled.get(slot, ())
        yield from (Change("cancel", offer) for offer in unconfirmed if offer.id in self._repeated)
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
