"""Serves emulated chargers and meters at the addresses that their configuration entries name."""

import asyncio
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from controller.clock import Clock, SystemClock
from controller.errors import InputError
from controller.fleet.interfaces import SiteMeter, SiteReading, Source
from drivers.modbus.bus import Endpoint
from drivers.modbus.checks import checked_profiles, connector_indexes
from drivers.modbus.profile import Profile
from drivers.modbus.settings import ModbusCharger, ModbusLink, ModbusMeter, ModbusSiteMeter
from drivers.modbus.unit import unit_id
from simulators.emulators.bank import Bank
from simulators.emulators.modbus.charger import EmulatedCharger
from simulators.emulators.modbus.line import Line
from simulators.emulators.modbus.meter import EmulatedMeter
from simulators.emulators.settings import MeterEmulation

_ADVANCE_S = 0.1
_LATE_TIMEOUTS = 1.5


class _GridSide(NamedTuple):
    """What a meter sees that has one connector behind it and nothing else."""

    bank: Bank
    row: int
    clock: Clock

    def latest(self) -> SiteReading:
        power_kw, spec = float(self.bank.power_kw[self.row]), self.bank.specs[self.row]
        l1, l2, l3 = (power_kw / spec.kw_per_amp * (phase < len(spec.phases)) for phase in range(3))
        return SiteReading(power_kw, (l1, l2, l3), self.clock.monotonic())


class ModbusEmulators:
    """Add the devices, then `start`. Entries with one address share it. The caller steps the bank."""

    def __init__(self, profile_dir: Path | None = None, clock: Clock | None = None) -> None:
        self._profile_dir = profile_dir
        self._clock = clock or SystemClock()
        self.grid_meters: dict[str, EmulatedMeter] = {}
        """By charger."""
        self._lines: dict[object, Line] = {}
        self._task: asyncio.Task[None] | None = None

    def add_charger(self, settings: ModbusCharger, bank: Bank, rows: Sequence[int]) -> list[EmulatedCharger]:
        """`rows` are the bank's rows of its connectors, in order. Returns one device per unit id."""
        profile, line = self._find(settings)
        assert profile.charger
        units: dict[int, dict[int, int]] = {}
        for index, row in zip(connector_indexes(settings), rows, strict=True):
            units.setdefault(unit_id(settings, profile, index), {})[index] = row
        devices = {unit: EmulatedCharger(profile, profile.charger, bank, units[unit]) for unit in units}
        for unit in sorted(devices.keys() & line.units.keys()):
            raise InputError(f"two emulated devices are unit {unit} at {line.endpoint.address}")
        line.units |= devices
        if settings.grid_meter:
            meter = self.grid_meters[settings.id] = self._meter(settings.grid_meter, None)
            meter.site = _GridSide(bank, rows[0], self._clock)
            meter.site_sign = -1 if settings.grid_meter.reversed else 1
        return list(devices.values())

    def add_meter(
        self, settings: ModbusMeter, frequency: Source, emulation: MeterEmulation | None = None
    ) -> EmulatedMeter:
        """Only the faults of `emulation` are used. Their times count from this call."""
        meter = self._meter(settings, emulation)
        meter.frequency = frequency
        return meter

    def add_site_meter(
        self, settings: ModbusSiteMeter, site: SiteMeter, emulation: MeterEmulation | None = None
    ) -> EmulatedMeter:
        """It may be the same unit as a frequency meter."""
        meter = self._meter(settings, emulation)
        meter.site, meter.site_sign = site, -1 if settings.reversed else 1
        return meter

    async def start(self) -> None:
        """Raises InputError, with nothing left open, if an address cannot be had."""
        try:
            for line in self._lines.values():
                await line.start()
        except InputError:
            await self.stop()
            raise
        self._task = asyncio.create_task(self._keep_up())

    async def stop(self) -> None:
        for line in self._lines.values():
            line.stop()
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    async def _keep_up(self) -> None:
        """Cars come and go, and chargers reboot, also when nobody is asking."""
        while True:
            await asyncio.sleep(_ADVANCE_S)
            for line in self._lines.values():
                for device in line.units.values():
                    device.advance()

    def _find(self, settings: ModbusLink) -> tuple[Profile, Line]:
        (profile,) = checked_profiles([settings], self._profile_dir)
        endpoint = Endpoint.of(settings, profile)
        line = self._lines.setdefault(endpoint.address, Line(endpoint, _LATE_TIMEOUTS * settings.timeout_s))
        return profile, line

    def _meter(self, settings: ModbusLink, emulation: MeterEmulation | None) -> EmulatedMeter:
        profile, line = self._find(settings)
        unit = unit_id(settings, profile)
        meter = line.units.setdefault(
            unit, EmulatedMeter(profile, emulation or MeterEmulation(), self._clock)
        )
        if not isinstance(meter, EmulatedMeter):
            raise InputError(f"two emulated devices are unit {unit} at {line.endpoint.address}")
        return meter
