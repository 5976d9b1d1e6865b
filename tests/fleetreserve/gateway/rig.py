"""A real controller and real gateways on one virtual clock, with a stand-in broker that can misbehave."""

import asyncio
from contextlib import AsyncExitStack

import numpy as np

from controller.clock import VirtualClock
from controller.fleet.interfaces import ConnectorSpec, Reading, VehicleDefaults
from controller.reserve.frequency import Meter
from drivers.config.base import parse_settings
from drivers.mqtt.session import Link, Message
from fleetreserve.config import Config
from fleetreserve.record import writer
from fleetreserve.record.reading import open_record
from fleetreserve.service.service import Service
from fleetreserve.web import app, server
from simulators.emulators.settings import Emulation
from simulators.emulators.virtual import VirtualFleet
from tests.support import until

START = 1_750_075_200.0  # A whole hour.
PERIOD_S = 300


class Probe:
    def __init__(self, rig, clock):
        self.rig, self.clock = rig, clock

    def latest(self):
        return Reading(self.rig.hz, self.clock.monotonic())


class Skewed:
    """Another machine's view of the same time."""

    def __init__(self, clock, skew_s):
        self.clock, self.skew_s, self.sleep = clock, skew_s, clock.sleep

    def monotonic(self):
        return self.clock.monotonic() + 7777

    def utc(self):
        return self.clock.utc() + self.skew_s


class Broker:
    table = dict

    def __init__(self, clock, monkeypatch):
        self.clock, self.links, self.queue, self.log = clock, [], [], []
        self.cut, self.delay_s = set(), {}

        async def start(link):
            self.links.append(link)

        async def stop(link):
            self.links.remove(link)

        monkeypatch.setattr(Link, "start", start)
        monkeypatch.setattr(Link, "stop", stop)
        monkeypatch.setattr(Link, "publish", lambda _, topic, payload, **__: self.publish(topic, payload))

    def publish(self, topic, payload):
        if "/gateways/" in topic:
            way = topic.split("/", 3)[3]
            self.log.append(Message(topic, payload, False))
            if way not in self.cut:
                self.queue.append((self.clock.monotonic() + self.delay_s.get(way, 0), self.log[-1]))

    def deliver(self):
        queue, self.queue = self.queue, []
        for due_s, message in queue:
            if due_s <= self.clock.monotonic():
                self.inject(message)
            else:
                self.queue.append((due_s, message))

    async def settle(self):
        self.deliver()

    def inject(self, message):
        for link in self.links:
            link._receive(message)
            assert not link.counters["errors"]


class RealBroker:
    """Mosquitto. The virtual clock stands still until all that was published has arrived."""

    def __init__(self, mosquitto, monkeypatch):
        self.table, self.cut, self._under_way = mosquitto.table, set(), 0
        publish, receive, start = Link.publish, Link._receive, Link.start

        def publishing(link, topic, payload, **options):
            if "/gateways/" in topic and topic.split("/", 3)[3] not in self.cut:
                self._under_way += publish(link, topic, payload, replace=False, keep_s=60)

        def receiving(link, message):
            receive(link, message)
            self._under_way -= "/gateways/" in message.topic

        async def starting(link):
            await start(link)
            await until(lambda: link.connected)

        monkeypatch.setattr(Link, "publish", publishing)
        monkeypatch.setattr(Link, "_receive", receiving)
        monkeypatch.setattr(Link, "start", starting)

    async def settle(self):
        await until(lambda: not self._under_way)


class Rig:
    """Two gateways, `a` and `b`, with four 11 kW cars each, under a bid of 40 kW."""

    def __init__(self, folder, monkeypatch, mosquitto=None):
        self.folder, self.clock = folder, VirtualClock(START)
        self.hz = 50.0
        self.broker = RealBroker(mosquitto, monkeypatch) if mosquitto else Broker(self.clock, monkeypatch)
        self.service, self.gateways, self.chargers = None, {}, {}
        monkeypatch.setattr(writer, "_WRITE_EVERY_S", 0.04)
        monkeypatch.setattr(server, "serve", lambda *_: AsyncExitStack())
        monkeypatch.setattr(app, "build_app", lambda *_: None)

    def config(self, name, **tables):
        service = {"data_dir": name, "http": "127.0.0.1:0"}
        return parse_settings(Config, {"service": service, **tables}, source=self.folder / "x.toml")

    async def start_controller(self, names="ab", local="", bid=None, product=None):
        config = self.config(
            "controller",
            product={"period_s": PERIOD_S, **(product or {})},
            bid=bid or {"kw": 40},
            meter=[{"driver": "mqtt"}],
            mqtt=self.broker.table(),
            gateway=[{"id": name, "local_droop": name in local} for name in names],
        )
        self.service = await Service(config, clock=self.clock).__aenter__()
        self.service.controller.meters = [Meter("grid", Probe(self, self.clock))]

    async def start_gateway(
        self, name, *, metered=True, skew_s=0, site=None, cars=4, soc=0.6, spread=0.02, delay_s=0, stay_h=12
    ):
        config = self.config(
            name, uplink={"id": name, **self.broker.table()}, site=[{"id": "yard", **site}] if site else []
        )
        gateway = await Service(config, clock=Skewed(self.clock, skew_s)).__aenter__()
        vehicle = VehicleDefaults(target_soc=0.5, departure=START + stay_h * 3600)
        rating = {"max_charge_kw": 11, "max_discharge_kw": 11, "watchdog_s": 15, "delay_s": delay_s + 1}
        gateway.fleet.configure(
            ConnectorSpec(id=f"cp{n}", vehicle=vehicle, site=site and "yard", fallback_kw=2, **rating)
            for n in range(cars)
        )
        emulations = [
            Emulation(soc=soc + n * spread, delay_s=delay_s, ramp_kw_per_s=1000) for n in range(cars)
        ]
        self.chargers[name], self.gateways[name] = VirtualFleet(gateway.fleet, emulations), gateway
        if metered:
            gateway.controller.meters = [Meter("grid", Probe(self, gateway.clock))]
        return gateway

    async def start(self, local="", **options):
        await self.start_controller(local=local)
        for name in "ab":
            await self.start_gateway(name, **options.get(name, {}))
        await self.run(8)
        return self

    async def stop_controller(self):
        service, self.service = self.service, None
        await service.__aexit__(None, None, None)

    async def stop_gateway(self, name, *, crash=False):
        gateway = self.gateways.pop(name)
        if crash:
            gateway.decider._agree = gateway.decider._report = lambda *_: None
        await gateway.__aexit__(None, None, None)
        self.chargers.pop(name)

    async def close(self):
        for service in (self.service, *self.gateways.values()):
            if service is not None:
                await service.__aexit__(None, None, None)

    async def run(self, seconds=1):
        """Returns the true power of the whole fleet at the end of each second."""
        powers_kw = []
        for _ in range(seconds):
            self.clock.advance(0.75)
            for name, gateway in self.gateways.items():
                self.chargers[name].step(1)
                gateway.decider.beat()
                assert not gateway.progress.errors
            powers_kw.append(sum(map(self.power_kw, self.chargers)))
            await self.broker.settle()
            self.clock.advance(0.25)
            if self.service is not None:
                self.service.tick()
                assert not self.service.progress.errors
            await self.broker.settle()
            await asyncio.sleep(0)
        return np.array(powers_kw)

    async def run_to(self, elapsed_s):
        return await self.run(round(elapsed_s - self.clock.monotonic()))

    def power_kw(self, name):
        return float(self.chargers[name].bank.power_kw.sum())

    def remote(self, name):
        return next(remote for remote in self.service.decider.remotes if remote.id == name)

    def cut(self, name, *ways):
        self.broker.cut |= {f"{name}/{way}" for way in ways or ("order", "report")}

    async def saved(self):
        services = (self.service, *self.gateways.values())
        assert all(await asyncio.gather(*(service.recorder.saved(30) for service in services)))

    async def backfilled(self):
        """The controller's record once no gateway has anything left to add."""
        await self.run(4)
        for _ in range(200):
            await self.saved()
            if not any(self.service.recorder.wanted(name) for name in self.gateways):
                return await self.record()
            await self.run()
        raise AssertionError("the backfill does not end")

    async def record(self):
        await self.saved()
        with open_record(self.service.recorder.path) as record:
            return record.columns()
