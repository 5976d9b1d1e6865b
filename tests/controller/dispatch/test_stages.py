"""Few starts, least times and a limit on pauses, judged from the emulated chargers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.fleet.causes import Cause
from controller.fleet.interfaces import Vehicle
from controller.reserve.bids import Bid, BidBook
from simulators.frequency import synthetic_frequency
from tests.controller.rig import NOON, Rig, car

FAR_AND_FULL = {"target_soc": 0.8, "departure": NOON + 30 * 3600}


def ac(soc=0.3, vehicle=FAR_AND_FULL, **spec):
    return car(soc, kw=7.4, discharge_kw=0, vehicle=vehicle, emulate={"min_charge_kw": 1.4}, **spec)


def powers(rig, *path):
    """True power after each (seconds, Hz)."""
    seen = []
    for seconds, frequency_hz in path:
        rig.run(seconds, frequency_hz)
        seen.append(rig.bank.power_kw.round(2).tolist())
    return seen


def starts(rig, frequencies_hz):
    """Counted from the emulated chargers, and by the controller."""
    sides, told = [np.zeros(rig.bank.size)], 0
    for frequency_hz in frequencies_hz:
        told += rig.step(frequency_hz).starts
        sides.append(np.sign(rig.bank.power_kw))
    sides = np.array(sides)
    return np.count_nonzero(sides[1:] * (sides[1:] != sides[:-1])), told


def make_busy(rig):
    starts(rig, [50.001, 50.0] * 6)


def test_the_emptiest_or_the_fullest_answers_alone_again_and_again():
    rig = Rig([car(0.35), car(0.55), car(0.75)], 10)
    up, down, rest = [0, 0, -10], [10, 0, 0], [0, 0, 0]
    assert powers(rig, (3, 50.2), (3, 49.8), (3, 50.2), (3, 50), (3, 49.8)) == [down, up, down, rest, up]


def test_it_does_so_after_a_larger_request_too():
    rig = Rig([car(0.35), car(0.55), car(0.75)], 20)
    assert powers(rig, (3, 50.2), (3, 50.1), (3, 49.8), (3, 49.9))[1::2] == [[10, 0, 0], [0, 0, -10]]


def test_what_falls_in_an_ac_cars_band_is_left_to_a_bidirectional_one():
    needy = car(
        0.3,
        discharge_kw=0,
        emulate={"min_charge_kw": 4.14},
        vehicle={"target_soc": 0.8, "departure": NOON + 9 * 3600},
    )
    rig = Rig([needy, car(0.7)], 2)
    rig.fleet.connectors[0].set_vehicle(Vehicle(max_charge_kw=11))
    assert powers(rig, (3, 50), (3, 49.8)) == [[4.14, 0], [4.14, -2]]


@pytest.mark.parametrize(("busy", "power_kw"), [(False, [0, 2.5]), (True, [4.14, 0])])
def test_none_discharges_to_cancel_the_least_power_of_a_car_that_runs_for_the_reserve(busy, power_kw):
    rig = Rig([car(0.55, discharge_kw=0, emulate={"min_charge_kw": 4.14}), car(0.7)], 8)
    starts(rig, [49.9, 50.0] * 6 * busy)
    assert powers(rig, (3, 50.2), (3, 50.0625))[1] == power_kw


def test_a_car_whose_trip_is_done_does_not_charge_on_against_a_discharge():
    rig = Rig([car(0.3, vehicle={"target_soc": 0.8, "departure": NOON + 8 * 3600}), car(0.7)], 10)
    rig.fleet.connectors[0].set_vehicle(Vehicle(max_charge_kw=11))
    starts(rig, [49.8, 50.2] * 6 + [49.8])
    rig.fleet.connectors[0].set_vehicle(Vehicle(target_soc=0.3))
    rig.change(bids=BidBook(standing=Bid(up_kw=9, down_kw=9)))
    assert rig.bank.power_kw[0] > 0 > rig.bank.power_kw[1]
    first, second = powers(rig, (1, 49.99))[0]
    assert not first > 0 > second


def test_a_vehicle_is_not_kept_running_past_its_limit():
    rig = Rig([car(0.62), car(0.6)], 20)
    assert powers(rig, (2, 49.85), (2, 49.9)) == [[-11, -4], [-8.9, -1.1]]
    rig.fleet.connectors[1].set_vehicle(Vehicle(min_soc=0.6))
    assert powers(rig, (1, 49.9))[0][1] >= 0


def test_a_running_vehicle_gives_way_only_to_one_that_is_far_emptier():
    for soc, power_kw in ((0.52, [10, 0]), (0.35, [0, 10])):
        rig = Rig([car(0.55), car(emulate={"plugged": False})], 10)
        rig.run(5, 50.2)
        rig.chargers.plug(1, soc)
        assert powers(rig, (5, 50.2)) == [power_kw]


def test_vehicles_that_are_running_take_the_small_moves():
    rig = Rig([car(0.55), car(0.56), car(0.57)], 20)
    seen = powers(rig, (2, 50.14), (2, 50.08), (2, 50.15), (2, 50.01))
    assert seen == [[11, 3, 0], [6.9, 1.1, 0], [11, 4, 0], [1, 0, 0]]


def test_what_is_left_for_want_of_a_start_is_delivered_once_the_fleet_is_quiet():
    rig = Rig([car(0.55, efficient_kw=0), car(0.56, efficient_kw=0)], 25)
    make_busy(rig)
    assert powers(rig, (2, 50.08), (2, 50.0892), (10, 50.0892)) == [[10, 0], [11, 0], [11, 0.15]]


def test_a_car_that_charges_for_its_trip_is_paused_only_for_a_request_that_lasts():
    rig = Rig([car(0.3, vehicle={"target_soc": 0.8, "departure": NOON + 8 * 3600}), car(0.7)], 10)
    rig.fleet.connectors[0].set_vehicle(Vehicle(max_charge_kw=11))
    starts(rig, [49.8, 50.2] * 6)
    _, brief, lasting = powers(rig, (2, 50), (2, 49.8), (12, 49.8))
    assert (brief[0], lasting[0]) == (1.1, 0)


@given(
    st.lists(
        st.tuples(st.floats(0.25, 0.85), st.sampled_from([0.3, 0.8]), st.booleans()), min_size=2, max_size=8
    ),
    st.lists(st.floats(49.8, 50.2), min_size=5, max_size=25),
)
def test_no_car_charges_for_the_reserve_while_another_discharges_for_it(cars, path):
    fleet = [
        car(soc, discharge_kw=11 * both, vehicle={"target_soc": target}, emulate={"min_charge_kw": 1.4})
        for soc, target, both in cars
    ]
    rig = Rig(fleet, 25)
    for frequency_hz in path:
        own_kw = rig.step(frequency_hz).decision.plan.own_kw
        charges = rig.bank.power_kw > np.maximum(own_kw, 0) + 0.03
        discharges = rig.bank.power_kw < np.minimum(own_kw, 0) - 0.03
        assert not (charges.any() and discharges.any())


def test_real_noise_starts_few_vehicles_and_each_start_is_counted():
    rig = Rig([car(soc, kw=3) for soc in np.linspace(0.55, 0.6, 100)], 220)
    true, told = starts(rig, synthetic_frequency(NOON, 1200, 1))
    assert true == told
    assert 20 < true / 100 * 86_400 / 1200 < 200


def test_a_few_cars_are_kept_running_for_down_reserve_and_spare_the_rest():
    rig = Rig(
        [ac(0.3 + n / 100) for n in range(12)], bids=BidBook(standing=Bid(down_kw=40)), product="fcr-ce-down"
    )
    wobble_hz = 50 + 0.05 * np.maximum(np.sin(np.arange(200)), 0)
    assert powers(rig, (2, 50)) == [[0] * 12]
    starts(rig, wobble_hz)
    assert powers(rig, (2, 50)) == [[1.4, 1.4] + [0] * 10]
    assert starts(rig, wobble_hz)[1] == 0


def test_no_car_is_kept_running_at_the_cost_of_the_bid():
    rig = Rig([ac(), ac()], bids=BidBook(standing=Bid(down_kw=14.8)), product="fcr-ce-down")
    starts(rig, [50.2, 50] * 6)
    assert rig.run(70, 50)[-1].available_down_kw == pytest.approx(14.8)


def test_a_car_keeps_its_least_on_time_and_offers_only_what_that_leaves():
    rig = Rig([car(0.6, min_on_s=30, emulate={"min_charge_kw": 2})], 10)
    rig.run(2, 50.2)
    ticks = rig.run(25, 49.8)
    assert (rig.bank.power_kw[0], ticks[-1].available_up_kw, ticks[-1].baseline_kw) == (2, 0, 0)
    assert (ticks[-1].shortfall_kw, ticks[-1].causes[0]) == (12, Cause.LEAST_TIME)
    assert powers(rig, (5, 49.8)) == [[-10]]


def test_a_car_keeps_its_least_off_time_and_another_takes_its_place():
    rig = Rig([car(0.5, min_off_s=30), car(0.7)], 10)
    assert powers(rig, (2, 50.2), (2, 50), (2, 50.2)) == [[10, 0], [0, 0], [0, 10]]
    assert rig.step().available_down_kw == 11
    assert powers(rig, (30, 50.2)) == [[10, 0]]


def test_a_trip_and_a_stop_come_before_the_least_times():
    rig = Rig([car(0.5, min_off_s=3000, min_on_s=20)], 10)
    powers(rig, (25, 50.2), (2, 50))
    rig.fleet.connectors[0].set_vehicle(Vehicle(target_soc=0.9, departure_utc_s=NOON + 600))
    assert powers(rig, (2, 50)) == [[11]]
    rig.change(mode="stopped")
    assert powers(rig, (2, 50)) == [[0]]


@pytest.mark.parametrize(("limit", "pauses"), [({"max_pauses": 3}, 3), ({}, 20)])
def test_an_ac_car_is_paused_only_so_often_and_then_offers_no_pause(limit, pauses):
    rig = Rig([ac(0.6, {"target_soc": 0.5}, **limit)], bids=BidBook(standing=Bid(down_kw=7)))
    assert starts(rig, [50.2, 50.2, 50.0, 50.0] * 30)[0] == pauses + 1
    tick = rig.run(2, 49.8)[-1]
    assert (rig.bank.power_kw[0], tick.available_up_kw, tick.causes[0]) == (1.4, 0, Cause.NO_PAUSE)


def test_time_gives_a_pause_back_and_a_new_car_has_all_of_its_own():
    rig = Rig([ac(0.3, {"target_soc": 0.3}, max_pauses=48)], bids=BidBook(standing=Bid(down_kw=7)))
    starts(rig, [50.2, 50.0] * 50)
    assert rig.bank.power_kw[0] == 1.4
    rig.run(1800, 50, dt_s=10)
    assert rig.bank.power_kw[0] == 0
    rig.chargers.plug(0, 0.3)
    assert starts(rig, [50.2, 50.0] * 10)[0] == 10
