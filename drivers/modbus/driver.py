"""The Modbus chargers and meters of a service, and the links that they share."""

import asyncio
import contextlib
import logging
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from controller.errors import InputError
from controller.fleet.interfaces import SiteMeter, Source
from controller.fleet.table import Fleet
from controller.reserve.products import Product
from drivers.modbus.bus import DeviceError, Endpoint, FrameLog, Link
from drivers.modbus.charger import Charger
from drivers.modbus.checks import check, checked_profiles, connector_indexes
from drivers.modbus.meters import FrequencyMeter, GridMeter, Meter
from drivers.modbus.profile import ChargerProfile, Profile
from drivers.modbus.settings import ModbusCharger, ModbusGridMeter, ModbusLink, ModbusMeter, ModbusSiteMeter
from drivers.modbus.unit import Unit

__all__ = ["COUNTERS", "ModbusDevices", "check"]

log = logging.getLogger(__name__)

COUNTERS = (
    "requests",
    "timeouts",
    "exceptions",
    "bad_frames",
    "connects",
    "connect_failures",
    "restored_settings",
    "lapsed_discharges",
    "runaways",
)
RELEASE_S = 3.0


class _Station(NamedTuple):
    settings: ModbusCharger
    profile: Profile
    chargers: list[Charger]


def _wiring(settings: ModbusCharger) -> object:
    """What cannot change under a running driver. The rest is read from the connector's spec as it goes."""
    link = [getattr(settings, key) for key in ModbusLink.model_fields]
    return link, connector_indexes(settings), settings.grid_meter


class ModbusDevices:
    """`poll_s` is the tick: chargers are read once in it, site meters twice and frequency four times.

    With `passive`, nothing is ever written to any device.
    """

    def __init__(
        self,
        fleet: Fleet,
        profile_dir: Path | None = None,
        poll_s: float = 1.0,
        *,
        passive: bool = False,
        frame_log: FrameLog | None = None,
    ) -> None:
        self.counters = Counter(dict.fromkeys(COUNTERS, 0))
        self._fleet = fleet
        self._profile_dir = profile_dir
        self._poll_s = poll_s
        self._passive = passive
        self._frame_log = frame_log
        self._links: dict[Endpoint, Link] = {}
        self._stations: dict[str, _Station] = {}
        self._tasks: dict[Charger | Meter, asyncio.Task[None] | None] = {}
        self._leaving: dict[asyncio.Task[None], Link] = {}
        self._running = False

    def configure(self, chargers: Sequence[ModbusCharger]) -> None:
        """Makes these the chargers. If it raises InputError, nothing has changed."""
        profiles = checked_profiles(chargers, self._profile_dir)
        wanted = {
            settings.id: (settings, profile) for settings, profile in zip(chargers, profiles, strict=True)
        }
        for name, station in list(self._stations.items()):
            settings, profile = wanted.get(name, (None, None))
            if settings is None or (_wiring(settings), profile) != (
                _wiring(station.settings),
                station.profile,
            ):
                for charger in self._stations.pop(name).chargers:
                    self._remove(charger)
                    if charger.meter:
                        self._remove(charger.meter)
        for name, (settings, profile) in wanted.items():
            if name in self._stations:
                for charger in self._stations[name].chargers:
                    charger.recheck()
                continue
            assert profile.charger
            station = self._stations[name] = _Station(settings, profile, [])
            for number, index in enumerate(connector_indexes(settings), 1):
                connector = self._fleet.connector(name, number)
                unit = self._unit(settings, profile, index)
                meter = self._power_meter(settings.grid_meter) if settings.grid_meter else None
                charger = Charger(
                    unit, profile.charger, connector, self._poll_s, passive=self._passive, meter=meter
                )
                connector.actuator = charger
                station.chargers.append(charger)
                self._add(charger)

    def frequency_meter(self, settings: ModbusMeter, resolution_hz: float = Product.resolution_hz) -> Source:
        """A meter whose step turns out coarser than `resolution_hz` gives no readings."""
        (profile,) = checked_profiles([settings], self._profile_dir, resolution_hz)
        meter = FrequencyMeter(
            self._unit(settings, profile), self._fleet.clock, self._poll_s / 4, resolution_hz
        )
        self._add(meter)
        return meter

    def site_meter(self, settings: ModbusSiteMeter) -> SiteMeter:
        return self._power_meter(settings)

    def _power_meter(self, settings: ModbusSiteMeter | ModbusGridMeter) -> GridMeter:
        (profile,) = checked_profiles([settings], self._profile_dir)
        unit = self._unit(settings, profile)
        meter = GridMeter(unit, self._fleet.clock, self._poll_s / 2, reverse=settings.reversed)
        self._add(meter)
        return meter

    def drop(self, meter: Source | SiteMeter) -> None:
        """Stops polling a meter that `frequency_meter` or `site_meter` returned."""
        if isinstance(meter, Meter) and meter in self._tasks:
            self._remove(meter)

    def drop_site_meters(self) -> None:
        kept = {device.meter for device in self._tasks if isinstance(device, Charger)}
        for meter in [device for device in self._tasks.keys() - kept if isinstance(device, GridMeter)]:
            self._remove(meter)

    async def start(self) -> None:
        """Returns at once; devices come online as they answer."""
        self._running = True
        for device, task in list(self._tasks.items()):
            if task is None:
                self._add(device)

    async def stop(self) -> None:
        """Releases every charger that answers within `RELEASE_S`. The others are left to their watchdogs."""
        self._running = False
        self._stations.clear()
        for device in list(self._tasks):
            self._remove(device)
        if self._leaving:
            await asyncio.wait(self._leaving)
        for link in self._links.values():
            link.close()

    async def inspect(self, charger_id: str) -> dict[str, object]:
        """What the charger's registers hold now, or under `error` why they cannot be read. Only reads."""
        if charger_id not in self._stations:
            raise InputError(f"there is no Modbus charger {charger_id!r}")
        settings, profile, chargers = self._stations[charger_id]
        assert profile.charger
        found: dict[str, object] = {
            "profile": settings.profile,
            "profile_status": profile.status,
            "unconfirmed": list(profile.unconfirmed),
            "address": str(chargers[0].unit),
        }
        try:
            for number, index in enumerate(connector_indexes(settings), 1):
                unit = self._unit(settings, profile, index)
                await unit.locate()
                if unit.models:
                    found["sunspec_models"] = list(unit.models)
                values = await unit.read_all()
                found[f"connector_{number}"] = {"status": profile.charger.states.status(unit.values)} | values
            found |= await self._scan(settings, profile, profile.charger)
        except DeviceError as error:
            found["error"] = str(error)
        return found

    async def _scan(
        self, settings: ModbusCharger, profile: Profile, charger: ChargerProfile
    ) -> dict[str, object]:
        """Which of its connectors a device uses. Other unit ids are not tried: they may be other devices."""
        if charger.connectors == 1 or charger.unit_per_connector:
            return {}
        registers = [name for name in charger.states.registers if profile.registers[name].stride]
        in_use = []
        for index in range(charger.connectors):
            unit = self._unit(settings, profile, index)
            # Devices refuse or ignore the addresses of a connector that they lack, or show zeros there.
            with contextlib.suppress(DeviceError):
                await unit.locate()
                await unit.read(unit.plan(registers))
                if any(unit.values.get(name) for name in registers):
                    in_use.append(index + 1)
        found: dict[str, object] = {"connectors_in_use": in_use}
        if in_use and not any(index + 1 in in_use for index in connector_indexes(settings)):
            found["hint"] = f"no configured connector shows a state; try first_connector = {in_use[0]}"
        return found

    def _unit(self, settings: ModbusLink, profile: Profile, index: int = 0) -> Unit:
        endpoint = Endpoint.of(settings, profile)
        if endpoint not in self._links:
            self._links[endpoint] = Link(endpoint, self.counters, self._frame_log)
        return Unit(self._links[endpoint], settings, profile, index, passive=self._passive)

    def _add(self, device: Charger | Meter) -> None:
        self._tasks[device] = asyncio.create_task(self._run(device)) if self._running else None

    async def _run(self, device: Charger | Meter) -> None:
        # The release of a unit's former entry must not undo the set-up of its new one.
        address = device.unit.link.endpoint.address
        if before := [task for task, link in self._leaving.items() if link.endpoint.address == address]:
            await asyncio.wait(before)
        await device.run()

    def _remove(self, device: Charger | Meter) -> None:
        if isinstance(device, Charger) and device.connector.actuator is device:
            device.connector.actuator = None
            device.connector.set_online(False)
        if task := self._tasks.pop(device):
            task.cancel()
            leaving = asyncio.create_task(self._see_off(device, task))
            self._leaving[leaving] = device.unit.link
            leaving.add_done_callback(self._left)

    async def _see_off(self, device: Charger | Meter, task: asyncio.Task[None]) -> None:
        await asyncio.wait([task])
        if not isinstance(device, Charger):
            return
        try:
            async with asyncio.timeout(RELEASE_S):
                if device.health.offline and list(self._leaving.values()).count(device.unit.link) > 1:
                    # Its timeouts would use up the time of the neighbours that can still be reached.
                    await asyncio.sleep(RELEASE_S / 2)
                causes = await device.release()
        except (DeviceError, TimeoutError) as error:
            causes = [str(error) or "no answer in time"]
        for cause in causes:
            log.warning("charger %r at %s was not released: %s", device.connector.spec.id, device.unit, cause)

    def _left(self, leaving: asyncio.Task[None]) -> None:
        link = self._leaving.pop(leaving)
        if link not in self._leaving.values() and all(device.unit.link is not link for device in self._tasks):
            link.close()
