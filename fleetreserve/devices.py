"""The configured drivers as one: chargers, meters, the signal and site meters."""

import asyncio
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from controller.devices import Store
from controller.errors import InputError
from controller.fleet import Fleet
from controller.meters import Meter
from controller.sites import Site
from drivers.modbus import driver as modbus
from drivers.ocpp import server as ocpp
from drivers.settings import HostPort
from drivers.trace_settings import SignalFile, TraceMeter
from fleetreserve.config import Config, MeterEntry, ModbusEntry, ModbusMeterEntry, OcppEntry, load_config


def _ocpp_chargers(config: Config) -> list[OcppEntry]:
    return [charger for charger in config.charger if isinstance(charger, OcppEntry)]


def _modbus_chargers(config: Config) -> list[ModbusEntry]:
    return [charger for charger in config.charger if isinstance(charger, ModbusEntry)]


def load_checked(path: Path) -> Config:
    """The configuration, checked against the device profiles and certificates too. Opens no connection."""
    config = load_config(path)
    meters = [meter for meter in config.meter if isinstance(meter, ModbusMeterEntry)]
    site_meters = [site.meter for site in config.site if site.meter is not None]
    try:
        ocpp.check(config.ocpp, _ocpp_chargers(config), config.service.profile_dir)
        modbus.check(
            _modbus_chargers(config),
            meters,
            site_meters,
            config.product.product(),
            config.service.profile_dir,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return config


class Devices:
    """Reads the files that the configuration names at once; opens sockets only in `start`."""

    def __init__(self, config: Config, fleet: Fleet, store: Store) -> None:
        self.ocpp = ocpp.CentralSystem(config.ocpp, fleet, store, config.service.profile_dir)
        self.modbus = modbus.ModbusDevices(fleet, config.service.profile_dir, 1 / config.control.rate_hz)
        self.ocpp_address: HostPort | None = None
        """None while no charger uses OCPP, as the port is then left closed."""
        self.sites: list[Site] = []
        self._fleet = fleet
        self._wants_ocpp = False
        self._replays: list[Callable[[], None]] = []
        self.meters = [self._meter(entry, number, config) for number, entry in enumerate(config.meter, 1)]
        self.signal = None if config.signal is None else self._replay("signal", config.signal)
        self.configure(config)

    def configure(self, config: Config) -> None:
        """Makes the chargers and sites those of a checked configuration. Unchanged ones just run on."""
        fleet, specs = self._fleet, config.specs()
        first = {spec.id: spec for spec in specs if spec.connector == 1}
        configured = {(spec.id, spec.connector) for spec in specs}
        reported = {charger.id for charger in _ocpp_chargers(config)}
        extra = [c for c in fleet.connectors if not fleet.retired[c.row]]
        extra = [c for c in extra if (c.spec.id, c.spec.connector) not in configured]
        # Connectors that a station has reported beyond those configured follow its first.
        specs += [
            replace(first[c.spec.id], connector=c.spec.connector) for c in extra if c.spec.id in reported
        ]
        fleet.configure(specs)
        self.ocpp.configure(_ocpp_chargers(config))
        self.modbus.configure(_modbus_chargers(config))
        for connector in extra:
            if connector.spec.id not in reported:
                fleet.retire(connector)
        self._wants_ocpp = bool(reported)
        self.modbus.drop_site_meters()
        self.sites = [s.site(self.modbus.site_meter(s.meter) if s.meter else None) for s in config.site]

    async def start(self) -> None:
        """May be called again after `configure`, to open what has newly become needed."""
        if self._wants_ocpp and self.ocpp_address is None:
            self.ocpp_address = await self.ocpp.start()
        await self.modbus.start()

    def start_replays(self) -> None:
        for start in self._replays:
            start()

    async def stop(self) -> None:
        """Releases the chargers: discharge ends and the cars charge on their own."""
        await asyncio.gather(self.modbus.stop(), *([self.ocpp.stop()] if self.ocpp_address else []))

    @property
    def counters(self) -> dict[str, Counter[str]]:
        return {"ocpp": self.ocpp.counters, "modbus": self.modbus.counters}

    def _meter(self, entry: MeterEntry, number: int, config: Config) -> Meter:
        name = f"{number}-{entry.driver}"
        if isinstance(entry, TraceMeter):
            return self._replay(name, entry)
        source = self.modbus.frequency_meter(entry, config.product.product().resolution_hz)
        return Meter(name, source, max_age_s=entry.max_age_s, frozen_s=entry.frozen_s or math.inf)

    def _replay(self, name: str, entry: TraceMeter | SignalFile) -> Meter:
        from drivers.trace import TracePlayer

        player = TracePlayer.from_settings(entry, self._fleet.clock)
        self._replays.append(player.start)
        return Meter(name, player)
