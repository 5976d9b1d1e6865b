from dataclasses import replace
from datetime import UTC, date, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import InputError
from controller.reserve.bids import check_bid
from controller.reserve.products import PRODUCTS
from drivers.files.prices.series import Prices
from markets.bidding.backtest import validate_bids
from markets.bidding.bidder import Bidder
from markets.bidding.bids import BidRules, Bids
from markets.bidding.calendar import day_start, first_open_day
from markets.bidding.comparison import compare_rules
from markets.bidding.revenue import earnings, revenue_curve
from markets.scenario import MarketSettings, Scenario
from simulators.fleets.model import FleetModel
from simulators.montecarlo.activation import ActivationDays

FCR = PRODUCTS["fcr-ce"]
DAYS = ActivationDays(values=np.random.default_rng(0).normal(0, 0.12, (2, 86_400)), label="noise")


def bidder(fleet=(), market=(), product="fcr-ce", **bid):
    tables = {"fleet": dict(fleet), "market": dict(market), "product": {"name": product}}
    scenario = Scenario.model_validate({**tables, "bid": {"runs": 5, **bid}})
    activation = replace(DAYS, values=scenario.sold_product().activations(50 + 0.2 * DAYS.values))
    return Bidder(scenario=scenario, fleet=FleetModel(settings=scenario.fleet), activation=activation)


def terms(margin=0.0, **market):
    return BidRules(product=FCR, market=MarketSettings(**market), margin=margin)


def both(*kw, product=FCR):
    return Bids(product=product, kw=np.array([kw, kw], dtype=float))


@given(st.floats(0, 1e6), st.sampled_from([0, 100, 1000]), st.sampled_from([0, 0.1, 100]), st.floats(0, 0.9))
def test_a_bid_is_the_largest_that_the_rules_allow(firm_kw, min_kw, step_kw, margin):
    kw = terms(margin, min_kw=min_kw, step_kw=step_kw).sized(np.full((2, 1), firm_kw))[0, 0]
    allowed_kw, step_kw = min(firm_kw * (1 - margin), 150_000), step_kw or 0.001
    assert kw <= allowed_kw + 1e-6
    assert kw / step_kw == pytest.approx(round(kw / step_kw))
    assert kw >= max(min_kw, allowed_kw - step_kw - 1e-6) or (kw == 0 and allowed_kw < min_kw + step_kw)


@pytest.mark.parametrize(("day", "hours"), [(date(2025, 3, 30), 23), (date(2025, 10, 26), 25)])
def test_periods_follow_the_local_clock(day, hours):
    start = day_start(FCR, day)
    blocks = both(1, 2, 3, 4, 5, 6).dated(start, start + 3600 * hours)
    assert [(bid.end_utc_s - bid.start_utc_s) / 3600 for bid in blocks] == [hours - 20, 4, 4, 4, 4, 4]
    assert [bid.up_kw for bid in blocks] == [1, 2, 3, 4, 5, 6]
    hourly = both(*range(24), product=replace(FCR, period_s=3600)).dated(start, start + 3600 * hours)
    assert [bid.up_kw for bid in hourly] == [0, 1, *[2] * (hours - 23), *range(3, 24)]


def test_the_first_open_day_honours_lead_time():
    before, after = (datetime(2025, 6, 3, hour, 30, tzinfo=UTC).timestamp() for hour in (5, 6))
    assert first_open_day(FCR, 16, before) == date(2025, 6, 4)
    assert first_open_day(FCR, 16, after) == date(2025, 6, 5)
    assert first_open_day(replace(FCR, period_s=7 * 86_400), 16, after) == date(2025, 6, 9)


@pytest.mark.parametrize(
    ("market", "eur_per_mw_h"),
    [
        ({}, 20),
        ({"speed_bonus": 0.3}, 26),
        ({"offer_price": 15}, 17.5),
        ({"payment": "pay-as-bid", "offer_price": 5}, 5),
        ({"payment": "pay-as-bid"}, 15),
        ({"payment": "regulated", "tariff": 16.96}, 16.96),
    ],
)
def test_payment_schemes(market, eur_per_mw_h):
    edges = day_start(FCR, date(2025, 6, 2)) + 14_400 * np.arange(6.0)
    prices = Prices(start_utc_s=edges[:-1], end_utc_s=edges[1:], price=np.array([5, 30, np.nan, 5, 40]))
    earned = earnings(both(*[1000] * 6), terms(**market), prices)
    assert earned.eur_per_year == pytest.approx(8760 * eur_per_mw_h)


def test_the_thesis_revenue_of_a_large_fleet():
    assert revenue_curve(bidder({"vehicles": 5000}), [5000]) == pytest.approx(280, rel=0.1)


def test_parked_cars_sell_their_chargers_at_weekends_only():
    fleet = bidder({"preset": "company", "vehicles": 40, "home_kw": 7}, margin=0)
    start = day_start(FCR, date(2025, 6, 6))
    friday, _, sunday = np.reshape(
        [bid.up_kw for bid in fleet.bids().dated(start, start + 3 * 86_400)], (3, 6)
    )
    assert sunday == pytest.approx(280, rel=0.02)
    assert friday[2] < 100


def test_charge_only_fleets_sell_far_more_down_than_both_ways():
    fleet = {"preset": "22kwh", "bidirectional": False, "weekend_share": 1}
    symmetric, separate = (bidder(fleet, {"symmetric": same}).bids().kw for same in (True, False))
    assert np.array_equal(*symmetric)
    assert separate[1].mean() > 5 * symmetric[1].mean()


@pytest.mark.parametrize("product", ["fcr-ce-down", "fcr-d-up", "dc", "pjm-reg"])
@pytest.mark.parametrize("method", ["minimum", "risk"])
def test_bids_suit_each_product(product, method):
    made = bidder(
        {"vehicles": 20}, product=product, method=method, risk=0.2, plan_baseline=product != "dc"
    ).bids()
    assert made.kw.any()
    for bid in made.dated(0, 86_400):
        check_bid(bid, PRODUCTS[product])


def test_comparison_names_the_rule_that_holds_a_fleet_back():
    fleet = bidder({"vehicles": 200, "distribution_grids": 10}, {"product_hours": 1})
    found = {each.rules: each for each in compare_rules(fleet, None)}
    assert found["this scenario"].held_back_by is None
    assert found["national-grid-2014"].held_back_by == "minimum bid"
    assert found["rte-2014"].eur_per_vehicle_year == 0
    assert "fleets not admitted" in found["rte-2014"].held_back_by
    assert found["pjm-2014"].held_back_by == "no pooling across grids"
    assert found["pjm-2014"].eur_if_lifted == pytest.approx(
        1.3 * found["this scenario"].eur_per_vehicle_year, 0.01
    )


def test_financial_aggregation_loses_those_who_come_and_go():
    pooled, bound = (
        bidder(market={"aggregation": kind}).bids().kw[0] for kind in ("operational", "financial")
    )
    assert bound[0] == pytest.approx(pooled[0], rel=0.1)
    assert bound[4] < pooled[4] / 2


def test_validation_counts_short_steps():
    fleet = bidder({"vehicles": 50})
    found = validate_bids(fleet, both(0, 0, 0, 351, 0, 10), live=False, forecast_error=False, runs=3)
    assert (found.short_steps, found.most_short_steps, found.short_period_share) == (48, 16, 0.5)
    assert 1 <= found.worst_gap_kw <= 351


def test_risk_bids_keep_to_their_level_on_fresh_fleets():
    fleet = bidder({"vehicles": 60}, method="risk", risk=0.1, runs=59)
    bids = fleet.bids()
    found = validate_bids(fleet, bids, live=True, forecast_error=True, runs=60, days=3)
    assert 0.01 < found.short_period_share <= 0.13
    assert bids.kw.mean() > 1.15 * bidder({"vehicles": 60}, runs=59).bids().kw.mean()
    assert bids.baseline_kw.mean() > 60 * 0.3


def test_too_few_runs_for_a_risk_are_refused():
    with pytest.raises(InputError, match="--runs 99 or more"):
        bidder(method="risk", risk=0.01, runs=50).bids()
