"""The real central system and controller, and emulated stations on loopback sockets, on one virtual clock.

The rig has an event loop of its own, so tests that use it are not async:

    with Rig(charger("a", "clock_ahead", **AC), bid_kw=15) as rig:
        rig.run(30)
        rig.run(20, 49.8)
        assert rig.true_kw("a") == 0

The central system sweeps, and the emulators step, by their own timers, which that loop runs without waiting.
"""

import asyncio
import contextlib
import inspect
import json
import math
from dataclasses import replace
from typing import NamedTuple, get_args
from unittest import mock

from controller.clock import VirtualClock, iso
from controller.controller import Controller
from controller.fleet.interfaces import MemoryStore
from controller.fleet.memory import Memory
from controller.fleet.table import Fleet
from controller.inputs import TickInputs
from controller.reserve.bids import Bid, BidBook
from controller.reserve.frequency import Meter
from controller.reserve.products import PRODUCTS
from controller.sites.reservation import share_fallbacks
from drivers.ocpp import central_system
from drivers.ocpp.settings import OcppCharger, OcppSettings
from simulators.emulators import runner
from simulators.emulators.ocpp import link, session
from simulators.emulators.settings import CarFault, Emulation
from tests.behaviours.virtual_loop import VirtualLoop
from tests.controller.rig import NOON, Dial
from tests.support import free_port

PASSWORD = "00112233445566778899aabbccddeeff"
VERSIONS = ("1.6", "2.0.1", "2.1")
AC = {"version": "1.6", "rate_units": ["A"], "ac": True}
V2G = {"version": "2.1", "rate_units": ["W"], "max_discharge_kw": 11}
# A rig is judged once a second. At their own pace, the emulators' idle rounds would be most of a test's time.
_EMULATED_EVERY_S = 0.5


def charger(id="a", *faults, ac=False, config=None, **keys):
    """An 11 kW charger and its emulation, with a car in no hurry. `ac` adds `no_soc` and assumes SOC 0.4.

    A key goes to `[charger.emulate]` if that has it, and else to `[[charger]]`. `config` goes to the latter.
    """
    emulate = {key: keys.pop(key) for key in list(keys) if key in Emulation.model_fields}
    vehicle = {"capacity_kwh": 60, "target_soc": 0.6, "departure": iso(NOON + 12 * 3600)}
    vehicle |= ({"assumed_soc": 0.4} if ac else {}) | keys.pop("vehicle", {})
    keys = {"password": PASSWORD, "max_charge_kw": 11, "vehicle": vehicle} | keys | (config or {})
    faults = [*faults, *emulate.pop("faults", ()), *(["no_soc"] if ac else [])]
    emulation = Emulation(**{"soc": 0.4 if ac else 0.7, **emulate}, faults=faults)
    return OcppCharger(id=id, driver="ocpp", **keys), emulation


class Frame(NamedTuple):
    """A call, and its answer once there is one: a payload, or the code of a CALLERROR."""

    at_s: float
    action: str
    payload: dict
    answer: dict | str | None = None


class _Tap:
    def __init__(self, clock):
        self._clock, self._messages = clock, []

    def __call__(self, received, raw):
        self._messages.append((self._clock.monotonic(), received, raw))

    def calls(self, received, action):
        parsed = [(at_s, way, json.loads(raw)) for at_s, way, raw in self._messages]
        answers = {m[1]: m[2] for _, way, m in parsed if way != received and m[0] != 2}
        calls = ((at_s, m) for at_s, way, m in parsed if way == received and m[0] == 2)
        return [Frame(at_s, m[2], m[3], answers.get(m[1])) for at_s, m in calls if action in (None, m[2])]


class Stage:
    """Emulated stations that dial `ocpp.listen`, and the loop and clock that they run on."""

    def __init__(self, *chargers, ocpp=None, validate=False):
        """`validate` has the stations check their meter values too against the schema, which is slow."""
        self.clock = VirtualClock(NOON)
        self.dial = Dial(self.clock)
        self.chargers = [entry for entry, _ in chargers]
        self.ocpp = OcppSettings(listen=f"127.0.0.1:{free_port()}", **ocpp or {})
        self.emulators = runner.Rig(chargers, ocpp=self.ocpp, grid=self.dial, clock=self.clock)
        self.bank, self.stations = self.emulators.bank, self.emulators.stations
        for station in self.stations.values():
            station.tap, station.validates_samples = _Tap(self.clock), validate
        self._runner = asyncio.Runner(loop_factory=lambda: VirtualLoop(self.clock))
        self._exits = contextlib.ExitStack()

    def __enter__(self):
        with self._exits as exits:
            exits.enter_context(self._runner)
            self._open()
            self._emulating = self._runner.get_loop().create_task(self._emulate())
            exits.callback(self.call, self._end_emulators)
            self._exits = exits.pop_all()
        return self

    def __exit__(self, *_):
        self._exits.close()

    def _open(self):
        """Starts whatever the stations are to dial."""

    async def _emulate(self):
        async with self.emulators.running():
            await asyncio.Event().wait()

    async def _end_emulators(self):
        self._emulating.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await self._emulating

    def call(self, function, *args, **keys):
        """Runs a function, async or not, inside the loop. Time passes, without ticks, while it waits."""

        async def work():
            result = function(*args, **keys)
            return await result if inspect.isawaitable(result) else result

        return self._runner.get_loop().run_until_complete(work())

    def coast(self, seconds):
        """Time passes with no tick."""
        self.call(asyncio.sleep, seconds)
        if self._emulating.done():
            self._emulating.result()

    @property
    def now_s(self):
        return self.clock.monotonic()

    def bank_row(self, id="a", connector=1):
        return self.emulators.rows[id][connector - 1]

    def true_kw(self, id=None, connector=1):
        """Of one connector, or of all together."""
        power_kw = self.bank.power_kw
        return float(power_kw.sum() if id is None else power_kw[self.bank_row(id, connector)])

    def received(self, id="a", action=None):
        return self.stations[id].tap.calls(True, action)

    def sent(self, id="a", action=None):
        return self.stations[id].tap.calls(False, action)

    def inject(self, id, kind, on=True, connector=1):
        self.bank.inject(self.bank_row(id, connector), kind, on)

    def unplug(self, id="a", connector=1):
        self.bank.unplug(self.bank_row(id, connector))

    def plug(self, id="a", *faults, connector=1, soc=None, capacity_kwh=None, **car):
        """Another car arrives, with only these faults and `car_` keys. Let time pass after `unplug` first."""
        row = self.bank_row(id, connector)
        for kind in self.bank.kinds(row) & set(get_args(CarFault)):
            if "car" in kind.split("_") or kind == "power_collapses_at_low_current":
                self.bank.inject(row, kind, False)
        plain = {key: None for key in Emulation.model_fields if key.startswith("car_")}
        self.bank.emulations[row] = self.bank.emulations[row].model_copy(update=plain | car)
        for kind in faults:
            self.bank.inject(row, kind)
        self.bank.plug(row, soc, capacity_kwh)

    def update_firmware(self, id, version, *, cures=(), brings=()):
        """The station ends its transactions and boots again with this version."""
        for kind in (*cures, *brings):
            self.inject(id, kind, kind in brings)
        self.stations[id].update_firmware(version)


class Rig(Stage):
    def __init__(
        self, *chargers, bid_kw=0.0, product="fcr-ce", sites=(), local_droop=False, profile_dir=None, **stage
    ):
        super().__init__(*chargers, **stage)
        self.store, self.ticks = MemoryStore(), []
        self.inputs = TickInputs(product=PRODUCTS[product], sites=tuple(sites))
        self.set_bid(bid_kw)
        self._local_droop, self._profile_dir = local_droop, profile_dir

    def _open(self):
        # Sockets stand back when the real clock says that the loop is late, which would vary from run to run.
        self._exits.enter_context(mock.patch.object(central_system, "_OVERRUN_S", math.inf))
        for module, name in ((runner, "STEP_S"), (session, "POLL_S"), (link, "POLL_S")):
            self._exits.enter_context(mock.patch.object(module, name, _EMULATED_EVERY_S))
        self.call(self._start_service)
        self._exits.callback(self.call, self._kill_service)

    async def _start_service(self):
        self.fleet = Fleet(self.clock, memory=Memory(self.store))
        self.central = central_system.CentralSystem(self.ocpp, self.fleet, self.store, self._profile_dir)
        self.fleet.configure(spec for entry in self.chargers for spec in entry.specs())
        self.central.configure(self.chargers)
        share_fallbacks(self.fleet, self.inputs.sites)
        self.controller = Controller(self.fleet, [Meter("dial", self.dial)], local_droop=self._local_droop)
        await self.central.start()

    async def _kill_service(self):
        """No station hears a farewell, and the store stays as it was at this instant."""
        with mock.patch.object(self.store, "put"):
            for station in self.central.stations.values():
                if station.link is not None:
                    station.link.transport.abort()
            await self.central.stop()

    def restart(self, down_s=0.0, *, killed=False):
        """A new fleet, central system and controller on the same store and port, with `self.chargers`."""
        if killed:
            self.call(self._kill_service)
        else:
            self.call(self.central.stop)
            self.fleet.save_sessions()
        self.coast(down_s)
        self.call(self._start_service)

    def set_bid(self, up_kw, down_kw=None):
        bid = Bid(up_kw=up_kw, down_kw=up_kw if down_kw is None else down_kw)
        self.change(bids=BidBook(standing=bid))

    def set_product(self, name):
        self.change(product=PRODUCTS[name])

    def change(self, **inputs):
        self.inputs = replace(self.inputs, **inputs)

    def site_meter(self, site, other_kw=0.0):
        """For `Site(meter=...)`: the true power of the site's chargers, and a steady rest."""
        rows = [row for row, spec in enumerate(self.bank.specs) if spec.site == site]
        return runner.SiteLoad(bank=self.bank, clock=self.clock, rows=rows, other_kw=other_kw)

    def step(self, frequency_hz=None):
        """One tick, and the second after it. The frequency stays as it is last set."""
        if frequency_hz is not None:
            self.dial.value = frequency_hz
        self.ticks.append(self.call(self._tick))
        self.coast(1)
        return self.ticks[-1]

    def _tick(self):
        tick = self.controller.tick(self.inputs)
        self.controller.write(tick)
        return tick

    def run(self, seconds, frequency_hz=None):
        return [self.step(frequency_hz) for _ in range(seconds)]

    def connector(self, id="a", connector=1):
        """The service's view. Its `row` indexes the arrays of a tick."""
        return self.fleet.find(id, connector)
