"""What is sold, going by results that come in any order, twice, corrected, or for someone else."""

import os
import time
from dataclasses import replace
from datetime import timedelta
from itertools import permutations
from uuid import uuid4

import pytest

from controller.errors import InputError
from fleetreserve.market.inbox import SETTLING_S, Inbox, read_file
from fleetreserve.market.outbox import hand_over
from tests.fleetreserve.market.fingrid import HOUR, OTHER, Bid, acknowledgement, daily_result, per_bid_result
from tests.fleetreserve.market.rig import DAY, EVENING, NOW, Office, block

LATER = EVENING + timedelta(minutes=10)


def foreign(hour, mw, product="fcr-n"):
    return Bid(str(uuid4()), product, DAY + hour * HOUR, mw)


def test_accepted_parts_add_up_at_the_marginal_price_and_the_rest_of_the_day_is_zero(office):
    (document,) = office.bid(block(0, 1, 7000), block(1, 2, 300, fcr_d_down_kw=1500), price=1)
    _, second, third, _ = (bid.id for bid in document.bids)
    office.read(per_bid_result(document.bids, 12.5, accepted_mw={second: 0.4, third: 0}))
    assert office.sold() == {(0, "fcr-n"): (5400, 12.5), (1, "fcr-d-down"): (1500, 12.5)}
    position = office.position()
    assert len(position.sold) == 24 * 3
    assert (position.standing_bids, position.problems, position.notes) == (0, [], [])


def test_a_bid_that_is_marked_as_not_accepted_sells_nothing_whatever_its_quantity(office):
    office.read(per_bid_result([foreign(0, 1)]).replace("A73", "B09"))
    assert office.sold() == {}


@pytest.mark.parametrize("order", list(permutations(range(3))))
def test_both_kinds_of_result_and_a_revision_give_one_answer_in_any_order(office, order):
    bids = [foreign(0, 0.3), foreign(0, 0.2), foreign(1, 0.4), foreign(2, 0.1)]
    revised = [*bids[:2], replace(bids[2], mw=0.2)]
    texts = [
        per_bid_result(bids, 8, id="r", created=EVENING),
        per_bid_result(revised, 9, id="r", revision=2, created=EVENING),
        daily_result(revised, 9, created=EVENING),
    ]
    for index in (*order, order[0]):
        office.read(texts[index])
    assert office.sold() == {(0, "fcr-n"): (500, 9), (1, "fcr-n"): (200, 9)}
    assert not office.position().problems
    assert len(office.acknowledgements()) == 3


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("first", [per_bid_result, daily_result])
@pytest.mark.parametrize("second", [per_bid_result, daily_result])
def test_a_correction_under_a_new_id_replaces_the_older_word(office, order, first, second):
    bid = foreign(3, 0.5)
    texts = [first([bid], 8, created=EVENING), second([replace(bid, mw=0.2)], 9, created=LATER)]
    for text in texts[::order]:
        office.read(text)
    assert office.sold() == {(3, "fcr-n"): (200, 9)}
    assert any("differ" in problem for problem in office.position().problems) == (first is not second)


def test_results_that_come_product_by_product_do_not_undo_each_other(office):
    office.read(per_bid_result([foreign(0, 0.3)], 8, created=EVENING))
    office.read(daily_result([foreign(0, 2, "fcr-d-up")], 3, created=LATER))
    assert office.sold() == {(0, "fcr-n"): (300, 8), (0, "fcr-d-up"): (2000, 3)}


@pytest.mark.parametrize("first", [per_bid_result, daily_result])
def test_an_hour_that_the_newer_kind_of_result_omits_is_unsold_with_a_warning(office, first):
    bids = [foreign(0, 0.3), foreign(1, 0.2)]
    second = daily_result if first is per_bid_result else per_bid_result
    office.read(first(bids, created=EVENING))
    office.read(second(bids[1:], created=LATER))
    assert office.sold() == {(1, "fcr-n"): (200, 10)}
    assert office.position().problems[0].endswith("the newer one counts: fcr-n at 2025-06-16T22:00:00Z")


def test_a_revision_that_drops_a_product_outranks_the_older_daily_result(office):
    bids = [foreign(0, 0.3), foreign(0, 2, "fcr-d-up")]
    office.read(daily_result(bids, created=EVENING))
    office.read(per_bid_result(bids[:1], id="r", revision=2, created=LATER))
    assert "no result per bid names: fcr-d-up" in office.position().problems[0]
    office.read(per_bid_result(bids, id="r", created=EVENING))
    assert list(office.sold()) == [(0, "fcr-n")]


@pytest.mark.parametrize("shared", ["own_bids_only = true", f'sender = "{OTHER}"'])
def test_a_revision_without_our_bid_settles_it_as_unsold(tmp_path, shared):
    office = Office(tmp_path, more=shared)
    (document,) = office.bid(block(0, 1, 200))
    heading = {"id": "r", "party": office.settings.sent_by}
    office.read(per_bid_result([*document.bids, foreign(0, 3)], **heading))
    office.read(per_bid_result([foreign(0, 3)], revision=2, **heading))
    position = office.position()
    assert (position.sold[DAY.timestamp(), "fcr-n"].kw, position.standing_bids) == (0, 0)


@pytest.mark.parametrize(
    ("result", "change", "price"),
    [
        (per_bid_result, {"mw": 2}, 10),
        (per_bid_result, {"start": DAY + HOUR}, 10),
        (per_bid_result, {"product": "fcr-d-up"}, 10),
        (per_bid_result, {}, 4),
        (daily_result, {"mw": 2}, 10),
    ],
)
def test_a_result_that_contradicts_our_bid_is_entered_and_is_a_problem(office, result, change, price):
    (document,) = office.bid(block(0, 2, 200))
    office.read(result([replace(document.bids[0], **change)], price))
    (problem,) = office.position().problems
    assert "does not match" in problem and len(office.sold()) == 1


def test_a_sale_without_a_price_is_a_problem(office):
    office.read(per_bid_result([foreign(0, 1)], ""))
    assert office.sold() == {(0, "fcr-n"): (1000, None)}
    assert "without a price" in office.position().problems[0]


@pytest.mark.parametrize("mw", [1, -1], ids=["good", "faulty"])
def test_a_result_from_long_ago_is_not_acknowledged(office, mw):
    office.now = DAY + timedelta(days=3)
    office.read(per_bid_result([foreign(0, mw)], created=EVENING))
    assert office.acknowledgements() == []


def test_the_daily_result_of_a_25_hour_day(office):
    day = DAY + timedelta(days=131)
    office.now = day - HOUR
    office.read(daily_result([Bid("", "fcr-n", day + hour * HOUR, hour / 10) for hour in range(25)]))
    assert office.sold(day) == {(hour, "fcr-n"): (hour * 100, 10) for hour in range(1, 25)}


def test_a_known_bid_keeps_its_hour_when_its_period_is_the_whole_day(office):
    (document,) = office.bid(block(5, 6, 300))
    text = per_bid_result(document.bids).replace(
        document.bids[0].id, document.bids[0].id.replace("-", "").upper()
    )
    office.read(text.replace("2025-06-17T03:00Z", "2025-06-16T22:00Z").replace("T04:00Z", "T22:00Z"))
    assert office.sold() == {(5, "fcr-n"): (300, 10)}


def test_hours_that_have_ended_are_named_and_left_out(office):
    office.now = DAY + 1.5 * HOUR
    reading = office.read(per_bid_result([foreign(hour, 0.3) for hour in range(3)]))
    assert "0.3 MW h up to 2025-06-16T23:00:00Z have ended" in reading.detail
    assert list(office.sold()) == [(1, "fcr-n"), (2, "fcr-n")]


@pytest.mark.parametrize("shared", [False, True])
def test_bids_that_were_made_elsewhere_count_unless_the_party_is_shared(tmp_path, shared):
    office = Office(tmp_path, more=f"own_bids_only = {str(shared).lower()}")
    (document,) = office.bid(block(0, 1, 300))
    bids = [*document.bids, foreign(0, 2)]
    office.read(per_bid_result(bids, created=EVENING))
    office.read(daily_result(bids, created=LATER))
    office.read(acknowledgement(uuid4(), "Late."))
    assert office.sold() == {(0, "fcr-n"): (300 if shared else 2300, 10)}
    assert bool(office.position().notes) == bool(office.position().rejections) == (not shared)


def test_a_service_provider_takes_only_its_own_bids_from_what_is_addressed_to_it(tmp_path):
    office = Office(tmp_path, more=f'sender = "{OTHER}"')
    (document,) = office.bid(block(0, 1, 300))
    office.read(per_bid_result([*document.bids, foreign(0, 2)], party=OTHER))
    assert office.sold() == {(0, "fcr-n"): (300, 10)}


@pytest.mark.parametrize(
    ("old", "new"),
    [("44X-EXAMPLE-BSP1", OTHER), ("10X1001A1001A264", OTHER), (">A28<", ">Z14<"), ("C26", "Z85")],
)
def test_a_result_for_another_party_or_market_is_neither_used_nor_answered(office, old, new):
    assert office.read(per_bid_result([foreign(0, 1)]).replace(old, new)).outcome == "unrelated"
    assert (office.position().sold, office.acknowledgements()) == ({}, [])


def test_a_product_that_the_service_cannot_deliver_is_a_problem(tmp_path):
    office = Office(tmp_path, product='name = "fcr-d-up"')
    office.read(per_bid_result([foreign(0, 1), foreign(0, 2, "fcr-d-up")]))
    assert office.sold() == {(0, "fcr-d-up"): (2000, 10)}
    assert "cannot deliver: fcr-n at 2025-06-16T22:00:00Z" in office.position().problems[0]


def test_after_gate_closure_what_does_not_stand_is_unsold_and_a_missing_result_is_noticed(office):
    (kept,) = office.bid(block(0, 1, 300))
    (rejected,) = office.bid(block(0, 2, 300))
    office.read(acknowledgement(kept.id))
    office.read(acknowledgement(rejected.id, "No."))
    assert office.position().sold == {}
    office.now = EVENING
    position = office.position()
    assert len(position.sold) == 24 * 3 - 1 and (DAY.timestamp(), "fcr-n") not in position.sold
    assert not position.problems
    office.now = DAY - HOUR
    assert "no result has come" in office.position().problems[0]


def test_each_result_is_acknowledged_once_and_a_faulty_one_negatively(office):
    good = per_bid_result([foreign(0, 1)], id="good")
    bad = per_bid_result([foreign(1, 1), foreign(2, -1)], id="bad")
    outcomes = [office.read(text).outcome for text in (good, good.encode("utf-16"), bad, bad)]
    assert outcomes == ["read", "repeated", "faulty", "faulty"]
    texts = sorted((path.read_text() for path in office.acknowledgements()), key=len)
    assert [(">good<" in text, ">A01</code>" in text) for text in texts] == [(True, True), (False, False)]
    assert ">A02</code>" in texts[1] and "'-1' is not a number" in texts[1]
    assert list(office.sold()) == [(0, "fcr-n")]


def test_an_acknowledgement_stays_owed_while_the_outbox_is_unusable(office):
    office.block_outbox()
    with pytest.raises(InputError, match="outbox"):
        office.read(per_bid_result([foreign(0, 1)]))
    assert office.sold()
    office.mend_outbox()
    with office.ledger() as ledger:
        assert hand_over(ledger, office.outbox) == office.acknowledgements() != []
        assert hand_over(ledger, office.outbox) == []


def test_a_folder_with_half_written_and_unrelated_files(office):
    text = per_bid_result([foreign(0, 1)])
    half, empty = office.deliver(text[:900], "half"), office.deliver("", "empty.xml")
    office.deliver(text, "whole.xml.part"), office.deliver(text, ".whole.xml")
    office.deliver("a note", "note.txt"), office.deliver("<other/>", "other.xml")
    office.deliver("<!DOCTYPE html><p>A saved page", "page.html")
    (office.inbox / "archive").mkdir()
    os.mkfifo(office.inbox / "pipe")

    with office.ledger() as ledger:
        inbox = Inbox(office.inbox, ledger, office.settings)

        def look():
            return {reading.path.name: reading.outcome for reading in inbox.look(NOW.timestamp())}

        assert look() == {
            "half": "incomplete",
            "empty.xml": "incomplete",
            "note.txt": "unrelated",
            "other.xml": "unrelated",
            "page.html": "unrelated",
        }
        assert look() == office.sold() == {} and not inbox.faulty()
        half.write_text(text)
        os.utime(empty, (time.time() - SETTLING_S - 1,) * 2)
        assert look() == {"half": "read", "empty.xml": "faulty"}
        assert office.sold() and len(inbox.faulty()) == 1
        empty.unlink()
        assert look() == {} and not inbox.faulty()


def test_a_full_folder_is_read_in_turns_with_the_newest_file_first(office):
    for age_s in (30, 10, 20):
        os.utime(office.deliver(acknowledgement(uuid4()), f"{age_s}"), (time.time() - age_s,) * 2)
    with office.ledger() as ledger:
        inbox = Inbox(office.inbox, ledger, office.settings)
        turns = [[reading.path.name for reading in inbox.look(NOW.timestamp(), 0)] for _ in range(4)]
    assert turns == [["10"], ["20"], ["30"], []]


def test_a_damaged_ledger_is_named_and_left_as_it_is(office):
    with office.ledger() as ledger:
        ledger.path.parent.mkdir(parents=True)
        ledger.path.write_text("no database " * 20)
        with pytest.raises(InputError, match=r"ledger\.sqlite: the market's ledger cannot be used"):
            read_file(ledger, office.settings, office.deliver(acknowledgement(uuid4())), NOW.timestamp())
        assert ledger.path.read_text() == "no database " * 20
