"""What a connector believes of all that its device and its car say."""

import math

import numpy as np
import pytest

from controller.clock import VirtualClock
from controller.fleet.interfaces import ConnectorSpec, Device, Vehicle
from controller.fleet.table import Fleet
from tests.controller.rig import NOON


@pytest.fixture
def connector():
    fleet = Fleet(VirtualClock(NOON), [ConnectorSpec(id="c", max_charge_kw=11, max_discharge_kw=11)])
    fleet.connectors[0].set_online(True)
    fleet.connectors[0].set_plugged(True)
    return fleet.connectors[0]


@pytest.mark.parametrize(
    ("name", "column", "good", "bad"),
    [
        ("power_kw", "power_kw", 7, [7000, -7000, math.nan]),
        ("soc", "soc", 0.6, [60, -0.01, math.nan]),
        ("currents_a", "l1_a", (16, 16, 16), [(16000, 0, 0), (math.nan, 0, 0)]),
    ],
)
def test_an_impossible_measurement_is_dropped(connector, name, column, good, bad):
    for value in (good, *bad):
        connector.measure(**{name: value})
        assert getattr(connector.fleet, column)[0] == np.ravel(good)[0]


def test_a_register_that_leaps_or_falls_adds_no_energy(connector):
    for energy_kwh in (100, 101, 101_000, 101_001, 0, 1):
        connector.measure(energy_kwh=energy_kwh)
    assert connector.fleet.metered_kwh[0] == 3


@pytest.mark.parametrize(
    ("device", "discharge_kw", "watchdog_s"),
    [
        ({"watchdog_s": 30}, 11, 30),
        ({"watchdog_s": 10}, 11, 10),
        ({}, 0, 30),
        ({"watchdog_s": 30, "min_interval_s": 16}, 0, 30),
    ],
)
def test_discharge_needs_a_watchdog_that_can_be_fed_in_time(connector, device, discharge_kw, watchdog_s):
    connector.set_device(Device(max_discharge_kw=math.inf, **device))
    assert (connector.fleet.max_discharge_kw[0], connector.fleet.watchdog_s[0]) == (discharge_kw, watchdog_s)


@pytest.mark.parametrize(("said_kwh", "capacity_kwh"), [(40, 40), (0, 60), (77_000, 60)])
def test_an_absurd_capacity_is_not_believed(connector, said_kwh, capacity_kwh):
    connector.set_vehicle(Vehicle(capacity_kwh=said_kwh))
    assert connector.fleet.capacity_kwh[0] == capacity_kwh


@pytest.mark.parametrize(("said", "window"), [((0.3, 0.85), (0.3, 0.85)), ((0.05, 1.0), (0.2, 0.9))])
def test_a_car_can_narrow_its_soc_window_but_not_widen_it(connector, said, window):
    connector.set_vehicle(Vehicle(min_soc=said[0], max_soc=said[1]))
    assert (connector.fleet.min_soc[0], connector.fleet.max_soc[0]) == window
