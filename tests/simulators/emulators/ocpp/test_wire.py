"""Emulated stations on real sockets, against a scripted central system that shares no code with ours."""

import asyncio
import base64
import contextlib
import json
import ssl
import time
from types import SimpleNamespace

import pytest
import trustme
from websockets.asyncio.server import broadcast, serve
from websockets.exceptions import ConnectionClosed

from controller.clock import iso
from controller.errors import InputError
from drivers.ocpp.settings import OcppCharger, OcppSettings
from simulators.emulators.ocpp.v2 import Session21
from simulators.emulators.runner import Rig
from simulators.emulators.settings import Emulation
from tests.support import until

VERSIONS = ["1.6", "2.0.1", "2.1"]
ACCEPTED = {"status": "Accepted"}
POWER = "Power.Active.Import,Power.Active.Export,SoC"


class Central:
    def __init__(self):
        self.calls, self.replies, self.junk, self.sockets = [], {}, [], []

    def answer(self, action):
        tag = {"idTagInfo" if self.legacy else "idTokenInfo": ACCEPTED}
        allowed = {"allowedEnergyTransfer": ["DC_BPT"]} if self.sockets[-1].subprotocol == "ocpp2.1" else {}
        return {
            "BootNotification": {**ACCEPTED, "currentTime": iso(time.time()), "interval": 60},
            "Heartbeat": {"currentTime": iso(time.time())},
            "Authorize": tag | allowed,
            "StartTransaction": {**tag, "transactionId": 7},
            "NotifyEVChargingNeeds": ACCEPTED,
            "PullDynamicScheduleUpdate": {**ACCEPTED, "scheduleUpdate": {"setpoint": 1234}},
        }.get(action, {})

    async def handle(self, socket):
        self.sockets.append(socket)
        self.legacy = socket.subprotocol == "ocpp1.6"
        with contextlib.suppress(ConnectionClosed):
            async for raw in socket:
                try:
                    kind, key, *rest = json.loads(raw)
                except (ValueError, RecursionError):
                    self.junk.append(raw)
                    continue
                if kind == 2:
                    self.calls.append(rest)
                    await socket.send(json.dumps([3, key, self.answer(rest[0])]))
                else:
                    self.replies[key] = rest[0] if rest else None

    async def ask(self, action, payload, timeout=15):
        key = str(time.monotonic())
        await self.sockets[-1].send(json.dumps([2, key, action, payload]))
        await until(lambda: key in self.replies, timeout)
        return self.replies[key]

    def got(self, action):
        return [payload for name, payload in self.calls if name == action]

    def samples(self):
        values = [p["meterValue"][0] for _, p in self.calls if "meterValue" in p]
        return {s["measurand"]: s["value"] for s in values[-1]["sampledValue"]} if values else {}

    async def configure(self, key, variable, value):
        if self.legacy:
            return (await self.ask("ChangeConfiguration", {"key": key, "value": value}))["status"]
        item = {"component": {"name": "SampledDataCtrlr"}, "variable": {"name": variable}}
        reply = await self.ask("SetVariables", {"setVariableData": [item | {"attributeValue": value}]})
        return reply["setVariableResult"][0]["attributeStatus"]

    async def want(self, measurands):
        return await self.configure("MeterValuesSampledData", "TxUpdatedMeasurands", measurands)


@contextlib.asynccontextmanager
async def bench(tls=None, ocpp=None, charger=None, **table):
    central = Central()
    protocols = [f"ocpp{version}" for version in VERSIONS]
    async with serve(central.handle, "127.0.0.1", 0, subprotocols=protocols, ssl=tls) as server:
        settings = OcppSettings(listen=f"127.0.0.1:{server.sockets[0].getsockname()[1]}", **ocpp or {})
        keys = {"password": "secret", "max_charge_kw": 11, "max_discharge_kw": 11, **(charger or {})}
        entry = (
            OcppCharger(id="cp 1", driver="ocpp", **keys),
            Emulation(delay_s=0, ramp_kw_per_s=1e3, **table),
        )
        async with Rig([entry], ocpp=settings).running() as rig:
            station = rig.stations["cp 1"]
            await until(lambda: all(rig.bank.power_kw > 10))
            yield SimpleNamespace(central=central, bank=rig.bank, station=station)


def profile_for(b, period, kind="Absolute", **keys):
    schedule = {"chargingRateUnit": "W", "chargingSchedulePeriod": [{"startPeriod": 0, **period}]}
    if kind == "Absolute":
        schedule["startSchedule"] = iso(time.time() - 1)
    profile = {"stackLevel": 1, "chargingProfilePurpose": "TxProfile", "chargingProfileKind": kind, **keys}
    profile["transactionId"] = b.station.evses[1].transaction.id
    if b.central.legacy:
        profile |= {"chargingProfileId": 1, "chargingSchedule": schedule}
        return {"connectorId": 1, "csChargingProfiles": profile}
    return {"evseId": 1, "chargingProfile": {**profile, "id": 1, "chargingSchedule": [schedule | {"id": 1}]}}


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_whole_stay(version):
    async with bench(version=version, target_soc=0.8, departure_in_s=3600) as b:
        central, request = b.central, b.central.sockets[0].request
        assert request.path == "/cp%201"
        assert base64.b64decode(request.headers["Authorization"].split()[1]) == b"cp 1:secret"
        assert await central.want("Temperature") == "Rejected"
        assert await central.want(POWER) == "Accepted"
        period = (
            {"operationMode": "CentralSetpoint", "setpoint": -4200} if version == "2.1" else {"limit": -4200}
        )
        assert await central.ask("SetChargingProfile", profile_for(b, period)) == ACCEPTED
        await until(lambda: b.bank.power_kw[0] < -4)
        assert await central.configure("MeterValueSampleInterval", "TxUpdatedInterval", "1") == "Accepted"
        await central.ask("TriggerMessage", {"requestedMessage": "MeterValues"})
        await until(lambda: float(central.samples().get("Power.Active.Export", 0)) == 4200)
        assert float(central.samples()["SoC"]) == pytest.approx(60, abs=0.1)
        where = {"connectorId" if central.legacy else "evseId": 1}
        assert "-4200" in str(await central.ask("GetCompositeSchedule", {**where, "duration": 60}))
        if version == "1.6":
            keys = (await central.ask("GetConfiguration", {}))["configurationKey"]
            assert {"key": "MeterValuesSampledData", "readonly": False, "value": POWER} in keys
        else:
            assert "12000" in str(central.got("NotifyEVChargingNeeds"))
            await central.ask("GetBaseReport", {"requestId": 1, "reportBase": "FullInventory"})
            assert POWER in str(await until(lambda: central.got("NotifyReport")))

        # The car leaves while the link is down; the end is told afterwards, and without a new boot.
        b.bank.inject(0, "disconnect")
        await until(lambda: not b.station.is_online)
        assert b.bank.power_kw[0] < -4
        b.bank.unplug(0)
        b.bank.inject(0, "disconnect", False)
        await until(lambda: "EVDisconnected" in str(central.calls))
        assert (len(central.got("BootNotification")), b.station.profiles.by_id) == (1, {})
        assert not b.station.complaints


@pytest.mark.parametrize("version", ["1.6", "2.0.1"])
async def test_clock_aligned_values_come_once_they_are_asked_for(version):
    async with bench(version=version) as b:
        assert "Sample.Clock" not in str(b.central.calls)
        assert b.station.write("AlignedDataCtrlr.Interval", "1") == "Accepted"
        await until(lambda: "Sample.Clock" in str(b.central.calls))
        assert ("MeterValueClock" in str(b.central.calls)) == (version != "1.6")
        assert not b.station.complaints


async def test_a_profile_may_follow_the_transaction_id_at_once(monkeypatch):
    def answer(central, action):
        if action == "StartTransaction":
            schedule = {
                "chargingRateUnit": "W",
                "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 10500}],
            }
            profile = {"chargingProfileId": 1, "stackLevel": 0, "chargingProfilePurpose": "TxProfile"}
            profile |= {"chargingProfileKind": "Relative", "transactionId": 7, "chargingSchedule": schedule}
            frame = json.dumps(
                [2, "p", "SetChargingProfile", {"connectorId": 1, "csChargingProfiles": profile}]
            )
            asyncio.get_running_loop().call_soon(broadcast, central.sockets, frame)
        return usual(central, action)

    usual = Central.answer
    monkeypatch.setattr(Central, "answer", answer)
    async with bench(version="1.6") as b:
        assert await until(lambda: b.central.replies.get("p")) == ACCEPTED


async def test_dynamic_updates_are_pushed_and_pulled():
    async with bench() as b:
        period = {"operationMode": "CentralSetpoint", "setpoint": 0}
        await b.central.ask("SetChargingProfile", profile_for(b, period, "Dynamic", dynUpdateInterval=1))
        update = {"chargingProfileId": 1, "scheduleUpdate": {"setpoint": -3000}}
        assert await b.central.ask("UpdateDynamicSchedule", update) == ACCEPTED
        await until(lambda: b.bank.command_kw[0] == -3)
        await until(lambda: b.bank.command_kw[0] == 1.234)
        assert b.station.profile_writes == 1


@pytest.mark.parametrize("version", VERSIONS)
async def test_requests_are_held_to_the_schema(version):
    async with bench(version=version, faults=["refuses_relative"]) as b:
        assert await b.central.ask("SetChargingProfile", {"nonsense": 1}) in (
            "FormatViolation",
            "ProtocolError",
        )
        assert "breaks its schema" in b.station.complaints[0]
        assert await b.central.ask("GetLog", {}) == "NotImplemented"
        relative = profile_for(b, {"limit": 1}, "Relative")
        assert await b.central.ask("SetChargingProfile", relative) == "PropertyConstraintViolation"


async def test_quirks_of_speech():
    quirks = ["no_boot", "unknown_stop", "off_schema_samples", "zoneless_time", "local_time", "no_soc"]
    async with bench(version="1.6", faults=quirks, charger={"connectors": 2}) as b:
        central = b.central
        await central.want(POWER)
        await central.ask("TriggerMessage", {"requestedMessage": "MeterValues"})
        assert (await until(lambda: central.samples().get("Power.Active.Import"))) == 11000
        assert central.samples().keys() == {"Power.Active.Import", "Power.Active.Export", "Frequency"}
        assert not central.got("BootNotification")
        assert central.got("StopTransaction")[0]["transactionId"] == -1
        assert [start["connectorId"] for start in central.got("StartTransaction")] == [1, 2]
        stamp = central.got("StartTransaction")[0]["timestamp"]
        assert not stamp.endswith("Z")
        assert stamp > iso(time.time() + 7000)
        b.bank.inject(1, "current_only")
        await central.ask("TriggerMessage", {"requestedMessage": "MeterValues"})
        await until(lambda: central.samples().get("Current.Import") == 15.942)


async def test_noise_does_not_stop_the_station_working():
    async with bench(faults=["malformed_frames", "flood"]) as b:
        await until(lambda: b.central.junk and len(b.central.got("Heartbeat")) >= 200)
        assert await b.central.ask("SetChargingProfile", profile_for(b, {"limit": 1000})) == ACCEPTED


async def test_no_pong_and_hang():
    async with bench(faults=["no_pong"]) as b:
        pong = await b.central.sockets[0].ping()
        await b.central.want(POWER)
        assert not pong.done()
        b.bank.inject(0, "no_pong", False)
        await (await b.central.sockets[0].ping())
        b.bank.inject(0, "hang")
        with pytest.raises(AssertionError):
            await b.central.ask("SetChargingProfile", profile_for(b, {"limit": 1000}), timeout=0.3)
        assert (b.station.is_online, b.bank.command_kw[0]) == (True, 11)


async def test_asking_too_much_reboots_it_and_all_is_lost(monkeypatch):
    monkeypatch.setattr("simulators.emulators.ocpp.station.REBOOT_S", 0.3)
    async with bench(faults=["boot_loop"]) as b:
        before = b.station.evses[1].transaction.id
        await b.central.ask("SetChargingProfile", profile_for(b, {"limit": 1000}))
        assert await b.central.want("Temperature") == "Accepted"
        await until(lambda: len(b.central.got("BootNotification")) == 2 and b.bank.command_kw[0] == 11)
        assert b.station.evses[1].transaction.id != before


async def test_tls_with_a_client_certificate(tmp_path):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    server = authority.issue_cert("csms.example")
    server.configure_cert(context)
    authority.configure_trust(context)
    context.verify_mode = ssl.CERT_REQUIRED
    server.cert_chain_pems[0].write_to_path(tmp_path / "server.pem")
    client = authority.issue_cert("cp.example", common_name="cp 1")
    client.private_key_and_cert_chain_pem.write_to_path(tmp_path / "client.pem")
    tls = {"tls": {"certificate": tmp_path / "server.pem", "key": tmp_path / "unused.pem"}}
    async with bench(context, tls, cert_file=tmp_path / "client.pem") as b:
        assert "cp 1" in str(b.central.sockets[0].transport.get_extra_info("peercert")["subject"])


@pytest.mark.parametrize(
    ("keys", "table", "message"),
    [
        ({"password_hash": f"sha256$0${'0' * 32}${'0' * 64}"}, {}, "password is required"),
        ({"certificate_name": "a"}, {"url": "wss://127.0.0.1:1"}, "cert_file is required"),
        ({}, {"url": "wss://127.0.0.1:1", "ca_file": "missing.pem"}, "missing.pem cannot be used"),
        ({}, {"faults": ["late_reply"]}, "an OCPP charger has no fault 'late_reply'"),
    ],
)
def test_what_cannot_be_emulated_is_refused(keys, table, message):
    with pytest.raises(InputError, match=message):
        Rig([(OcppCharger(id="a", driver="ocpp", max_charge_kw=11, **keys), Emulation(**table))])


async def test_a_stop_that_comes_together_with_a_reply_is_not_lost():
    sent = asyncio.Queue()
    charger = OcppCharger(id="a", driver="ocpp", max_charge_kw=11)
    session = Session21(Rig([(charger, Emulation())]).stations["a"], SimpleNamespace(send=sent.put))
    asking = asyncio.create_task(session.heartbeat())
    reply = json.dumps([3, json.loads(await sent.get())[1], {"currentTime": iso(0)}])
    asyncio.get_running_loop().call_soon(asking.cancel)
    await session.route_message(reply)
    await asyncio.wait([asking])
    assert asking.cancelled()
