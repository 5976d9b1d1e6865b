import pytest

from controller.reserve.products import PRODUCTS
from markets.studies import report
from markets.studies.registry import run_study
from markets.studies.study import Figure, Inputs
from simulators.montecarlo.activation import synthetic_days


@pytest.fixture(scope="module")
def ours():
    activation = synthetic_days(PRODUCTS["fcr-ce"], 0)

    def figures(study, effort):
        inputs = Inputs(activation=activation, seed=0, progress=lambda done: None, effort=effort)
        return {figure.figure: figure for figure in run_study(study, inputs)}

    return figures


def test_thesis_revenue(ours):
    figures = ours("fcr-bids", 0.02)
    large_fleet = [figure for name, figure in figures.items() if "gain" in name or "4 h, 20 %" in name]
    assert len(large_fleet) == 4
    assert all(abs(figure.difference) < 0.15 for figure in large_fleet)
    assert figures["3 / 7 kW, 1 week, 1 MW: vehicles for a second MW (implied)"].within


def test_charge_only_medians(ours):
    figures = ours("charge-only", 0.1)
    assert figures["Symmetric offer, SOC 0.5 to 0.9 in 8 h"].within
    assert figures["Down, 4 h: median"].within
    assert figures["Symmetric, 1 h: median"].within
    assert 0 < figures["Down, 1 h: median"].difference < 0.2


def test_revenue_ratios_of_slow_chargers(ours):
    figures = ours("market-rules", 0.04)
    slow = [figure for name, figure in figures.items() if " kW over" in name and "22 kW" not in name]
    assert len(slow) == 5
    assert all(abs(figure.difference) < 0.12 for figure in slow)
    assert figures["Revenue under the French rules"].ours == 0


def test_a_figure_outside_its_tolerance_is_marked_and_explained():
    near, far = (
        Figure(figure="x", published=100, ours=ours, tolerance=0.1, note="Why.") for ours in (95, 120)
    )
    cells, notes = report.table([near, far])
    assert [row[4:] for row in cells] == [("-5.0 %", "within 10 %", ""), ("+20.0 %", "OUTSIDE 10 %", "1")]
    assert notes == ["1. Why."]
