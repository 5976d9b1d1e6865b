"""Configured chargers and meters as emulators on real sockets, with one bank behind them all."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self, TextIO

from controller.clock import Clock, SystemClock
from controller.errors import InputError
from controller.fleet.interfaces import ConnectorSpec, SiteReading, Source
from drivers.config.trace import TraceMeter, TraceOptions
from drivers.modbus.settings import ModbusCharger, ModbusMeter, ModbusSiteMeter
from drivers.mqtt.settings import MqttCharger, MqttMeter, MqttSettings, MqttSiteMeter
from drivers.ocpp.settings import OcppCharger, OcppSettings
from simulators.emulators.bank import Bank
from simulators.emulators.device_log import DeviceLog
from simulators.emulators.modbus.server import ModbusEmulators
from simulators.emulators.ocpp.link import Login, stay_connected
from simulators.emulators.ocpp.station import Station
from simulators.emulators.settings import (
    AnyChargerFault,
    Emulation,
    MeterEmulation,
    ModbusChargerFault,
    OcppFault,
)
from simulators.frequency import ConstantSource, SyntheticSource

if TYPE_CHECKING:
    from simulators.emulators.mqtt import MqttEmulators

STEP_S = 0.05


def _tls(charger: OcppCharger, emulation: Emulation, ocpp: OcppSettings) -> ssl.SSLContext:
    if charger.certificate_name and not emulation.cert_file:
        raise ValueError("cert_file is required, as the charger has a certificate_name")
    pinned = ocpp.tls.certificate if ocpp.tls and not emulation.ca_file else None
    path = emulation.ca_file or pinned
    try:
        context = ssl.create_default_context(cafile=path)
        if pinned:
            # The very certificate is trusted, so neither its issuer nor the names in it matter.
            context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
            context.check_hostname = False
        if path := emulation.cert_file:
            # Without a password argument, OpenSSL would prompt for that of an encrypted key.
            context.load_cert_chain(path, emulation.key_file, password="")
    except OSError as error:
        raise ValueError(f"{path} cannot be used: {error.strerror}") from None
    return context


def _login(charger: OcppCharger, emulation: Emulation, ocpp: OcppSettings) -> Login:
    password = emulation.password or charger.password
    if charger.password_hash and not password:
        raise ValueError("password is required, as the charger has only a password_hash")
    url = emulation.url or f"{'wss' if ocpp.tls else 'ws'}://{ocpp.listen.reachable}"
    return Login(
        url=url,
        password=password.get_secret_value() if password else None,
        tls=_tls(charger, emulation, ocpp) if url.startswith("wss:") else None,
    )


def _grid_of(emulation: MeterEmulation, clock: Clock, nominal_hz: float) -> Source:
    """What an emulated meter measures. A file starts to play at once."""
    if emulation.frequency_hz is not None:
        return ConstantSource(clock, emulation.frequency_hz)
    if emulation.file is None:
        return SyntheticSource(clock, emulation.seed, emulation.nominal_hz or nominal_hz)
    from drivers.files.traces.trace import TracePlayer  # Brings in polars.

    options = emulation.model_dump(include={"file", "start", *TraceOptions.model_fields})
    player = TracePlayer.from_settings(TraceMeter(driver="trace", loop=True, **options), clock)
    player.start()
    return player


@dataclass(frozen=True, kw_only=True)
class SiteLoad:
    """A site's grid connection: its emulated chargers, and a steady, balanced rest."""

    bank: Bank
    clock: Clock
    rows: list[int]
    other_kw: float

    def latest(self) -> SiteReading:
        bank, amps = self.bank, [self.other_kw * 1000 / (3 * ConnectorSpec.voltage_v)] * 3
        for row in self.rows:
            spec, in_use = bank.specs[row], bank.phases(row)
            for phase in spec.phases[:in_use]:
                amps[phase - 1] += float(bank.power_kw[row]) * 1000 / (spec.voltage_v * in_use)
        power_kw = self.other_kw + float(bank.power_kw[self.rows].sum())
        return SiteReading(power_kw, (amps[0], amps[1], amps[2]), self.clock.monotonic())


class Rig:
    """Use as `async with Rig(...).running() as rig`.

    Stations that follow a frequency curve see `grid`, by default that of the first meter.
    """

    def __init__(
        self,
        chargers: Sequence[tuple[OcppCharger | ModbusCharger | MqttCharger, Emulation]] = (),
        meters: Sequence[tuple[ModbusMeter | MqttMeter, MeterEmulation]] = (),
        *,
        ocpp: OcppSettings | None = None,
        mqtt: MqttSettings | None = None,
        profile_dir: Path | None = None,
        nominal_hz: float = 50,
        grid: Source | None = None,
        clock: Clock | None = None,
    ) -> None:
        self._clock = clock = clock or SystemClock()
        self._modbus = ModbusEmulators(profile_dir, clock)
        self._broker = mqtt or MqttSettings()
        self._mqtt: MqttEmulators | None = None
        connectors = [(spec, emulation) for charger, emulation in chargers for spec in charger.specs()]
        self.bank = Bank([spec for spec, _ in connectors], [emulation for _, emulation in connectors])
        self.rows: dict[str, list[int]] = {}
        """The bank's rows of each charger."""
        for row, spec in enumerate(self.bank.specs):
            self.rows.setdefault(spec.id, []).append(row)
        self.grids = [_grid_of(emulation, clock, nominal_hz) for _, emulation in meters]
        grid = grid or (self.grids[0] if meters else SyntheticSource(clock, 0, nominal_hz))
        self.stations: dict[str, Station] = {}
        self._logins: dict[str, Login] = {}
        for (meter, faults), source in zip(meters, self.grids, strict=True):
            if isinstance(meter, MqttMeter):
                self._on_broker().add_meter(meter, source, faults)
            else:
                self._modbus.add_meter(meter, source, faults)
        for charger, emulation in chargers:
            try:
                if isinstance(charger, OcppCharger):
                    emulation.only("an OCPP charger", AnyChargerFault, OcppFault)
                    self._logins[charger.id] = _login(charger, emulation, ocpp or OcppSettings())
                    self.stations[charger.id] = Station(self.bank, self.rows[charger.id], clock, grid)
                elif isinstance(charger, MqttCharger):
                    emulation.only("an MQTT charger", AnyChargerFault)
                    self._on_broker().add_charger(charger, self.bank, self.rows[charger.id])
                else:
                    emulation.only("a Modbus charger", AnyChargerFault, ModbusChargerFault)
                    self._modbus.add_charger(charger, self.bank, self.rows[charger.id])
            except ValueError as error:
                raise InputError(f"charger {charger.id!r}: emulate: {error}") from None

    def add_site_meter(self, site: str, meter: ModbusSiteMeter | MqttSiteMeter, other_kw: float) -> None:
        rows = [row for row, spec in enumerate(self.bank.specs) if spec.site == site]
        load = SiteLoad(bank=self.bank, clock=self._clock, rows=rows, other_kw=other_kw)
        if isinstance(meter, MqttSiteMeter):
            self._on_broker().add_site_meter(meter, site, load)
        else:
            self._modbus.add_site_meter(meter, load)

    def _on_broker(self) -> "MqttEmulators":
        from simulators.emulators.mqtt import MqttEmulators  # Brings in aiomqtt.

        self._mqtt = self._mqtt or MqttEmulators(self._broker, self._clock)
        return self._mqtt

    def connector_summaries(self) -> list[dict[str, object]]:
        bank = self.bank
        return [
            {"id": spec.id, "connector": spec.connector}
            | {name: getattr(bank, name)[row] for name in ("soc", "power_kw", "import_kwh", "export_kwh")}
            for row, spec in enumerate(bank.specs)
        ]

    @asynccontextmanager
    async def running(self, log_file: TextIO | None = None) -> AsyncIterator[Self]:
        """Once entered, every Modbus server listens. An emulator that crashes ends the block."""
        log = DeviceLog(self.bank, log_file) if log_file else None
        await self._modbus.start()
        try:
            if self._mqtt:
                await self._mqtt.start()
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(self._keep_time(log))]
                for name, station in self.stations.items():
                    tasks.append(group.create_task(stay_connected(station, self._logins[name])))
                yield self
                for task in tasks:
                    task.cancel()
        except BaseExceptionGroup as errors:
            # The caller's own error should come back as it was raised.
            raise errors.exceptions[0] from errors.exceptions[0].__cause__
        finally:
            await self._modbus.stop()
            if self._mqtt:
                await self._mqtt.stop()

    async def _keep_time(self, log: DeviceLog | None) -> None:
        origin_s = self._clock.monotonic() - self.bank.time_s
        while True:
            self.bank.step(self._clock.monotonic() - origin_s - self.bank.time_s)
            for station in self.stations.values():
                station.tick()
            if self._mqtt:
                self._mqtt.tick()
            if log:
                log.write(self._clock.utc())
            await asyncio.sleep(STEP_S)
