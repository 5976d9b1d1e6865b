"""The simulation keeps the truth, and tells the controller only what it may know."""

import math

import numpy as np
import pytest

from controller.fleet.habits import NO_EXPECTATION
from simulators.closed_loop.departures import judge_departures
from simulators.fleets.details import even_sites
from tests.simulators.closed_loop.test_days import CHARGER, START, cars, days

CALM = np.full(900, 50.0)


def test_a_car_that_says_nothing_is_not_known_to_be_weak_or_full():
    truth = {"reports_soc": [False], "stated_utc_s": [-math.inf], "power_kw": [3.7], "full_soc": [0.55]}
    run = days(cars((0, 0, 9e4, 11, 0.55, 0), **truth))
    told = run._fleet
    assert run.run(CALM[:100]).power_kw[-1] == pytest.approx(3.7)
    assert (np.isnan(told.soc[0]), told.departure_utc_s[0], told.max_charge_kw[0]) == (True, -math.inf, 11)
    assert told.target_soc[0] != 0.55
    run.run(CALM)
    assert (run.bank.power_kw[0], run.bank.soc[0]) == (0, pytest.approx(0.55, abs=1e-3))


def test_a_driver_who_leaves_before_the_stated_time_is_short_but_no_promise_is_broken():
    sessions = (0, 0, 600, 22, 0.8, 0), (1, 0, 600, 22, 0.55, 0), (2, 0, 600, 22, 0.8, 0)
    kept = [NO_EXPECTATION, NO_EXPECTATION, NO_EXPECTATION._replace(kept_share=0.001)]
    fleet = cars(*sessions, stated_utc_s=[START + 9e4] * 3, expected=kept)
    run = days(fleet)
    run.run(CALM[:601])
    left = judge_departures(fleet, run.log(), CHARGER, START)
    assert left.lacking_kwh == pytest.approx([3, 0.5, 0], abs=0.02)
    assert (left.short.tolist(), left.missed.any()) == ([True, False, False], False)


def test_a_car_that_comes_full_has_charged_elsewhere():
    run = days(cars((0, 0, 9e4, 11, 0.8, 0), arrives_full=[True], full_soc=[0.9]))
    assert not run.run(CALM[:5]).power_kw.any()
    assert (run.bank.soc[0], run.driven_kwh) == (0.9, pytest.approx(-4))


def test_standby_reaches_no_battery_and_low_power_costs_more():
    fleet = cars((0, 0, 9e4, 10, 0.2, 0))
    resting, slow = (days(fleet, bid_kw, standby_kw=0.05, low_power_loss_kw=0.2) for bid_kw in (0, 2))
    assert not resting.run(CALM[:360]).starts.any()
    assert (resting.bank.import_kwh[0], resting.bank.soc[0]) == (pytest.approx(0.005), 0.5)
    assert slow.run(CALM[:360] + 0.2).starts.sum() == 1
    assert slow.bank.stored_kwh[0] / slow.bank.import_kwh[0] == pytest.approx(0.9 - 0.2 * 0.8 / 2, abs=0.002)


def test_chargers_differ_and_the_controller_is_told_the_slowest():
    run = days(cars(*((n, 0, 9e4, 11, 0.2, 0) for n in range(30))), delay_s=[4, 7])
    delays_s = [emulation.delay_s for emulation in run.bank.emulations]
    assert 4 <= min(delays_s) < 5 < 6 < max(delays_s) <= 7
    assert set(run._fleet.delay_s) == {7}


def test_a_site_is_kept_within_its_limit_and_an_overload_would_show():
    run = days(cars((0, 0, 60, 11, 0.9, 0), (1, 0, 60, 11, 0.9, 0), sites=even_sites(2, None, 12, None)))
    seen = run.run(CALM[:30])
    assert (seen.power_kw[-1], seen.overloads.sum()) == (pytest.approx(12), 0)
    run.bank.converted_kw[:] = 7
    assert run.run(CALM[:1]).overloads[0] == 1


def test_what_happens_in_the_warm_up_is_not_counted():
    fleet = cars((0, 0, 100, 11, 0.6, 1), (0, 200, 400, 11, 0.6, 0))
    run = days(fleet)
    run.warm_up(300)
    assert (run.driven_kwh, run.bank.import_kwh[0]) == (0, 0)
    assert run.run(CALM[:101]).starts.sum() == 0
    assert len(judge_departures(fleet, run.log(), CHARGER, START).sessions) == 1
