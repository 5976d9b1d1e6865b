"""A site with a meter."""

from controller.fleet.interfaces import SiteReading
from controller.sites.site import Site
from tests.controller.rig import Rig, car


class Building:
    """A site meter that sees the chargers and another load, all of it on L1."""

    def __init__(self):
        self.rig, self.load_kw, self.silent = None, 0.0, False

    def latest(self):
        chargers_kw = self.rig.bank.power_kw.sum()
        amps = chargers_kw / 0.69
        currents = (amps + self.load_kw / 0.23, amps, amps)
        return (
            None
            if self.silent
            else SiteReading(chargers_kw + self.load_kw, currents, self.rig.clock.monotonic())
        )


def sited(cars, bid_kw, hold_s=None, **limits):
    building = Building()
    building.rig = Rig(cars, bid_kw, sites=[Site(id="s", meter=building, **limits)], hold_s=hold_s)
    return building.rig, building


def hungry(count, **emulate):
    return [car(0.3, site="s", fallback_kw=5, emulate=emulate, vehicle={"departure": None})] * count
