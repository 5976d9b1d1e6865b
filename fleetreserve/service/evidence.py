"""Gives the record what a sceptical reader needs beside the ticks: origin, bids and declarations."""

import math
from dataclasses import asdict

from controller.fleet.table import Fleet
from controller.reserve.bids import Bid, BidBook
from controller.tick import Tick
from drivers.config.provider import ProviderSettings
from drivers.config.trace import SignalFile, TraceMeter
from drivers.mqtt.settings import MqttMeter
from fleetreserve import SOFTWARE
from fleetreserve.config import Config, MeterEntry
from fleetreserve.record.chain import Entry, Kind
from fleetreserve.record.declarations import declaration_entry
from fleetreserve.record.origin import Run
from fleetreserve.record.sales import Sales
from fleetreserve.record.writer import Recorder
from fleetreserve.record.zone import keep_zone
from simulators.emulators.settings import Emulation

_EMULATOR_VENDOR = Emulation().vendor
# A large fleet is searched for emulators over several ticks.
_SEARCHED_PER_TICK = 500
_STALLED_S = 5.0


def _described(meter: MeterEntry) -> str:
    """Without its address, since reports leave the house."""
    if isinstance(meter, TraceMeter):
        return f"replay of {meter.file.name}"
    return f"MQTT topic {meter.topic}" if isinstance(meter, MqttMeter) else f"{meter.profile} over Modbus"


class EmulatorWatch:
    """Whether a tick rests on a replayed file, or on a connected charger that says it is our emulator."""

    def __init__(self, config: Config, fleet: Fleet, meter_names: list[str], *, demo: bool) -> None:
        self._fleet = fleet
        self._always = demo or isinstance(config.signal, SignalFile)
        meters = zip(meter_names, config.meter, strict=True)
        self._replayed_meters = {name for name, meter in meters if isinstance(meter, TraceMeter)}
        self._row = 0
        """The emulator that was found last, or where the search goes on."""

    def is_emulated(self, tick: Tick) -> bool:
        return self._always or tick.meter in self._replayed_meters or self._finds_emulator()

    def _finds_emulator(self) -> bool:
        connectors, online = self._fleet.connectors, self._fleet.online
        for _ in range(min(len(connectors), _SEARCHED_PER_TICK)):
            if connectors[self._row].device.vendor == _EMULATOR_VENDOR and online[self._row]:
                return True
            self._row = (self._row + 1) % len(connectors)
        return False


class Evidence:
    """It begins with the first tick, so the time in which the service starts up is not sold."""

    def __init__(self, config: Config, recorder: Recorder, *, sells: bool) -> None:
        """A gateway and a test sequence do not sell, and leave the record's bids as they are."""
        self._recorder, self._product = recorder, config.product.product()
        self._sales = Sales(recorder, self._product) if sells else None
        self._period_s = 1 / config.control.rate_hz
        self._ticked_utc_s = math.nan
        self._entered: ProviderSettings | None = None

    def name_origin(self, utc_s: float, config: Config) -> None:
        """With the first tick, and whenever a reload has changed the provider or the time zone."""
        keep_zone(self._recorder, config.service.timezone)
        if (provider := config.provider) is self._entered or provider == self._entered:
            return
        self._entered = provider
        run = Run(
            provider=provider.name,
            unit=provider.unit,
            meter=provider.meter or (_described(config.meter[0]) if config.meter else None),
            area=provider.area,
            recorded_by=SOFTWARE,
            product=self._product.name,
        )
        self._recorder.enter(Entry(round(utc_s * 1000), Kind.ORIGIN, asdict(run)))

    def add(self, tick: Tick) -> None:
        self._ticked_utc_s = tick.utc_s
        for declaration in tick.newly_declared if self._sales is not None else ():
            self._recorder.enter(declaration_entry(declaration, self._product))

    def sell(self, utc_s: float, book: BidBook, placed: Bid | None) -> None:
        if self._sales is not None:
            self._sales.update(utc_s, book, placed)

    def stop(self, utc_s: float) -> None:
        """At an orderly stop. It dates from the end of the last tick, unless the ticks had ceased before."""
        if self._sales is not None:
            ticking = utc_s - self._ticked_utc_s < _STALLED_S
            self._sales.stop(self._ticked_utc_s + self._period_s if ticking else utc_s)
