"""The configured drivers as one: chargers, meters, the signal and site meters."""

import asyncio
import logging
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from controller.errors import InputError
from controller.fleet.interfaces import ConnectorSpec, SiteMeter, Store
from controller.fleet.table import Fleet
from controller.reserve.frequency import Meter
from controller.sites.reservation import share_fallbacks
from controller.sites.site import Site
from drivers.config.base import HostPort
from drivers.config.onboarded import origin_of
from drivers.config.trace import SignalFile, TraceMeter
from drivers.modbus import driver as modbus
from drivers.modbus.settings import ModbusSiteMeter
from drivers.mqtt.settings import MqttCharger, MqttMeter, MqttSignal, MqttSiteMeter
from drivers.ocpp import central_system as ocpp
from drivers.telecontrol.settings import TelecontrolSignal
from drivers.telecontrol.signal import BuyerSignal
from fleetreserve.config import Config, MeterEntry, ModbusEntry, ModbusMeterEntry, OcppEntry, load_config
from fleetreserve.gateway.protocol.settings import SEPARATOR
from fleetreserve.operations.statements import tell
from fleetreserve.telecontrol.checks import check_telecontrol

if TYPE_CHECKING:
    from drivers.mqtt.driver import MqttDevices
    from drivers.mqtt.vehicle_feeds import VehicleFeeds


log = logging.getLogger(__name__)


def _ocpp_chargers(config: Config) -> list[OcppEntry]:
    return [charger for charger in config.charger if isinstance(charger, OcppEntry)]


def _modbus_chargers(config: Config) -> list[ModbusEntry]:
    return [charger for charger in config.charger if isinstance(charger, ModbusEntry)]


def load_checked(path: Path, model: type[Config] = Config) -> Config:
    """The configuration, checked against the device profiles and certificates too. Opens no connection."""
    config = load_config(path, model)
    meters = [meter for meter in config.meter if isinstance(meter, ModbusMeterEntry)]
    site_meters = [site.meter for site in config.site if isinstance(site.meter, ModbusSiteMeter)]
    try:
        if config.mqtt is not None:
            config.mqtt.tls_context()
        if config.uplink is not None:
            config.uplink.tls_context()
        ocpp.check(config.ocpp, _ocpp_chargers(config), config.service.profile_dir)
        listeners = {"service.http": config.service.http, "ocpp.listen": config.ocpp.listen}
        check_telecontrol(
            config.telecontrol,
            config.signal,
            config.product.product(),
            listeners,
            on_gateway=bool(config.uplink),
        )
        modbus.check(
            _modbus_chargers(config),
            meters,
            site_meters,
            config.product.product(),
            config.service.profile_dir,
        )
    except InputError as error:
        origin = origin_of(str(error), config.onboarded, config.service.data_dir)
        raise InputError(f"{path}: {error}{origin}") from None
    return config


class Devices:
    """Reads the files that the configuration names at once; opens sockets only in `start`."""

    def __init__(self, config: Config, fleet: Fleet, store: Store) -> None:
        self.ocpp = ocpp.CentralSystem(
            config.ocpp, fleet, store, config.service.profile_dir, data_dir=config.service.data_dir
        )
        self.modbus = modbus.ModbusDevices(fleet, config.service.profile_dir, 1 / config.control.rate_hz)
        self.mqtt: MqttDevices | None = None
        self.vehicle_data: VehicleFeeds | None = None
        if config.mqtt is not None:
            from drivers.mqtt import driver as mqtt
            from drivers.mqtt import vehicle_feeds

            self.mqtt = mqtt.MqttDevices(config.mqtt, fleet, store)
            self.vehicle_data = vehicle_feeds.VehicleFeeds(self.mqtt.link, fleet, store, tell)
        self.ocpp_address: HostPort | None = None
        """None while the port is closed, as it is if no OCPP charger is configured or expected."""
        self.names: dict[str, str] = {}
        self._expects_ocpp = "ocpp" in config.model_fields_set or not (
            config.charger or config.gateway or config.uplink
        )
        self.sites: tuple[Site, ...] = ()
        self._fleet = fleet
        self._wants_ocpp = False
        self._metered: dict[str, ModbusSiteMeter | MqttSiteMeter] = {}
        self._site_meters: dict[str, SiteMeter] = {}
        self._replays: list[Callable[[], None]] = []
        self.meters = [self._meter(entry, number, config) for number, entry in enumerate(config.meter, 1)]
        self.buyer_signal = BuyerSignal(config.telecontrol, fleet.clock) if config.telecontrol else None
        self.signal = None if config.signal is None else self._signal(config.signal)
        self.configure(config)

    def configure(self, config: Config, specs: list[ConnectorSpec] | None = None) -> None:
        """Makes the chargers and sites those of a checked configuration. Unchanged ones just run on.

        `specs` are the configuration's, if they have been worked out already.
        """
        fleet, specs = self._fleet, list(specs or config.specs())
        first = {spec.id: spec for spec in specs if spec.connector == 1}
        configured = {(spec.id, spec.connector) for spec in specs}
        reported = {charger.id for charger in _ocpp_chargers(config)}
        extra = [c for c in fleet.connectors if not fleet.retired[c.row] and SEPARATOR not in c.spec.id]
        extra = [c for c in extra if (c.spec.id, c.spec.connector) not in configured]
        # Connectors that a station has reported beyond those configured follow its first.
        specs += [
            replace(first[c.spec.id], connector=c.spec.connector) for c in extra if c.spec.id in reported
        ]
        fleet.configure(s for s in specs if not (c := fleet.find(s.id, s.connector)) or c.spec is not s)
        self.ocpp.configure(_ocpp_chargers(config))
        self.modbus.configure(_modbus_chargers(config))
        if self.mqtt is not None:
            self.mqtt.configure([charger for charger in config.charger if isinstance(charger, MqttCharger)])
        if self.vehicle_data is not None:
            self.vehicle_data.configure(config.vehicle_data, config.service.zone)
        for connector in extra:
            if connector.spec.id not in reported:
                fleet.retire(connector)
        self._wants_ocpp = bool(reported)
        self.names = {charger.id: charger.name for charger in config.charger if charger.name}
        metered = {site.id: meter for site in config.site if (meter := site.bounded_meter())}
        if metered != self._metered:
            self.modbus.drop_site_meters()
            if self.mqtt is not None:
                self.mqtt.drop_site_meters()
            self._site_meters = {name: self._site_meter(name, meter) for name, meter in metered.items()}
            self._metered = metered
        self.sites = tuple(site.site(self._site_meters.get(site.id)) for site in config.site)
        share_fallbacks(fleet, self.sites)

    async def start(self) -> None:
        """May be called again after `configure`, to open what has newly become needed."""
        if self._wants_ocpp:
            await self.open_ocpp_port()
        elif self._expects_ocpp:
            try:
                await self.open_ocpp_port()
            except InputError as error:  # No configured charger needs the port.
                log.warning("no new charger can knock: %s", error)
        await self.modbus.start()
        if self.mqtt is not None:
            await self.mqtt.start()
        if self.vehicle_data is not None:
            self.vehicle_data.start()

    async def open_ocpp_port(self) -> None:
        if self.ocpp_address is None:
            self.ocpp_address = await self.ocpp.start()

    def start_replays(self) -> None:
        for start in self._replays:
            start()

    async def stop(self) -> None:
        """Releases the chargers: discharge ends and the cars charge on their own."""
        share_fallbacks(self._fleet, self.sites)  # A connector may have appeared since the last tick.
        drivers = (self.modbus, self.ocpp if self.ocpp_address else None, self.mqtt, self.vehicle_data)
        await asyncio.gather(*(driver.stop() for driver in drivers if driver is not None))

    @property
    def counters(self) -> dict[str, Counter[str]]:
        mqtt = {"mqtt": self.mqtt.counters} if self.mqtt else {}
        return {"ocpp": self.ocpp.counters, "modbus": self.modbus.counters, **mqtt}

    @property
    def mqtt_connected(self) -> bool | None:
        return None if self.mqtt is None else self.mqtt.link.connected

    def _meter(self, entry: MeterEntry, number: int, config: Config) -> Meter:
        name = f"{number}-{entry.driver}"
        if isinstance(entry, TraceMeter):
            return self._replay(name, entry)
        if isinstance(entry, MqttMeter):
            assert self.mqtt
            source = self.mqtt.frequency_meter(entry, entry.max_age_s)
        else:
            source = self.modbus.frequency_meter(entry, config.product.product().resolution_hz)
        return Meter(name, source, max_age_s=entry.max_age_s, frozen_s=entry.frozen_s or math.inf)

    def _signal(self, entry: SignalFile | MqttSignal | TelecontrolSignal) -> Meter:
        if isinstance(entry, TelecontrolSignal):
            assert self.buyer_signal
            return Meter("signal", self.buyer_signal, max_age_s=self.buyer_signal.timeout_s)
        if isinstance(entry, SignalFile):
            return self._replay("signal", entry)
        assert self.mqtt
        return Meter("signal", self.mqtt.signal(entry), max_age_s=entry.max_age_s)

    def _site_meter(self, site_id: str, entry: ModbusSiteMeter | MqttSiteMeter) -> SiteMeter:
        if isinstance(entry, ModbusSiteMeter):
            return self.modbus.site_meter(entry)
        assert self.mqtt
        return self.mqtt.site_meter(entry, site_id)

    def _replay(self, name: str, entry: TraceMeter | SignalFile) -> Meter:
        from drivers.files.traces.trace import TracePlayer

        player = TracePlayer.from_settings(entry, self._fleet.clock)
        self._replays.append(player.start)
        return Meter(name, player)
