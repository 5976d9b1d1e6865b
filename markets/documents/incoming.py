"""Reads what Fingrid sends: acknowledgements of bids, results per bid, and the daily result."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple
from xml.etree.ElementTree import Element

from controller.clock import DAY_S
from controller.errors import InputError
from controller.reserve.bids import MAX_PRICE
from markets.documents.parsing import Unrelated, parse_xml
from markets.documents.rules import FINGRID, HOUR_S, TERMS, Reserve, Slot

MAX_MW = 10_000
MAX_DAYS = 7
_ACKNOWLEDGEMENT = "Acknowledgement_MarketDocument"
_FCR_PROCESSES = ("A28", "A52")
_NOT_ACCEPTED = "B09"
_MAX_ID, _MAX_REASON = 60, 512


class _Names(NamedTuple):
    """The two kinds of result have one structure, under different names."""

    id: str
    revision: str
    process: str
    sender: str
    receiver: str
    created: str
    span: str
    series: str
    business: str
    direction: str
    unit: str
    currency: str
    period_span: str
    resolution: str
    point: str
    position: str
    quantity: str
    price: str


_PER_BID = _Names(
    id="mRID",
    revision="revisionNumber",
    process="process.processType",
    sender="sender_MarketParticipant.mRID",
    receiver="receiver_MarketParticipant.mRID",
    created="createdDateTime",
    span="reserveBid_Period.timeInterval",
    series="TimeSeries",
    business="businessType",
    direction="flowDirection.direction",
    unit="quantity_Measurement_Unit.name",
    currency="currency_Unit.name",
    period_span="timeInterval",
    resolution="resolution",
    point="Point",
    position="position",
    quantity="quantity",
    price="price.amount",
)
_DAILY = _Names(
    id="DocumentIdentification",
    revision="DocumentVersion",
    process="ProcessType",
    sender="SenderIdentification",
    receiver="ReceiverIdentification",
    created="CreationDateTime",
    span="ReserveBidTimeInterval",
    series="AllocationTimeSeries",
    business="BusinessType",
    direction="Direction",
    unit="MeasureUnitQuantity",
    currency="Currency",
    period_span="TimeInterval",
    resolution="Resolution",
    point="Interval",
    position="Pos",
    quantity="Qty",
    price="Price",
)
_RESULTS = {"ReserveAllocationResult_MarketDocument": _PER_BID, "ReserveAllocationResultDocument": _DAILY}


@dataclass(frozen=True, kw_only=True)
class Acknowledgement:
    id: str
    receiver: str
    document: str | None
    """The one that it answers. None if Fingrid could not even read its id."""
    accepted: bool
    reason: str
    faults: dict[str, str]
    """Why each bid was rejected, by its id."""

    @property
    def rejects(self) -> bool:
        return not self.accepted or bool(self.faults)


@dataclass(frozen=True, kw_only=True)
class Heading:
    """What names a result, and what its acknowledgement has to repeat."""

    id: str
    revision: int
    created_utc_s: float
    receiver: str
    per_bid: bool


@dataclass(frozen=True, kw_only=True)
class Award:
    start_utc_s: int
    reserve: Reserve
    kw: float
    price_eur_mw_h: float | None
    """The hour's marginal price."""
    bid: str | None
    """The daily result names none."""
    hour_in_doubt: bool = False
    """It is a bid's only point, at position 1 of a longer period. Fingrid's tables allow that form."""

    @property
    def slot(self) -> Slot:
        return Slot(self.start_utc_s, self.reserve)


@dataclass(frozen=True, kw_only=True)
class Result:
    heading: Heading
    start_utc_s: int
    end_utc_s: int
    awards: tuple[Award, ...]


@dataclass(frozen=True, kw_only=True)
class FaultyResult:
    """It is meant for us but cannot be used, so a negative acknowledgement is owed."""

    heading: Heading
    cause: str


def plain_id(text: str) -> str:
    """Fingrid spells the same UUID with and without hyphens."""
    return re.sub(r"[-{}]", "", text).lower()


def read_document(raw: bytes, parties: tuple[str, ...]) -> Acknowledgement | Result | FaultyResult:
    """Raises `Unrelated` unless it is about FCR, from Fingrid and, if a result, for one of `parties`.

    An acknowledgement for anyone is returned, since it may answer a document that had a wrong code.
    """
    root = parse_xml(raw, (_ACKNOWLEDGEMENT, *_RESULTS))
    names = _RESULTS.get(root.tag, _PER_BID)
    sender, receiver = _text(root, names.sender).upper(), _text(root, names.receiver).upper()
    if sender != FINGRID:
        raise Unrelated(f"is from {sender[:20]!r}, and not from Fingrid")
    process = _optional(root, names.process) or _optional(root, "received_MarketDocument.process.processType")
    if process and process not in _FCR_PROCESSES:
        raise Unrelated(f"is about another market than FCR: its process is {process[:20]!r}")
    if root.tag == _ACKNOWLEDGEMENT:
        return _acknowledgement(root, receiver)
    if receiver not in parties:
        raise Unrelated(f"is for the party {receiver[:20]!r}, and not for {parties[0]}")
    heading = Heading(
        id=_id(root, names.id),
        revision=_count(root, names.revision),
        created_utc_s=_time(_child(root, names.created), _text(root, names.created)),
        receiver=receiver,
        per_bid=names is _PER_BID,
    )
    try:
        return _result(root, names, heading)
    except Unrelated:
        raise
    except InputError as error:
        return FaultyResult(heading=heading, cause=str(error))


def _acknowledgement(root: Element, receiver: str) -> Acknowledgement:
    codes = _reason_codes(root)
    if not codes:
        raise _fault(root, "has no Reason, so it neither accepts nor rejects")
    document = _optional(root, "received_MarketDocument.mRID")
    return Acknowledgement(
        id=plain_id(_id(root, "mRID")),
        receiver=receiver[:_MAX_ID],
        document=plain_id(document)[:_MAX_ID] or None,
        accepted="A02" not in codes and bool(codes & {"A01", "A03"}),
        reason=_reason_text(root),
        faults={plain_id(_id(bid, "mRID")): _reason_text(bid) for bid in _all(root, "Rejected_TimeSeries")},
    )


def _result(root: Element, names: _Names, heading: Heading) -> Result:
    start_s, end_s = _span(root, names.span)
    every_series = _all(root, names.series)
    own = [(series, reserve) for series in every_series if (reserve := _reserve(series, names))]
    if every_series and not own:
        raise Unrelated("is about another market than FCR: none of its series is FCR-N or FCR-D")
    awards: dict[object, Award] = {}
    for number, (series, reserve) in enumerate(own):
        for award in _awards(series, names, reserve):
            if not start_s <= award.start_utc_s < end_s:
                raise _fault(series, "has an hour outside the time that the document covers")
            if awards.setdefault((award.bid or number, award.slot), award) != award:
                raise _fault(series, "gives two different results for the same hour")
    return Result(heading=heading, start_utc_s=start_s, end_utc_s=end_s, awards=tuple(awards.values()))


def _reserve(series: Element, names: _Names) -> Reserve | None:
    business = _text(series, names.business)
    by_direction = {
        terms.direction: reserve
        for reserve, terms in TERMS.items()
        if business in (terms.business_type, terms.daily_business_type)
    }
    if not by_direction:
        return None
    if (reserve := by_direction.get(_text(series, names.direction))) is None:
        raise _fault(_child(series, names.direction), f"must be {' or '.join(by_direction)} for {business}")
    return reserve


def _awards(series: Element, names: _Names, reserve: Reserve) -> Iterator[Award]:
    for name, expected in ((names.unit, "MAW"), (names.currency, "EUR"), ("curveType", "A01")):
        if _optional(series, name) not in ("", expected):
            raise _fault(_child(series, name), f"must be {expected}")
    bid = None
    if names is _PER_BID:
        bid = plain_id(_id(series, "bid_Original_MarketDocument.bid_BidTimeSeries.mRID"))
    _child(series, "Period")
    for period in _all(series, "Period"):
        start_s, end_s = _span(period, names.period_span)
        if _text(period, names.resolution) not in ("PT60M", "PT1H"):
            raise _fault(_child(period, names.resolution), "must be one hour, PT60M or PT1H")
        points = _all(period, names.point)
        for point in points:
            hour_s = start_s + (_count(point, names.position) - 1) * HOUR_S
            if hour_s >= end_s:
                raise _fault(_child(point, names.position), "lies past the end of its period")
            kw = round(_number(point, names.quantity, MAX_MW) * 1000, 3)
            if _NOT_ACCEPTED in _reason_codes(series) | _reason_codes(point):
                kw = 0.0
            priced = bool(_optional(point, names.price))
            yield Award(
                start_utc_s=hour_s,
                reserve=reserve,
                kw=kw,
                price_eur_mw_h=_number(point, names.price, MAX_PRICE) if priced else None,
                bid=bid,
                hour_in_doubt=bool(bid) and len(points) == 1 and start_s == hour_s < end_s - HOUR_S,
            )


def _fault(element: Element, cause: str) -> InputError:
    return InputError(f"line {element.get('line')}: {element.tag}: {cause}")


def _all(parent: Element, name: str) -> list[Element]:
    """Not `findall`, which would read the dots in these names as a path."""
    return [child for child in parent if child.tag == name]


def _child(parent: Element, name: str) -> Element:
    if not (found := _all(parent, name)):
        raise _fault(parent, f"lacks {name}")
    return found[0]


def _optional(parent: Element, name: str) -> str:
    """The daily result has its values in the attribute `v`."""
    found = _all(parent, name)
    if len(found) > 1:
        raise _fault(found[1], "is given twice")
    return found[0].get("v", found[0].text or "").strip() if found else ""


def _text(parent: Element, name: str) -> str:
    if not (text := _optional(parent, name)):
        raise _fault(_child(parent, name), "is empty")
    return text


def _id(parent: Element, name: str) -> str:
    text = _text(parent, name)
    if len(text) > _MAX_ID or not text.isprintable():
        raise _fault(_child(parent, name), f"must be at most {_MAX_ID} printable characters")
    return text


def _count(parent: Element, name: str) -> int:
    if not re.fullmatch(r"0{0,5}[1-9][0-9]{0,2}", text := _text(parent, name)):
        raise _fault(_child(parent, name), f"{text[:20]!r} is not a whole number from 1 to 999")
    return int(text)


def _number(parent: Element, name: str, most: float) -> float:
    text = _text(parent, name)
    if not re.fullmatch(r"\+?([0-9]{1,20}(\.[0-9]{0,20})?|\.[0-9]{1,20})", text) or float(text) > most:
        raise _fault(_child(parent, name), f"{text[:20]!r} is not a number from 0 to {most:,.0f}")
    return float(text)


def _time(element: Element, text: str) -> float:
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        moment = None
    if moment is None or moment.tzinfo is None or not 2000 <= moment.year <= 2100:
        raise _fault(element, f"{text[:30]!r} is not a time such as 2026-01-31T23:00Z")
    return moment.timestamp()


def _span(parent: Element, name: str) -> tuple[int, int]:
    element = _child(parent, name)
    if "v" in element.attrib:
        start, _, end = element.attrib["v"].partition("/")
    else:
        start, end = _text(element, "start"), _text(element, "end")
    start_s, end_s = _time(element, start), _time(element, end)
    if start_s % HOUR_S or end_s % HOUR_S or not 0 < end_s - start_s <= MAX_DAYS * DAY_S:
        raise _fault(element, f"must be whole hours, from one hour to {MAX_DAYS} days")
    return int(start_s), int(end_s)


def _reason_codes(parent: Element) -> set[str]:
    return {_text(reason, "code") for reason in _all(parent, "Reason")}


def _reason_text(parent: Element) -> str:
    reasons = _all(parent, "Reason")
    texts = [text for reason in reasons if (text := _optional(reason, "text"))]
    said = " ".join(texts or [f"code {_text(reason, 'code')}" for reason in reasons])
    return " ".join(said.split())[:_MAX_REASON]
