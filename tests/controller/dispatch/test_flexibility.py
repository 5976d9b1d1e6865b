from datetime import UTC, datetime, time
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from controller.estimation.snapshot import State
from controller.fleet.interfaces import Vehicle
from controller.fleet.session import Override
from controller.reserve.bids import AutomaticBids, Bid, BidBook, Schedule
from tests.controller.rig import NOON, Rig, car, response_kw


def test_the_offer_is_what_the_battery_sustains_for_half_an_hour():
    # 5 % of 60 kWh, through 90 % efficiency, over 0.5 h.
    assert Rig([car(0.25)], 1).step().available_up_kw == pytest.approx(3 * 0.9 / 0.5, abs=0.1)
    assert Rig([car(0.85)], 1).step().available_down_kw == pytest.approx(3 / 0.9 / 0.5, abs=0.1)


def test_a_charge_only_vehicle_spreads_its_need_as_in_the_published_example():
    usual = {"capacity_kwh": 22, "target_soc": 0.9, "taper_soc": 0.95, "departure": NOON + 8 * 3600}
    tick = Rig([car(0.5, kw=3, discharge_kw=0, efficiency=1.0, vehicle=usual)], 0.5).step()
    assert (tick.baseline_kw, tick.available_up_kw) == pytest.approx((1.1, 1.1), abs=0.01)


def test_a_full_vehicle_makes_room_only_if_the_bid_needs_it():
    assert Rig([car(0.9), car(0.5)], 5).step().baseline_kw == 0
    tick = Rig([car(0.9), car(0.5)], 16.5).step()
    assert list(tick.setpoints_kw) == pytest.approx([-5.5, 0])
    assert (tick.available_up_kw, tick.available_down_kw) == pytest.approx((16.5, 16.5))


@pytest.mark.parametrize("rating_kw", [11, 7.4])
def test_enough_wallboxes_are_switched_on_to_hold_an_up_bid(rating_kw):
    amps = {"min_charge_kw": 4.14, "step_kw": 0.69}
    rig = Rig([car(0.3 + n / 50, kw=rating_kw, discharge_kw=0, emulate=amps) for n in range(8)], 20)
    tick = rig.step(50.0)
    assert min(tick.available_up_kw, tick.available_down_kw) >= 20
    assert (tick.setpoints_kw[0] > 0, tick.setpoints_kw[-1]) == (True, 0)
    assert response_kw(rig.run(3, 49.8))[-1] == pytest.approx(-20, abs=1)


def test_offered_power_is_held_in_full_for_the_endurance():
    rig = Rig([car(0.31)], 8)
    ticks = rig.run(1500, 49.7, dt_s=2)
    assert response_kw(ticks[1:]) == pytest.approx(-8, abs=0.01)
    assert {tick.baseline_kw for tick in ticks} == {0}
    assert [ticks[149].alert, ticks[150].alert] == [False, True]


def test_an_automatic_bid_is_the_sum_of_the_offers_at_each_periods_start():
    leaving = car(0.6, vehicle={"departure": NOON + 5000})
    rig = Rig(
        [car(0.55), car(0.55, kw=7), leaving], bids=BidBook(automatic=AutomaticBids(margin=0, period_s=3600))
    )
    assert rig.step().bid.up_kw == 0
    first = rig.run(30)[-1].bid
    assert (first.up_kw, first.down_kw, first.end_utc_s) == (
        pytest.approx(26, abs=3.1),
        first.up_kw,
        NOON + 3600,
    )
    rig.chargers.unplug(1)
    assert rig.run(3500, dt_s=10)[-1].bid == first
    assert rig.run(100, dt_s=10)[-1].bid.up_kw == 11


def test_an_automatic_bid_obeys_margin_step_minimum_and_direction():
    def placed(product="fcr-ce", **rule):
        bid = (
            Rig([car(0.55)] * 3, product=product, bids=BidBook(automatic=AutomaticBids(**rule)))
            .run(8)[-1]
            .bid
        )
        return bid.up_kw, bid.down_kw

    assert placed(margin=0.2, step_kw=5) == (25, 25)
    assert placed(min_kw=100) == (0, 0)
    assert placed("fcr-ce-down", margin=0) == (0, 33)


def test_a_schedule_outranks_the_standing_bid_for_its_periods():
    sold = Bid(up_kw=4, down_kw=8, start_utc_s=NOON + 2, end_utc_s=NOON + 4)
    rig = Rig([car()], bids=BidBook(standing=Bid(up_kw=1, down_kw=1), schedule=Schedule([sold])))
    assert [rig.step(hz).p_reg_kw for hz in (50.2, 50.2, 50.2, 49.8, 49.8)] == [1, 1, 8, -4, -1]


def test_the_baseline_follows_an_energy_position_but_departures_come_first():
    def baseline_kw(cars, position_kw):
        return (
            Rig(cars, bids=BidBook(standing=Bid(up_kw=2, down_kw=2, baseline_kw=position_kw)))
            .step()
            .baseline_kw
        )

    assert baseline_kw([car(), car()], 14) == pytest.approx(14)
    assert baseline_kw([car(), car()], -50) == pytest.approx(-20)
    assert baseline_kw([car(0.3, vehicle={"departure": NOON + 600})], -5) == 11


def test_a_vehicle_that_cannot_make_it_charges_flat_out_and_is_flagged():
    tick = Rig([car(0.3, vehicle={"departure": NOON + 600}), car()], 5).step(49.8)
    assert (list(tick.setpoints_kw), list(tick.at_risk)) == ([11, -5], [True, False])
    assert State(tick.states[0]) == State.NEEDS_CHARGE


def test_without_a_departure_the_vehicle_is_kept_at_its_target():
    rig = Rig([car(0.49, vehicle={"departure": None})], 10)
    rig.run(300, 49.8, dt_s=3)
    assert min(tick.socs[0] for tick in rig.run(900, dt_s=3)) >= 0.499


def test_a_daily_departure_is_local_time_and_waits_for_a_late_driver():
    rig = Rig([car(vehicle={"departure": time(14, 30), "timezone": ZoneInfo("Europe/Berlin")})])
    for hours, day in ((0, 16), (2.4, 16), (0.2, 17)):
        rig.clock.advance(hours * 3600)
        rig.step()
        assert rig.fleet.departure_utc_s[0] == datetime(2025, 6, day, 12, 30, tzinfo=UTC).timestamp()


def test_the_operator_outranks_the_car_which_outranks_the_configuration():
    rig = Rig([car()])
    connector, fleet = rig.fleet.connectors[0], rig.fleet
    connector.set_vehicle(Vehicle(target_soc=0.7, capacity_kwh=0, max_charge_kw=0, min_soc=0.1))
    assert (fleet.target_soc[0], fleet.capacity_kwh[0], fleet.max_charge_kw[0], fleet.min_soc[0]) == (
        0.7,
        60,
        11,
        0.2,
    )
    connector.set_override(Override(target_soc=0.95))
    assert (fleet.target_soc[0], fleet.max_soc[0]) == (0.95, 0.95)
    rig.chargers.plug(0, 0.4)
    assert (fleet.target_soc[0], fleet.max_soc[0]) == (0.5, 0.9)


def test_an_energy_request_is_met_without_a_soc():
    rig = Rig([car(0.5, emulate={"faults": ["no_soc"]})], 0)
    rig.fleet.connectors[0].set_vehicle(Vehicle(energy_request_kwh=3, departure_utc_s=NOON + 3600))
    tick = rig.run(3600, dt_s=5)[-1]
    assert rig.bank.soc[0] == pytest.approx(0.55, abs=0.003)
    assert (tick.socs[0], tick.soc_trusted[0]) == (pytest.approx(0.25, abs=0.003), False)


@pytest.mark.parametrize(("frozen", "limit"), [(False, 0.03), (True, 0.05)])
def test_discharge_ends_when_the_soc_is_no_longer_reported_or_stands_still(frozen, limit):
    rig = Rig([car(0.7)], 11)
    rig.step(49.8)
    rig.chargers.inject(0, "no_soc")
    for _ in range(400):
        if frozen:
            rig.fleet.connectors[0].measure(soc=0.7)
        tick = rig.step(dt_s=3)
    assert tick.setpoints_kw[0] >= 0
    assert np.isclose(rig.bank.soc[0], 0.7 - limit, atol=0.002)


def test_power_that_the_taper_would_refuse_is_not_offered():
    rig = Rig([car(0.85, kw=3.0) for _ in range(10)], bid_kw=25)
    calm = rig.run(10, 50.0)[-1]
    assert calm.baseline_kw + calm.available_down_kw == pytest.approx(24, abs=1)
    full = rig.run(20, 50.2)[-1]
    assert full.power_kw - full.baseline_kw == pytest.approx(25, rel=0.05)
