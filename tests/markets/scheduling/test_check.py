import ast
import inspect
from dataclasses import replace

import numpy as np
import pytest

from markets.scheduling import check, solve
from tests.markets.scheduling.cases import problem

CASE = problem([1, 1], count=2, up=1, down=1, block=[0, 0])


@pytest.fixture(scope="module")
def solution():
    """Both vehicles rest at 5 kWh and hold 2 kW each way."""
    return solve.solve(CASE, gap=0)


def found(case, solution):
    return "\n".join(check.violations(case, solution))


@pytest.mark.parametrize(
    ("name", "change", "rule"),
    [
        ("power_kw", 3, "charging power"),
        ("power_kw", -3, "discharging power"),
        ("power_kw", 0.1, "shared rating"),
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
        ({"min_kw": 5}, "minimum offer"),
        ({"max_kw": 3}, "largest offer"),
        ({"step_kw": 3}, "offer step"),
        ({"margin": 0.1}, "up offer is held"),
        ({"mode": "v2g"}, "reserve in this mode"),
        ({"mode": "g2v-down"}, "discharging power"),
        ({"fleet": {"floor_kwh": [4, 0, 0]}}, "period 1: up reserve backing"),
        ({"fleet": {"ceiling_kwh": 6}}, "down reserve backing"),
        ({"fleet": {"floor_kwh": 6}}, "energy limits"),
        ({"plugged": [[1, 1], [1, 0]]}, "vehicle 'ev1', period 2: charging power"),
    ],
)
def test_a_plan_for_other_rules_is_caught(solution, options, rule):
    assert rule in found(problem([1, 1], count=2, up=1, down=1, **options), solution)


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
    assert {node.module for node in imports} == {"collections.abc", "markets.scheduling.problem"}
