"""Each row is paid at the price of its own bid."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

from controller.reserve.products import PRODUCTS
from markets.validation.judge import judge
from markets.validation.table import energy_table
from tests.markets.deliveries import BLOCK_START, FCR, changed, delivery, keep, ordinary, sold

QUARTERS = replace(FCR, period_s=900)
# A quarter hour of 100 kW is 0.025 MW h.
MADE = delivery(ordinary(2700))
BIDS = (sold(900, price_eur_mw_h=40), sold(900, 900), sold(900, 1800, price_eur_mw_h=0))
COLUMN = np.repeat([40, np.nan, 0], 900)
BOTH_WAYS = pytest.mark.parametrize(
    "made", [replace(MADE, sold=BIDS), replace(MADE, price_eur_mw_h=COLUMN)], ids=["bids", "column"]
)


def revenues(result):
    return [period.revenue_eur for period in result.periods]


@BOTH_WAYS
def test_a_period_without_a_price_is_unpriced_and_one_at_zero_is_not(made):
    result = judge(made, QUARTERS)
    assert revenues(result) == [approx(1), None, 0]
    assert [(each.price_eur_mw_h, each.unpriced_s) for each in result.periods] == [
        (approx(40), 0),
        (None, 900),
        (0, 0),
    ]
    assert "no price for 1 of 3 periods; the totals leave them out" in result.notes
    table = energy_table(result)
    assert [row[table.header.index("Revenue EUR")] for row in table.rows] == ["1.00", "unpriced", "0.00"]


@BOTH_WAYS
def test_a_given_price_outranks_the_bids_wherever_it_has_one(made):
    assert revenues(judge(made, QUARTERS, price=80)) == approx([2, 2, 2])
    from_second_on = judge(made, QUARTERS, price=lambda start_s, _: 80 if start_s > BLOCK_START else math.nan)
    assert revenues(from_second_on) == approx([1, 2, 2])


@BOTH_WAYS
def test_prices_may_change_within_a_period_and_an_outage_costs_that_of_its_time(made):
    (period,) = judge(keep(made, np.r_[0:300, 390:1000, 1100:2700]), FCR, penalty_factor=2).periods
    assert (period.revenue_eur, period.penalty_eur) == approx((1, 2 * 90 / 900))
    assert (period.price_eur_mw_h, period.unpriced_s, "no price" in period.notes) == (approx(20), 900, True)
    charged = period.accrual.utc_s[period.accrual.penalty_eur > 0]
    assert (charged - BLOCK_START).tolist() == [300]


def test_rows_without_a_bid_take_the_price_of_the_bid_that_they_are_held_to():
    made = replace(MADE, price_eur_mw_h=np.repeat([40.0, 80, 120], 900))
    lost = dict.fromkeys(("bid_up_kw", "bid_down_kw", "price_eur_mw_h", "power_kw"), np.nan)
    assert revenues(judge(changed(made, slice(800, 1000), **lost), QUARTERS)) == approx([1, 2, 3])


def test_without_any_price_there_is_no_money_and_no_note():
    result = judge(MADE, QUARTERS)
    assert (result.total("revenue_eur"), result.total("unpriced_s")) == (None, 2700)
    assert not any("price" in note for note in result.notes)


def test_each_stacked_product_has_its_own_price():
    product = PRODUCTS["fcr-n"]
    stacked = {"fcr_d_up_kw": 200, "fcr_d_down_kw": 50, "price_eur_mw_h": 20, "fcr_d_up_price_eur_mw_h": 7}
    made = replace(delivery(ordinary(1800), product=product), sold=(sold(1800, **stacked),))
    assert revenues(judge(made, product)) == [approx(1), approx(0.7), None]
    assert revenues(judge(made, product, price={"fcr-d-down": 4})) == approx([1, 0.7, 0.1])
