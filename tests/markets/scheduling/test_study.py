import pytest

from markets.studies.registry import run_study
from markets.studies.study import Inputs


def test_what_the_thesis_lets_one_check_agrees_and_the_rest_names_its_missing_input():
    figures = run_study("day-ahead", Inputs(activation=None, seed=0, progress=lambda done: None))
    assert [figure.within for figure in figures if figure.tolerance is not None] == [True] * 14
    assert all(figure.note.startswith("Missing") for figure in figures if figure.ours is None)
    (cap,) = (figure.ours for figure in figures if figure.unit == "kW")
    assert cap == pytest.approx(3 / (1 / 0.9 + 0.8 * 0.9))
