"""The live controller and emulated chargers on a virtual clock."""

import math
from dataclasses import replace

import numpy as np

from controller.clock import VirtualClock
from controller.controller import Controller
from controller.fleet.interfaces import ConnectorSpec, MemoryStore, Reading, VehicleDefaults
from controller.fleet.memory import Memory
from controller.fleet.table import Fleet
from controller.inputs import TickInputs
from controller.reserve.bids import Bid, BidBook
from controller.reserve.frequency import Meter
from controller.reserve.products import PRODUCTS
from controller.sites.reservation import share_fallbacks
from simulators.emulators.settings import Emulation
from simulators.emulators.virtual import VirtualFleet

NOON = 1_750_075_200.0  # Monday 2025-06-16, 12:00 UTC
FAR = NOON + 20 * 3600


class Dial:
    """A meter that shows what the test sets; None makes it fall silent."""

    def __init__(self, clock, value=50.0):
        self.clock, self.value, self._last = clock, value, None

    def latest(self):
        if self.value is not None:
            self._last = Reading(self.value, self.clock.monotonic())
        return self._last


def car(soc=0.6, *, kw=11.0, discharge_kw=None, emulate=None, vehicle=None, **spec):
    """A connector and its emulation: by default bidirectional, prompt, exact and in no need of charge."""
    usual = VehicleDefaults(**{"target_soc": 0.5, "departure": FAR, **(vehicle or {})})
    discharge_kw = kw if discharge_kw is None else discharge_kw
    return (
        ConnectorSpec(id="", max_charge_kw=kw, max_discharge_kw=discharge_kw, vehicle=usual, **spec),
        Emulation(**{"soc": soc, "delay_s": 0, "ramp_kw_per_s": 1000, **(emulate or {})}),
    )


class Rig:
    def __init__(
        self,
        cars,
        bid_kw=20.0,
        *,
        product="fcr-ce",
        bids=None,
        hold_s=None,
        meters=1,
        local_droop=False,
        injected=False,
        sites=(),
        memory=None,
        named=(),
        habits=None,
        **inputs,
    ):
        self.clock = VirtualClock(NOON)
        self.store, self.habits = MemoryStore(), habits
        self._specs = [replace(spec, id=f"c{n}") for n, (spec, _) in enumerate(cars)]
        self._options = {"local_droop": local_droop, "injected": injected}
        self.dials = [Dial(self.clock) for _ in range(meters)]
        self._start(sites, memory)
        self.chargers = VirtualFleet(
            self.fleet, [emulation for _, emulation in cars], hold_s=hold_s, named=named
        )
        self.bank = self.chargers.bank
        self.inputs = TickInputs(
            product=PRODUCTS[product] if isinstance(product, str) else product,
            bids=bids or BidBook(standing=Bid(up_kw=bid_kw, down_kw=bid_kw)),
            sites=tuple(sites),
            **inputs,
        )

    def _start(self, sites, memory):
        self.fleet = Fleet(self.clock, self._specs, memory or Memory(self.store), self.habits)
        share_fallbacks(self.fleet, sites)
        meters = [Meter(f"m{n}", dial) for n, dial in enumerate(self.dials)]
        self.controller = Controller(self.fleet, meters, **self._options)

    def restart(self, down_s=0, *, meanwhile=lambda: None, memory=None):
        """The controller is killed, and comes back with what it had saved. The chargers go on."""
        self.chargers.detach()
        for _ in range(down_s // 5):
            self.coast(5)
        meanwhile()
        self._start(self.inputs.sites, memory)
        self.chargers.attach(self.fleet)

    def change(self, **inputs):
        self.inputs = replace(self.inputs, **inputs)

    def step(self, frequency_hz=math.nan, dt_s=1.0):
        if frequency_hz is None or not math.isnan(frequency_hz):
            self.dials[0].value = frequency_hz
        tick = self.controller.tick(self.inputs)
        self.chargers.command(tick.written, tick.setpoints_kw[tick.written])
        self.coast(dt_s)
        return tick

    def coast(self, dt_s=1.0):
        """Time passes with no tick."""
        self.clock.advance(dt_s)
        self.chargers.step(dt_s)

    def run(self, seconds, frequency_hz=math.nan, dt_s=1.0):
        return [self.step(frequency_hz, dt_s) for _ in range(round(seconds / dt_s))]


def side_by_side(sites_and_cars, **options):
    """One rig for many sites, and the rows of each.

    With nothing sold no site affects another, and a tick takes hardly longer for many cars than for one.
    """
    sites, cars, rows = [], [], []
    for site, members in sites_and_cars:
        sites.append(site)
        rows.append(slice(len(cars), len(cars) + len(members)))
        cars += [(replace(spec, site=site.id), emulation) for spec, emulation in members]
    return Rig(cars, 0, sites=sites, **options), rows


def response_kw(ticks):
    return np.array([tick.power_kw - tick.baseline_kw for tick in ticks])
