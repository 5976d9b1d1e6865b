"""Delay and ramp are learnt in normal operation, and only what arrives in time is offered."""

import numpy as np
import pytest

from controller.estimation.snapshot import State
from controller.fleet.causes import Cause
from controller.reserve.bids import Bid, BidBook
from controller.reserve.products import PRODUCTS
from tests.controller.rig import Rig, car, response_kw


def there_and_back(rig, hold_s=60):
    for frequency_hz in (50.0, 50.2, 50.0, 49.8, 50.0):
        tick = rig.run(hold_s, frequency_hz)[-1]
    return tick


@pytest.mark.parametrize(("delay_s", "ramp"), [(0, 0.49), (4, 1.5), (12, 0.3), (6, 3)])
def test_delay_and_ramp_are_learnt_each_way(delay_s, ramp):
    rig = Rig([car(emulate={"delay_s": delay_s, "ramp_kw_per_s": ramp})], 11)
    there_and_back(rig, 120)
    traits = rig.fleet.connectors[0].traits
    for move in ("charge", "discharge", "release"):
        assert getattr(rig.fleet, f"{move}_delay_s")[0] == pytest.approx(delay_s, abs=1)
        assert getattr(rig.fleet, f"{move}_ramp_kw_per_s")[0] == pytest.approx(ramp, rel=0.25)
    assert not {"most_charge_kw", "least_charge_kw", "least_discharge_kw"} & traits.keys()


@pytest.mark.parametrize("gradually", [False, True])
def test_a_very_slow_discharge_is_not_withdrawn_but_offers_only_what_arrives(gradually):
    rig = Rig([car(0.7, emulate={"faults": ["slow_discharge_ramp"]}), car(0.6)], 11)
    ticks = rig.run(30, 50.0)
    ticks += [rig.step(hz) for hz in (np.linspace(50, 49.8, 40) if gradually else [])]
    ticks += rig.run(90, 49.8) + rig.run(70, 50.0)
    assert {State(tick.states[0]) for tick in ticks} == {State.ACTIVE}
    assert rig.fleet.connectors[0].traits["discharge_ramp_kw_per_s"] == pytest.approx(0.037, rel=0.25)
    tick = ticks[-1]
    assert (tick.available_up_kw, tick.available_down_kw) == pytest.approx((11 + 1.1, 22), abs=0.3)
    assert tick.causes[0] == Cause.TOO_SLOW
    rig.change(bids=BidBook(standing=Bid(up_kw=tick.available_up_kw, down_kw=0)))
    rig.run(31, 49.8)
    assert rig.bank.power_kw.sum() - tick.baseline_kw <= -0.99 * tick.available_up_kw


@pytest.mark.parametrize(("product", "offered_kw"), [("fcr-ce", 11), ("fcr-d-up", 0)])
def test_a_late_unit_is_offered_only_to_a_product_that_can_wait(product, offered_kw):
    rig = Rig([car(emulate={"delay_s": 12})], 11)
    there_and_back(rig)
    rig.change(product=PRODUCTS[product])
    tick = rig.run(2)[-1]
    assert (tick.available_up_kw, State(tick.states[0])) == (offered_kw, State.ACTIVE)
    assert tick.causes[0] == (Cause.NONE if offered_kw else Cause.TOO_SLOW)


def test_a_delay_beyond_all_patience_is_learnt_from_the_late_answer():
    rig = Rig([car(emulate={"delay_s": 28})], 11)
    there_and_back(rig, 200)
    assert rig.fleet.release_delay_s[0] == pytest.approx(28, abs=2)
    assert {State(tick.states[0]) for tick in rig.run(100, 50.2) + rig.run(100, 50.0)} == {State.ACTIVE}


def test_the_pace_of_the_request_is_not_taken_for_the_chargers():
    rig = Rig([car(emulate={"delay_s": 6})], 11)
    rig.run(30, 50.0)
    for frequency_hz in np.linspace(50.04, 50.2, 30):
        rig.step(frequency_hz)
    rig.run(20)
    assert rig.fleet.connectors[0].traits == {"charge_delay_s": 6.5}


def test_noise_on_a_stuck_charger_is_no_ramp():
    rig = Rig([car(0.7, emulate={"noise_kw": 0.15}), car(0.6)], 10)
    rig.run(30, 50.0)
    rig.chargers.inject(0, "stuck")
    ticks = rig.run(60, 49.8)
    assert State(ticks[-1].states[0]) == State.NOT_FOLLOWING
    assert rig.fleet.connectors[0].traits == {}


def test_the_configuration_outranks_what_is_learnt():
    rig = Rig([car(delay_s=1, emulate={"delay_s": 9})], 11, product="fcr-d-up")
    rig.run(30, 50.0)
    rig.run(30, 49.4)
    rig.fleet.connectors[0].learn({"discharge_delay_s": 9.0, "release_delay_s": 9.0})
    assert (rig.fleet.discharge_delay_s[0], rig.fleet.delay_s[0]) == (1, 1)


def test_a_quick_unit_keeps_the_time_that_sites_rely_on():
    rig = Rig([car()], 11)
    there_and_back(rig)
    assert (rig.fleet.release_delay_s[0], rig.fleet.delay_s[0], rig.fleet.ramp_kw_per_s[0]) == (0.5, 7, 3)


def test_a_lost_command_is_repeated_while_the_others_make_up_for_it():
    rig = Rig([car(0.7), car(0.6)], 10)
    rig.run(30, 50.0)
    rig.dials[0].value = 49.8
    rig.controller.tick(rig.inputs)  # Its setpoints reach nobody.
    rig.coast()
    ticks = rig.run(30)
    assert {State(tick.states[0]) for tick in ticks} == {State.ACTIVE}
    assert response_kw(ticks[10:]) == pytest.approx(-10, abs=0.05)


def test_a_unit_that_is_sampled_too_seldom_counts_for_nothing():
    rig = Rig([car(emulate={"sample_s": 60}), car(emulate={"sample_s": 10})], 22)
    tick = rig.run(70, 49.8)[-1]
    assert (tick.available_up_kw, tick.power_kw, list(rig.bank.power_kw)) == (11, -11, [0, -11])
    assert list(tick.causes) == [Cause.SELDOM_SAMPLED, Cause.NONE]


def test_noise_during_the_delay_is_not_taken_for_a_slow_ramp():
    rig = Rig([car(emulate={"delay_s": 7, "ramp_kw_per_s": 1, "noise_kw": 0.12})] * 20, 220)
    for _ in range(2):
        there_and_back(rig)
        for move in ("charge", "discharge", "release"):
            assert getattr(rig.fleet, f"{move}_ramp_kw_per_s").min() > 0.7


def test_one_stall_does_not_make_a_quick_unit_slow():
    rig = Rig([car()], 11, product="fcr-d-up")
    for frequency_hz in (50.0, 49.4, 50.0):
        rig.run(40, frequency_hz)
    rig.chargers.inject(0, "stuck")
    rig.run(15, 49.4)
    rig.chargers.inject(0, "stuck", False)
    rig.run(20)
    assert rig.run(20, 50.0)[-1].causes[0] == Cause.NONE


def test_a_very_slow_ramp_shows_within_one_activation_of_the_products_length():
    rig = Rig([car(emulate={"delay_s": 4, "faults": ["slow_discharge_ramp"]})], 11)
    rig.run(30, 50.0)
    rig.run(30, 49.8)
    assert rig.run(10, 50.0)[-1].causes[0] == Cause.TOO_SLOW
