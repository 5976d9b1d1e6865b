"""The bench's commands against an emulated OCPP station, on the virtual event loop."""

import asyncio
from contextlib import contextmanager
from types import SimpleNamespace
from unittest import mock

from drivers.config.product import ProductSettings
from fleetreserve.bench.probe import probe
from fleetreserve.bench.step import conclusions, make_plan, run_steps
from fleetreserve.config import BenchConfig, OcppEntry
from tests.behaviours.rig import Stage, charger


class Bench(Stage):
    def __init__(self, *faults, product="fcr-ce", profile_dir=None, **keys):
        entry, emulation = charger("a", *faults, **keys)
        super().__init__((entry, emulation))
        self.entry = OcppEntry(**{name: getattr(entry, name) for name in entry.model_fields_set})
        self.config = BenchConfig(
            ocpp=self.ocpp,
            charger=[self.entry],
            product=ProductSettings(name=product),
            service={"profile_dir": profile_dir and str(profile_dir)} if profile_dir else {},
        )
        # The loop moves this clock; sleeping on the clock itself would pass over the emulators' timers.
        self._clock = SimpleNamespace(monotonic=self.clock.monotonic, utc=self.clock.utc, sleep=asyncio.sleep)

    def step(self, charge_kw=None, try_watchdog=False, **options):
        plan = make_plan(self.config, self.entry, 1, charge_kw, None, try_watchdog=try_watchdog, **options)
        with _quickly():
            self.test, reasons = self.call(run_steps, self.config, self.entry, plan, 30, None, self._clock)
        return conclusions(self.test, reasons)

    def probe(self):
        return self.call(probe, self.config, self.entry, 30, None, self._clock)

    def ends_at_kw(self):
        self.coast(15)
        return self.true_kw()


@contextmanager
def _quickly():
    with mock.patch("fleetreserve.bench.interlock.POLL_S", 0.2), mock.patch("signal.signal"):
        yield
