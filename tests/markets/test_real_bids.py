"""Bids for fleets that are not ideal, and the methods compared."""

from dataclasses import replace
from datetime import timedelta

import pytest

from drivers.files.bids import read_bids, write_bids
from markets.bidding.bidder import Bidder
from markets.bidding.methods import Costs, compare_methods
from markets.scenario import Scenario
from simulators.fleets.model import FleetModel
from tests.markets.test_bidding import DAYS, FCR, bidder
from tests.simulators.fleets.test_history import FIRST, read, table, written

DAY = 1e9, 1e9 + 86_400


@pytest.fixture(autouse=True)
def _few_pilots(monkeypatch):
    monkeypatch.setattr("markets.bidding.live_bids._PILOTS", 2)
    monkeypatch.setattr("markets.bidding.live_bids._PILOT_RUNS", 4)


@pytest.fixture
def _half_hours(monkeypatch):
    """Enough where the controller is told each car's SOC and departure, and no baseline is declared."""
    monkeypatch.setattr("markets.bidding.runs._LIVE_STEP_S", 1800)


IN_HALF_HOURS = pytest.mark.usefixtures("_half_hours")


def sold_kw(history=None, product="fcr-ce", chargers=(), runs=2, figures=(), **fleet):
    tables = {
        "fleet": {"vehicles": 20, **fleet},
        "chargers": dict(chargers),
        "product": {"name": product, **dict(figures)},
    }
    scenario = Scenario.model_validate(
        {**tables, "bid": {"runs": runs, "margin": 0}, "market": {"product_hours": 1}}
    )
    model = FleetModel(settings=scenario.fleet, history=history, chargers=scenario.chargers)
    activation = replace(DAYS, values=scenario.sold_product().activations(50 + 0.2 * DAYS.values))
    return Bidder(scenario=scenario, fleet=model, activation=activation).bids().sold_kw


def test_only_an_ideal_fleet_is_bid_by_the_published_model():
    real = ({"known_soc": False}, {"known_departure": "stated"}, {"site_kw": 30}, {"full_share": 0.1})
    assert bidder().published
    assert not any(bidder(fleet).published for fleet in real)
    assert not bidder(plan_baseline=True).published


def test_a_bid_knows_no_more_than_the_controller():
    assert sold_kw(known_soc=False, known_departure="none", delay_charging=False).max() == 0
    assert 12 < sold_kw(site_kw=10, site_chargers=10).max() <= 20
    assert 30 < sold_kw(car_kw=2).max() <= 40


@IN_HALF_HOURS
def test_least_times_and_few_pauses_lower_a_bid():
    free, bound = (sold_kw(car_kw=2, chargers={"min_off_s": off_s}).max() for off_s in (0, 60))
    assert bound < 0.7 * free
    keys = {"bidirectional": False, "product": "fcr-ce-down", "departure_soc": 0.9}
    many, few = (sold_kw(chargers={"min_a": 6, "max_pauses": pauses}, **keys).mean() for pauses in (20, 2))
    assert few < 0.5 * many


def test_room_that_a_car_with_no_soc_only_seems_to_have_is_not_sold(tmp_path):
    def night_kw(kwh):
        nights = [
            (FIRST + timedelta(day, hours=18), FIRST + timedelta(day, hours=31), kwh) for day in range(7)
        ]
        history = read(written(tmp_path, table(sessions=nights)))
        blind = {"home_kw": 11, "known_soc": False, "delay_charging": False}
        return sold_kw(history, "fcr-d-down", figures={"unlimited_endurance_s": 0}, **blind)[20]

    assert night_kw(25) > 200
    assert 30 < night_kw(1) <= 20 * 1 / (1200 / 3600)


@IN_HALF_HOURS
def test_a_bid_too_small_for_the_least_power_of_its_cars_is_not_made():
    keys = {
        "bidirectional": False,
        "product": "fcr-ce-down",
        "departure_soc": 0.9,
        "home_kw": 11,
        "work_kw": 0,
    }
    fine, coarse = (sold_kw(chargers={"min_a": amps}, **keys) for amps in (1, 6))
    assert fine[fine > 0].min() < 4.14 / 2 / FCR.tolerance <= coarse[coarse > 0].min()


@IN_HALF_HOURS
def test_the_position_is_what_the_fleet_is_expected_to_draw(tmp_path):
    bids = bidder({"vehicles": 40}, method="risk", risk=0.2).bids()
    assert bids.baseline_kw.mean() == pytest.approx(bids.expected_kw.mean(), rel=0.15)
    write_bids(tmp_path / "bids.csv", bids.dated(*DAY), bids.dated_expected_kw(*DAY))
    assert read_bids(tmp_path / "bids.csv", FCR).bids == bids.dated(*DAY)
    assert bids.fleet_soc == 0.5


@IN_HALF_HOURS
def test_methods_are_compared_net_and_none_passes_the_bound():
    costs = Costs(reserve_price=12, energy_price=80, wear_eur_per_kwh=0.02, imbalance_spread=0.2)
    *merits, bound = compare_methods(bidder({"vehicles": 30}, risk=0.2), costs, runs=8)
    assert [each.method.split(", ") for each in merits] == [
        [method, f"{baseline} baseline"] for method in ("minimum", "risk") for baseline in ("no", "with a")
    ]
    for each in merits:
        assert min(each.losses_eur, each.wear_eur, each.imbalance_eur) > 0
        assert each.revenue_eur == pytest.approx(each.mean_bid_kw * 8.76 * 12 / 30, abs=0.01)
        costs_eur = each.losses_eur + each.wear_eur + each.imbalance_eur
        assert each.net_eur == pytest.approx(each.revenue_eur - costs_eur, abs=0.03)
        assert each.net_eur < bound.net_eur
        assert each.short_period_share < 0.1


@IN_HALF_HOURS
def test_a_large_fleet_does_not_sell_what_happened_in_one_week_only(tmp_path):
    days = [(FIRST + timedelta(day, hours=9), FIRST + timedelta(day, hours=17), 5) for day in range(42)]
    one_night = (FIRST + timedelta(21, hours=19), FIRST + timedelta(22, hours=6), 5)
    history = read(written(tmp_path, table(sessions=[*days, one_night])))
    monday_kw = sold_kw(history, vehicles=150, runs=8)
    assert monday_kw[23] < 0.02 * monday_kw[12]


@IN_HALF_HOURS
def test_a_nordic_bid_leaves_the_power_of_nem_unless_the_fleet_lasts_two_hours():
    def night_kw(kw, **figures):
        return sold_kw(product="fcr-n", home_kw=kw, work_kw=kw, start_soc=0.6, figures=figures)[2]

    assert not Bidder(
        scenario=Scenario(product={"name": "fcr-n"}), fleet=bidder().fleet, activation=DAYS
    ).published
    assert 0.95 * 20 * 11 / 1.34 < night_kw(11) <= 20 * 11 / 1.34 < night_kw(11, nem_share=0)
    assert night_kw(2) > 0.8 * night_kw(2, nem_share=0)


@IN_HALF_HOURS
def test_cars_that_only_charge_bid_what_they_can_hold_for_two_hours():
    only_charge = {"bidirectional": False, "home_kw": 11, "work_kw": 11, "product": "fcr-d-down"}
    ordinary = sold_kw(**only_charge, figures={"unlimited_endurance_s": 1200})
    assert 0 < sold_kw(**only_charge).mean() < 0.8 * ordinary.mean()


def test_a_declared_baseline_costs_what_the_fleet_has_to_absorb():
    moving, declared = (
        sold_kw(car_kw=3, figures={"baseline": kind}).sum() for kind in ("moving", "declared")
    )
    assert 0.8 * moving < declared < moving


def test_nothing_is_sold_while_arrivals_that_nobody_can_absorb_would_break_the_tolerance():
    at_once = {"known_departure": "none", "delay_charging": False, "departure_soc": 0.6}
    fleet = {"bidirectional": False, "product": "fcr-ce-down", **at_once}
    strict, loose = (
        sold_kw(**fleet, figures={"baseline": "declared", "tolerance": share}) for share in (0, 1)
    )
    assert strict.min() == 0 < loose.min()
