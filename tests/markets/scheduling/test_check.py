import ast
import inspect
from dataclasses import replace

import numpy as np
import pytest

from markets.scheduling import check, solve
from markets.scheduling.problem import Plan, Solution
from tests.markets.scheduling.cases import problem

CASE = problem([1, 1], count=2, up=1, down=1, block=[0, 0])


@pytest.fixture(scope="module")
def solution():
    """Both vehicles rest at 5 kWh and hold 4 kW each way."""
    return solve.solve(CASE, gap=0)


def found(case, solution):
    return "\n".join(check.violations(case, solution))


@pytest.mark.parametrize(
    ("name", "change", "rule"),
    [
        ("power_kw", 0.1, ": charging power"),
        ("power_kw", -0.1, "discharging power"),
        ("power_kw", -0.1, "final energy"),
        ("power_kw", np.nan, "energy balance"),
        ("stored_kwh", 0.01, "energy balance"),
        ("down_kw", -0.1, "ratio"),
        ("offer_up_kw", 0.1, "up offer is held"),
        ("offer_down_kw", 0.1, "down offer is held"),
        ("offer_down_kw", -0.1, "ratio of the offers"),
        ("offer_up_kw", [0, -1], "one offer per market period"),
        ("offer_up_kw", -1, "objective"),
    ],
)
def test_a_spoilt_plan_is_caught(solution, name, change, rule):
    plan = replace(solution.plan, **{name: getattr(solution.plan, name) + change})
    assert f"{rule}" in found(CASE, replace(solution, plan=plan))


@pytest.mark.parametrize(
    ("options", "rule"),
    [
        ({"min_kw": 9}, "minimum offer"),
        ({"max_kw": 3}, "largest offer"),
        ({"step_kw": 3}, "offer step"),
        ({"margin": 0.1}, "up offer is held"),
        ({"mode": "v2g"}, "reserve in this mode"),
        ({"mode": "g2v-down"}, "discharging power"),
        ({"reserve_limit": "shared-rating"}, "shared rating"),
        ({"fleet": {"floor_kwh": [0, 2, 0]}}, "period 1: up reserve backing"),
        (
            {"fleet": {"floor_kwh": [4, 0, 0]}, "reserve_limit": "shared-rating"},
            "period 1: up reserve backing",
        ),
        ({"fleet": {"ceiling_kwh": 6}, "reserve_limit": "shared-rating"}, "down reserve backing"),
        ({"fleet": {"ceiling_kwh": 6}}, "down reserve backing"),
        ({"fleet": {"floor_kwh": 6}}, "energy limits"),
        ({"plugged": [[1, 1], [1, 0]]}, "vehicle 'ev1', period 2: charging power"),
    ],
)
def test_a_plan_for_other_rules_is_caught(solution, options, rule):
    assert rule in found(problem([1, 1], count=2, up=1, down=1, **options), solution)


def broken_rules(power_kw, up_kw, down_kw, fleet, **rules):
    """Of one vehicle that holds this reserve for an hour, and offers none of it."""
    case = problem([0], ratio=None, fleet={"final_kwh": 0, **fleet}, **{"endurance_h": 0.5, **rules})
    start_kwh, efficiency = case.vehicles.start_kwh[0], case.vehicles.efficiency[0]
    plan = Plan(
        power_kw=np.array([[power_kw]]),
        stored_kwh=np.array([[start_kwh, start_kwh + min(power_kw * efficiency, power_kw / efficiency)]]),
        up_kw=np.array([[up_kw]]),
        down_kw=np.array([[down_kw]]),
        offer_up_kw=np.zeros(1),
        offer_down_kw=np.zeros(1),
    )
    solution = Solution(plan=plan, objective_eur=0, bound_eur=0, timed_out=False, seconds=0)
    return [fault.rpartition(": ")[2] for fault in check.violations(case, solution)]


@pytest.mark.parametrize(
    ("power_kw", "up_kw", "down_kw", "fleet", "rule"),
    [
        (3, 7, 0, {}, "discharging power"),
        (3, 3, 0, {"discharge_kw": 0}, "discharging power"),
        (-3, 0, 7, {}, "charging power"),
        # Half an hour at 3 - 5 kW takes the 1 kWh that the battery starts with.
        (3, 5, 0, {"start_kwh": 1}, "up reserve backing"),
        # The trip needs 7 of the 8 kWh that are planned.
        (3, 2, 0, {"floor_kwh": [0, 7], "discharge_kw": 0}, "up reserve backing"),
        # Half an hour at -1 + 5 kW stores 1 kWh, although the plan has the battery fall by as much.
        (-1, 0, 5, {"start_kwh": 9, "efficiency": 0.5, "charge_kw": 9}, "down reserve backing"),
    ],
)
def test_headroom_passes_up_to_its_limit_and_no_further(power_kw, up_kw, down_kw, fleet, rule):
    assert broken_rules(power_kw, up_kw, down_kw, fleet) == []
    assert broken_rules(power_kw, up_kw * 1.01, down_kw * 1.01, fleet) == [rule]
    assert broken_rules(power_kw, up_kw, down_kw, fleet, reserve_limit="shared-rating")


def test_an_endurance_longer_than_the_period_is_backed_in_full():
    assert broken_rules(1, 3, 2, {}, endurance_h=2) == []
    assert broken_rules(1, 3.1, 2.1, {}, endurance_h=2) == ["up reserve backing", "down reserve backing"]


def test_stopping_a_charge_is_no_up_reserve_in_the_down_only_mode():
    assert broken_rules(3, 1, 0, {}, mode="g2v-down") == ["reserve in this mode"]


def test_a_false_bound_is_caught(solution):
    assert found(CASE, solution) == ""
    assert "bound" in found(CASE, replace(solution, bound_eur=solution.objective_eur - 1))


def test_every_solution_is_checked(monkeypatch):
    monkeypatch.setattr("markets.scheduling.model.grid_kw", lambda change, *_: change + 1)
    with pytest.raises(check.WrongSolutionError):
        solve.solve(CASE)


def test_the_checker_imports_only_the_data_classes():
    imports = [
        node for node in ast.walk(ast.parse(inspect.getsource(check))) if isinstance(node, ast.ImportFrom)
    ]
    assert {node.module for node in imports} == {
        "collections.abc",
        "dataclasses",
        "markets.scheduling.problem",
    }
