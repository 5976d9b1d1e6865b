from dataclasses import replace

import numpy as np
import pytest

from markets.scheduling.balancing import balance, deviated
from markets.scheduling.check import violations
from markets.scheduling.solve import solve
from tests.markets.scheduling.cases import MODES_AND_LIMITS, problem, random_problem


def settle(case, plugged, *, short, surplus, driving=0.0, **options):
    """Plans `case`, then lets the vehicles be plugged in otherwise."""
    here, vehicles = 4.0 * np.array(plugged), case.vehicles
    actual = replace(vehicles, charge_kw=here, discharge_kw=here, driving_kwh=vehicles.driving_kwh + driving)
    prices = np.array(short, dtype=float), np.array(surplus, dtype=float)
    return balance(case, solve(case, gap=0).plan, actual, prices, gap=0, **options)


def test_energy_that_an_absent_vehicle_bought_is_sold_and_bought_again():
    case = problem([1, 2], mode="g2v", fleet={"final_kwh": 8})
    dual = settle(case, [[0, 1]], short=[1.5, 2.5], surplus=[0.5, 1.5])
    single = settle(case, [[0, 1]], short=[1, 2], surplus=[1, 2])
    assert (dual.accounts.sold_kwh, dual.accounts.bought_kwh) == pytest.approx((3, 3))
    assert (dual.cost_eur, single.cost_eur) == pytest.approx((3 * (2.5 - 0.5), 3 * (2 - 1)))
    assert dual.profit_eur == pytest.approx(-3 - 6)


@pytest.mark.parametrize(("transfers", "cost"), [(True, 0), (False, 2 * 3 * 2)])
def test_vehicles_cover_for_each_other(transfers, cost):
    case = problem([1, 1], plugged=[[1, 0], [0, 1]], mode="g2v", transfers=transfers, fleet={"final_kwh": 8})
    assert settle(case, [[0, 1], [1, 0]], short=[2, 2], surplus=[0, 0]).cost_eur == pytest.approx(cost)


def test_without_discharge_a_sale_only_undoes_a_deviation():
    case = problem([1, 2], mode="g2v", fleet={"final_kwh": 8})
    settled = settle(case, [[1, 1]], short=[9, 2], surplus=[9, 2])
    assert settled.cost_eur == pytest.approx(0)
    cheating = replace(settled.solution.plan, power_kw=np.array([[0.0, 3.0]]))
    assert "period 1: resale limit" in violations(settled.problem, replace(settled.solution, plan=cheating))


def test_reserve_of_an_absent_vehicle_is_replaced_or_penalised():
    """Under the shared rating each vehicle sells 2 kW a day ahead, and may deliver 4."""
    case = problem([0.1], count=3, up=1, down=1, reserve_limit="shared-rating")
    prices = {"short": [0.1], "surplus": [0.1]}
    assert settle(case, [[1], [1], [0]], **prices).cost_eur == pytest.approx(0)
    alone = settle(case, [[1], [0], [0]], **prices)
    assert alone.solution.plan.offer_up_kw == pytest.approx([4])
    assert alone.accounts.penalty_eur == pytest.approx(2 * 0.1 * (1.15 + 0.15))
    assert alone.cost_eur == pytest.approx(2 * 2 + 0.26)


@pytest.mark.parametrize(("margin", "delivered_kw"), [(0, 4), (0.5, 4), (0.75, 2)])
def test_headroom_replaces_an_absent_vehicle_only_from_the_margin(margin, delivered_kw):
    case = problem([0.1], count=2, up=1, down=1, margin=margin)
    settled = settle(case, [[1], [0]], short=[0.1], surplus=[0.1])
    assert settled.solution.plan.offer_up_kw == pytest.approx([delivered_kw])
    assert settled.cost_eur == pytest.approx((8 * (1 - margin) - delivered_kw) * (2 + 0.13))


def test_a_negative_price_does_not_reward_lost_reserve():
    settled = settle(problem([-0.1], up=1, down=1), [[0]], short=[-0.1], surplus=[-0.1])
    assert (settled.accounts.penalty_eur, settled.cost_eur) == pytest.approx((0, 8))


def test_a_bid_is_not_dropped_for_a_tempting_imbalance_price():
    case = problem([0.1, 0.1], up=0.01, down=0.01)
    settled = settle(case, [[1, 1]], short=[3, 0], surplus=[3, 0])
    assert settled.solution.plan.offer_up_kw == pytest.approx([4, 4])


def test_a_surprise_trip_comes_before_the_bid_and_what_is_missing_is_reported():
    case = problem([0.1, 0.1], up=1, down=1)
    settled = settle(case, [[1, 0]], driving=np.array([0, 6]), short=[0.2, 0.3], surplus=[0, 0])
    assert settled.solution.plan.power_kw[0] == pytest.approx([4, 0])
    assert settled.missing_kwh == pytest.approx(2)
    assert settled.profit_eur == pytest.approx(-4 * 0.2 - 2 * 0.3 - 8 * 0.13)


@pytest.mark.parametrize(("mode", "limit"), MODES_AND_LIMITS)
@pytest.mark.parametrize("seed", range(4))
def test_any_deviation_is_settled_and_a_single_price_is_never_worse(mode, limit, seed):
    case = random_problem(seed, mode=mode, reserve_limit=limit, ratio=[0.8, None][seed % 2])
    case = replace(case, prices=replace(case.prices, edges_utc_s=np.arange(7) * 3600.0))
    plan, price = solve(case).plan, case.prices.sell
    actual = deviated(case.vehicles, np.array([0.5, 0.2, 0, 0.5]), case.prices.edges_utc_s, "UTC", seed)
    dual, single, hurried = (
        balance(case, plan, actual, (price + spread, price - spread), gap=0, time_limit_s=limit_s).solution
        for spread, limit_s in ((0.3, 60), (0, 60), (0.3, 1e-9))
    )
    assert dual.gap < 1e-5
    assert hurried.objective_eur - 1e-6 <= dual.objective_eur <= single.objective_eur + 1e-6


@pytest.mark.parametrize("per_hour", [1, 4])
def test_deviations_follow_their_share_and_the_time_of_day(per_hour):
    case = problem([0] * 24 * per_hour, count=4000, step_h=1 / per_hour)
    arguments = (case.vehicles, np.full(4000, 1 / 24), case.prices.edges_utc_s, "UTC")
    actual = deviated(*arguments, 7)
    assert actual.driving_kwh.sum(axis=1) == pytest.approx(np.full(4000, 3))
    by_bin = (actual.charge_kw == 0).reshape(4000, 8, -1).sum(axis=(0, 2)) / 4000 / per_hour
    assert by_bin == pytest.approx(np.array([1, 5, 15, 30, 25, 18, 5, 1]) / 100, abs=0.02)
    assert (deviated(*arguments, 7).charge_kw == actual.charge_kw).all()
    assert (deviated(*arguments, 8).charge_kw != actual.charge_kw).any()


def test_an_unplanned_presence_spares_some_driving():
    case = problem([0] * 3, plugged=[[0, 0, 1]], fleet={"driving_kwh": [5, 1, 0]})
    actual = deviated(case.vehicles, np.ones(1), case.prices.edges_utc_s, "UTC", 0)
    assert (actual.driving_kwh.tolist(), actual.charge_kw.tolist()) == ([[2, 0, 3]], [[4, 4, 0]])
