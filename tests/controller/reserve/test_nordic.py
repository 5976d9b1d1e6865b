"""Energy management, run-on, static release and stacking, judged from the emulated batteries."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.dispatch.automatic_bids import capacity_kw
from controller.dispatch.reservoir import _usable_kws
from controller.errors import InputError
from controller.reserve.bids import AutomaticBids, Bid, BidBook, Schedule, check_bid
from controller.reserve.energy_management import EnergyManager, MovingMean
from controller.reserve.products import PRODUCTS
from controller.reserve.reservation import reserved
from drivers.config.product import ProductSettings
from tests.controller.rig import NOON, Rig, car

N, D_UP = PRODUCTS["fcr-n"], PRODUCTS["fcr-d-up"]


def store(soc, kwh=20.0, kw=20.0, **vehicle):
    """A lossless battery that may use all of its capacity."""
    whole = {"min_soc": 0, "max_soc": 1, "target_soc": 0, "guaranteed_soc": 0, "taper_soc": 0.9999}
    usual = {"capacity_kwh": kwh, "departure": NOON + 30 * 86400, **whole, **vehicle}
    return car(soc, kw=kw, vehicle=usual, efficiency=1.0, efficient_kw=0.0, emulate={"efficiency": 1.0})


def selling(product, *cars, **bid):
    """At a setpoint of zero, as in the requirements' examples."""
    return Rig(cars, product=product, bids=BidBook(standing=Bid(**bid)), position_kw=0.0)


def drawn_kw(rig):
    return float(rig.bank.converted_kw.sum())


def minutes_until(rig, frequency_hz, condition, dt_s=6):
    for step in range(round(120 * 60 / dt_s)):
        if condition(rig.step(frequency_hz, dt_s).responses[0].managed):
            return step * dt_s / 60
    return math.inf


@given(
    st.lists(st.tuples(st.sampled_from([-1.0, 0.0, 0.3, 1.0]), st.integers(1, 200)), min_size=1, max_size=20)
)
def test_a_moving_mean_is_that_of_the_last_seconds_however_it_is_fed(pieces):
    mean, seconds = MovingMean(), [0.0] * 300
    for value, dt_s in pieces:
        seconds += [value] * dt_s
        assert mean.update(value, dt_s, 300) == pytest.approx(np.mean(seconds[-300:]), abs=1e-9)
    assert mean.update(0.0, 300, 300) == 0


def test_the_worked_example_of_a_two_hour_store():
    """10 kW and 20 kWh from 62.5 %, through the first steps of the FCR-N sequence."""
    rig = selling("fcr-n", store(0.625), up_kw=10, down_kw=10)
    rig.run(120, 50.0, 6)
    assert drawn_kw(rig) == 0
    assert 2 + minutes_until(rig, 50.09, lambda managed: managed.nem_on) == pytest.approx(18.7, abs=0.25)
    rig.run(678, 50.09, 6)
    assert drawn_kw(rig) == pytest.approx(5.6, abs=0.03)
    assert rig.bank.soc[0] == pytest.approx(0.81, abs=0.003)
    rig.run(360, 50.11, 6)
    assert drawn_kw(rig) == pytest.approx(10, abs=0.03), "outside the band NEM has faded"
    rig.run(150, 50.09, 6)
    left_min = (1 - rig.bank.soc[0]) * 120
    # What is left of NEM discharges for 0.34 × (150 s at half strength + 150 s fading from there) more.
    expected_min = left_min - 5 + 0.34 * 0.5 * (150 + 75) / 60
    assert minutes_until(rig, 50.11, lambda managed: managed.aem_on) == pytest.approx(expected_min, abs=0.25)
    rig.run(150, 50.11, 6)
    assert drawn_kw(rig) == pytest.approx(5, abs=0.4)
    tick = rig.run(156, 50.11, 6)[-1]
    assert drawn_kw(rig) == pytest.approx(0, abs=0.03)
    assert tick.responses[0].managed.left_down_s == 0
    assert rig.bank.soc[0] < 0.99


def test_a_moving_baseline_leaves_it_to_nem_to_restore_what_the_reserve_has_used():
    rig = Rig([store(0.5, 40)], 10, product="fcr-n")
    ticks = rig.run(2 * 3600, 49.91, 15)
    assert {round(tick.baseline_kw - tick.nem_kw, 6) for tick in ticks} == {0}
    assert drawn_kw(rig) == pytest.approx(-9 + 3.4, abs=0.03)


def test_in_a_test_sequence_the_set_point_does_not_move_to_gather_energy():
    assert Rig([store(0.2, 40)], 10, product="fcr-n").run(3, 50.0)[-1].power_kw > 1
    assert Rig([store(0.2, 40)], 10, product="fcr-n", injected=True).run(3, 50.0)[-1].power_kw == 0


def test_cars_that_only_charge_stretch_the_batteries_but_do_not_replace_them():
    charging = car(0.2, kw=4.0, discharge_kw=0, vehicle={"capacity_kwh": 200, "target_soc": 0.3})
    rig = Rig(
        [store(0.25), charging], 10, product="fcr-d-up", injected=True, bids=BidBook(standing=Bid(up_kw=10))
    )
    tick = rig.run(20, 50.0)[-1]
    withheld_kw = tick.setpoints_kw[1]
    assert withheld_kw > 1
    assert tick.responses[0].managed.left_up_s == pytest.approx(5 * 3600 / (10 - withheld_kw), rel=0.02)


def test_the_energy_is_gathered_before_a_delivery_starts():
    sold = Bid(up_kw=10, down_kw=10, start_utc_s=NOON + 4 * 3600, end_utc_s=NOON + 5 * 3600)
    rig = Rig([store(0.0, 40)], product="fcr-n", bids=BidBook(schedule=Schedule([sold])))
    rig.run(3500, 50.0, 20)
    assert rig.bank.soc[0] == 0
    rig.run(3 * 3600 + 100, 50.0, 20)
    assert rig.bank.soc[0] * 40 >= 10


def test_in_aem_a_change_of_frequency_is_still_answered_and_both_end_with_their_energy():
    rig = selling("fcr-n", store(0.03), up_kw=10, down_kw=10)
    rig.run(600, 49.89, 6)
    assert drawn_kw(rig) == pytest.approx(0, abs=0.3)
    rig.run(6, 49.95, 3)
    assert drawn_kw(rig) == pytest.approx(5, abs=0.4)
    assert minutes_until(rig, 50.0, lambda managed: not managed.aem_on) < 30
    assert rig.bank.soc[0] * 20 == pytest.approx(10 / 6, abs=0.2)
    rig.run(5 * 3600, 50.0, 30)
    assert rig.bank.soc[0] * 20 == pytest.approx(10 * 57.5 / 60 + 3.4 * 150 / 3600, abs=0.1)
    assert drawn_kw(rig) == 0


def test_nem_is_part_of_the_baseline_and_no_part_of_the_request():
    rig = selling("fcr-d-up", store(0.1), up_kw=10)
    tick = rig.run(330, 50.0, 6)[-1]
    assert drawn_kw(rig) == pytest.approx(tick.baseline_kw, abs=0.03)
    assert (tick.nem_kw, tick.p_reg_kw) == (pytest.approx(2), 0)


@given(st.floats(-1, 1), st.floats(-1, 1), st.sampled_from(["fcr-n", "fcr-d-up", "fcr-d-down"]))
def test_aem_never_asks_for_more_than_the_reservation(before, after, name):
    product, manager = PRODUCTS[name], EnergyManager()
    before, after = (product.activation(50 + 0.5 * share) for share in (before, after))
    manager.update(product, before, (0.0, math.inf), True, 300)
    managed = manager.update(product, after, (0.0, math.inf), True, 1)
    held = reserved(Bid(up_kw=name != "fcr-d-down", down_kw=name != "fcr-d-up"), product, limited=True)
    lowest, highest = -held.up_kw - 0.2 * (name == "fcr-d-up"), held.down_kw + 0.2 * (name == "fcr-d-down")
    assert lowest - 1e-9 <= managed.activation + managed.nem <= highest + 1e-9


def test_cars_that_only_charge_have_no_energy_management_and_hold_two_hours():
    def cars():
        small = {"capacity_kwh": 20, "target_soc": 0.4, "max_soc": 0.8}
        return [car(0.4, discharge_kw=0, vehicle=small) for _ in range(2)]

    offered_kw = Rig(cars(), 0, product="fcr-d-down").run(3, 50.0)[-1].available_down_kw
    assert offered_kw < 0.5 * Rig(cars(), 0, product="fcr-ce-down").run(3, 50.0)[-1].available_down_kw
    rig = Rig(cars(), product="fcr-d-down", bids=BidBook(standing=Bid(down_kw=offered_kw)))
    rig.run(10, 50.0, 2)
    for tick in rig.run(7200, 50.5, 10)[1:]:
        assert tick.power_kw == pytest.approx(offered_kw, abs=0.3)
        assert not tick.responses[0].managed.at_work


def an_hour(product, *, next_kw=0.0, **bid):
    sold = [Bid(start_utc_s=NOON, end_utc_s=NOON + 60, **bid)]
    sold += [Bid(start_utc_s=NOON + 60, end_utc_s=NOON + 7200, **dict.fromkeys(bid, next_kw))]
    return Rig([store(0.8, 100)], product=product, bids=BidBook(schedule=Schedule(sold)))


@pytest.mark.parametrize(("product", "key"), [("fcr-d-up", "up_kw"), ("fcr-n", "fcr_d_up_kw")])
@pytest.mark.parametrize("next_kw", [0, 4])
def test_fcr_d_goes_on_past_its_period_for_a_quarter_of_an_hour_and_then_fades(product, key, next_kw):
    rig = an_hour(product, next_kw=next_kw, **{key: 10})
    ticks = rig.run(960, 49.5, 10)
    assert [tick.power_kw for tick in ticks[2:]] == pytest.approx([-10] * 94)
    assert getattr(ticks[-1].bid, key) == next_kw
    assert not any(tick.snapshot.replan for tick in rig.run(160, 49.5, 10))
    assert drawn_kw(rig) == pytest.approx(-(10 + next_kw) / 2, abs=0.03)
    rig.run(160, 49.5, 10)
    assert drawn_kw(rig) == pytest.approx(-next_kw)


def test_it_ends_once_the_frequency_is_back_and_does_not_start_again():
    rig = an_hour("fcr-d-up", up_kw=10)
    rig.run(100, 49.7, 10)
    assert drawn_kw(rig) == pytest.approx(-5)
    rig.run(10, 49.95, 10)
    rig.run(20, 49.7, 10)
    assert drawn_kw(rig) == 0


def test_a_disturbance_that_begins_after_the_period_is_not_answered():
    rig = an_hour("fcr-d-up", up_kw=10)
    rig.run(60, 49.95, 10)
    rig.run(20, 49.5, 10)
    assert drawn_kw(rig) == 0


def test_static_fcr_d_holds_its_deepest_activation_and_lets_go_slowly():
    rig = selling("fcr-d-up-static", store(0.8, 100), up_kw=10)
    rig.run(4, 49.5, 2)
    rig.run(30, 49.8, 2)
    rig.run(60, 50.0, 2)
    assert drawn_kw(rig) == pytest.approx(-10)
    powers_kw = [rig.step(50.0, 2) and drawn_kw(rig) for _ in range(55)]
    assert powers_kw[-1] == 0
    assert np.diff(powers_kw).max() <= 2 * 0.025 * 10


@pytest.mark.parametrize(
    ("frequency_hz", "power_kw"), [(49.5, -11), (49.7, -8), (49.95, -2.5), (50.1, 5), (50.3, 9), (50.6, 13)]
)
def test_three_products_at_once_add_up(frequency_hz, power_kw):
    rig = selling("fcr-n", store(0.5, 100), up_kw=5, down_kw=5, fcr_d_up_kw=6, fcr_d_down_kw=8)
    rig.run(3, frequency_hz)
    assert drawn_kw(rig) == pytest.approx(power_kw)


def test_fcr_n_never_uses_the_energy_of_fcr_d():
    rig = selling("fcr-n", store(0.4), up_kw=5, down_kw=5, fcr_d_up_kw=9)
    rig.run(2 * 3600, 49.9, 20)
    assert drawn_kw(rig) == pytest.approx(0, abs=0.03)
    assert rig.bank.soc[0] * 20 >= 9 / 3
    rig.run(900, 49.5, 10)
    assert drawn_kw(rig) == pytest.approx(-9, abs=0.03)


def test_reservations_add_up():
    bid = Bid(up_kw=10, down_kw=10, fcr_d_up_kw=30, fcr_d_down_kw=15)
    assert reserved(bid, N, limited=True) == pytest.approx((13.4 + 30 + 3, 13.4 + 15 + 6, 20, 15))
    assert reserved(bid, N, limited=False) == pytest.approx((40, 25, 20, 15))


@pytest.mark.parametrize(
    ("product", "battery", "kw"),
    [
        ("fcr-n", store(0.5, 40), 20 / 1.34),
        ("fcr-n", store(0.5, 20), 10 / 1.05),
        ("fcr-n", store(0.5, 200), 20),
        ("fcr-d-up", store(0.5, 40), 20),
    ],
)
def test_what_can_be_sold_leaves_the_power_of_nem_unless_the_energy_lasts_two_hours(product, battery, kw):
    tick = Rig([battery], 0, product=product).run(3, 50.0)[-1]
    assert max(capacity_kw(tick.snapshot, NOON + 3600)) == pytest.approx(kw, abs=0.11)


@pytest.mark.parametrize("unknown", range(3))
def test_an_unknown_value_neither_hangs_the_reservoir_nor_adds_to_it(unknown):
    energy_kws, power_kw = np.array([1000.0, 5000.0, 9000.0]), np.full(3, 10.0)
    if unknown == 2:
        assert _usable_kws(energy_kws, power_kw, np.nan, 7200) == 15_000
        return
    (energy_kws, power_kw)[unknown][2] = np.nan
    assert _usable_kws(energy_kws, power_kw, 15, 7200) == pytest.approx(3000)


def test_an_automatic_bid_takes_what_fcr_d_leaves():
    book = BidBook(standing=Bid(fcr_d_up_kw=6, fcr_d_down_kw=6), automatic=AutomaticBids(margin=0))
    rig = Rig([store(0.5, 200)], product="fcr-n", bids=book)
    assert rig.step(49.5).p_reg_kw == -6, "FCR-D does not wait for it"
    bid = rig.run(10, 50.0)[-1].bid
    assert (bid.up_kw, bid.down_kw, bid.fcr_d_up_kw) == pytest.approx((14, 14, 6))


def test_curves_are_withdrawn_while_energy_management_is_at_work():
    rig = Rig([store(0.1)], 10, product="fcr-n", local_droop=True)
    rig.fleet.connectors[0].set_device(replace(rig.fleet.connectors[0].device, local_droop=True))
    assert not any(tick.curves for tick in rig.run(330, 50.0, 6)[2:])
    assert drawn_kw(rig) >= 3.4 - 0.03


def test_fcr_d_is_stacked_on_fcr_n_alone():
    with pytest.raises(InputError, match="on top of fcr-n, not of fcr-ce"):
        check_bid(Bid(fcr_d_up_kw=1), PRODUCTS["fcr-ce"])
    with pytest.raises(ValueError, match="on top of fcr-n, not of fcr-d-up"):
        ProductSettings(name="fcr-d-up", fcr_d={"static": True})
    up, down = ProductSettings(name="fcr-n", fcr_d={"static": True, "nem_share": 0.3}).product().stacked
    assert (up.start_s, down.nem_share, down.changed) == (2.5, 0.3, ("nem_share",))
    assert D_UP.start_s is N.start_s is None


def test_aem_comes_before_the_taper_takes_the_power_away():
    rig = Rig([car(0.7, vehicle={"capacity_kwh": 24, "max_soc": 0.95})], 9, product="fcr-n", position_kw=0.0)
    while not rig.step(50.11, 10).responses[0].managed.aem_on:
        assert drawn_kw(rig) == pytest.approx(9, abs=0.1)
    assert rig.bank.soc[0] > 0.78


def test_a_declaration_leaves_it_to_nem_too():
    rig = Rig([store(0.5, 40)], 10, product=replace(N, baseline="declared"))
    ticks = rig.run(2 * 3600, 49.91, 15)
    assert {tick.declared.baseline_kw for tick in ticks[3:]} == {0}
    assert ticks[-1].nem_kw == pytest.approx(3.4)


def test_aem_cannot_come_before_nem():
    with pytest.raises(ValueError, match=r"(?s)fcr_d.*NEM has to start first"):
        ProductSettings(name="fcr-n", fcr_d={"aem_on_s": 5000, "aem_off_s": 6000})


def test_aem_comes_before_the_cars_that_still_have_energy_are_too_few():
    rig = selling("fcr-d-up", store(0.9, kw=4), store(0.1, kw=10), store(0.15, kw=10), up_kw=12)
    rig.step(49.5, 5)
    while not rig.step(49.5, 5).responses[0].managed.aem_on:
        assert drawn_kw(rig) == pytest.approx(-12, abs=0.1)
    assert rig.bank.soc[0] > 0.7
