"""Pairs of stations that say the same to one backend: one through the service, and its twin directly."""

import asyncio
import contextlib
import json
import math
import signal
from collections import defaultdict
from itertools import groupby

import httpx
from pytest import approx

from tests.campaign.configs import toml
from tests.campaign.programs import Program
from tests.campaign.proxy import Proxy
from tests.interop.meter import Meter
from tests.interop.peer import BACKEND_PASSWORD, Backend, queueing_stations, upstream
from tests.mosquitto import Mosquitto
from tests.support import free_port

PASSWORD = "a-long-random-secret"
PATIENCE_S = 45
BID_KW_EACH = 4
# What is no part of a bill. The second row has the names of `ocpp-csms`.
_UNBILLED = {"connected", "BootNotification", "Heartbeat", "StatusNotification"}
_UNBILLED |= {"ConnectedEvent", "DisconnectedEvent", "BootEvent", "StatusEvent"}


def is_plain_sample(entry):
    text = json.dumps(entry["params"])
    return "Sample.Periodic" in text and "OCMF" not in text


class Twins:
    """The backend knows `cp-<version>` as `proxied-<version>`, and its twin as `direct-<version>`."""

    def __init__(self, folder, stack, versions, *, on_gateway=False):
        self.folder, self.versions = folder, versions
        self.backend, self.meter = Backend(folder, stack), Meter()
        self.link = Proxy(self.backend.port)
        """To the backend, for both of a pair."""
        self._broker = Mosquitto(folder / "broker") if on_gateway else None
        self._ports = {name: free_port() for name in ("meter", "ocpp", "controller", "gateway")}
        names = ("controller", "gateway") if on_gateway else ("controller",)
        self._programs = [Program(folder, name) for name in names]
        self.host = self._programs[-1]
        """The process that holds the stations' connections."""
        ways = {
            "cp": {"url": f"ws://127.0.0.1:{self._ports['ocpp']}", "password": PASSWORD},
            "direct": {"url": upstream(self.link.port)["url"], "password": BACKEND_PASSWORD},
        }
        self.stations = queueing_stations(
            [{"id": f"{name}-{v}", "version": v, **way} for v in versions for name, way in ways.items()]
        )

    def _configure(self):
        meter = {"driver": "modbus", "profile": "eastron-sdm630", "host": "127.0.0.1"}
        controller = {
            "bid": {"kw": BID_KW_EACH * len(self.versions)},
            "meter": [meter | {"port": self._ports["meter"]}],
        }
        devices = {
            "ocpp": {"listen": f"127.0.0.1:{self._ports['ocpp']}"},
            "charger": [self._charger(version) for version in self.versions],
        }
        files = {"controller": controller | devices}
        if self._broker:
            broker = {"broker": self._broker.address}
            files["controller"] = controller | {"mqtt": broker, "gateway": [{"id": "yard"}]}
            files["gateway"] = devices | {"uplink": broker | {"id": "yard"}}
        for name, tables in files.items():
            service = {"data_dir": f"{name}-data", "http": f"127.0.0.1:{self._ports[name]}"}
            tables |= {"service": service, "control": {"rate_hz": 2, "dispatch": "proportional"}}
            (self.folder / f"{name}.toml").write_text(toml(tables))

    def _charger(self, version):
        entry = {"id": f"cp-{version}", "driver": "ocpp", "password": PASSWORD, "min_interval_s": 0}
        entry |= {"max_charge_kw": 11, "max_discharge_kw": 11, "negative_limits": True}
        entry["vehicle"] = {"capacity_kwh": 60, "target_soc": 0.3, "assumed_soc": 0.5}
        return entry | {"upstream": upstream(self.link.port, id=f"proxied-{version}", on_outage="hold")}

    @contextlib.asynccontextmanager
    async def running(self):
        self._configure()
        async with contextlib.AsyncExitStack() as stack:
            if self._broker:
                stack.enter_context(self._broker)
            meter = await asyncio.start_server(self.meter.serve, "127.0.0.1", self._ports["meter"])
            for part in (meter, self.backend, self.link, self.stations):
                await stack.enter_async_context(part)
            for program in self._programs:
                await program.start()
                stack.push_async_callback(program.end, signal.SIGKILL)
            yield self
        for log in self.folder.glob("*.log"):
            assert not any(text in log.read_text() for text in ("Traceback", PASSWORD, BACKEND_PASSWORD))
        assert [entry for entry in self.backend.ledger() if entry["action"] == "fault"] == []

    def say(self, message, *arguments, **options):
        """Both of each pair queue the same message. Returns the futures of the answers: proxied, direct."""
        made = {version: message(version, *arguments, **options) for version in self.versions}
        return [
            [self.stations.ask(f"{name}-{v}", *made[v]) for v in self.versions] for name in ("cp", "direct")
        ]

    async def said(self, message, *arguments, **options):
        return [await answers(each) for each in self.say(message, *arguments, **options)]

    async def command(self, message, *arguments):
        """The answers that the backend gets from the proxied stations."""
        return await answers(
            [self.backend.ask(f"proxied-{v}", *message(v, *arguments)) for v in self.versions]
        )

    async def states(self):
        """Of the proxied stations, by their own account."""
        return await answers([self.stations.ask(f"cp-{version}") for version in self.versions])

    async def until_offline(self):
        async with asyncio.timeout(PATIENCE_S):
            while any(state["online"] for state in await self.states()):
                await asyncio.sleep(0.1)

    def powers_kw(self):
        return [self.stations.power_kw.get(f"cp-{version}", 0) for version in self.versions]

    async def deliver(self, activation):
        """Moves the frequency, and waits until the proxied stations give that share of the bid."""
        self.meter.hz = 50 + 0.2 * activation
        wanted_kw = approx(activation * BID_KW_EACH * len(self.versions), abs=0.3)
        # The baseline is zero, unless a tick has come between a car's start and its first SOC.
        async with asyncio.timeout(PATIENCE_S), httpx.AsyncClient(trust_env=False, verify=False) as client:
            while sum(self.powers_kw()) - await self._baseline_kw(client) != wanted_kw:
                await asyncio.sleep(0.1)

    async def _baseline_kw(self, client):
        with contextlib.suppress(httpx.TransportError):
            status = await client.get(f"http://127.0.0.1:{self._ports['controller']}/api/v1/status")
            if (baseline_kw := status.json()["baseline_kw"]) is not None:
                return baseline_kw
        return math.nan

    def sequence_numbers(self, name):
        """Of each 2.x transaction. A message that is repeated for want of its answer counts once."""
        events = [
            entry["params"] for entry in self.backend.ledger(name) if entry["action"] == "TransactionEvent"
        ]
        numbers = defaultdict(list)
        for event, _ in groupby(events):
            numbers[event["transactionInfo"]["transactionId"]].append(event["seqNo"])
        return numbers.values()

    def bills(self, name, transaction_ids):
        """The backend's entries on a station, in order, with each of these ids as its place among them."""

        def numbered(value):
            if not isinstance(value, dict):
                return value
            # Periodic samples use up sequence numbers, and their count is a matter of timing.
            fields = {key: numbered(each) for key, each in value.items() if key != "seqNo"}
            for key in fields.keys() & {"transactionId", "transaction_id"}:
                if isinstance(fields[key], int):
                    fields[key] = transaction_ids.index(fields[key])
            return fields

        billed = [
            e for e in self.backend.ledger(name) if e["action"] not in _UNBILLED and not is_plain_sample(e)
        ]
        return [(entry["action"], numbered(entry["params"])) for entry in billed]


async def answers(futures):
    return await asyncio.wait_for(asyncio.gather(*futures), PATIENCE_S)
