import itertools
import math
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.scheduling import literal
from markets.scheduling.accounts import accounts
from markets.scheduling.charging import on_arrival
from markets.scheduling.model import Model, burning_pays
from markets.scheduling.solve import solve
from tests.markets.scheduling.cases import MODES_AND_LIMITS, problem, random_problem


def best(case):
    return solve(case, gap=0)


def enumerated(case, plan):
    """The best profit of two vehicles over every sequence of battery changes in steps of 0.25 kWh.

    The sequences of `plan` take part too, as the optimum can lie between the steps.
    """
    vehicles, prices, rules = case.vehicles, case.prices, case.rules
    steps = np.arange(-2 if rules.discharges else 0, 2.1, 0.25)
    changes = np.array(list(itertools.product(steps, repeat=len(prices.buy))))
    changes = np.vstack([changes, (np.diff(plan.stored_kwh) + vehicles.driving_kwh).round(12)])
    up, down = {"full": (1, rules.ratio), "g2v-down": (0, 1)}.get(rules.mode, (0, 0))
    options = []
    for row in range(2):
        levels = vehicles.start_kwh[row] + np.pad(
            changes - vehicles.driving_kwh[row], ((0, 0), (1, 0))
        ).cumsum(1)
        power = np.where(changes > 0, changes * 2, changes / 2)
        lowest, highest = np.minimum(levels[:, 1:], levels[:, :-1]), np.maximum(levels[:, 1:], levels[:, :-1])
        plugged = vehicles.charge_kw[row] > 0
        with np.errstate(divide="ignore", invalid="ignore"):
            if rules.reserve_limit == "headroom":
                # The endurance is one period, and a quarter of a charge or of a fall counts.
                stoppable = np.where(power > 0, power / 4, power) * rules.discharges
                by_power = np.fmin((1 + stoppable) / up, (4 - power) / down)
                above = levels[:, 1:]
                room = 4 - np.maximum(above, 0.75 * levels[:, :-1] + 0.25 * above)
            else:
                by_power, above, room = (1 - np.abs(changes) / 2) / (up + down / 4), lowest, 4 - highest
            held = np.fmin(by_power, np.fmin(above / (2 * up), room / (down / 2)))
        held = np.where(plugged & (up + down > 0), held, 0)
        ok = ((lowest >= 0) & (highest <= 4) & (plugged | (changes == 0))).all(1)
        ok &= levels[:, -1] >= vehicles.final_kwh[row]
        options.append((power[ok], held[ok], np.abs(changes[ok])))
    net, offer, cycled = (one[:, None] + other for one, other in zip(*options, strict=True))
    offer = np.floor(offer / rules.step_kw + 1e-9) * rules.step_kw
    income = offer * (offer >= rules.min_kw) * (up * prices.up + down * prices.down)
    cost = net * np.where(net > 0, prices.buy, prices.sell) + cycled * rules.wear_eur_per_kwh
    return (income - cost).sum(axis=-1).max()


@pytest.mark.parametrize(("mode", "limit"), MODES_AND_LIMITS)
@pytest.mark.parametrize("sell", [(3, 1, 9), (-4, -5, 2), (1, -2, -2)])
def test_the_optimum_is_that_of_enumeration(mode, limit, sell):
    fleet = {"discharge_kw": 1, "efficiency": 0.5, "ceiling_kwh": 4, "start_kwh": [3, 2], "final_kwh": 2}
    case = problem(
        sell,
        plugged=[[1, 1, 1], [1, 0, 1]],
        fleet={**fleet, "driving_kwh": [[0, 0, 0], [0, 1, 0]]},
        fee=0.5,
        up=np.array([9, 2, 6]),
        down=1,
        mode=mode,
        reserve_limit=limit,
        ratio=4,
        min_kw=0.5,
        step_kw=0.25,
        wear_eur_per_kwh=0.1,
    )
    solution = best(case)
    assert solution.objective_eur == pytest.approx(enumerated(case, solution.plan))


@pytest.mark.parametrize(("mode", "limit"), MODES_AND_LIMITS)
@pytest.mark.parametrize("seed", range(4))
def test_grouping_and_dropping_binaries_change_nothing(mode, limit, seed):
    case = random_problem(seed, mode=mode, reserve_limit=limit, endurance_h=[1, 0.5][seed % 2])
    expected = literal(case).load(relaxed=False).run(math.inf).objective
    assert best(case).objective_eur == pytest.approx(expected, abs=1e-4)


def test_a_full_battery_does_not_burn_energy_at_a_negative_price():
    case = problem([-1], mode="v2g", fleet={"start_kwh": 10, "efficiency": 0.5})
    assert Model(case, exact=False).program.load(relaxed=True).run(math.inf).objective > 1
    assert (best(case).objective_eur, best(case).gap) == pytest.approx((0, 0), abs=1e-6)


def test_binaries_remain_only_where_the_price_outweighs_the_wear():
    case = problem([0.1, 0, -0.1, -0.2], fleet={"efficiency": 0.5}, wear_eur_per_kwh=0.1)
    assert burning_pays(case).tolist() == [[False, False, False, True]]


def test_identical_vehicles_may_act_differently_at_negative_prices():
    fleet = {"start_kwh": 9.5, "final_kwh": 0, "efficiency": 0.5, "discharge_kw": 1}
    case = problem([-1, -1, -1], count=2, fee=0.9, mode="v2g", fleet=fleet)
    assert best(case).objective_eur == pytest.approx(
        literal(case).load(relaxed=False).run(math.inf).objective
    )
    assert len(Model(case, exact=True).members) == 2
    assert len(Model(problem([1, 2], count=50), exact=True).members) == 1


@pytest.mark.parametrize(("wear", "profit"), [(0, 8), (0.5, 4), (1.5, 0)])
def test_wear_limits_arbitrage(wear, profit):
    assert best(problem([1, 3], mode="v2g", wear_eur_per_kwh=wear)).objective_eur == pytest.approx(profit)


@pytest.mark.parametrize(("transfers", "profit", "moved_kwh"), [(True, 0, 4), (False, -2, 0)])
def test_a_transfer_saves_the_fee(transfers, profit, moved_kwh):
    case = problem([1], count=2, fee=0.5, mode="v2g", transfers=transfers, fleet={"start_kwh": [9, 1]})
    books = accounts(case, best(case).plan)
    assert (books.profit_eur, books.transferred_kwh) == pytest.approx((profit, moved_kwh))


@pytest.mark.parametrize(
    ("rules", "up_kw", "down_kw"),
    [
        ({}, 12, 12),
        ({"ratio": 3}, 4, 12),
        ({"ratio": None}, 12, 12),
        ({"mode": "g2v-down"}, 0, 12),
        ({"min_kw": 12.1}, 0, 0),
        ({"step_kw": 5}, 10, 10),
        ({"max_kw": 5}, 5, 5),
        ({"margin": 0.5}, 6, 6),
        ({"endurance_h": 5}, 3, 3),
        ({"reserve_limit": "shared-rating"}, 6, 6),
        ({"reserve_limit": "shared-rating", "ratio": 3}, 3, 9),
        ({"reserve_limit": "shared-rating", "ratio": None}, 0, 12),
        ({"reserve_limit": "shared-rating", "mode": "g2v-down"}, 0, 12),
        ({"reserve_limit": "shared-rating", "endurance_h": 5}, 3, 3),
    ],
)
def test_the_offer_follows_the_rules(rules, up_kw, down_kw):
    plan = best(problem([0.1], count=3, up=1, down=2, **rules)).plan
    assert (plan.offer_up_kw[0], plan.offer_down_kw[0]) == pytest.approx((up_kw, down_kw))


def test_one_offer_holds_for_a_whole_market_period():
    case = problem([0, 0, 0], plugged=[[1, 1, 1], [1, 0, 1]], up=1, block=[0, 0, 1])
    assert best(case).plan.offer_up_kw == pytest.approx([4, 4, 8])


def test_quarter_hours_at_hourly_prices_cost_the_same():
    fleet = {"final_kwh": 9, "efficiency": 0.9}
    hourly = problem([3, 1, 2], mode="g2v", fleet=fleet)
    quarters = problem(np.repeat([3, 1, 2], 4), step_h=0.25, mode="g2v", fleet=fleet)
    assert best(quarters).objective_eur == pytest.approx(best(hourly).objective_eur)
    assert best(hourly).objective_eur == pytest.approx(-(4 * 1 + 0.4 / 0.9 * 2))


def test_with_no_time_the_plan_is_charging_on_arrival_and_the_gap_is_honest():
    case = random_problem(1)
    solution = solve(case, time_limit_s=1e-9)
    assert solution.timed_out
    assert solution.plan.power_kw == pytest.approx(on_arrival(case.vehicles, case.prices.step_h).power_kw)
    assert solution.objective_eur < best(case).objective_eur <= solution.bound_eur
    assert 0 < solution.gap < math.inf


def test_a_loose_gap_still_bounds_the_optimum():
    for seed in range(6):
        case = random_problem(seed, step_kw=1.5, ratio=None)
        rough, optimum = solve(case, gap=0.3), best(case).objective_eur
        assert rough.objective_eur - 1e-6 <= optimum <= rough.bound_eur + 1e-6
        assert rough.gap <= 0.3


def test_charging_on_arrival_tops_up_at_once_and_covers_a_long_trip():
    fleet = {"driving_kwh": [0, 0, 7, 0, 0], "floor_kwh": 1}
    vehicles = problem([0] * 5, plugged=[[1, 1, 0, 1, 1]], fleet=fleet).vehicles
    assert on_arrival(vehicles, 1).power_kw[0] == pytest.approx([3, 0, 0, 4, 0])
    assert on_arrival(replace(vehicles, final_kwh=np.array([9.0])), 1).power_kw[0] == pytest.approx(
        [4, 0, 0, 4, 3]
    )
