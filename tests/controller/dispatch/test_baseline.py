"""An operating point that is held, or that is outside the reserve, still keeps every limit."""

import pytest

from controller.fleet.interfaces import Vehicle
from controller.fleet.session import Override
from controller.reserve.bids import Bid, BidBook
from tests.controller.rig import NOON, Rig, car


def at_position(power_kw, *cars, bid_kw=0):
    bid = Bid(up_kw=bid_kw, down_kw=bid_kw, baseline_kw=power_kw)
    rig = Rig(cars or [car(0.7)], bids=BidBook(standing=bid))
    assert rig.run(3, 50.0)[-1].power_kw == pytest.approx(power_kw)
    return rig


def test_it_leaves_a_band_that_has_become_forbidden():
    rig = at_position(3)
    rig.fleet.connectors[0].set_vehicle(Vehicle(min_charge_kw=4))
    assert rig.step().setpoints_kw[0] in (0, 4)


def test_it_gives_way_to_a_trip_even_during_a_large_activation():
    rig = at_position(0)
    rig.run(2, 49.8)
    rig.fleet.connectors[0].set_override(Override(departure_utc_s=NOON + 600, target_soc=0.8))
    assert rig.run(2)[-1].power_kw == pytest.approx(11)


def test_nothing_is_discharged_during_a_pause_whatever_the_position():
    rig = at_position(-5)
    rig.change(mode="paused")
    assert rig.run(2)[-1].power_kw == 0


def test_nor_is_a_car_whose_charger_has_fallen_silent():
    rig = Rig([car(0.89)], 10)
    assert rig.run(3, 50.0)[-1].power_kw < 0
    rig.chargers.inject(0, "silence")
    assert all(tick.setpoints_kw[0] >= 0 for tick in rig.run(10)[6:])


def test_charge_now_ends_at_the_top_of_the_window():
    rig = Rig([car(0.88, vehicle={"capacity_kwh": 10})], 0)
    rig.fleet.connectors[0].set_override(Override(charge_now=True))
    rig.run(600, 50.0, dt_s=2)
    assert 0.89 < rig.bank.soc[0] <= 0.9


def test_a_probe_does_not_discharge_a_car_at_its_floor():
    rig = Rig([car(0.2, vehicle={"target_soc": 0.2}, emulate={"faults": ["stuck"]})], 10)
    ticks = rig.run(300, 50.2, dt_s=2)
    assert not ticks[-1].snapshot.following[0]
    assert min(tick.setpoints_kw[0] for tick in ticks) >= 0


def test_a_leap_of_the_soc_is_heeded_at_once():
    rig = Rig([car(0.7)], 10, headroom=1)
    assert rig.run(2, 49.8)[-1].power_kw == pytest.approx(-10)
    rig.bank.soc[0] = 0.2
    rig.coast()
    assert rig.step().setpoints_kw[0] >= 0


def test_a_slow_unit_lets_go_early_enough_to_stay_above_its_floor():
    small = {"capacity_kwh": 10, "target_soc": 0.2}
    rig = Rig([car(0.5, vehicle=small, watchdog_s=600, emulate={"min_interval_s": 120})], 11)
    assert min(rig.step(49.8, 5) and rig.bank.soc[0] for _ in range(400)) >= 0.1999
