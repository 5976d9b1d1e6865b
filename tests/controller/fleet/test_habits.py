"""What is expected of a session, from past ones alone."""

import math
from datetime import UTC

import numpy as np
import pytest

from controller.fleet.habits import NO_EXPECTATION, Arrival, Caution, Habits, PastSession
from controller.fleet.waiting import MOST_CHANCE, Sample, best_waits, leaves_short

HOUR, DAY = 3600.0, 86_400.0
MONDAY = 1_750_032_000.0
DELAYS = Caution(delays=True, zone=UTC)


def session(
    day, hours=13.0, *, at_h=18.0, driver="ann", connector="a", kwh=20.0, stated_h=None, finished=True
):
    arrival = Arrival(connector, driver, MONDAY + day * DAY + at_h * HOUR)
    return PastSession(arrival, hours * HOUR, kwh, 7.0, stated_h and stated_h * HOUR, finished)


def nights(count=80, **kind):
    return [session(day, **kind) for day in range(-count, 0)]


def expected(past, caution=DELAYS, **kind):
    return Habits(caution, past).expect(session(0, **kind).arrival)


def test_nothing_is_delayed_without_the_opt_in_or_without_a_past():
    assert expected(nights(), Caution(zone=UTC)) == expected([]) == NO_EXPECTATION


def test_a_regular_driver_waits_until_an_hour_that_still_fills_the_car():
    plan = expected(nights(), at_h=18.25)
    resume_h = 18.25 + plan.resume_s / HOUR
    assert resume_h == round(resume_h) >= 26
    assert resume_h + (20 - plan.first_kwh) / 7 <= 31


def test_too_few_sessions_cannot_show_that_waiting_keeps_to_the_risk():
    assert expected(nights(60)).resume_s == 0
    assert expected(nights(60), Caution(delays=True, risk=0.05, zone=UTC)).resume_s > 0


def test_a_driver_outranks_the_connector_which_outranks_the_fleet():
    past = [
        *nights(150, driver="bob", connector="b"),
        *nights(30, hours=3.5, kwh=24, driver="cy", connector="c"),
    ]
    habits = Habits(Caution(delays=True, risk=0.1, zone=UTC), past)
    waits = {
        (driver, connector): habits.expect(session(0, driver=driver, connector=connector).arrival).resume_s
        > 0
        for driver, connector in (("bob", "c"), ("cy", "b"), (None, "b"), (None, "c"), ("new", "c"))
    }
    assert list(waits.values()) == [True, False, True, False, False]


def test_a_night_says_nothing_for_an_arrival_in_the_morning():
    past = sorted([*nights(), *nights(at_h=9, hours=2)], key=lambda each: each.arrival.utc_s)
    assert expected(past).resume_s > 0 == expected(past, at_h=9).resume_s


def test_a_car_that_left_unfinished_is_taken_to_have_wanted_more():
    assert expected(nights(finished=False)).energy_kwh == expected(nights()).energy_kwh + 5


@pytest.mark.parametrize("risk", [0.015, 0.05])
def test_erratic_drivers_leave_short_no_more_often_than_is_accepted(risk):
    rng, habits = np.random.default_rng(1), Habits(Caution(delays=True, risk=risk, zone=UTC))
    shorts, waits = [], []
    for n in range(900):
        hours = rng.uniform(0.5, 6) if rng.random() < (0.4 if n % 15 < 6 else 0.002) else rng.normal(13, 1.5)
        each = session(n // 15, hours, driver=str(n % 15), connector=str(n % 15), kwh=rng.uniform(4, 25))
        plan = habits.expect(each.arrival)
        sample = Sample(*np.array([[hours], [each.energy_kwh], [7.0]]))
        shorts.append(leaves_short(sample, plan.first_kwh, plan.resume_s / HOUR)[0])
        waits.append(plan.resume_s > 0)
        habits.learn(each)
    assert np.mean(shorts) <= 1.2 * risk
    assert np.mean(waits) > 0.1


def test_no_gain_is_worth_a_large_chance_for_one_driver():
    hours = np.array([2.0] * 20 + [200.0] * 80)
    sample = Sample(hours, np.full(100, 40.0), np.full(100, 11.0))
    assert MOST_CHANCE < 0.2
    assert not best_waits(sample, np.ones(100), 18.0).resume_h.any()


@pytest.mark.parametrize(
    ("past", "share"),
    [
        (nights(hours=10, stated_h=10), 1.0),
        (nights(hours=12, stated_h=10), 1.0),
        (nights(hours=4, stated_h=10), 0.4),
        (nights(2, hours=4, stated_h=10), 1.0),
        ([*nights(hours=10, stated_h=10, driver="bob"), *nights(3, hours=5, stated_h=10)], 0.5),
        ([*nights(hours=4, stated_h=10, driver="bob"), *nights(10, hours=10, stated_h=10)], 1.0),
        (nights(hours=4, stated_h=10, driver="bob", connector="b"), 0.4),
        (nights(hours=0.05, stated_h=10), 1.0),
    ],
    ids=["kept", "late", "early", "too few", "own few", "own many", "by the fleet", "loose plug"],
)
def test_a_stated_stay_is_cut_to_what_the_driver_has_kept_to(past, share):
    plan = expected(past, Caution(zone=UTC))
    assert (plan.kept_share, plan.energy_kwh) == (pytest.approx(share), math.inf)
