"""The MQTT chargers and meters of a service, on one link."""

import asyncio
from collections.abc import Sequence
from typing import get_args

from controller.fleet.interfaces import MemoryStore, SiteMeter, Source, Store
from controller.fleet.table import Fleet
from drivers.id_tags import DriverNames
from drivers.mqtt.charger import Charger
from drivers.mqtt.intake import Cause
from drivers.mqtt.meters import GridMeter, ValueSource
from drivers.mqtt.session import OFFLINE, ONLINE, Link, Message
from drivers.mqtt.settings import MqttCharger, MqttMeter, MqttSettings, MqttSignal, MqttSiteMeter
from drivers.mqtt.topics import charger_topic, site_meter_topic

_SWEEP_S = 1.0


class MqttDevices:
    """Owns the link, which others may use too, and with it the service's `availability` topic."""

    def __init__(self, settings: MqttSettings, fleet: Fleet, store: Store | None = None) -> None:
        self.link = Link(settings, availability=f"{settings.root}/availability")
        self.link.watchers.append(self._on_link)
        self.counters = self.link.counters
        self.counters.update({f"refused_{cause}": 0 for cause in get_args(Cause)})
        self._root, self._fleet = settings.root, fleet
        self._names = DriverNames(fleet, MemoryStore() if store is None else store)
        self._stations: dict[str, list[Charger]] = {}
        """By the topic of their availability."""
        self._site_meters: list[GridMeter] = []
        self._sweeping: asyncio.Task[None] | None = None

    def configure(self, chargers: Sequence[MqttCharger]) -> None:
        """Makes these the chargers. A connector that is no longer among them is released."""
        wanted = {charger_topic(self._root, entry.id, "availability"): entry for entry in chargers}
        for topic, station in list(self._stations.items()):
            keep = wanted[topic].connectors if topic in wanted else 0
            while len(station) > keep:
                self._remove(station.pop())
            if not station:
                del self._stations[topic]
                self.link.unsubscribe(topic, self._on_availability)
        for topic, entry in wanted.items():
            if topic not in self._stations:
                self.link.subscribe(topic, self._on_availability)
            station = self._stations.setdefault(topic, [])
            for number in range(len(station) + 1, entry.connectors + 1):
                station.append(
                    Charger(self.link, entry, self._fleet.connector(entry.id, number), self._names)
                )
            for charger in station:
                charger.settings, charger.connector.actuator = entry, charger

    def frequency_meter(self, settings: MqttMeter, max_age_s: float) -> Source:
        topic = f"{self._root}/frequency"
        return ValueSource(self.link, self._fleet.clock, settings, topic, "frequency_hz", max_age_s)

    def signal(self, settings: MqttSignal) -> Source:
        topic = f"{self._root}/signal"
        return ValueSource(self.link, self._fleet.clock, settings, topic, "signal", settings.max_age_s)

    def site_meter(self, settings: MqttSiteMeter, site_id: str) -> SiteMeter:
        meter = GridMeter(self.link, self._fleet.clock, settings, site_meter_topic(self._root, site_id))
        self._site_meters.append(meter)
        return meter

    def drop_site_meters(self) -> None:
        while self._site_meters:
            self._site_meters.pop().feed.close()

    async def start(self) -> None:
        """Returns at once, whether or not the broker is there."""
        await self.link.start()
        self._sweeping = self._sweeping or asyncio.create_task(self._sweep())

    async def stop(self) -> None:
        """Releases every charger. Without the broker they are left to their watchdogs."""
        if self._sweeping is not None:
            self._sweeping.cancel()
            self._sweeping = None
        self.configure([])
        await self.link.stop()

    def _remove(self, charger: Charger) -> None:
        charger.close()
        charger.release()
        if charger.connector.actuator is charger:
            charger.connector.actuator = None
            charger.connector.set_online(False)

    def _on_link(self, connected: bool) -> None:
        if not connected:
            for station in self._stations.values():
                for charger in station:
                    charger.connector.set_online(False)

    def _on_availability(self, message: Message) -> None:
        """Only a fresh state brings a charger online. One that has just connected may have restarted."""
        for charger in () if message.retained else self._stations[message.topic]:
            if message.payload == OFFLINE:
                charger.connector.set_online(False)
            elif message.payload == ONLINE:
                charger.connector.resend()

    async def _sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_S)
            now_s = self._fleet.clock.monotonic()
            for station in self._stations.values():
                for charger in station:
                    charger.check_silence(now_s)
