"""A stand-in for the market operator, written from its published rules and with no code of the product."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, time, timedelta
from uuid import UUID, uuid4
from xml.etree import ElementTree
from zoneinfo import ZoneInfo

PARTY, FINGRID, FINLAND = "44X-EXAMPLE-BSP1", "10X1001A1001A264", "10YFI-1--------U"
OTHER = "44X-SOMEONE-ELSE"
CET, FINNISH, HOUR = ZoneInfo("Europe/Berlin"), ZoneInfo("Europe/Helsinki"), timedelta(hours=1)
CODES = {"fcr-n": ("C26", "A03"), "fcr-d-up": ("C27", "A01"), "fcr-d-down": ("C27", "A02")}
SIZES_MW = {"fcr-n": (0.1, 5), "fcr-d-up": (1, 10), "fcr-d-down": (1, 10)}
_IEC = "urn:iec62325.351:tc57wg16:"


@dataclass(frozen=True)
class Bid:
    id: str
    product: str
    start: datetime
    mw: float
    price: float = 1.0
    kind: str | None = None


@dataclass(frozen=True)
class Document:
    id: str
    created: datetime
    start: datetime
    end: datetime
    bids: list[Bid]


def _find(parent, *names):
    for name in names:
        parent = next((child for child in parent if child.tag.endswith("}" + name)), None)
    return None if parent is None else parent.text


def read_bids(path):
    """Asserts the rules that do not depend on what was sent before, or when."""
    root, bids = ElementTree.parse(path).getroot(), []
    assert root.tag == f"{{{_IEC}451-7:reservebiddocument:7:4}}ReserveBid_MarketDocument"
    start, end = (
        datetime.fromisoformat(_find(root, "reserveBid_Period.timeInterval", n)) for n in ("start", "end")
    )
    assert start.astimezone(CET).date() == (end - HOUR).astimezone(CET).date()
    for series in root.iterfind("{*}Bid_TimeSeries"):
        codes = _find(series, "businessType"), _find(series, "flowDirection.direction")
        (product,) = (name for name in CODES if CODES[name] == codes)
        hour, until = (
            datetime.fromisoformat(_find(series, "Period", "timeInterval", n)) for n in ("start", "end")
        )
        mw, price = (_find(series, "Period", "Point", name) for name in ("quantity.quantity", "price.amount"))
        kind = _find(series, "standard_MarketProduct.marketProductType")
        assert start <= hour < end and until - hour == HOUR and hour.minute == 0
        assert re.fullmatch(r"\d+(\.\d)?", mw) and re.fullmatch(r"\d+(\.\d\d?)?", price)
        assert float(mw) == 0 or SIZES_MW[product][0] <= float(mw) <= SIZES_MW[product][1]
        assert kind in ((None,) if product == "fcr-n" else ("Z02", "Z03"))
        bids.append(Bid(str(UUID(_find(series, "mRID"))), product, hour, float(mw), float(price), kind))
    assert 0 < len(bids) == len({bid.id for bid in bids}) <= 2000
    created = datetime.fromisoformat(_find(root, "createdDateTime"))
    return Document(str(UUID(_find(root, "mRID"))), created, start, end, bids)


class Exchange:
    """Keeps the bids that stand, and asserts the rules for gates, updates and cancellations."""

    def __init__(self):
        self.standing, self._created = {}, {}

    def accept(self, document, now):
        day = document.start.astimezone(CET).date()
        assert now < datetime.combine(day - timedelta(1), time(18, 30), FINNISH)
        assert (day - now.astimezone(FINNISH).date()).days <= 30
        assert all(earlier < document.created for earlier in self._created.get(day, {}).values())
        assert document.id not in self._created.setdefault(day, {})
        self._created[day][document.id] = document.created
        for bid in document.bids:
            before = self.standing.pop(bid.id, bid)
            assert (before.start, before.product) == (bid.start, bid.product)
            if bid.mw:
                self.standing[bid.id] = bid

    def totals(self):
        """MW by product and hour."""
        found = {}
        for bid in self.standing.values():
            found[bid.product, bid.start] = round(found.get((bid.product, bid.start), 0) + bid.mw, 1)
        return found


def _minute(moment):
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%MZ}"


def _second(moment):
    return f"{(moment or datetime.now(UTC)).astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def day_of(moment):
    start = datetime.combine(moment.astimezone(CET).date(), time(), CET)
    return start.astimezone(UTC), (start + timedelta(1)).astimezone(UTC)


def _tag(name, value, eic=False):
    scheme = ' codingScheme="A01"' if eic else ""
    return f"<{name}{scheme}>{value}</{name}>\n"


def _interval(name, start, end):
    return _tag(name, _tag("start", _minute(start)) + _tag("end", _minute(end)))


def _reason(code, text=None):
    return _tag("Reason", _tag("code", code) + (_tag("text", text) if text else ""))


def _parties(sender_role, party, role):
    return (
        _tag("sender_MarketParticipant.mRID", FINGRID, True)
        + _tag("sender_MarketParticipant.marketRole.type", sender_role)
        + _tag("receiver_MarketParticipant.mRID", party, True)
        + _tag("receiver_MarketParticipant.marketRole.type", role)
    )


def _document(root, namespace, body):
    return f'<?xml version="1.0" encoding="UTF-8"?>\n<{root} xmlns="{namespace}">\n{body}</{root}>\n'


def acknowledgement(document_id, rejected=None, *, faults=None, party=PARTY):
    """`rejected` is the reason, and `faults` has a text for each bid's id."""
    body = _tag("mRID", uuid4()) + _tag("createdDateTime", _second(None)) + _parties("A34", party, "A46")
    body += _tag("received_MarketDocument.mRID", document_id) if document_id else ""
    for bid, text in (faults or {}).items():
        body += _tag("Rejected_TimeSeries", _tag("mRID", bid) + _reason("999", text))
    body += _reason("A02", rejected) if rejected else _reason("A01")
    return _document("Acknowledgement_MarketDocument", f"{_IEC}451-1:acknowledgementdocument:8:1", body)


def per_bid_result(bids, price=10.0, *, accepted_mw=None, party=PARTY, id=None, revision=1, created=None):
    """`accepted_mw` has the quantity of each bid, by its id, that is not accepted in full."""
    body = _tag("mRID", id or uuid4().hex) + _tag("revisionNumber", revision) + _tag("type", "A38")
    body += _tag("process.processType", "A28") + _parties("A11", party, "A12")
    body += _tag("createdDateTime", _second(created))
    body += _interval("reserveBid_Period.timeInterval", *day_of(bids[0].start))
    body += _tag("domain.mRID", FINLAND, True)
    for bid in bids:
        mw, (business, direction) = (accepted_mw or {}).get(bid.id, bid.mw), CODES[bid.product]
        point = _tag("position", 1) + _tag("quantity", mw) + _tag("price.amount", price)
        point += _tag("secondaryQuantity", bid.mw) + _tag("bid_Price.amount", bid.price)
        period = _interval("timeInterval", bid.start, bid.start + HOUR) + _tag("resolution", "PT60M")
        series = _tag("mRID", uuid4().hex) + _tag(
            "bid_Original_MarketDocument.bid_BidTimeSeries.mRID", bid.id
        )
        series += _tag("businessType", business) + _tag("acquiring_Domain.mRID", FINLAND, True)
        series += _tag("connecting_Domain.mRID", FINLAND, True) + _tag(
            "quantity_Measurement_Unit.name", "MAW"
        )
        series += _tag("currency_Unit.name", "EUR") + _tag("flowDirection.direction", direction)
        series += _tag("Period", period + _tag("Point", point))
        body += _tag("TimeSeries", series + _reason("A73" if mw == bid.mw else "A72" if mw else "B09"))
    namespace = f"{_IEC}451-7:reserveallocationresultdocument:6:4"
    return _document("ReserveAllocationResult_MarketDocument", namespace, body)


def daily_result(bids, price=10.0, *, party=PARTY, created=None):
    """Every hour of the day, for each product among `bids`, which are taken as accepted."""

    def values(**given):
        return "".join(f'<{name} v="{value}"/>\n' for name, value in given.items())

    start, end = day_of(bids[0].start)
    span = f"{_minute(start)}/{_minute(end)}"
    body = values(
        DocumentIdentification=uuid4().hex, DocumentVersion=1, DocumentType="A38", ProcessType="A28"
    )
    body += values(SenderIdentification=FINGRID, ReceiverIdentification=party)
    body += values(CreationDateTime=_second(created), ReserveBidTimeInterval=span)
    for product in dict.fromkeys(bid.product for bid in bids):
        period = values(TimeInterval=span, Resolution="PT1H")
        for hour in range((end - start) // HOUR):
            mw = sum(bid.mw for bid in bids if (bid.product, bid.start) == (product, start + hour * HOUR))
            period += _tag("Interval", values(Pos=hour + 1, Qty=f"{mw:.1f}", Price=price))
        series = values(BusinessType="Z03" if product == "fcr-n" else "Z06", Direction=CODES[product][1])
        series += values(MeasureUnitQuantity="MAW", Currency="EUR")
        body += _tag("AllocationTimeSeries", series + _tag("Period", period))
    namespace = "urn:entsoe.eu:wgedi:errp:reserveallocationresultdocument:5:0"
    return _document("ReserveAllocationResultDocument", namespace, body)
