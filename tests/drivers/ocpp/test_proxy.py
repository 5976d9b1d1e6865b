"""Relaying while the backend is there."""

import asyncio
import contextlib
import json
import sqlite3
import ssl

import pytest
import trustme
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.clock import iso
from controller.errors import InputError
from drivers.ocpp.central_system import check
from drivers.ocpp.settings import OcppSettings
from drivers.ocpp.upstream import guard, target
from drivers.ocpp.upstream.numbering import Numbering
from drivers.ocpp.upstream.store import FILE_NAME
from tests.drivers.ocpp.backend import PASSWORD, Backend
from tests.drivers.ocpp.rig import (
    NOW,
    SILENCE,
    START_UTC_S,
    V16,
    V21,
    V201,
    VERSIONS,
    Error,
    charger,
    validate,
)
from tests.drivers.ocpp.rig import PASSWORD as OWN_PASSWORD
from tests.support import until

every_version = pytest.mark.parametrize("version", VERSIONS)
INTERVAL = {"component": {"name": "SampledDataCtrlr"}, "variable": {"name": "TxUpdatedInterval"}}


def variable(component, name, value):
    return {"component": {"name": component}, "variable": {"name": name}, "attributeValue": value}


async def set_interval(rig, version, seconds):
    if version == V16:
        result = await rig.backend.call("ChangeConfiguration", key="MeterValueSampleInterval", value=seconds)
        return result["status"]
    result = await rig.backend.call("SetVariables", setVariableData=[INTERVAL | {"attributeValue": seconds}])
    validate(version, "SetVariables", "Response", result)
    return result["setVariableResult"][0]["attributeStatus"]


@every_version
async def test_the_backend_decides_and_sees_nothing_of_our_control(proxied, version):
    script = await proxied.charging(version)
    await script.command(7)

    assert proxied.backend.logins == [("/billing/cp1", f"cp1:{PASSWORD}")]
    assert proxied.backend.socket.subprotocol == version
    start = "StartTransaction" if version == V16 else "TransactionEvent"
    assert [action for action, _ in proxied.backend.calls()] == [
        "BootNotification",
        "Heartbeat",
        start,
        *["Heartbeat"] * 2,
    ]
    assert proxied.backend.replies == {}
    assert script.profiles()[-1]["transactionId"] == (7001 if version == V16 else script.transaction)


async def test_the_backend_chooses_the_version_of_both_sides(proxied):
    proxied.backend.versions = [V201]
    await proxied.proxying()
    assert (await proxied.connect([V21, V201, V16])).version == V201
    assert await proxied.is_kept_out(V16)


@every_version
async def test_a_refused_tag_is_not_controlled_and_its_stop_is_left_to_the_station(proxied, version):
    refusal = {"idTagInfo": {"status": "Blocked"}, "transactionId": 0}
    proxied.backend.answers = {
        "StartTransaction": refusal,
        "TransactionEvent": {"idTokenInfo": {"status": "Blocked"}},
    }
    script = await proxied.charging(version)
    assert not proxied.value("plugged")
    assert not script.got("RemoteStopTransaction") + script.got("RequestStopTransaction")


async def test_unknown_messages_pass_both_ways_byte_for_byte(proxied):
    script = await proxied.charging(V21, Vendor={"b": 1})
    call = '[ 2, "x1", "Odd", {"z": 1.10, "a": "\\u00e4"} ]'
    send = '[6,"s1","NotifyPeriodicEventStream",{"id":1}]'
    proxied.backend.answers["Odd"] = Error("NotImplemented")
    await script.socket.send(send)
    await script.socket.send(call)
    assert (await script.reply_to("x1"))[:3] == [4, "x1", "NotImplemented"]
    assert proxied.backend.frames[-2:] == [send, call]
    assert await proxied.backend.call("Vendor", q=[1]) == {"b": 1}
    assert script.calls.pop() == ("Vendor", {"q": [1]})
    assert script.last_call_id == "b0"


async def test_a_message_that_is_not_json_reaches_the_backend_as_json(proxied):
    script = await proxied.charging()
    await script.socket.send(b'[2,"x1","DataTransfer",{"vendorId":"M\xfcller"}]\x00', text=True)
    await script.reply_to("x1")
    assert proxied.backend.calls("DataTransfer") == [("DataTransfer", {"vendorId": "M\ufffdller"})]


async def test_one_call_is_open_and_a_setpoint_goes_before_the_backends(proxied):
    script = await proxied.charging(GetLocalListVersion=SILENCE)
    seen = len(script.calls)
    first = await proxied.backend.send("GetLocalListVersion", {})
    await until(lambda: len(script.calls) > seen)
    second = await proxied.backend.send("ClearCache", {})
    await proxied.backend.call(
        "ClearChargingProfile", id=101
    )  # It ends with us, after the second has queued.
    proxied.fleet.find("cp1").actuator.set_power(5)
    proxied.pass_time(3)
    await script.call("Heartbeat")
    assert len(script.calls) == seen + 1

    await script.socket.send(json.dumps([3, first, {"listVersion": 4}]))
    await proxied.backend.reply_to(second)
    assert [action for action, _ in script.calls[seen:]][:2] == ["GetLocalListVersion", "SetChargingProfile"]
    assert (await proxied.backend.reply_to(first))[2] == {"listVersion": 4}


async def test_an_id_that_could_be_ours_is_exchanged_on_the_way(proxied):
    script = await proxied.charging()
    await script.command(5)
    our_next = str(int(script.last_call_id) + 5)
    await proxied.backend.send("ClearCache", {}, our_next)
    assert await proxied.backend.reply_to(our_next) == [3, our_next, {"status": "Accepted"}]
    assert script.last_call_id != our_next


@every_version
async def test_the_backend_gets_samples_at_its_own_rate_while_we_read_each(proxied, version):
    script = await proxied.charging(version)
    assert await set_interval(proxied, version, "10") == "Accepted"
    for second in range(25):
        await proxied.sample(script, 1000 + second)
        assert proxied.value("power_kw") == pytest.approx(1 + second / 1000)
        proxied.clock.advance(1)
    signed = {"format": "SignedData"} if version == V16 else {"signedMeterValue": {"signedMeterData": "AA=="}}
    await proxied.sample(script, 2000, "MeterValueClock", context="Sample.Clock")
    await proxied.sample(script, 3000, **signed)

    assert proxied.billed_watts() == [1000, 1010, 1020, 2000, 3000]
    assert "10" not in json.dumps(script.got("ChangeConfiguration") + script.got("SetVariables"))
    if version != V16:
        assert [event["seqNo"] for _, event in proxied.backend.calls("TransactionEvent")[1:]] == [
            1,
            2,
            3,
            4,
            5,
        ]


async def test_sequence_numbers_have_no_gap_across_our_restart(proxied):
    script = await proxied.charging(V201)
    await set_interval(proxied, V201, "60")
    for _ in range(5):
        await proxied.sample(script, 1000)
    await proxied.restart()
    transaction, script = script.transaction, await proxied.connect(V201)
    await script.event("Ended", transaction, seqNo=6)
    assert [event["seqNo"] for _, event in proxied.backend.calls("TransactionEvent")[1:]] == [1, 2]


async def test_the_backend_finds_the_stations_settings_as_it_left_them(proxied):
    values = {
        "MeterValueSampleInterval": "30",
        "MeterValuesSampledData": "Voltage",
        "AuthorizationKey": "k",
    }

    def read(request):
        keys = [key for key in request.get("key", values) if key in values]
        return {"configurationKey": [{"key": key, "readonly": False, "value": values[key]} for key in keys]}

    def change(request):
        values[request["key"]] = request["value"]
        return {"status": "Accepted"}

    script = await proxied.charging(GetConfiguration=read, ChangeConfiguration=change)
    assert values["MeterValueSampleInterval"] == "1"
    assert values["MeterValuesSampledData"].startswith("Voltage,Power.Active.Import")
    found = await proxied.backend.call("GetConfiguration")
    assert [item["value"] for item in found["configurationKey"]] == ["30", "Voltage", ""]

    await proxied.backend.call("ChangeConfiguration", key="MeterValuesSampledData", value="Temperature")
    await script.settle()
    assert values["MeterValuesSampledData"].startswith("Temperature,Power.Active.Import")


async def test_what_we_trigger_stays_with_us_and_what_the_backend_triggers_does_not(proxied):
    script = await proxied.charging()
    await script.status("Charging")
    await set_interval(proxied, V16, "60")
    await proxied.sample(script, 1000)
    seen = len(proxied.backend.calls())
    for action in ("BootNotification", "StatusNotification", "MeterValues"):
        await proxied.central.stations["cp1"].link.ask("TriggerMessage", {"requestedMessage": action})
    await script.boot()
    await script.status("Charging")
    await proxied.sample(script, 2000, context="Trigger")
    assert len(proxied.backend.calls()) == seen

    await proxied.backend.call("TriggerMessage", requestedMessage="MeterValues")
    await proxied.sample(script, 3000)
    assert proxied.billed_watts() == [1000, 3000]


async def test_the_backend_hears_heartbeats_while_we_keep_all_samples(proxied):
    script = await proxied.charging()
    await set_interval(proxied, V16, "0")
    seen = len(proxied.backend.calls())
    proxied.clock.advance(901)
    await proxied.sample(script, 1000)
    await until(lambda: proxied.backend.calls()[seen:] == [("Heartbeat", {})])


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("AuthorizationKey", "0123456789abcdef"),
        ("securityprofile", "2"),
        ("BackOffice-URL-wired", "anything"),
        ("BackOffice-Path-wired", "x"),
        ("ChargePointPassword", "x"),
        ("Cst_BackendUrl", ""),
        ("CentralSystemURI", "x"),
        ("ChargeBoxIdentity", "other"),
        ("SomethingElse", "wss://elsewhere.example/ocpp"),
    ],
)
async def test_the_backend_cannot_move_a_16_station_away(proxied, key, value):
    script = await proxied.charging()
    assert await proxied.backend.call("ChangeConfiguration", key=key, value=value) == {"status": "Rejected"}
    assert key not in [change["key"] for change in script.got("ChangeConfiguration")]


@pytest.mark.parametrize(
    "key",
    [
        "HeartbeatInterval",
        "WebSocketPingInterval",
        "ConnectionTimeOut",
        "StopTransactionOnInvalidId",
        "QRCodeUrl",
        "NtpServerUri",
        "ReceiptServerUrl",
        "ModbusServerPort",
    ],
)
def test_ordinary_settings_are_not_guarded(key):
    assert not guard.is_guarded(guard.name_of({"key": key}), "https://pay.example")


async def test_of_several_variables_only_the_harmless_reach_a_2x_station(proxied):
    def accept(request):
        named = [{k: item[k] for k in ("component", "variable")} for item in request["setVariableData"]]
        return {"setVariableResult": [item | {"attributeStatus": "Accepted"} for item in named]}

    script = await proxied.charging(V201, SetVariables=accept)
    harmless = variable("AuthCtrlr", "LocalPreAuthorize", "true")
    items = [
        variable("SecurityCtrlr", "BasicAuthPassword", "0123456789abcdef"),
        harmless,
        variable("OCPPCommCtrlr", "NetworkConfigurationPriority", "2"),
        variable("SmartChargingCtrlr", "Enabled", "false"),
        variable("V2XChargingCtrlr", "Enabled", "false"),
        variable("V2XChargingCtrlr", "TxUpdatedInterval", "300"),
    ]
    result = await proxied.backend.call("SetVariables", setVariableData=items)
    validate(V201, "SetVariables", "Response", result)
    statuses = [each["attributeStatus"] for each in result["setVariableResult"]]
    assert statuses == ["Rejected", "Accepted", *["Rejected"] * 4]
    assert script.got("SetVariables")[-1] == {"setVariableData": [harmless]}

    assert await proxied.backend.call("SetNetworkProfile", configurationSlot=1) == {"status": "Rejected"}
    signed = await proxied.backend.reply_to(await proxied.backend.send("SetVariables-Signed", {}))
    assert signed[2] == "NotSupported"
    assert not script.got("SetNetworkProfile") + script.got("SetVariables-Signed")


@pytest.mark.parametrize(
    ("action", "payload"),
    [
        ("DeleteCertificate", {}),
        ("InstallCertificate", {"certificateType": "CSMSRootCertificate"}),
        ("CertificateSigned", {}),
    ],
)
def test_certificates_are_guarded_only_where_our_login_rests_on_them(action, payload):
    assert guard.refusal(action, payload, over_tls=True, has_certificate=True)
    assert not guard.refusal(action, payload, over_tls=False, has_certificate=False)


async def test_a_station_is_not_set_up_until_its_backend_accepts_the_boot(proxied):
    proxied.backend.answers["BootNotification"] = {"status": "Pending", "interval": 5, "currentTime": NOW}
    await proxied.proxying()
    script = await proxied.connect(V16)
    assert (await script.boot())["status"] == "Pending"
    proxied.pass_time(5)
    await proxied.backend.call("ClearCache")
    assert script.calls == [("ClearCache", {})]
    assert not proxied.value("online")


@pytest.mark.parametrize("stopped_by_the_backend", [False, True])
async def test_only_a_transaction_that_our_pause_ended_is_started_again(proxied, stopped_by_the_backend):
    script = await proxied.charging()
    await script.command(0)
    if stopped_by_the_backend:
        await proxied.backend.call("RemoteStopTransaction", transactionId=script.transaction)
    await script.call("StopTransaction", transactionId=7001, meterStop=0, timestamp=NOW, reason="Other")
    proxied.fleet.find("cp1").actuator.set_power(7)
    proxied.pass_time(3)
    await script.settle()
    expected = [] if stopped_by_the_backend else [{"connectorId": 1, "idTag": "TAG"}]
    assert script.got("RemoteStartTransaction") == expected


async def test_the_backend_sees_the_station_leave(proxied):
    await proxied.hang_up(await proxied.charging())
    await until(lambda: proxied.backend.socket is None)
    assert proxied.proxy.state.state == "idle"


@pytest.mark.parametrize(
    ("keys", "login"),
    [
        ({"id": "FI/7 a"}, ("/billing/FI%2F7%20a", f"FI/7 a:{PASSWORD}")),
        ({"password": None, "forward_password": True}, ("/billing/cp1", f"cp1:{OWN_PASSWORD}")),
        ({"password": None}, ("/billing/cp1", "")),
    ],
)
async def test_the_login_at_the_backend_is_its_own(proxied, keys, login):
    await proxied.proxying(keys)
    await proxied.connect(V16)
    assert proxied.backend.logins == [login]


async def test_a_wrong_password_is_named_and_never_logged(proxied, caplog):
    caplog.set_level("DEBUG", "drivers")
    await proxied.proxying({"password": "wrong"})
    assert await proxied.is_kept_out()
    assert "HTTP 401" in proxied.proxy.state.trouble
    assert "cp1:wrong" not in caplog.text


@pytest.mark.parametrize("trusted", [True, False])
async def test_a_backend_is_trusted_only_by_its_authority(proxied, tmp_path, trusted):
    authority, context = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    (authority if trusted else trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    proxied.backend = await Backend(ssl=context).start()
    await proxied.proxying({"url": f"wss://127.0.0.1:{proxied.backend.port}", "ca": tmp_path / "ca.pem"})
    assert await proxied.is_kept_out() != trusted
    assert ("not trusted" in proxied.proxy.state.trouble) != trusted


def test_a_chargers_table_adds_to_the_common_one_unless_it_names_another_backend():
    common = OcppSettings(upstream={"url": "ws://a/x", "password": "for-a"})
    assert target.upstream_of(charger(), common) == common.upstream
    assert target.upstream_of(charger(upstream=False), common) is None
    assert target.upstream_of(charger(upstream={"id": "7"}), common).url == "ws://a/x"
    assert target.upstream_of(charger(upstream={"url": "ws://b"}), common).password is None


@pytest.mark.parametrize(
    ("upstreams", "cause"),
    [
        ([{"id": "7"}], "needs a url"),
        ([{"url": "ws://a", "id": "7"}] * 2, "has the same id"),
        ([{"url": "ws://a", "ca": "ca.pem"}], "wss://"),
        ([{"url": "wss://a", "ca": "missing.pem"}], "cannot be read"),
    ],
)
def test_check_names_what_is_wrong(upstreams, cause):
    with pytest.raises(InputError, match=cause):
        check(OcppSettings(), [charger(f"cp{n}", upstream=each) for n, each in enumerate(upstreams)])


@pytest.mark.parametrize("url", ["http://a", "ws://", "ws://user:secret@a", "ws://a:99999", "ws://a/b c"])
def test_a_bad_url_is_refused_without_showing_it(url):
    with pytest.raises(ValueError, match="url") as refusal:
        charger(upstream={"url": url})
    assert "secret" not in str(refusal.value)


async def test_a_redirect_is_not_followed(proxied):
    elsewhere = await Backend().start()
    proxied.backend.redirects_to = elsewhere.table["url"]
    await proxied.proxying()
    assert await proxied.is_kept_out()
    assert not elsewhere.logins
    await elsewhere.stop()


async def test_a_stations_queue_is_thinned_by_the_times_of_its_samples(proxied):
    script = await proxied.charging()
    await set_interval(proxied, V16, "10")
    for second in range(25):
        await script.meter(second, timestamp=iso(START_UTC_S - 100 + second))
    assert proxied.billed_watts() == [0, 10, 20]


async def test_a_renumbered_event_waits_until_its_number_is_on_disk(proxied):
    script = await proxied.charging(V201)
    await set_interval(proxied, V201, "60")
    for _ in range(3):
        await proxied.sample(script, 1000)
    with contextlib.closing(sqlite3.connect(proxied.data_dir / FILE_NAME)) as database:
        database.execute("BEGIN IMMEDIATE")
        ended = asyncio.create_task(script.event("Ended", seqNo=4))
        await until(lambda: not proxied.value("plugged"))
        await proxied.backend.call("ClearCache")
        assert proxied.backend.calls()[-1][1]["eventType"] == "Updated"
        database.rollback()
    await ended
    assert proxied.backend.calls()[-1][1]["seqNo"] == 2


@settings(max_examples=100)
@given(st.permutations(range(1, 12)), st.sets(st.integers(1, 11)))
def test_events_in_any_order_get_numbers_without_a_gap_or_a_clash(order, periodic):
    numbering, given_numbers = Numbering(None, 1), {}
    for number in (0, *order, 12):
        if number in periodic and not numbering.is_owed("t", number):
            numbering.skip("t", number)
        else:
            given_numbers[number] = numbering.take("t", number)
    assert [given_numbers[number] for number in sorted(given_numbers)] == list(range(len(given_numbers)))


async def test_a_stop_holds_only_the_samples_that_the_backend_asked_for(proxied):
    script = await proxied.charging()
    await set_interval(proxied, V16, "3000")
    entries = [
        {"timestamp": iso(START_UTC_S + s), "sampledValue": [{"value": str(s), "measurand": "x" * 80}]}
        for s in range(7200)
    ]
    entries[5]["sampledValue"][0]["context"] = "Sample.Clock"
    await script.call(
        "StopTransaction", transactionId=7001, meterStop=1, timestamp=NOW, transactionData=entries
    )
    assert proxied.backend.calls()[-1][1]["transactionData"] == [entries[s] for s in (0, 5, 3000, 6000, 7199)]


async def test_a_message_that_is_too_long_to_read_raises_the_alarm(proxied):
    await proxied.backend.start()
    await proxied.serve(charger(upstream=proxied.backend.table), max_frame_bytes=1024)
    script = await proxied.charging()
    await script.socket.send(json.dumps([2, "x", "StopTransaction", {"reason": "x" * 2000}]))
    await until(lambda: proxied.proxy.state.is_stuck)


async def test_power_stays_in_a_list_of_measurands_that_the_backend_has_filled(proxied):
    accepted = []

    def change(request):
        fits = request["value"].count(",") < 3
        accepted.extend([request["value"]] * fits)
        return {"status": "Accepted" if fits else "Rejected"}

    script = await proxied.charging(ChangeConfiguration=change)
    for _ in range(3):  # As in commissioning. We then change no setting of our own accord.
        await script.boot()
    theirs = "Voltage,Temperature,Energy.Active.Import.Register"
    await proxied.backend.call("ChangeConfiguration", key="MeterValuesSampledData", value=theirs)
    await script.settle()
    assert accepted[-1] == "Voltage,Energy.Active.Import.Register,Power.Active.Import"


async def test_a_trigger_for_one_connector_is_not_used_up_by_anothers_sample(proxied):
    await proxied.proxying(connectors=2)
    script = await proxied.charging()
    await set_interval(proxied, V16, "0")
    await proxied.backend.call("TriggerMessage", requestedMessage="MeterValues", connectorId=2)
    for connector in (1, 2):
        await script.meter(connector, connector=connector)
    assert proxied.billed_watts() == [2]
