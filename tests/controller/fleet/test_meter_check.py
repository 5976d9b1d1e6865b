"""Power readings are checked against current, register, SOC and command."""

from dataclasses import replace
from unittest import mock

import pytest

from controller.clock import VirtualClock
from controller.fleet.causes import Cause
from controller.fleet.interfaces import ConnectorSpec
from controller.fleet.table import Fleet
from tests.controller.rig import Rig, car


class Meter:
    """A charger that obeys, and gives whichever readings the test derives from its true power."""

    def __init__(self, discharge_kw=0, **spec):
        self.clock = VirtualClock(0)
        spec = ConnectorSpec(id="a", max_charge_kw=11, max_discharge_kw=discharge_kw, **spec)
        self.fleet = Fleet(self.clock, [spec])
        self.connector = self.fleet.connectors[0]
        self.connector.actuator = mock.Mock()
        self.connector.set_plugged(True)
        self.kwh, self.soc = 100.0, 0.5

    def run(self, seconds, told_kw, power, *, true_kw=None, amps=None, register=None, soc=False):
        """The power that the fleet has been given at the end, or None if the last reading was not used."""
        true_kw = told_kw if true_kw is None else true_kw
        self.connector.set_power(told_kw)
        for _ in range(seconds):
            self.clock.advance(1)
            self.kwh += max(true_kw, 0) / 3600
            self.soc += true_kw / 3600 / 20
            currents_a = None if amps is None else (amps * abs(true_kw) / 0.69,) * 3
            energy_kwh = register and register(self.kwh)
            self.connector.measure(
                power(true_kw), round(self.soc, 2) if soc else None, energy_kwh, currents_a
            )
        return self.fleet.power_kw[0] if self.fleet.power_at_s[0] == self.clock.monotonic() else None


def exact(value):
    return value


@pytest.mark.parametrize("scale", [1000, 0.001, 100, 0.01])
def test_a_wrong_unit_is_found_by_the_current_and_never_shown(scale):
    meter = Meter()
    assert meter.run(2, 7, lambda kw: kw * scale, amps=1) is None
    assert meter.run(3, 7, lambda kw: kw * scale, amps=1) == pytest.approx(7)
    assert meter.connector.traits == {"power_scale": 1 / scale}


@pytest.mark.parametrize("scale", [1000, 0.001, 10, 0.1, 3, 1 / 3, -1, -0.001])
def test_a_wrong_scale_is_found_by_the_register_and_the_command(scale):
    assert Meter(11).run(70, 7, lambda kw: kw * scale, register=exact) == pytest.approx(7)


WRONG_REGISTERS = [
    lambda kwh: kwh * 1000,
    lambda kwh: kwh // 1 / 1000,
    lambda kwh: kwh // 1,
    lambda kwh: kwh / 3,
    lambda kwh: 5.0,
]


@pytest.mark.parametrize(
    ("register", "amps"),
    [
        *((register, amps) for register in WRONG_REGISTERS for amps in (None, 1, 10, 0.1)),
        *((register, amps) for register in (exact, None, lambda kwh: 0.0) for amps in (1 / 3, 0, 10, 0.1)),
    ],
)
def test_a_wrong_register_or_current_leaves_a_right_power_alone(register, amps):
    meter = Meter()
    assert meter.run(1500, 7, exact, register=register, amps=amps) == 7
    assert (meter.connector.traits, meter.connector.finding) == ({}, None)


def test_a_weak_car_is_no_wrong_scale():
    meter = Meter()
    assert meter.run(200, 11, exact, true_kw=3.67, register=exact) == 3.67
    assert meter.connector.traits == {}


def test_a_configured_scale_is_never_changed():
    meter = Meter(power_scale=2)
    assert meter.run(10, 7, lambda kw: kw / 2, amps=1, register=exact) == 7
    assert meter.run(70, 7, lambda kw: kw / 2000, amps=1, register=exact) is None
    assert (meter.connector.traits, meter.connector.finding.cause) == ({}, Cause.IMPLAUSIBLE_POWER)


def test_a_reversed_sign_is_corrected_at_once_only_where_discharge_is_impossible():
    assert Meter().run(20, 7, lambda kw: -kw) == 7
    meter = Meter(11)
    assert meter.run(20, 7, lambda kw: -kw, soc=True) is None
    assert meter.connector.finding.cause == Cause.WRONG_SIGN
    assert meter.run(400, 7, lambda kw: -kw, soc=True) == 7
    assert meter.connector.finding is None


@pytest.mark.parametrize(
    ("told_kw", "soc", "barred"), [(-4, False, True), (-11, False, False), (-11, True, True)]
)
def test_a_dropped_sign_bars_discharge_unless_a_lost_command_would_read_the_same(told_kw, soc, barred):
    meter = Meter(11)
    meter.connector.set_device(replace(meter.connector.device, max_discharge_kw=11, watchdog_s=30))
    meter.run(300, told_kw, abs, soc=soc)
    assert meter.connector.finding.cause == Cause.WRONG_SIGN
    assert meter.fleet.max_discharge_kw[0] == (0 if barred else 11)


def test_a_unit_that_ramps_past_the_mirror_image_keeps_its_sign():
    meter = Meter(11)
    meter.run(20, 11, exact)
    for step in range(1, 400):
        meter.run(1, -4, exact, true_kw=11 - 0.037 * step)
    assert (meter.connector.traits, meter.connector.finding) == ({}, None)


def test_a_frozen_power_is_not_used_while_the_register_stands_still():
    meter = Meter()
    meter.run(60, 7, exact, register=exact)
    assert meter.run(90, 0, lambda kw: 7, register=exact) is None
    assert meter.connector.finding.cause == Cause.IMPLAUSIBLE_POWER
    assert meter.run(3, 0, exact, register=exact) == 0


@pytest.mark.parametrize(("discharge_kw", "read_kw"), [(0, -8), (11, -30), (11, 40)])
def test_what_is_physically_impossible_is_never_credited(discharge_kw, read_kw):
    rig, ticks = Rig([car(discharge_kw=discharge_kw)], 11), []
    for _ in range(3):
        rig.fleet.connectors[0].measure(read_kw)
        ticks.append(rig.step(49.8))
    assert -1.25 * discharge_kw - 1 <= ticks[0].power_kw <= 14.75
    assert (ticks[-1].snapshot.counted[0], ticks[-1].causes[0]) == (False, Cause.IMPLAUSIBLE_POWER)


def test_a_limit_that_is_echoed_as_power_is_not_credited():
    meter = Meter()
    assert meter.run(25, 7, lambda kw: 7, true_kw=0, amps=1, register=exact) is None
    assert meter.run(25, 0, exact, amps=1, register=exact) is None
    assert meter.run(25, 7, exact, amps=1, register=exact) == 7
    assert meter.run(50, 11, lambda kw: 11, true_kw=4.2, amps=1, register=exact) is None
    assert (meter.connector.finding.cause, meter.connector.traits) == (Cause.IMPLAUSIBLE_POWER, {})


def test_the_power_of_one_phase_is_never_taken_for_the_total():
    meter = Meter()
    meter.connector.set_device(replace(meter.connector.device, by_current=True))
    assert meter.run(2, 9, lambda kw: kw / 3, amps=1, register=exact) == pytest.approx(9)
    assert meter.run(50, 9, lambda kw: kw / 3, amps=1, register=exact) == pytest.approx(9)
    assert (meter.connector.traits, meter.connector.phase_share) == ({"power_scale": 3}, 1)


def test_an_impossible_current_is_no_witness():
    meter = Meter()
    assert (meter.run(10, 7, exact, amps=100), meter.connector.traits) == (7, {})
