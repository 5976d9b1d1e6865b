import pytest

from controller.reserve.products import product_named
from markets.bidding.runs import no_progress
from markets.studies.registry import run_study
from markets.studies.study import Inputs
from simulators.montecarlo.activation import synthetic_days


@pytest.fixture(scope="module")
def inputs():
    activation = synthetic_days(product_named("fcr-ce"), 0)
    return Inputs(activation=activation, seed=0, progress=no_progress, effort=0.01)


def test_value_sharing_is_within_a_thousandth_but_for_the_misprint(inputs):
    figures = run_study("value-sharing", inputs)
    (misprint,) = (figure for figure in figures if abs(figure.difference) > 0.001)
    assert (len(figures), misprint.published, round(misprint.ours)) == (18, 4388, 3319)


def test_balancing_matches_what_can_be_checked_and_names_what_is_missing(inputs):
    figures = run_study("balancing", inputs)
    assert sum(figure.within is True for figure in figures) == 16
    assert ["2008 to 2014" in figure.note for figure in figures if not figure.within] == [True] * 6


def test_npv_with_few_runs_keeps_the_order_of_the_designs(inputs):
    week, hour, ratio, home_only, boundary = run_study("npv", inputs)
    assert hour.ours < 500 < 5000 < week.ours
    assert ratio.ours > 2
    assert home_only.within and boundary.within
