"""Cars that do not take what is offered."""

import pytest

from controller.fleet.interfaces import ConnectorSpec
from simulators.emulators.bank import Bank
from simulators.emulators.settings import Emulation

A = 0.69
PAUSES = [(11, 1, 11), (0, 1, 0)] * 5


def bank_of(**table):
    spec = ConnectorSpec(id="a", max_charge_kw=11, max_discharge_kw=11)
    return Bank([spec], [Emulation(delay_s=0, ramp_kw_per_s=1000, **table)])


def offer(bank, power_kw, seconds):
    bank.command(0, power_kw)
    for _ in range(2 * seconds):
        bank.step(0.5)
    return bank.power_kw[0]


# An offer, how long it stands, and the power by then.
STORIES = {
    "slow_charge_ramp": [(11, 10, 1), (0, 1, 0), (-11, 1, -11)],
    "slow_discharge_ramp": [(-11, 100, -3.7), (-1, 1, -1), (11, 1, 11), (-11, 1, -0.037)],
    "car_limits_charge": [(11, 1, 5.5), (-11, 1, -11)],
    "car_limits_discharge": [(11, 1, 11), (-11, 1, -3.7)],
    "car_needs_10_a": [(9.9 * A, 1, 0), (10 * A, 1, 6.9)],
    "car_starts_slowly": [(11, 19, 0), (11, 2, 11), (5, 1, 5), (0, 1, 0), (11, 19, 0)],
    "car_falls_asleep": [(0, 14, 0), (11, 1, 11), (0, 16, 0), (11, 60, 0)],
    "car_gives_up_after_5_pauses": [*PAUSES, (11, 60, 0)],
    "one_phase_car": [(10 * A, 1, 2.3)],
    "two_phase_car_levels_off": [(6 * A, 1, 2.76), (15 * A, 1, 4.6)],
    "power_collapses_at_low_current": [(6 * A, 1, 0.29), (7 * A, 1, 2.17), (10 * A, 1, 6.9)],
    "pilot_three_amps_low": [(6 * A, 1, 0), (9 * A, 1, 6 * A)],
    "start_at_6_a_waits_five_minutes": [
        *((6 * A, 299, 0), (6 * A, 2, 6 * A), (0, 1, 0), (7 * A, 1, 7 * A), (6 * A, 1, 6 * A))
    ],
}


@pytest.mark.parametrize("fault", STORIES)
def test_what_a_car_takes(fault):
    bank = bank_of(faults=[fault])
    drawn_kw = [offer(bank, power_kw, seconds) for power_kw, seconds, _ in STORIES[fault]]
    assert drawn_kw == pytest.approx([due_kw for *_, due_kw in STORIES[fault]], abs=0.01)


def test_a_key_needs_no_fault_and_outranks_its_figure():
    assert offer(bank_of(car_max_charge_kw=2), 11, 1) == pytest.approx(2)
    assert offer(bank_of(car_max_charge_kw=9, faults=["car_limits_charge"]), 11, 1) == pytest.approx(9)


def test_a_car_that_has_given_up_needs_replugging():
    bank = bank_of(faults=["car_gives_up_after_5_pauses"])
    for power_kw, seconds, _ in PAUSES:
        offer(bank, power_kw, seconds)
    bank.wake(0)
    assert offer(bank, 11, 1) == 0
    bank.plug(0)
    assert offer(bank, 11, 1) == pytest.approx(11)
