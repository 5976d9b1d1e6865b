import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from markets.balancing.commutes import Commutes, draw_commutes
from markets.balancing.heuristic import WEEK_SLOTS, plan_week
from markets.balancing.settings import BalanceScenario

HOURS = (8.5, 9, 17, 17.5)


def scenario(**balance):
    return BalanceScenario.model_validate({"balance": balance})


def commuter(daily_kwh=4.8, hours=HOURS, home_kw=3):
    names = ("leave_home_s", "reach_work_s", "leave_work_s", "reach_home_s")
    values = {name: 3600 * hour for name, hour in zip(names, hours, strict=True)}
    values |= {"capacity_kwh": 24, "home_kw": home_kw, "work_kw": 3}
    values |= {"outward_kwh": daily_kwh / 2, "return_kwh": daily_kwh / 2}
    return Commutes(**{name: np.array([float(value)]) for name, value in values.items()})


def prices(by_slot):
    price = np.full(WEEK_SLOTS, np.nan)
    price[list(by_slot)] = list(by_slot.values())
    return price


def slots(week):
    return np.flatnonzero(week.balancing_kwh[0]).tolist()


def literal_week(use, hours, price, at_work):
    """The thesis's steps for one car, in exact fractions of its battery."""
    step = Fraction(1, 16)
    leave, reach, back, home = (2 * hour for hour in hours)
    stops = []
    for day in range(0, 240, 48):
        stops.append(range(day + math.ceil(reach), day + math.floor(back)) if at_work else range(0))
        stops.append(range(day + math.ceil(home), day + 48 + math.floor(leave)))
    ranking = sorted((k for stop in stops for k in stop if price[k] > 0), key=lambda k: -price[k])
    budget = math.floor(5 * use / step)
    soc, bought, taken = Fraction(1), 0, []
    for index, stop in enumerate(stops):
        soc -= use / 2
        room = max(math.floor((Fraction(95, 100) - soc) / step), 0)
        best = [k for k in ranking[:budget] if k in stop][:room]
        taken += best
        soc += step * len(best)
        others = [k for k in ranking[budget:] if k in stop]
        while index % 2 and soc < 2 * use:
            soc += step
            if others:
                taken.append(others.pop(0))
            else:
                bought += step
    return sorted(taken), float(24 * (bought + 1 - soc))


@given(
    percent=st.integers(1, 45),
    minutes=st.tuples(*[st.integers(-14, 14)] * 4),
    seed=st.integers(0, 2**32),
    activated=st.sampled_from([0.03, 0.3, 1]),
    at_work=st.booleans(),
)
def test_matches_a_literal_reading_of_the_thesis(percent, minutes, seed, activated, at_work):
    rng = np.random.default_rng(seed)
    price = np.where(rng.random(WEEK_SLOTS) < activated, rng.normal(30, 20, WEEK_SLOTS).round(), np.nan)
    hours = [hour + shift / 60 for hour, shift in zip(HOURS, minutes, strict=True)]
    week = plan_week(commuter(0.24 * percent, hours), price, scenario(convention="thesis"), at_work=at_work)
    taken, tariff_kwh = literal_week(Fraction(percent, 100), hours, price, at_work)
    assert slots(week) == taken
    assert week.tariff_kwh[0] == pytest.approx(tariff_kwh)


@pytest.mark.parametrize(("convention", "taken"), [("usual", [40, 41]), ("thesis", [42, 43])])
def test_monday_night_has_room_for_two_slots_chosen_by_the_convention(convention, taken):
    price = prices({40: -5, 41: 0, 42: 30, 43: 50})
    assert slots(plan_week(commuter(), price, scenario(convention=convention), at_work=False)) == taken


def test_energy_dearer_than_the_tariff_is_left():
    week = plan_week(commuter(), prices({40: 99, 41: 101}), scenario(tariff=100), at_work=False)
    assert slots(week) == [40]
    assert week.tariff_kwh[0] == pytest.approx(24 - 1.5)


def test_only_whole_half_hours_at_a_charger_count():
    # Tuesday: at work from 09:10 to 17:00, and at home from 17:40.
    price = prices(dict.fromkeys([48 + 18, 48 + 19, 48 + 34, 48 + 35, 48 + 36], 10))
    car = commuter(hours=(8.5, 9 + 1 / 6, 17, 17 + 2 / 3))
    assert slots(plan_week(car, price, scenario(), at_work=False)) == [84]
    assert slots(plan_week(car, price, scenario(), at_work=True)) == [67, 84]


def test_a_car_without_a_charger_charges_on_the_road():
    week = plan_week(commuter(home_kw=0), np.full(WEEK_SLOTS, 10.0), scenario(), at_work=False)
    assert (slots(week), week.short_trips[0]) == ([], 1)
    assert week.tariff_kwh[0] == pytest.approx(24)


@given(
    preset=st.sampled_from(["commuter", "company", "22kwh"]),
    seed=st.integers(0, 99),
    safety=st.floats(0, 5),
    at_work=st.booleans(),
)
def test_any_fleet_buys_what_it_drives_and_takes_only_activated_energy(preset, seed, safety, at_work):
    given = BalanceScenario.model_validate(
        {"fleet": {"preset": preset, "vehicles": 20}, "balance": {"safety": safety}}
    )
    commutes, rng = draw_commutes(given.fleet, seed), np.random.default_rng(seed)
    price = np.where(rng.random(WEEK_SLOTS) < 0.5, rng.normal(30, 40, WEEK_SLOTS), np.nan)
    week = plan_week(commutes, price, given, at_work=at_work)
    assert week.balancing_kwh.sum(axis=1) + week.tariff_kwh == pytest.approx(5 * commutes.daily_kwh)
    assert (week.tariff_kwh >= -1e-6).all()
    assert not week.balancing_kwh[:, ~(price < 104.3)].any()
    assert (week.balancing_kwh.max(axis=1) <= np.maximum(commutes.home_kw, commutes.work_kw) / 2).all()
    alone = plan_week(commutes.part(slice(7, 8)), price, given, at_work=at_work)
    assert slots(alone) == np.flatnonzero(week.balancing_kwh[7]).tolist()
