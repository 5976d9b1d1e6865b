"""The real driver and emulated devices on loopback. Only the sockets run in real time."""

import asyncio
from contextlib import asynccontextmanager

from controller.clock import VirtualClock
from controller.fleet.interfaces import Reading
from controller.fleet.table import Fleet
from drivers.modbus.catalogue import SHIPPED, load_profile, profile_files
from drivers.modbus.driver import ModbusDevices
from drivers.modbus.settings import ModbusCharger
from simulators.emulators.bank import Bank
from simulators.emulators.modbus.server import ModbusEmulators
from simulators.emulators.settings import Emulation
from tests.support import free_port, until

POLL_S = 0.01


def shipped(use):
    return [name for name in profile_files() if use in load_profile(name).uses]


def link(**keys):
    where = {} if "serial" in keys else {"host": "127.0.0.1", "port": free_port()}
    return {"driver": "modbus", "timeout_s": 3} | where | keys


def charger(profile="wallbox-quasar", **keys):
    return ModbusCharger(**link(**{"id": "cp", "profile": profile, "max_charge_kw": 7} | keys))


def quasar(**keys):
    return charger(**{"max_discharge_kw": 7} | keys)


def unhurried(folder, name):
    """A folder with a shipped profile as it is, less its pauses of seconds."""
    assert (SHIPPED / f"{name}.toml").exists()
    (folder / f"{name}.toml").write_text(f'extends = "{name}"\nrequest_gap_s = 0\nwrite_gap_s = 0\n')
    return folder


class Fixed:
    """A frequency source or site meter that shows `reading`."""

    def __init__(self, reading):
        self.reading = Reading(reading, 0) if isinstance(reading, float) else reading

    def latest(self):
        return self.reading


class Bench:
    def __init__(self, chargers, profile_dir, emulation, options):
        specs = [spec for settings in chargers for spec in settings.specs()]
        self.clock = VirtualClock()
        self.fleet = Fleet(self.clock, specs)
        self.bank = Bank(specs, [Emulation(**{"delay_s": 0, "ramp_kw_per_s": 1000} | emulation)] * len(specs))
        self.emulators = ModbusEmulators(options.pop("true_profiles", profile_dir), self.clock)
        self.emulated = [
            device
            for settings in chargers
            for device in self.emulators.add_charger(
                settings, self.bank, [row for row, spec in enumerate(specs) if spec.id == settings.id]
            )
        ]
        self.driver = ModbusDevices(self.fleet, profile_dir, POLL_S, **options)
        self.driver.configure(chargers)

    async def start(self):
        await self.emulators.start()
        await self.driver.start()
        await until(self.fleet.online.all)

    def command(self, power_kw, row=0):
        self.fleet.connectors[row].actuator.set_power(power_kw)

    def advance(self, seconds):
        """Time passes with no request in between."""
        for _ in range(4):
            self.clock.advance(seconds / 4)
            self.bank.step(seconds / 4)

    async def polls(self, count=8):
        """Waits until the driver has sent this many more requests."""
        wanted = self.driver.counters["requests"] + count
        await until(lambda: self.driver.counters["requests"] >= wanted)

    async def live(self, seconds, step_s=5):
        """Time passes, and the driver is heard between the steps."""
        for _ in range(round(seconds / step_s)):
            self.advance(step_s)
            await self.polls(4)

    async def delivers(self, power_kw, row=0):
        """Waits until the charger does this power and the driver has measured it."""

        def settled():
            self.bank.step(0.02)
            return (
                max(abs(self.bank.power_kw[row] - power_kw), abs(self.fleet.power_kw[row] - power_kw)) < 0.011
            )

        await until(lambda: settled() and self.fleet.power_at_s[row] >= 0)

    async def kill_driver(self):
        """Like `kill -9`: no further request, and no release."""
        tasks = [task for task in self.driver._tasks.values() if task]
        self.driver._tasks.clear()
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        await self.driver.stop()
        await asyncio.sleep(0.01)


@asynccontextmanager
async def bench(*chargers, profile_dir=None, emulation=None, start=True, **options):
    made = Bench(chargers, profile_dir, emulation or {}, options)
    try:
        if start:
            await made.start()
        yield made
    finally:
        await made.driver.stop()
        await made.emulators.stop()
