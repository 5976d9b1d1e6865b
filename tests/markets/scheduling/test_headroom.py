"""Reserve limits in cases that are small enough to work out by hand."""

import pytest

from markets.scheduling.solve import solve
from tests.markets.scheduling.cases import problem, random_problem

LIMITS = ("headroom", "shared-rating")


def test_the_thesis_vehicle_at_rest_earns_65_percent_more():
    """It is rated 3 kW at the battery, has an efficiency of 0.9 and holds 0.8 kW down per kW up.

    Headroom allows all 2.7 kW that it can feed in; the 2.16 kW down fit in the 3.33 kW that it can draw.
    Equation 14 asks for u / 2.7 + 0.8 u / 3.33 <= 1, so u = 2.7 / 1.648. A kW up with its 0.8 kW down earns
    0.018 EUR, far less than the energy that would widen the headroom.
    """
    fleet = {"charge_kw": 3 / 0.9, "discharge_kw": 3 * 0.9, "efficiency": 0.9}
    headroom, shared = (
        solve(problem([0.05], up=0.01, down=0.01, ratio=0.8, fleet=fleet, reserve_limit=limit), gap=0)
        for limit in LIMITS
    )
    assert headroom.objective_eur == pytest.approx(2.7 * 0.018)
    assert shared.objective_eur == pytest.approx(2.7 / 1.648 * 0.018)


@pytest.mark.parametrize(
    ("fleet", "power_kw", "up_kw", "down_kw"),
    [
        pytest.param({"final_kwh": 8}, 3, 3 + 4, 4 - 3, id="charging"),
        pytest.param({"final_kwh": 2}, -3, 4 - 3, 3 + 4, id="discharging"),
        pytest.param({"final_kwh": 8, "discharge_kw": 0}, 3, 3, 1, id="charge-only"),
        pytest.param({"final_kwh": 6.5, "efficiency": 0.5}, 3, 3 / 4 + 4, 1, id="charging with losses"),
        pytest.param(
            {"final_kwh": 6.5, "efficiency": 0.5, "discharge_kw": 0}, 3, 3, 1, id="charge-only with losses"
        ),
        pytest.param({"start_kwh": 0, "final_kwh": 3}, 3, 3, 1, id="empty: it can only stop charging"),
        pytest.param({"start_kwh": 10, "final_kwh": 7}, -3, 1, 3, id="full: it can only stop discharging"),
        pytest.param({"floor_kwh": [0, 7.5], "final_kwh": 8}, 3, 0.5 / 0.5, 1, id="the trip needs the rest"),
    ],
)
def test_one_vehicle_offers_its_headroom(fleet, power_kw, up_kw, down_kw):
    """A 4 kW charger and half an hour's endurance. Energy is so dear that the battery ends at its least."""
    plan = solve(problem([9], up=1, down=1, ratio=None, endurance_h=0.5, fleet=fleet), gap=0).plan
    found = plan.power_kw[0, 0], plan.offer_up_kw[0], plan.offer_down_kw[0]
    assert found == pytest.approx((power_kw, up_kw, down_kw))


def test_a_full_battery_gains_no_up_reserve_by_burning_energy():
    case = problem([0], up=1, ratio=0, endurance_h=0.25, fleet={"start_kwh": 10, "efficiency": 0.5})
    solution = solve(case, gap=0)
    assert (solution.objective_eur, solution.bound_eur) == pytest.approx((4, 4))


def test_the_bound_before_any_solve_allows_for_headroom():
    case = problem([0], up=1, ratio=0, endurance_h=0.5)
    assert solve(case, gap=0).objective_eur == pytest.approx(8)
    assert solve(case, time_limit_s=1e-9).bound_eur >= 8


@pytest.mark.parametrize("seed", range(6))
def test_headroom_never_earns_less_than_the_shared_rating(seed):
    rules = {"ratio": [1, 0.8, None][seed % 3], "endurance_h": [0.1, 0.5][seed % 2]}
    headroom, shared = (solve(random_problem(seed, reserve_limit=limit, **rules), gap=0) for limit in LIMITS)
    assert headroom.objective_eur >= shared.objective_eur - 1e-6
