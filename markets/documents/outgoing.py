"""Writes what goes to Fingrid: bid documents, and acknowledgements of results. Element order matters."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from uuid import UUID
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from markets.documents.incoming import Heading
from markets.documents.rules import FINGRID, FINLAND, TERMS, Reserve, Slot, hours_of

_BID_NAMESPACE = "urn:iec62325.351:tc57wg16:451-7:reservebiddocument:7:4"
_ACKNOWLEDGEMENT_NAMESPACE = "urn:iec62325.351:tc57wg16:451-1:acknowledgementdocument:8:1"
_SYSTEM_OPERATOR, _SERVICE_PROVIDER, _BALANCING_PROVIDER = "A04", "A39", "A46"
_SECONDS, _MINUTES = "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%dT%H:%MZ"


@dataclass(frozen=True, kw_only=True)
class Offer:
    """One bid of a document. The id of an earlier one makes it an update, and 0 kW a cancellation."""

    id: str
    start_utc_s: int
    reserve: Reserve
    kw: int
    price_eur_mw_h: float
    static: bool

    @property
    def slot(self) -> Slot:
        return Slot(self.start_utc_s, self.reserve)


@dataclass(frozen=True, kw_only=True)
class BidDocument:
    id: str
    party: str
    sender: str
    day: date
    created_utc_s: int
    offers: Sequence[Offer]

    @property
    def file_name(self) -> str:
        """Starts with Fingrid's message type, and sorts in the order in which to send a day's documents."""
        created = _stamp(self.created_utc_s, "%Y%m%dT%H%M%SZ")
        return f"FI-FCR-BID-CIM_{self.day}_{created}_{self.id}.xml"


def bid_xml(document: BidDocument) -> bytes:
    party, sender = document.party, document.sender
    root, hours = Element("ReserveBid_MarketDocument", xmlns=_BID_NAMESPACE), hours_of(document.day)
    _add(root, "mRID", str(UUID(document.id)))
    _add(root, "revisionNumber", "1")
    _add(root, "type", "A24")
    _add(root, "process.processType", "A52")
    _add_party(root, "sender", sender, _BALANCING_PROVIDER if sender == party else _SERVICE_PROVIDER)
    _add_party(root, "receiver", FINGRID, _SYSTEM_OPERATOR)
    _add(root, "createdDateTime", _stamp(document.created_utc_s, _SECONDS))
    _add_interval(root, "reserveBid_Period.timeInterval", hours.start, hours.stop)
    _add_eic(root, "domain.mRID", FINLAND)
    _add_party(root, "subject", party, _BALANCING_PROVIDER)
    for offer in document.offers:
        _add_offer(SubElement(root, "Bid_TimeSeries"), offer)
    return _encoded(root)


def _add_offer(series: Element, offer: Offer) -> None:
    terms = TERMS[offer.reserve]
    _add(series, "mRID", str(UUID(offer.id)))
    _add(series, "auction.mRID", "FCR")
    _add(series, "businessType", terms.business_type)
    _add_eic(series, "acquiring_Domain.mRID", FINLAND)
    _add_eic(series, "connecting_Domain.mRID", FINLAND)
    _add(series, "quantity_Measurement_Unit.name", "MAW")
    _add(series, "currency_Unit.name", "EUR")
    _add(series, "price_Measurement_Unit.name", "MAW")
    _add(series, "divisible", "A01")
    _add(series, "blockBid", "A02")
    _add(series, "flowDirection.direction", terms.direction)
    _add(series, "marketAgreement.type", "A13")
    if offer.reserve != "fcr-n":
        _add(series, "standard_MarketProduct.marketProductType", "Z03" if offer.static else "Z02")
    period = SubElement(series, "Period")
    _add_interval(period, "timeInterval", offer.start_utc_s, offer.slot.end_utc_s)
    _add(period, "resolution", "PT60M")
    point = SubElement(period, "Point")
    _add(point, "position", "1")
    _add(point, "quantity.quantity", f"{offer.kw / 1000:.1f}")
    _add(point, "price.amount", f"{offer.price_eur_mw_h:.2f}")


def acknowledgement_name(result: Heading, own_id: str) -> str:
    message_type = "FI-FCR-ACCEPTED-BIDS-CIM" if result.per_bid else "FI-FCR-RESERVERESULTS-ERRP"
    return f"{message_type}-ACK_{own_id}.xml"


def acknowledgement_xml(result: Heading, own_id: str, utc_s: float, *, fault: str | None) -> bytes:
    root = Element("Acknowledgement_MarketDocument", xmlns=_ACKNOWLEDGEMENT_NAMESPACE)
    _add(root, "mRID", str(UUID(own_id)))
    _add(root, "createdDateTime", _stamp(utc_s, _SECONDS))
    _add_party(root, "sender", result.receiver, _BALANCING_PROVIDER)
    _add_party(root, "receiver", FINGRID, _SYSTEM_OPERATOR)
    _add(root, "received_MarketDocument.mRID", result.id)
    _add(root, "received_MarketDocument.revisionNumber", str(result.revision))
    _add(root, "received_MarketDocument.type", "A38")
    _add(root, "received_MarketDocument.process.processType", "A28")
    _add(root, "received_MarketDocument.createdDateTime", _stamp(result.created_utc_s, _SECONDS))
    reason = SubElement(root, "Reason")
    _add(reason, "code", "A01" if fault is None else "A02")
    if fault is not None:
        _add(reason, "text", fault[:512])
    return _encoded(root)


def _stamp(utc_s: float, form: str) -> str:
    return datetime.fromtimestamp(utc_s, UTC).strftime(form)


def _add(parent: Element, name: str, text: str) -> None:
    SubElement(parent, name).text = text


def _add_eic(parent: Element, name: str, code: str) -> None:
    SubElement(parent, name, codingScheme="A01").text = code


def _add_party(parent: Element, which: str, code: str, role: str) -> None:
    _add_eic(parent, f"{which}_MarketParticipant.mRID", code)
    _add(parent, f"{which}_MarketParticipant.marketRole.type", role)


def _add_interval(parent: Element, name: str, start_utc_s: float, end_utc_s: float) -> None:
    interval = SubElement(parent, name)
    _add(interval, "start", _stamp(start_utc_s, _MINUTES))
    _add(interval, "end", _stamp(end_utc_s, _MINUTES))


def _encoded(root: Element) -> bytes:
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'.encode()
