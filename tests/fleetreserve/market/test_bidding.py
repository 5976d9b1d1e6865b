"""From a schedule to bid documents, judged from the files by a stand-in for the market operator."""

import math
import tempfile
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from uuid import uuid4

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from controller.errors import InputError
from controller.reserve.bids import Schedule
from fleetreserve.market import bidding
from tests.fleetreserve.market.fingrid import HOUR, OTHER, PARTY, Exchange, acknowledgement, read_bids
from tests.fleetreserve.market.rig import DAY, NOW, Office, block, brief


@pytest.mark.parametrize(
    ("start", "hours"),
    [("2025-03-29T23:00Z", 23), ("2025-10-25T22:00Z", 25), ("2025-01-14T23:00Z", 24)],
)
def test_each_market_day_gets_a_document_with_a_bid_for_each_of_its_hours(office, start, hours):
    day = datetime.fromisoformat(start)
    office.now = day - timedelta(days=5)
    first, second = office.bid(block(0, hours + 24, 300, day=day))
    assert (first.start, first.end, second.end) == (day, day + hours * HOUR, day + (hours + 24) * HOUR)
    assert brief(first) == [(hour, 0.3) for hour in range(hours)]
    assert len(second.bids) == 24


def test_power_is_rounded_down_and_the_loss_is_stated(office):
    (document,) = office.bid(block(0, 1, 399.9), block(1, 2, 99), block(2, 3, 0.3 * 1000 - 1e-10))
    assert brief(document) == [(0, 0.3), (2, 0.3)]
    assert office.plan.lost_mw_h == approx(
        {"rounded down to 0.1 MW": 0.0999, "below the smallest bid": 0.099}
    )


def test_an_hour_gets_what_is_held_throughout_at_its_highest_price(office):
    quarters = [block(n / 4, (n + 1) / 4, kw, n + 1.001) for n, kw in enumerate([500, 200, 300, 400])]
    with_gap = [block(1, 1.5, 400), block(1.75, 2, 400)]
    (document,) = office.bid(*quarters, *with_gap, block(2.5, 5, 100, 1.1))
    assert brief(document) == [(0, 0.2), (3, 0.1), (4, 0.1)]
    assert [bid.price for bid in document.bids] == [4.01, 1.1, 1.1]
    assert office.plan.lost_mw_h == approx({"not held for a whole hour": 0.15 + 0.3 + 0.05})


def test_stacked_products_keep_their_own_prices_and_sizes(office):
    prices = {"fcr_d_up_price_eur_mw_h": 7, "fcr_d_down_price_eur_mw_h": 0}
    (document,) = office.bid(
        block(0, 1, 12_340, fcr_d_up_kw=10_500, fcr_d_down_kw=999, **prices),
        block(1, 2, 0, fcr_d_down_kw=1000, **prices),
    )
    assert [(bid.product, bid.mw, bid.price, bid.kind) for bid in document.bids] == [
        ("fcr-n", 5, 5, None),
        ("fcr-n", 5, 5, None),
        ("fcr-n", 2.3, 5, None),
        ("fcr-d-up", 9.5, 7, "Z02"),
        ("fcr-d-up", 1, 7, "Z02"),
        ("fcr-d-down", 1, 0, "Z02"),
    ]


@pytest.mark.parametrize(
    ("product", "sizes", "expected"),
    [
        ('name = "fcr-d-up"', {"up_kw": 1200}, ("fcr-d-up", "Z02")),
        ('name = "fcr-d-down-static"', {"down_kw": 1200}, ("fcr-d-down", "Z03")),
        ('name = "fcr-n"\nfcr_d = { static = true }', {"fcr_d_up_kw": 1200}, ("fcr-d-up", "Z03")),
    ],
)
def test_fcr_d_is_dynamic_or_static_as_configured(tmp_path, product, sizes, expected):
    (document,) = Office(tmp_path, product=product).bid(block(0, 1, 0, **sizes), price=3)
    assert [(bid.product, bid.kind, bid.mw) for bid in document.bids] == [(*expected, 1.2)]


def test_the_portfolio_limit_and_the_configured_price_apply(tmp_path):
    office = Office(tmp_path, more="limit_kw = { fcr-n = 850 }\nprice_eur_mw_h = 9")
    (document,) = office.bid(block(0, 1, 2000, None), block(1, 2, 100, 0))
    assert [(bid.mw, bid.price) for bid in document.bids] == [(0.8, 9), (0.1, 0)]
    assert office.plan.lost_mw_h["above the portfolio limit"] == approx(1.15)
    (document,) = office.bid(block(0, 1, 2000, None), block(1, 2, 100, 20), price=2)
    assert [bid.price for bid in document.bids] == [2, 2]


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (block(30, 31, 100, None), "2025-06-18T04:00:00Z has no price"),
        (block(30, 31, 3e5), "is the unit right"),
    ],
)
def test_a_fault_on_one_day_writes_nothing_for_any(office, bad, message):
    with pytest.raises(InputError, match=message):
        office.bid(block(0, 1, 100), bad)
    assert not list(office.outbox.iterdir())
    assert office.position().standing_bids == 0


@pytest.mark.parametrize(
    ("day", "closure"),
    [
        ("2025-06-16T22:00Z", "2025-06-16T15:30Z"),
        ("2025-01-14T23:00Z", "2025-01-14T16:30Z"),
        ("2025-03-30T22:00Z", "2025-03-30T15:30Z"),
    ],
)
def test_nothing_is_written_for_a_day_once_its_gate_has_closed(office, day, closure):
    day = datetime.fromisoformat(day)
    office.now = datetime.fromisoformat(closure) - timedelta(seconds=1)
    assert len(office.bid(block(0, 48, 100, day=day))) == 2
    assert "within 1 s" in office.plan.notes[0]
    office.now += timedelta(seconds=1)
    (document,) = office.bid(block(5, 48, 200, day=day), resend=True)
    assert document.start == day + 24 * HOUR
    assert "the gate is closed" in office.plan.notes[0]
    with pytest.raises(InputError, match="nothing can be bid: the gate is closed"):
        office.bid(block(0, 24, 200, day=day))


def test_the_gate_opens_30_days_ahead(office):
    (document,) = office.bid(block(29 * 24, 40 * 24, 100))
    assert document.start == datetime(2025, 7, 15, 22, tzinfo=UTC)
    assert "not yet open for 2025-07-17 to 2025-07-26" in office.plan.notes[0]


def test_a_second_run_writes_only_what_differs(office):
    (first,) = office.bid(block(0, 4, 300))
    assert office.bid(block(0, 4, 350)) == []
    (second,) = office.bid(block(0, 1, 300), block(1, 2, 400), block(2, 3, 300, 6), block(9, 10, 100))
    ids = [bid.id for bid in first.bids]
    assert brief(second) == [(1, 0.4), (2, 0.3), (3, 0), (9, 0.1)]
    assert [bid.id for bid in second.bids[:3]] == ids[1:] and second.bids[3].id not in ids
    assert second.created > first.created and second.id != first.id


def test_a_dry_run_writes_and_keeps_nothing(office):
    assert office.bid(block(0, 2, 300), dry_run=True) == []
    assert len(office.plan.documents) == 1
    assert len(office.bid(block(0, 2, 300))[0].bids) == 2


@pytest.mark.parametrize("shift_h", [-1, 2], ids=["Finnish day", "UTC day"])
def test_a_schedule_for_another_zones_day_leaves_the_days_beside_it_alone(office, shift_h):
    office.bid(block(0, 72, 100))
    documents = office.bid(block(24 + shift_h, 48 + shift_h, 200))
    sizes = [bid.mw for document in documents for bid in document.bids]
    assert sizes == [0.2] * 24
    assert office.plan.notes[0].startswith("bids in other hours stand")


def cancelled(documents):
    return [(bid.start - DAY) // HOUR for document in documents for bid in document.bids if not bid.mw]


def test_finnish_days_and_corrections_under_one_file_name_cancel_nothing(office):
    days = [block(47, 71, 200), block(23, 47, 200), block(71, 77, 200), block(55, 56, 300)]
    for schedule in (*days, block(47, 48, 300), block(48, 49, 300)):
        assert cancelled(office.bid(schedule)) == []
    assert office.position().standing_bids == 54


@pytest.mark.parametrize(
    ("before", "after", "source", "expected"),
    [
        ((23, 47), [(24, 30), (31, 45)], "bids.csv", [23, 30, 45, 46]),
        ((23, 47), [(24, 46)], "second.csv", [23, 46]),
        ((4, 8), [(5, 6)], "bids.csv", [4, 6, 7]),
        ((4, 8), [(5, 6)], "second.csv", [4, 6, 7]),
        ((0, 24), [(8, 16)], "second.csv", [*range(8), *range(16, 24)]),
        ((4, 8), [(7, 11)], "bids.csv", [4, 5, 6]),
        ((4, 8), [(6, 10)], "second.csv", []),
        ((17, 29), [(25, 37)], "bids.csv", [*range(17, 25)]),
        ((8, 24), [(23, 47)], "bids.csv", []),
        ((2, 26), [(24, 48)], "bids.csv", []),
        ((4, 6), [(9, 11)], "bids.csv", [4, 5]),
        ((4, 6), [(9, 11)], "second.csv", []),
        ((17, 29), [(41, 53)], "bids.csv", []),
        ((8, 16), [(23, 24)], "bids.csv", []),
    ],
)
def test_only_a_new_version_cancels_what_lies_beyond_its_ends(office, before, after, source, expected):
    office.bid(block(*before, 200))
    assert cancelled(office.bid(*(block(*hours, 200) for hours in after), source=source)) == expected


def test_a_dropped_end_is_named_and_cancelled_again_after_a_rejection(office):
    office.bid(block(0, 72, 200))
    office.now = DAY  # The first day's gate has closed, so the new version need not have it.
    for _ in range(2):
        (document,) = office.bid(block(24, 70, 200))
        assert cancelled([document]) == [70, 71]
        assert (
            "this cancels bids for fcr-n from 2025-06-19T20:00:00Z to 2025-06-19T22:00:00Z"
            in office.plan.notes
        )
        office.read(acknowledgement(document.id, "No."))


@pytest.mark.parametrize("other", ["hours", "product"])
def test_a_rejection_stays_open_while_any_of_its_bids_is_missing(office, other):
    def accept(*bids, **options):
        for document in office.bid(*bids, price=1, **options):
            office.read(acknowledgement(document.id))
        return office.position().rejections

    (rejected,) = office.bid(block(0, 20, 200))
    office.read(acknowledgement(rejected.id, "No."))
    if other == "hours":
        assert accept(block(23, 24, 0), block(24, 47, 200))
    else:
        assert accept(block(0, 20, 0, fcr_d_up_kw=1000), reserves=["fcr-d-up"])
    assert accept(block(0, 2, 200), reserves=["fcr-n"], end_utc_s=(DAY + 2 * HOUR).timestamp())
    assert "does not mend fcr-n from 2025-06-17T00:00:00Z to 2025-06-17T18:00:00Z" in office.plan.notes[-1]
    assert not accept(block(0, 19, 200), reserves=["fcr-n"])


@pytest.mark.parametrize("named", [True, False], ids=["with an id", "without"])
def test_a_rejection_that_lies_unread_makes_the_bids_go_again(office, named):
    (answered,) = office.bid(block(24, 26, 300))
    office.read(acknowledgement(answered.id))
    schedule = block(0, 2, 300), block(24, 26, 300)
    (first,) = office.bid(*schedule)
    office.deliver(acknowledgement(first.id if named else None, "Unreadable."))
    (again,) = office.bid(*schedule)
    assert again.bids == first.bids and "Unreadable." in office.plan.notes[-1]
    assert office.bid(*schedule) == [] and office.position().rejections
    office.read(acknowledgement(again.id))
    assert not office.position().rejections


def test_a_corrected_party_bids_anew_and_hears_the_rejection_of_the_wrong_one(office):
    (wrong,) = office.bid(block(0, 2, 300))
    office.reconfigure(PARTY, OTHER)
    assert office.bid(block(0, 2, 300), dry_run=True) == [] and len(office.plan.documents) == 1
    assert f"written for the party {PARTY}" in office.plan.notes[0]
    office.read(acknowledgement(wrong.id, "Unknown party."))
    assert office.position().rejections
    (right,) = office.bid(block(0, 2, 300))
    assert brief(right) == brief(wrong) and not {bid.id for bid in right.bids} & {
        bid.id for bid in wrong.bids
    }
    assert not office.position().rejections


def test_a_corrected_sender_repeats_what_has_no_answer(office):
    (first,) = office.bid(block(0, 2, 300))
    office.reconfigure("[market]", f'[market]\nsender = "{OTHER}"')
    (again,) = office.bid(block(0, 2, 300))
    assert again.bids == first.bids and office.bid(block(0, 2, 300)) == []


def test_the_rejection_of_another_partys_or_customers_document_is_not_ours(office):
    assert office.read(acknowledgement(uuid4(), "No.", party=OTHER)).outcome == "unrelated"
    office.reconfigure("[market]", f'[market]\nsender = "{OTHER}"')
    assert office.read(acknowledgement(uuid4(), "No.", party=OTHER)).outcome == "unrelated"
    assert not office.position().rejections


def test_other_hours_and_products_are_left_alone_when_the_request_says_so(office):
    office.bid(block(0, 4, 100, fcr_d_up_kw=1000), price=1)
    span = {"start_utc_s": (DAY + HOUR).timestamp(), "end_utc_s": (DAY + 3 * HOUR).timestamp()}
    (document,) = office.bid(block(0, 2, 200), reserves=["fcr-n"], **span)
    assert brief(document) == [(1, 0.2), (2, 0)]
    _, hours, products = office.plan.notes
    assert "in other hours stand" in hours and hours.count(" from 2025") == 4
    assert products.endswith("cancel them: fcr-d-up from 2025-06-16T23:00:00Z to 2025-06-17T01:00:00Z")


def test_what_was_rejected_is_written_again_under_the_same_ids(office):
    (first,) = office.bid(block(0, 3, 300))
    office.read(acknowledgement(first.id, "Over the limit."))
    assert office.position().standing_bids == 0
    (again,) = office.bid(block(0, 3, 300))
    assert again.bids == first.bids
    office.read(acknowledgement(again.id))
    (change,) = office.bid(block(0, 1, 400), block(1, 2, 300))
    office.read(acknowledgement(change.id, "No."))
    assert office.bid(block(0, 3, 300)) == []


@pytest.mark.parametrize("order", [1, -1])
def test_the_rejection_of_a_duplicate_leaves_accepted_bids_standing(office, order):
    (document,) = office.bid(block(0, 3, 300))
    for reason in [None, "Message reference must be unique."][::order]:
        office.read(acknowledgement(document.id, reason))
    assert "taken to stand" in office.position().rejections[0].reason
    assert office.bid(block(0, 3, 300)) == []


def test_a_rejection_is_open_until_it_is_mended_or_no_longer_matters(office):
    def reject(*bids):
        (document,) = office.bid(*bids)
        office.read(acknowledgement(document.id, "Rejected.", faults={document.bids[0].id: "Too much."}))
        return office.position().rejections

    (rejection,) = reject(block(0, 1, 900))
    assert str(rejection).endswith("2025-06-17: Rejected. (fcr-n at 2025-06-16T22:00:00Z: Too much.)")
    (mended,) = office.bid(block(0, 1, 300))
    assert office.bid(block(0, 1, 300)) == [] and len(office.position().rejections) == 1
    office.read(acknowledgement(mended.id))
    assert not office.position().rejections

    assert reject(block(0, 1, 900))
    office.bid(block(0, 1, 300))
    assert not office.position().rejections

    assert reject(block(0, 1, 900))
    office.now = DAY + 23 * HOUR
    assert office.position().rejections
    office.now += HOUR
    assert not office.position().rejections


def test_a_lost_document_is_noticed_and_can_be_sent_again(office):
    (first,) = office.bid(block(0, 2, 300))
    office.read(acknowledgement(first.id))
    (lost,) = office.bid(block(0, 1, 400))
    assert not office.position().problems
    office.now += timedelta(minutes=16)
    assert office.position().problems == ["Fingrid has not acknowledged the bids for 2025-06-17"]
    (again,) = office.bid(block(0, 1, 400), resend=True)
    assert again.bids == lost.bids
    office.read(acknowledgement(again.id))
    assert not office.position().problems


def test_bids_that_cannot_be_written_are_not_believed_to_stand(office):
    office.block_outbox()
    with pytest.raises(InputError, match="the outbox cannot be written"):
        office.bid(block(0, 2, 300))
    assert office.position().standing_bids == 0
    office.mend_outbox()
    assert len(office.bid(block(0, 2, 300))) == 1


def test_a_new_outbox_is_made_but_not_its_parent_nor_one_that_has_gone(office):
    office.outbox.rmdir()
    assert len(office.bid(block(0, 2, 300))) == 1 and "made the outbox" in office.plan.notes[0]
    office.outbox.rename(office.folder / "unmounted")
    for path in ('"out"', '"out/typo"'):
        office.reconfigure('"out"', path)
        with pytest.raises(InputError, match=r"does not exist; make the folder, .* market\.outbox"):
            office.bid(block(0, 2, 400))
        assert not office.outbox.exists()


@pytest.mark.parametrize("renamed", [False, True])
def test_a_document_appears_whole_and_once_wherever_the_command_dies(office, monkeypatch, renamed):
    rename = Path.rename

    def die(path, target):
        assert path.name.startswith(".") and len(read_bids(path).bids) == 2
        assert list(office.outbox.iterdir()) == [path]
        if renamed:
            rename(path, target).unlink()  # The endpoint takes it at once.
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "rename", die)
        office.bid(block(0, 2, 300))
    assert len(office.bid(block(0, 2, 300))) == len(office.plan.notes) == (0 if renamed else 1)
    assert not list(office.outbox.glob(".*"))


def test_two_commands_at_once_bid_once(office):
    schedule = Schedule([block(0, 96, 300)])
    request = bidding.Request(source="", schedule=schedule, product=office.product, reserves=["fcr-n"])

    def run(_):
        with office.ledger() as ledger:
            return len(bidding.write_bids(ledger, office.settings, request, NOW.timestamp()).documents)

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(run, range(4))) == [0, 0, 0, 4]
    assert len(list(office.outbox.iterdir())) == 4


_KW = st.lists(st.sampled_from([0, 99, 150, 4999, 5100, 10_400]), min_size=3, max_size=3)


@settings(max_examples=15)
@given(st.lists(st.tuples(_KW, st.booleans(), st.booleans()), max_size=5), _KW)
def test_the_exchange_ends_up_with_the_schedule_whatever_was_rejected_or_answered_late(rounds, last):
    with tempfile.TemporaryDirectory() as folder:
        office, exchange, answers = Office(Path(folder)), Exchange(), []

        def bid(sizes, accepted):
            bids = [block(hour, hour + 1, kw, fcr_d_up_kw=kw) for hour, kw in enumerate(sizes)]
            for document in office.bid(*bids, price=2):
                if accepted:
                    exchange.accept(document, office.now)
                answers.append(acknowledgement(document.id, None if accepted else "No."))

        for sizes, accepted, answered in [*rounds, (last, True, True)]:
            bid(sizes, accepted)
            while answered and answers:
                office.read(answers.pop())
        bid(last, True)
    assert exchange.totals() == {
        (product, DAY + hour * HOUR): math.floor(kw / 100) / 10
        for hour, kw in enumerate(last)
        for product, least_kw in (("fcr-n", 100), ("fcr-d-up", 1000))
        if kw >= least_kw
    }
