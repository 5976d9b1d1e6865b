import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import InputError
from controller.fleet.interfaces import ConnectorSpec
from drivers.config.base import parse_settings
from simulators.emulators.bank import Bank
from simulators.emulators.settings import Emulation, MeterEmulation

SPEC = ConnectorSpec(id="a", max_charge_kw=10, max_discharge_kw=8, fallback_kw=3)


def bank_of(*tables):
    instant = {"delay_s": 0, "ramp_kw_per_s": 1e6}
    return Bank([SPEC] * len(tables), [Emulation(**instant | table) for table in tables])


def run(bank, seconds, dt_s=1.0):
    for _ in range(round(seconds / dt_s)):
        bank.step(dt_s)
    return bank.power_kw.tolist()


@pytest.mark.parametrize("dt_s", [0.05, 0.1, 0.25, 1])
def test_delay_then_ramp_is_the_same_at_any_step(dt_s):
    bank = bank_of({"delay_s": 4.5, "ramp_kw_per_s": 2}, {"delay_s": 4, "ramp_kw_per_s": 3})
    bank.command(slice(None), -7)
    assert run(bank, 4, dt_s) == pytest.approx([0, 0], abs=1e-9)
    assert run(bank, 1, dt_s) == pytest.approx([-1, -3])
    assert run(bank, 2, dt_s) == pytest.approx([-5, -7])


@given(st.lists(st.floats(-8, 10), min_size=1, max_size=120), st.integers(0, 40), st.sampled_from([0.1, 1]))
def test_a_command_that_changes_every_step_comes_out_whole_and_late(commands, late, dt_s):
    bank = bank_of({"delay_s": late * dt_s}, {})
    seen = []
    for power_kw in commands:
        bank.command(slice(None), power_kw)
        seen.append(run(bank, dt_s, dt_s))
    expected = np.transpose([([0] * late + commands)[: len(commands)], commands])
    assert np.array(seen) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("command_kw", "power_kw"),
    [(4.2, 4.4), (4.3, 4.9), (1.2, 0.1), (1.5, 1.9), (0, 0.1), (-1.5, 0.1), (-2, -1.3), (50, 10), (-50, -8)],
)
def test_steps_minimum_offsets_and_rating(command_kw, power_kw):
    offsets = {"charge_offset_kw": 0.4, "discharge_offset_kw": 0.7, "idle_offset_kw": 0.1}
    bank = bank_of({"step_kw": 0.5, "min_charge_kw": 1.5, "min_discharge_kw": 2, **offsets})
    bank.command(0, command_kw)
    assert run(bank, 1) == pytest.approx([power_kw])


def test_losses_are_paid_both_ways():
    bank = bank_of(*[{"soc": 0.5, "capacity_kwh": 50, "efficiency": 0.8}] * 2)
    bank.command(slice(None), np.array([5.0, -4.0]))
    run(bank, 3600)
    assert bank.soc == pytest.approx([0.58, 0.4], abs=1e-4)
    assert [bank.import_kwh[0], bank.export_kwh[1]] == pytest.approx([5, 4], abs=1e-3)


def test_taper_and_the_ends_of_the_battery():
    bank = bank_of({"soc": 0.9, "taper_soc": 0.8}, {"soc": 1}, {"soc": 0}, {"soc": 0.99, "taper_soc": 1})
    bank.command(slice(None), np.array([10.0, 10, -8, 10]))
    assert run(bank, 1) == pytest.approx([5.5, 0, 0, 10])


def test_a_command_expires_to_the_fallback_unless_renewed_or_unwatched():
    bank = bank_of({}, {}, {"faults": ["no_watchdog"]})
    bank.command(slice(None), -5, life_s=10)
    assert run(bank, 10) == [-5, -5, -5]
    bank.renew(1, 10)
    assert run(bank, 1) == [3, -5, -5]


def test_timed_faults_begin_and_end():
    bank = bank_of(*({"faults": [{"kind": k, "at_s": 2, "for_s": 2}]} for k in ("stuck", "unplug", "error")))
    bank.command(slice(None), 5)
    assert run(bank, 1) == [5, 5, 5]
    run(bank, 1)
    bank.command(slice(None), 2)
    assert run(bank, 1) == [5, 0, 0]
    run(bank, 1)
    bank.command(slice(1, None), 2)
    assert run(bank, 1) == [2, 2, 2]
    assert bank.faults() == []


def test_the_next_car_does_not_get_a_command_that_was_on_its_way():
    bank = bank_of({"delay_s": 5})
    bank.command(0, -5)
    run(bank, 2)
    bank.unplug(0)
    bank.plug(0, soc=0.3)
    assert [run(bank, 1) for _ in range(8)] == [[0]] * 8


def test_noise_is_in_the_measurement_only():
    bank = bank_of({"noise_kw": 0.2})
    bank.command(0, 5)
    assert run(bank, 1) == [5]
    assert np.std([bank.reading_kw(0) for _ in range(2000)]) == pytest.approx(0.2, rel=0.1)
    assert np.std([bank.measured_kw() for _ in range(2000)]) == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize(
    ("model", "table", "message"),
    [
        (Emulation, {"faults": ["dead_grid"]}, "a charger has no fault 'dead_grid'"),
        (MeterEmulation, {"faults": ["no_pong"]}, "a meter has no fault 'no_pong'"),
        (MeterEmulation, {"frequency_hz": 50, "file": "f.csv"}, "not both"),
        (Emulation, {"delay_s": -1}, "delay_s"),
    ],
)
def test_bad_settings_are_refused(model, table, message):
    with pytest.raises(InputError, match=message):
        parse_settings(model, table, source="test")
