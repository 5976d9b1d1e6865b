"""Prices in the record's sales."""

import json
import sqlite3
from contextlib import closing

import pytest

from controller.reserve.bids import PRICES, AutomaticBids, Bid, BidBook, Schedule
from controller.reserve.products import PRODUCTS
from fleetreserve.record.delivery import read_record
from fleetreserve.record.schema import FILE_NAME
from fleetreserve.record.verification import verify_record
from tests.controller.rig import NOON
from tests.fleetreserve.record.test_record import exported
from tests.fleetreserve.record.test_sold import HOUR, STANDING, bid, run, submitted


def prices(folder, name=PRICES[0]):
    delivery, _ = read_record(folder, now_utc_s=NOON + 24 * HOUR)
    return [(getattr(each, name), each.start_utc_s - NOON, each.end_utc_s - NOON) for each in delivery.sold]


def at(price):
    return BidBook(standing=bid(10, price_eur_mw_h=price))


def test_a_new_price_holds_from_when_it_was_entered_and_never_for_the_past(tmp_path):
    first, second = (submitted(bid(10, 0, HOUR, price_eur_mw_h=price)) for price in (5, 9))
    run(tmp_path, (0, first), (600, second), (900, submitted(bid(10, 0, HOUR))))
    assert prices(tmp_path) == [(5, 0, 600), (9, 600, 900), (None, 900, HOUR)]


@pytest.mark.parametrize(("stop_s", "back_s"), [(None, 5 * HOUR), (1, 600)])
def test_coming_back_with_another_price_does_not_excuse_an_outage(tmp_path, stop_s, back_s):
    run(tmp_path, (0, at(5)), stop_s=stop_s)
    run(tmp_path, (back_s, at(9)))
    assert prices(tmp_path) == [(5, 0, back_s), (9, back_s, back_s // HOUR * HOUR + HOUR)]


def test_an_automatic_bid_has_the_configured_price_and_the_fcr_d_beside_it_its_own(tmp_path):
    on_top = Bid(fcr_d_up_kw=3, fcr_d_up_price_eur_mw_h=7, start_utc_s=NOON + 600, end_utc_s=NOON + HOUR)
    book = BidBook(standing=Bid(price_eur_mw_h=20), automatic=AutomaticBids(), on_top=Schedule([on_top]))
    run(tmp_path, (0, book, bid(4, 0, HOUR)), product=PRODUCTS["fcr-n"])
    assert prices(tmp_path) == [(20, 0, 600), (20, 600, HOUR)]
    assert prices(tmp_path, PRICES[1]) == [(None, 0, 600), (7, 600, HOUR)]


def test_links_without_a_price_keep_their_form_and_the_chain_vouches_for_those_with_one(tmp_path):
    run(tmp_path, (0, STANDING), (1, STANDING))
    assert PRICES[0] not in exported(tmp_path)[0]
    run(tmp_path, (2, at(5.5)), (3, at(5.5)), stop_s=4)
    assert verify_record(tmp_path).fault is None
    header, *rows = exported(tmp_path)
    assert (header[-1], [row[-1] for row in rows[:4]]) == (PRICES[0], ["", "", "5.5", "5.5"])
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as database, database:
        links = database.execute("SELECT body FROM chain WHERE kind = 'sold' ORDER BY id").fetchall()
        assert [json.loads(body)["held"] for (body,) in links[:2]] == [
            [10, 10, 0, 0],
            [10, 10, 0, 0, 5.5, None, None],
        ]
        database.execute("UPDATE chain SET body = replace(body, '5.5', '55.0') WHERE kind = 'sold'")
    assert verify_record(tmp_path).fault is not None
