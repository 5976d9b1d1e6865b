from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.bidding import per_second_reserve_kw
from controller.fleet.interfaces import Vehicle
from controller.reserve.products import PRODUCTS
from simulators.fleets.model import FleetModel
from simulators.fleets.settings import FleetSettings
from simulators.montecarlo.activation import ActivationDays, activation_days
from simulators.montecarlo.dispatch import Offer, lowest_first, proportional
from simulators.montecarlo.engine import DOWN, UP, Simulation, Step
from simulators.montecarlo.live import LiveRule
from simulators.montecarlo.parked import Parked
from simulators.montecarlo.rules import ThesisRule
from tests.controller.rig import NOON, Rig, car

FCR = PRODUCTS["fcr-ce"]
DAYS = ActivationDays(values=np.random.default_rng(0).normal(0.03, 0.4, (2, 86_400)).clip(-1, 1), label="")


def simulation(**fleet):
    return Simulation(fleet=FleetModel(settings=FleetSettings(**fleet)), activation=DAYS, rule=ThesisRule())


def held(simulation, runs=2, sizes=()):
    return np.concatenate(list(simulation.batches([1], runs, sizes)))


def test_equals_the_per_second_loop():
    fast = simulation(preset="22kwh", vehicles=40, work_share=0.7)
    assert held(fast)[1, 0, UP] == pytest.approx(per_second_reserve_kw(fast, [1], 1), rel=1e-9)


def test_a_run_does_not_depend_on_its_batch():
    pooled = replace(simulation(vehicles=30), pooled=True, rule=LiveRule(product=FCR, symmetric=True))
    assert held(pooled, 1)[0] == pytest.approx(held(pooled, 5)[0])


def test_sizes_are_the_first_vehicles():
    parked = simulation(vehicles=50, preset="company", home_kw=3)
    assert held(parked, sizes=[1, 10, 50])[0, :, DOWN, 0] == pytest.approx([3, 30, 150])


def random_offer(rng, lowest):
    return Offer(
        operating_kw=rng.uniform(lowest, 3, (1, 8)) * (rng.random(8) < 0.7),
        up_kw=rng.uniform(0, 7, (1, 8)) * (rng.random(8) < 0.8),
        down_kw=rng.uniform(0, 7, (1, 8)) * (rng.random(8) < 0.8),
    )


def assert_means(found, power_kw):
    assert found[0][0] == pytest.approx(power_kw.mean(axis=0), abs=1e-7)
    assert found[1][0] == pytest.approx(np.maximum(-power_kw, 0).mean(axis=0), abs=1e-7)


@given(st.integers(0, 10**6))
def test_proportional_dispatch_is_exact_with_unequal_offers(seed):
    offer, a = random_offer(np.random.default_rng(seed), -3), DAYS.values[0, :600, None]
    power_kw = offer.operating_kw + a * np.where(a > 0, 0.5 * offer.down_kw, 0.8 * offer.up_kw)
    assert_means(
        proportional(offer, DAYS.step(np.array([0]), 600), np.array([[0.8]]), np.array([[0.5]])), power_kw
    )


@given(st.integers(0, 10**6))
def test_lowest_first_dispatch_is_that_of_each_second(seed):
    rng = np.random.default_rng(seed)
    offer, surplus, a = random_offer(rng, 0), rng.random((1, 8)), DAYS.values[0, :600]
    up_kw, down_kw = 0.7 * offer.up_kw.sum(keepdims=True), 0.9 * offer.down_kw.sum(keepdims=True)
    power_kw = offer.operating_kw.repeat(600, axis=0)
    for sign, bid_kw, room_kw in ((1, down_kw, offer.down_kw), (-1, up_kw, offer.up_kw)):
        left_kw = np.maximum(sign * a, 0) * bid_kw.item()
        for row in np.argsort(sign * surplus[0]):
            taken_kw = np.minimum(left_kw, room_kw[0, row])
            power_kw[:, row] += sign * taken_kw
            left_kw -= taken_kw
    assert_means(lowest_first(offer, DAYS.step(np.array([0]), 600), up_kw, down_kw, surplus), power_kw)


def test_days_start_at_the_markets_midnight_and_gaps_are_calm():
    hz = np.full(2 * 86_400 + 5, 50.0)
    hz[0], hz[1] = 50.1, np.nan
    days = activation_days(hz, 0, FCR, "")  # 01:00 in Berlin
    assert days.values.shape == (2, 86_400)
    assert np.flatnonzero(days.values).tolist() == [3600]
    assert [half.values.any() for half in days.halves] == [True, False]
    assert len(activation_days(hz[:100], 0, FCR, "")) == 1


@given(
    soc=st.floats(0.1, 0.8), target=st.floats(0.2, 0.9), hours=st.floats(0.4, 12), kw=st.sampled_from([3, 22])
)
def test_the_live_rule_has_the_controllers_range(soc, target, hours, kw):
    vehicle = {"capacity_kwh": 50, "target_soc": target, "departure": NOON + 3600 * hours}
    rig = Rig([car(soc, kw=kw, vehicle=vehicle, efficient_kw=0)], bid_kw=100)
    rig.fleet.connectors[0].set_vehicle(Vehicle(max_charge_kw=kw))
    tick = rig.step()
    one = np.ones((1, 1))
    parked = Parked(
        fleet=simulation(vehicles=1).draw([0], 0)[0],
        capacity_kwh=50 * one,
        min_kwh=10 * one,
        max_kwh=45 * one,
        energy_kwh=50 * soc * one,
        need_kwh=50 * target * one,
        leaves_h=hours * one,
        charger_kw=kw * one,
    )
    low_kw, high_kw = LiveRule(product=FCR, symmetric=True).ranges(parked, Step(start_h=0, hours=1 / 60))
    modelled_kw, real_kw = (high_kw - low_kw).item(), tick.available_up_kw + tick.available_down_kw
    # The controller moves its limits in steps of 0.1 kW; the model counts nothing of a car that is behind.
    assert modelled_kw <= real_kw + 0.2
    assert modelled_kw >= real_kw - 1e-6 or (modelled_kw == 0 and real_kw < kw)
