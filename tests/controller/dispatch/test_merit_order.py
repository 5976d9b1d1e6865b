import numpy as np
import pytest

from controller.estimation.snapshot import State
from controller.fleet.interfaces import Vehicle
from controller.fleet.session import Override
from simulators.frequency import synthetic_frequency
from tests.controller.rig import NOON, Rig, car, response_kw


@pytest.mark.parametrize(
    ("frequency_hz", "setpoints_kw"),
    [(50.0, [0, 0, 0]), (50.1, [10, 0, 0]), (49.9, [0, 0, -10]), (49.7, [0, -9, -11]), (50.4, [11, 9, 0])],
)
def test_three_cars(frequency_hz, setpoints_kw):
    tick = Rig([car(0.35), car(0.55), car(0.75)]).step(frequency_hz)
    assert (tick.baseline_kw, list(tick.setpoints_kw), tick.shortfall_kw) == (0, setpoints_kw, 0)


def test_charging_is_reduced_before_anything_discharges():
    needy = car(0.5, discharge_kw=0, vehicle={"target_soc": 0.8, "departure": NOON + 4 * 3600 + 120})
    rig = Rig([needy, car(0.75)], 8)
    rig.fleet.connectors[0].set_vehicle(Vehicle(max_charge_kw=11))
    assert list(rig.step(50.0).setpoints_kw) == pytest.approx([5, 0], abs=0.01)
    assert list(rig.step(49.8).setpoints_kw) == pytest.approx([0, -3], abs=0.01)


def test_near_equal_vehicles_do_not_swap():
    rig = Rig([car(0.6), car(0.6001)], 8)
    chosen = [int(tick.setpoints_kw.argmax()) for tick in rig.run(2400, 50.2, dt_s=2)]
    assert 1 <= np.count_nonzero(np.diff(chosen)) <= 3


@pytest.mark.parametrize(
    ("request_kw", "expected"), [(11.4, [10.3, 1.1]), (0.4, [0.4, 0]), (12.5, [11, 1.5])]
)
def test_the_inefficient_band_is_avoided_where_the_fleet_allows(request_kw, expected):
    assert list(Rig([car(0.4), car(0.6)], request_kw).step(50.2).setpoints_kw) == pytest.approx(expected)


def test_a_small_request_stays_with_the_first_in_the_merit_order_even_if_inefficient():
    assert list(Rig([car(0.7), car(0.4, kw=3)], 0.8).step(49.8).setpoints_kw) == pytest.approx([-0.8, 0])


def test_a_neighbour_makes_up_for_a_forbidden_band_and_for_steps():
    amps = {"min_charge_kw": 4.14, "step_kw": 0.69}
    tick = Rig([car(0.4), car(0.6, emulate=amps)], 13).step(50.2)
    assert list(tick.setpoints_kw) == pytest.approx([8.86, 4.14])
    tick = Rig([car(0.4, emulate=amps), car(0.6)], 2).step(50.2)
    assert list(tick.setpoints_kw) == pytest.approx([0, 2])


def test_proportional_sharing_switches_on_only_as_many_banded_units_as_it_takes():
    tick = Rig([car(0.5, emulate={"min_charge_kw": 4.0})] * 10, 12, strategy="proportional").step(50.2)
    assert sorted(tick.setpoints_kw) == [0] * 7 + [4] * 3


def test_slow_units_hold_steady_while_fast_ones_follow():
    slow = car(0.35, discharge_kw=0, emulate={"min_interval_s": 10}, vehicle={"target_soc": 0.3})
    rig = Rig([slow, car(0.6), car(0.7)], 15)
    ticks = [rig.step(hz) for hz in synthetic_frequency(NOON, 300, 1)]
    assert sum(0 in tick.written for tick in ticks) == 1
    assert response_kw(ticks[1:]) == pytest.approx([tick.p_reg_kw for tick in ticks[:-1]], abs=0.03)


def test_slow_units_help_out_but_never_faster_than_they_may():
    rig = Rig([car(0.4, emulate={"min_interval_s": 10})] * 3 + [car(0.6, kw=3)], 25)
    ticks = [rig.step(50.12 + 0.07 * np.sin(second / 5)) for second in range(200)]
    for row in range(3):
        assert (np.diff([n for n, tick in enumerate(ticks) if row in tick.written]) >= 10).all()
    assert response_kw(ticks[20:]).mean() == pytest.approx(15, abs=1)


def test_only_changes_and_keep_alives_are_sent():
    rig = Rig([car(0.4), car(0.7)], 5)
    assert [n for n, tick in enumerate(rig.run(25, 49.8)) if tick.written.size] == [0, 10, 20]
    rig.fleet.connectors[0].resend()
    assert list(rig.step().written) == [0]


def test_operators_can_charge_now_take_out_of_service_pause_and_stop():
    rig = Rig([car(0.4), car(0.6), car(0.7)], 10)
    rig.fleet.connectors[0].set_override(Override(charge_now=True))
    rig.fleet.set_out_of_service([("c2", None)])
    tick = rig.run(3, 49.8)[-1]
    assert (list(tick.setpoints_kw), tick.baseline_kw) == ([11, -10, 0], 11)
    assert list(map(State, tick.states)) == [State.CHARGE_NOW, State.ACTIVE, State.OUT_OF_SERVICE]
    rig.change(mode="paused")
    tick = rig.step()
    assert (list(tick.setpoints_kw), tick.available, tick.shortfall_kw) == ([11, 0, 0], False, 10)
    rig.change(mode="stopped")
    assert list(rig.step().setpoints_kw) == [0, 0, 0]


def test_an_empty_fleet_reports_the_whole_request_as_shortfall():
    tick = Rig([], 10).step(49.8)
    assert (tick.shortfall_kw, tick.baseline_kw, np.isnan(tick.power_kw)) == (10, 0, True)
