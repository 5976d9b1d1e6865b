"""Late, inexact and failing chargers."""

import numpy as np
import pytest

from controller.estimation.snapshot import State
from controller.fleet.interfaces import Vehicle
from tests.controller.rig import NOON, Rig, car, response_kw

BID_KW = 0.7 * 100 * 11


def field_fleet(offsets):
    """100 chargers as measured in the field: 4 to 7 s late, 3.3 kW/s, up to 0.7 kW off."""
    random = np.random.default_rng(1)

    def one():
        charge, discharge, idle = {
            "random": random.choice([-0.7, 0.7], 3),
            "all short": (-0.7, 0.7, 0.4),
            "all over": (0.7, -0.7, -0.7),
        }[offsets]
        truth = {"delay_s": random.uniform(4, 7), "ramp_kw_per_s": 3.3, "noise_kw": 0.05}
        truth |= {"charge_offset_kw": charge, "discharge_offset_kw": discharge, "idle_offset_kw": idle}
        return car(random.uniform(0.45, 0.7), emulate=truth)

    return [one() for _ in range(100)]


@pytest.mark.parametrize("strategy", ["lowest-soc", "proportional"])
@pytest.mark.parametrize("offsets", ["random", "all short", "all over"])
@pytest.mark.parametrize(("step_hz", "sign"), [(49.8, -1), (50.2, 1)])
def test_a_late_inexact_fleet_meets_a_full_step(strategy, offsets, step_hz, sign):
    rig = Rig(field_fleet(offsets), BID_KW, strategy=strategy)
    rig.run(40, 50.0)
    share = response_kw(rig.run(120, step_hz)) / (sign * BID_KW)
    assert share[15] >= 0.5
    assert share[:31].max() >= 0.995
    assert np.abs(share[30:] - 1).max() <= 0.05
    assert np.abs(share[60:] - 1).max() <= 0.01


@pytest.mark.parametrize("strategy", ["lowest-soc", "proportional"])
@pytest.mark.parametrize("fault", ["hang", "unplug", "stuck", "error", "disconnect"])
@pytest.mark.parametrize("during_step", [True, False])
def test_the_fleet_is_back_within_30_s_after_a_fifth_fails(strategy, fault, during_step):
    rig = Rig(field_fleet("random"), BID_KW, strategy=strategy)
    rig.run(40, 50.0)
    if during_step:
        rig.run(60, 49.8)
    for row in np.argsort(-rig.bank.soc)[:20]:  # The ones that carry the load.
        rig.chargers.inject(row, fault)
    share = response_kw(rig.run(120, 49.8)) / -BID_KW
    assert np.abs(share[30:] - 1).max() <= 0.05


def test_a_stuck_charger_leaves_the_capacity_and_returns_once_it_follows():
    rig = Rig([car(0.7), car(0.6), car(0.55)], 10)
    rig.run(15, 50.0)
    rig.chargers.inject(0, "stuck")
    tick = rig.run(25, 49.8)[-1]
    assert State(tick.states[0]) == State.NOT_FOLLOWING
    assert (tick.power_kw, tick.available_up_kw) == pytest.approx((-10, 22))
    assert State(rig.run(200)[-1].states[0]) == State.NOT_FOLLOWING
    rig.chargers.inject(0, "stuck", False)
    tick = rig.run(30)[-1]
    assert State(tick.states[0]) == State.ACTIVE
    assert tick.power_kw == pytest.approx(-10, abs=0.05)


def test_a_silent_charger_leaves_and_returns_with_its_measurements():
    rig = Rig([car(0.7), car(0.6)], 10)
    rig.run(5, 49.8)
    rig.chargers.inject(0, "silence")
    tick = rig.run(8)[-1]
    assert (State(tick.states[0]), list(tick.setpoints_kw), tick.available_up_kw) == (
        State.SILENT,
        [0, -10],
        11,
    )
    rig.chargers.inject(0, "silence", False)
    assert list(rig.run(3)[-1].setpoints_kw) == [-10, 0]


def test_a_long_shortfall_winds_nothing_up():
    rig = Rig([car(0.55, emulate={"delay_s": 6, "charge_offset_kw": -0.5})] * 3, 100)
    assert rig.run(300, 50.2)[-1].shortfall_kw == pytest.approx(100 - 3 * 10.5, abs=0.1)
    ticks = rig.run(40, 50.0)
    assert np.abs(response_kw(ticks[9:])).max() < 0.6


def test_a_steady_request_gives_steady_setpoints_despite_delay():
    cars = [
        car(soc, emulate={"delay_s": 7, "ramp_kw_per_s": 3.3, "charge_offset_kw": 0.7})
        for soc in (0.4, 0.5, 0.6)
    ]
    rig = Rig(cars, 15)
    rig.run(60, 50.2)
    ticks = rig.run(120)
    assert np.ptp([tick.setpoints_kw for tick in ticks], axis=0).max() < 0.05
    assert response_kw(ticks) == pytest.approx(15, abs=0.05)


def test_a_car_that_takes_less_than_its_charger_gives_is_derated_not_dropped():
    rig = Rig([car(0.4), car(0.6)], 15)
    rig.bank.max_charge_kw[0] = 7.4
    tick = rig.run(40, 50.2)[-1]
    assert State(tick.states[0]) == State.ACTIVE
    assert tick.power_kw == pytest.approx(15, abs=0.05)
    assert tick.available_down_kw == pytest.approx(11 + 7.4, abs=1)
    rig.bank.max_charge_kw[0] = 11
    assert rig.run(60)[-1].powers_kw == pytest.approx([11, 4], abs=0.05)


def test_a_derated_car_starts_charging_earlier_and_makes_its_departure():
    rig = Rig([car(0.3, vehicle={"capacity_kwh": 20, "target_soc": 0.7, "departure": NOON + 3 * 3600})], 5)
    rig.bank.max_charge_kw[0] = 3.7
    rig.run(60, 50.2)
    rig.run(3 * 3600 - 60, 50.0, dt_s=10)
    assert rig.bank.soc[0] >= 0.7


def test_a_car_that_will_not_discharge_is_kept_for_charging():
    rig = Rig([car(0.7), car(0.6)], 10)
    rig.bank.max_discharge_kw[0] = 0
    rig.run(150, 49.8)
    ticks = rig.run(200)
    assert {State(tick.states[0]) for tick in ticks} == {State.ACTIVE}
    assert response_kw(ticks) == pytest.approx(-10, abs=0.05)


def test_a_charger_that_ignores_its_limit_stops_being_made_up_for():
    rig = Rig([car(0.3), car(0.7)], 11)
    rig.run(15, 50.2)
    rig.chargers.inject(0, "stuck")
    assert rig.run(60, 50.0)[-1].power_kw == pytest.approx(0, abs=0.05)
    tick = rig.run(300)[-1]
    assert (tick.setpoints_kw[1], tick.power_kw, tick.powers_kw[0]) == pytest.approx((0, 0, 11))


def test_a_faulted_charger_that_goes_on_charging_stops_being_made_up_for():
    rig = Rig([car(0.3), car(0.7)], 11)
    rig.run(15, 50.2)
    rig.chargers.inject(0, "stuck")
    rig.fleet.connectors[0].set_faulted(True)
    assert rig.run(360, 50.0, dt_s=2)[-1].powers_kw == pytest.approx([11, 0])


@pytest.mark.parametrize("every_s", [1, 10])
@pytest.mark.parametrize("sign", [-1, 1])
def test_a_charger_that_loses_every_command_is_not_following(every_s, sign):
    rig = Rig([car(0.6 - 0.08 * sign), car(0.6)], 10)
    rig.run(5, 50.0)
    rig.chargers.inject(0, "stuck")
    for _ in range(30 // every_s):
        tick = rig.run(every_s, 50 + 0.2 * sign)[-1]
        rig.fleet.connectors[0].resend()
    assert (State(tick.states[0]), tick.power_kw) == (State.NOT_FOLLOWING, pytest.approx(10 * sign))


def test_a_departure_is_planned_with_what_a_derated_car_takes_not_with_its_cap():
    usual = {"capacity_kwh": 40, "target_soc": 0.7, "departure": NOON + 6 * 3600}
    rig = Rig([car(0.3, kw=22, vehicle=usual)], 10)
    rig.bank.max_charge_kw[0] = 3.7
    rig.run(60, 50.2)
    rig.run(6 * 3600 - 60, 50.0, dt_s=10)
    assert rig.bank.soc[0] >= 0.7


def test_a_car_whose_least_power_is_above_the_rating_still_charges():
    rig = Rig([car(0.3, vehicle={"departure": None})], 0)
    rig.fleet.connectors[0].set_vehicle(Vehicle(min_charge_kw=12))
    assert rig.run(5, 50.0)[-1].power_kw == pytest.approx(11)


def test_the_first_reported_soc_ends_an_operating_point_that_rested_on_a_guess():
    rig = Rig([car(0.65, emulate={"faults": ["no_soc"]}, vehicle={"departure": NOON + 8 * 3600})], 2)
    assert rig.run(3, 50.2)[-1].baseline_kw > 2
    rig.chargers.inject(0, "no_soc", False)
    assert rig.run(2)[-1].baseline_kw == 0
