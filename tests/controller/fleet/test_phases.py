"""A single-phase car on a three-phase charger that is commanded in amps."""

import pytest

from controller.clock import VirtualClock
from controller.controller import Controller
from controller.fleet.interfaces import ConnectorSpec, Device, Vehicle, VehicleDefaults
from controller.fleet.table import Fleet
from controller.inputs import TickInputs
from controller.reserve.frequency import Meter
from controller.reserve.products import PRODUCTS
from controller.sites.site import Site
from tests.controller.rig import NOON, Dial


class Wallbox:
    def __init__(self, departure=None, phase_a=100):
        usual = VehicleDefaults(capacity_kwh=20, assumed_soc=0.3, target_soc=0.6, departure=departure)
        self.clock, self.amps, self.stored_kwh = VirtualClock(NOON), 0.0, 0.0
        fleet = Fleet(self.clock, [ConnectorSpec(id="c", max_charge_kw=11.04, site="s", vehicle=usual)])
        (self.connector,) = fleet.connectors
        self.connector.actuator = self
        self.connector.set_device(Device(min_charge_kw=4.14, step_kw=0.069, by_current=True))
        self.connector.set_online(True)
        self.connector.set_plugged(True)
        meters, sites = [Meter("m", Dial(self.clock))], [Site(id="s", phase_a=phase_a)]
        self.controller = Controller(fleet, meters)
        self.inputs = TickInputs(product=PRODUCTS["fcr-ce"], sites=tuple(sites))

    def set_power(self, power_kw):
        self.amps = power_kw / self.connector.phase_share / 0.69

    def share_changed(self):
        pass

    def run(self, seconds, phases=1, dt_s=1):
        for _ in range(seconds // dt_s):
            power_kw = self.amps * 0.23 * phases
            self.connector.measure(power_kw, currents_a=[self.amps * (n < phases) for n in range(3)])
            self.controller.write(tick := self.controller.tick(self.inputs))
            self.stored_kwh += 0.9 * power_kw * dt_s / 3600
            self.clock.advance(dt_s)
        return tick


@pytest.mark.parametrize("says_so", [False, True])
def test_it_gets_the_full_current_and_counts_for_what_it_takes(says_so):
    box = Wallbox()
    if says_so:
        box.connector.set_vehicle(Vehicle(phases=1, max_charge_kw=3.68, min_charge_kw=1.38))
    tick = box.run(40)
    assert (box.amps, tick.baseline_kw, tick.power_kw) == pytest.approx((16, 3.68, 3.68), abs=0.01)


def test_it_makes_its_departure():
    box = Wallbox(departure=NOON + 3 * 3600)
    box.run(3 * 3600, dt_s=10)
    assert box.stored_kwh >= 6


def test_the_phase_limit_holds_also_when_the_car_goes_over_to_three_phases():
    box = Wallbox(phase_a=10)
    box.run(40)
    assert box.amps == pytest.approx(10)
    assert box.run(40, phases=3).power_kw == pytest.approx(6.9)
