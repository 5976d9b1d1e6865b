"""A central system on a virtual clock, and scripted chargers that check all it sends against the schemas."""

import asyncio
import base64
import contextlib
import itertools
import json
from decimal import Decimal
from functools import cache
from importlib.resources import files

from jsonschema import Draft6Validator
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed

from controller.clock import VirtualClock, iso
from controller.fleet.interfaces import MemoryStore
from controller.fleet.memory import Memory
from controller.fleet.table import Fleet
from drivers.ocpp.central_system import CentralSystem
from drivers.ocpp.settings import OcppCharger, OcppSettings
from tests.support import until

VERSIONS = V16, V201, V21 = ("ocpp1.6", "ocpp2.0.1", "ocpp2.1")
START_UTC_S = 1_790_000_000
NOW = iso(START_UTC_S)
PASSWORD = "a-long-random-secret"
SILENCE = object()


class Error(str):
    """An answer that is a CALLERROR with this code."""


@cache
def _validator(version, action, kind):
    name = action if version == V16 and kind == "Request" else action + kind
    folder = {V16: "v16", V201: "v201", V21: "v21"}[version]
    schema = (files("ocpp") / folder / "schemas" / f"{name}.json").read_text("utf-8-sig")
    return Draft6Validator(json.loads(schema, parse_float=Decimal))


def validate(version, action, kind, payload):
    _validator(version, action, kind).validate(json.loads(json.dumps(payload), parse_float=Decimal))


def charger(id="cp1", **keys):
    keys = {"password": PASSWORD, "max_charge_kw": 11, "max_discharge_kw": 11} | keys
    return OcppCharger(id=id, driver="ocpp", **keys)


def profile_of(request):
    """A SetChargingProfile request of any version as one flat table."""
    profile = request.get("csChargingProfiles") or request["chargingProfile"]
    schedule = profile["chargingSchedule"]
    schedule = schedule[0] if isinstance(schedule, list) else schedule
    where = request.get("connectorId", request.get("evseId"))
    profile_id = profile.get("chargingProfileId", profile.get("id"))
    return profile | schedule | schedule["chargingSchedulePeriod"][0] | {"id": profile_id, "connector": where}


class Script:
    """One charger. `answers` maps an action to a payload, an Error, SILENCE, or a function giving one."""

    def __init__(self, rig, socket, id, answers):
        self.rig, self.socket, self.id, self.answers = rig, socket, id, answers
        self.version = socket.subprotocol or V16
        self.calls, self.replies, self.transaction = [], {}, None
        self._ids = itertools.count()
        self._arrived = asyncio.Event()
        self.reader = asyncio.create_task(self._read())

    async def _read(self):
        with contextlib.suppress(ConnectionClosed):
            async for raw in self.socket:
                message = json.loads(raw)
                if message[0] != 2:
                    self.replies[message[1]] = message
                    self._arrived.set()
                    continue
                _, message_id, action, payload = message
                self.calls.append((action, payload))
                self.last_call_id = message_id
                answer = self.answers.get(action, self._usual(action))
                answer = answer(payload) if callable(answer) else answer
                if isinstance(answer, Error):
                    await self.socket.send(json.dumps([4, message_id, answer, "", {}]))
                elif answer is not SILENCE:
                    await self.socket.send(json.dumps([3, message_id, answer]))

    @staticmethod
    def _usual(action):
        if action in ("GetVariables", "GetConfiguration", "SetVariables", "GetTransactionStatus"):
            return Error("NotImplemented")
        return {"status": "Accepted"}

    async def reply_to(self, message_id):
        async with asyncio.timeout(15):
            while message_id not in self.replies:
                self._arrived.clear()
                await self._arrived.wait()
        return self.replies.pop(message_id)

    async def call(self, action, **payload):
        message_id = f"m{next(self._ids)}"
        await self.socket.send(json.dumps([2, message_id, action, payload]))
        reply = await self.reply_to(message_id)
        assert reply[0] == 3, reply
        validate(self.version, action, "Response", reply[2])
        return reply[2]

    async def settle(self):
        """Until the central system has nothing more to say."""
        station = self.rig.central.stations[self.id]
        await self.call("Heartbeat")
        async with asyncio.timeout(15):
            while not (station.provisioning.finished and station.link.idle):
                await asyncio.sleep(0.001)

    async def boot(self):
        if self.version == V16:
            return await self.call("BootNotification", chargePointVendor="Acme", chargePointModel="One")
        about = {"vendorName": "Acme", "model": "One"}
        return await self.call("BootNotification", reason="PowerUp", chargingStation=about)

    async def status(self, status, connector=1, plug=1):
        if self.version == V16:
            await self.call("StatusNotification", connectorId=connector, errorCode="NoError", status=status)
        else:
            await self.call("StatusNotification", evseId=connector, connectorId=plug, connectorStatus=status)

    async def event(self, kind, transaction=None, **rest):
        info = {"transactionId": transaction or self.transaction} | rest.pop("info", {})
        return await self.call(
            "TransactionEvent", eventType=kind, timestamp=NOW, transactionInfo=info, **rest
        )

    async def start(self, connector=1, tag="TAG"):
        if self.version == V16:
            meter = next(self._ids)
            result = await self.call(
                "StartTransaction", connectorId=connector, idTag=tag, meterStart=meter, timestamp=NOW
            )
            self.transaction = result["transactionId"]
            return result["idTagInfo"]["status"]
        self.transaction = f"t{next(self._ids)}"
        token = {"idToken": tag, "type": "ISO14443"}
        result = await self.event("Started", evse={"id": connector, "connectorId": 1}, idToken=token)
        return result["idTokenInfo"]["status"]

    async def stop(self, transaction=None):
        transaction = transaction or self.transaction
        if self.version == V16:
            return await self.call("StopTransaction", transactionId=transaction, meterStop=0, timestamp=NOW)
        return await self.event("Ended", transaction)

    async def meter(self, watts, soc=None, connector=1, timestamp=NOW, **rest):
        values = {"Power.Active.Import": max(watts, 0), "Power.Active.Export": max(-watts, 0), "SoC": soc}
        write = str if self.version == V16 else float
        samples = [{"measurand": name, "value": write(v)} for name, v in values.items() if v is not None]
        where = {"connectorId" if self.version == V16 else "evseId": connector}
        entries = [{"timestamp": timestamp, "sampledValue": samples}]
        await self.call("MeterValues", **where, meterValue=entries, **rest)

    def got(self, action):
        return [payload for name, payload in self.calls if name == action]

    def profiles(self, fallback=False):
        profiles = map(profile_of, self.got("SetChargingProfile"))
        return [profile for profile in profiles if (profile["connector"] == 0) == fallback]

    async def command(self, power_kw, connector=1):
        self.rig.fleet.find(self.id, connector).actuator.set_power(power_kw)
        await self.settle()


class Rig:
    def __init__(self):
        self.clock, self.store, self.scripts, self.central = (
            VirtualClock(START_UTC_S),
            MemoryStore(),
            [],
            None,
        )

    async def serve(self, *chargers, profile_dir=None, passive=False, data_dir=None, **settings):
        self.fleet = Fleet(self.clock, memory=Memory(self.store))
        settings = OcppSettings(listen="127.0.0.1:0", **settings)
        self.central = CentralSystem(
            settings, self.fleet, self.store, profile_dir, passive=passive, data_dir=data_dir
        )
        self.configure(*chargers or [charger()])
        self.address = await self.central.start()
        self.counters = self.central.counters

    def configure(self, *chargers):
        self.fleet.configure(spec for each in chargers for spec in each.specs())
        self.central.configure(chargers)

    async def connect(
        self, version=V21, id="cp1", password=PASSWORD, path=None, ssl=None, user=None, **answers
    ):
        secret = password.encode() if isinstance(password, str) else password
        login = b"Basic " + base64.b64encode((user or id).encode() + b":" + (secret or b""))
        socket = await connect(
            f"{'wss' if ssl else 'ws'}://{self.address}{path or '/ocpp/' + id}",
            subprotocols=[version] if isinstance(version, str) else version,
            additional_headers={"Authorization": login.decode()} if password else {},
            ssl=ssl,
            proxy=None,
            ping_interval=None,
        )
        self.scripts.append(Script(self, socket, id, answers))
        return self.scripts[-1]

    async def charging(self, version=V21, id="cp1", **answers):
        """A charger that has booted, been set up and started a transaction."""
        if self.central is None:
            await self.serve()
        script = await self.connect(version, id, **answers)
        await script.boot()
        await script.settle()
        await script.start()
        await script.settle()
        return script

    def value(self, column, id="cp1", connector=1):
        return getattr(self.fleet, column)[self.fleet.find(id, connector).row]

    @property
    def device(self):
        return self.fleet.find("cp1").device

    def pass_time(self, seconds):
        self.clock.advance(seconds)
        self.central.sweep()

    async def hang_up(self, script):
        await script.socket.close()
        await until(lambda: self.central.stations[script.id].link is None)

    async def close(self):
        for script in self.scripts:
            script.socket.transport.abort()
            await script.reader
        if self.central:
            await self.central.stop()
        for script in self.scripts:
            for action, payload in script.calls:
                validate(script.version, action, "Request", payload)
