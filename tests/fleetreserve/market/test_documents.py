"""XML as it may arrive, and our documents against the official schemas and Fingrid's published examples."""

import re
from datetime import UTC, datetime
from uuid import uuid4

import pytest
from lxml import etree

from controller.errors import InputError
from markets.documents.incoming import FaultyResult, read_document
from markets.documents.parsing import MAX_BYTES, MAX_DEPTH, MAX_ELEMENTS, Malformed, Unrelated
from tests.fleetreserve.market.fingrid import PARTY, Bid, acknowledgement, daily_result, per_bid_result
from tests.fleetreserve.market.rig import DAY, Office, block
from tests.support import shared

BIDS = [Bid(str(uuid4()), "fcr-d-up", DAY, 1.5)]
RESULT, DAILY, REJECTION = per_bid_result(BIDS), daily_result(BIDS), acknowledgement(uuid4(), "Myöhässä.")
_END = "</Acknowledgement_MarketDocument>"


def read(content):
    return read_document(content.encode() if isinstance(content, str) else content, (PARTY,))


def prefixed(text):
    return re.sub(r"<(/?)(?=\w)", r"<\1ns2:", text).replace("xmlns=", "xmlns:ns2=")


@pytest.mark.parametrize("text", [RESULT, DAILY, REJECTION], ids=["per bid", "daily", "rejection"])
def test_encodings_prefixes_and_layout_make_no_difference(text):
    encodings = (
        "utf-8-sig",
        "utf-16",
        "utf-16-le",
        "utf-16-be",
        "utf-32",
        "utf-32-le",
        "utf-32-be",
        "cp1252",
    )
    variants = [
        *(text.encode(encoding) for encoding in encodings),
        text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        prefixed(text),
        "\r\n " + text.replace("\n", "<!-- a remark -->\r\n\t").replace("?><!-- a remark -->", "?>"),
        text.partition("\n")[2].replace(PARTY, f" {PARTY} "),
    ]
    assert [read(variant) for variant in variants] == [read(text)] * len(variants)
    assert not isinstance(read(text), FaultyResult)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize(
    "declaration", ['[<!ENTITY word "text">]', '[<!ENTITY word SYSTEM "{file}">]', 'SYSTEM "{file}"']
)
def test_dtds_and_entities_are_refused(tmp_path, declaration, encoding):
    (tmp_path / "other").write_text("text")
    dtd = (
        f"<!DOCTYPE Acknowledgement_MarketDocument {declaration.format(file=(tmp_path / 'other').as_uri())}>"
    )
    with pytest.raises(InputError, match="line 1: has a DTD"):
        read(REJECTION.replace("?>", f"?>{dtd}").replace("Myöhässä.", "&word;").encode(encoding))


@pytest.mark.parametrize(
    ("inside", "message"),
    [
        ("<a>" * MAX_DEPTH + "</a>" * MAX_DEPTH, "nested deeper"),
        ("<a/>" * MAX_ELEMENTS, "100,000 elements"),
        (" " * MAX_BYTES, "4 MiB"),
    ],
    ids=["depth", "count", "size"],
)
def test_limits(inside, message):
    with pytest.raises(InputError, match=message):
        read(REJECTION.replace(_END, inside + _END))


def test_no_beginning_of_a_file_is_taken_for_a_document_or_for_an_unrelated_file():
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        whole = REJECTION.strip().encode(encoding)
        for size in (0, *range(4, len(whole))):
            with pytest.raises(Malformed):
                read(whole[:size])


@pytest.mark.parametrize(
    ("text", "old", "new", "cause"),
    [
        (RESULT, "<quantity>1.5", "<quantity>1,5", "quantity: '1,5' is not a number"),
        (RESULT, "<quantity>1.5", "<quantity>NaN", "is not a number"),
        (RESULT, "<quantity>1.5", "<quantity>99999", "from 0 to 10,000"),
        (RESULT, "<quantity>1.5</quantity>", "", "Point: lacks quantity"),
        (RESULT, "</quantity>", "</quantity><quantity>2</quantity>", "given twice"),
        (RESULT, "<price.amount>10.0", "<price.amount>-1", "price.amount"),
        (RESULT, "MAW", "KWT", "must be MAW"),
        (RESULT, "EUR", "SEK", "must be EUR"),
        (RESULT, "PT60M", "PT15M", "must be one hour"),
        (RESULT, "<position>1", "<position>2", "past the end"),
        (RESULT, "direction>A01", "direction>A03", "must be A01 or A02 for C27"),
        (RESULT, "T23:00Z", "T22:30Z", "whole hours"),
        (RESULT, "T23:00Z", "T23:00", "is not a time"),
        (RESULT, "2025-06-17T22", "2026-06-17T22", "to 7 days"),
        (DAILY, 'BidTimeInterval v="2025-06-16T22', 'BidTimeInterval v="2025-06-16T23', "outside the time"),
        (DAILY, '<Pos v="2"', '<Pos v="1"', "two different results"),
    ],
    ids=lambda value: value[:20],
)
def test_a_result_that_cannot_be_trusted_is_refused_whole(text, old, new, cause):
    assert old in text
    document = read(text.replace(old, new))
    assert re.match(r"line \d+: ", document.cause) and cause in document.cause


def test_an_acknowledgement_needs_a_verdict_but_no_document_id():
    assert read(acknowledgement(None, "Not well-formed.")).rejects
    with pytest.raises(InputError, match="has no Reason"):
        read(acknowledgement(uuid4()).replace("Reason", "Other"))


def check(content, schema):
    validator = etree.XMLSchema(etree.parse(shared(f"market/xsd/iec62325-{schema}.xsd")))
    for document in content:
        validator.assertValid(etree.fromstring(document))


def test_what_we_write_and_what_the_stand_in_writes_is_valid_against_the_schemas(tmp_path):
    office = Office(
        tmp_path, product='name = "fcr-n"\nfcr_d = { static = true }', more=f'sender = "{"X" * 16}"'
    )
    office.bid(block(0, 2, 5300, fcr_d_up_kw=1000, fcr_d_down_kw=2000), price=1e7)
    office.bid(block(0, 1, 200))
    for text in (RESULT, DAILY, per_bid_result(BIDS, -1, id="&lt;odd&amp;")):
        office.read(text)
    bids = [path.read_bytes() for path in office.outbox.glob("FI-FCR-BID-CIM_*")]
    answers = [path.read_bytes() for path in office.acknowledgements()]
    assert (len(bids), len(answers)) == (2, 3) and b">A39<" in bids[0]
    check(bids, "451-7-reservebiddocument_v7_4")
    check([*answers, acknowledgement("a", "b", faults={"c": "d"}).encode()], "451-1-acknowledgement_v8_1")
    check([RESULT.encode()], "451-7-reserveallocationresult_v6_4")


def published(name):
    """With our party in place of the example's."""
    text = shared(f"market/fingrid-fcr/{name}.xml").read_text(encoding="utf-8")
    return re.sub(r'(?<=[>"])(-{10,}|44X-00000000266I)(?=[<"])', PARTY, text)


def test_a_bid_has_the_codes_of_the_published_one(office):
    office.now = datetime(2025, 6, 29, 14, 30, 57, tzinfo=UTC)
    office.bid(block(0, 1, 1000, 23.49, day=datetime(2025, 6, 30, 1, tzinfo=UTC)))

    def leaves(content, *left_out):
        named = ((etree.QName(e).localname, e) for e in etree.fromstring(content).iter("{*}*") if not len(e))
        found = [(name, e.text, dict(e.attrib)) for name, e in named if name not in ("mRID", *left_out)]
        return found[:8] + found[10:]  # The example covers one hour, and ours the day.

    example = leaves(published("bid.repaired").encode(), "exclusiveBidsIdentification", "code", "text")
    assert leaves(next(office.outbox.iterdir()).read_bytes(), "blockBid") == example


def test_the_published_answers(office):
    day = datetime(2025, 6, 29, 22, tzinfo=UTC)
    office.now = day
    office.read(published("result-daily-errp.as-published"))
    assert office.sold(day) == {(h, "fcr-n"): (5000, 12) for h in range(24)}
    office.read(published("result-per-bid.as-published"))  # It is the newer, and the examples do not agree.
    assert office.sold(day) == {(3, "fcr-n"): (2400, 5)}
    assert not read(published("ack-positive.as-published")).rejects
    assert read(published("ack-negative.repaired")).reason.endswith("after deadline, GateClosure.")
    with pytest.raises(Malformed, match="line 2"):
        read(published("ack-negative.as-published"))


def test_the_other_nordic_operators_acknowledgements_are_not_taken_for_ours():
    paths = list(shared("market/nordic-ack").glob("*.xml"))
    assert paths
    for path in paths:
        with pytest.raises(Unrelated, match="not from Fingrid"):
            read(path.read_bytes())
