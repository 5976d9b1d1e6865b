"""While the backend is away, slow or unwilling."""

import contextlib
import json
import sqlite3

import pytest

from controller.fleet.interfaces import Symptom
from drivers.ocpp.upstream import proxy, store
from drivers.ocpp.upstream.retries import Retries
from tests.drivers.ocpp.backend import Backend
from tests.drivers.ocpp.rig import NOW, SILENCE, V16, V21, V201, VERSIONS, Error, charger
from tests.support import until

every_version = pytest.mark.parametrize("version", VERSIONS)
STOP = {"transactionId": 7001, "meterStop": 9, "timestamp": NOW, "idTag": "A-DRIVERS-TAG"}
START = {"connectorId": 1, "idTag": "TAG", "meterStart": 9, "timestamp": NOW}
TOKEN = {"idToken": "TAG", "type": "ISO14443"}


async def send(script, action, payload, message_id="x1"):
    await script.socket.send(json.dumps([2, message_id, action, payload]))


async def is_disconnected(script):
    await script.socket.wait_closed()
    return script.replies == {}


def billing(rig):
    return [action for action, _ in rig.backend.calls() if action != "Heartbeat"]


@every_version
async def test_control_goes_on_and_the_bills_come_later_in_order(proxied, version):
    script = await proxied.charging(version)
    await proxied.outage()
    for watts in (1, 2, 3):
        await proxied.sample(script, watts)
    await script.command(5)
    assert script.profiles()[-1].get("setpoint", script.profiles()[-1]["limit"]) == 5000
    assert await script.stop() == {}
    assert proxied.proxy.state[:2] == ("away", 4)

    await proxied.recovery()
    assert proxied.billed_watts() == [1, 2, 3]
    last = proxied.backend.calls()[-1]
    assert last[0] == "StopTransaction" or last[1]["eventType"] == "Ended"


async def test_a_message_is_on_disk_before_it_is_answered_and_gone_once_delivered(proxied, tmp_path):
    script = await proxied.charging()
    await proxied.outage()
    assert await script.call("StopTransaction", **STOP) == {}
    with sqlite3.connect(tmp_path / store.FILE_NAME) as database:
        assert [json.loads(frame)[3] for (frame,) in database.execute("SELECT frame FROM held")] == [STOP]
    database.close()
    await proxied.recovery()
    await until(lambda: all(b"A-DRIVERS-TAG" not in path.read_bytes() for path in tmp_path.iterdir()))


async def test_held_messages_outlive_a_restart_and_need_no_station(proxied):
    script = await proxied.charging()
    await proxied.outage()
    await proxied.sample(script, 1)
    await script.stop()
    await proxied.restart()
    await proxied.recovery()
    assert billing(proxied)[-2:] == ["MeterValues", "StopTransaction"]
    await until(lambda: proxied.backend.socket is None)


async def test_a_message_whose_answer_was_lost_is_held_only_once(proxied):
    script = await proxied.charging()
    await proxied.outage()
    await script.call("StopTransaction", **STOP)
    await proxied.restart()
    await (await proxied.connect(V16)).call("StopTransaction", **STOP)
    await proxied.recovery()
    assert billing(proxied).count("StopTransaction") == 1


@pytest.mark.parametrize(
    ("version", "action", "payload"),
    [
        (V16, "Authorize", {"idTag": "TAG"}),
        (V16, "StartTransaction", START),
        (V201, "Authorize", {"idToken": TOKEN}),
        (V21, "Authorize-Signed", {}),
        (
            V201,
            "TransactionEvent",
            {"eventType": "Started", "idToken": TOKEN, "transactionInfo": {"transactionId": "n"}},
        ),
    ],
)
async def test_nothing_is_invented_for_a_station_that_needs_the_backend(proxied, version, action, payload):
    script = await proxied.charging(version)
    await proxied.outage()
    await send(script, action, payload)
    assert await is_disconnected(script)
    assert await proxied.is_kept_out(version)
    assert "kept offline" in proxied.fleet.find("cp1").finding.advice

    proxied.clock.advance(proxy.OFFLINE_FOR_A_CARD_S)
    assert await proxied.is_kept_out(version) == (action != "Authorize")
    await proxied.recovery()
    assert not await proxied.is_kept_out(version)


async def test_a_2x_transaction_that_needs_no_verdict_goes_on(proxied):
    script = await proxied.charging(V201)
    await proxied.outage()
    assert await script.event("Updated", triggerReason="MeterValuePeriodic", idToken=TOKEN) == {}
    assert await script.event("Ended", triggerReason="StopAuthorized", idToken=TOKEN) == {}
    assert await script.event("Started", "next", evse={"id": 1}) == {}
    assert proxied.proxy.state.held == 3


async def test_a_start_waits_for_the_stop_before_it_and_is_sent_once(proxied):
    script = await proxied.charging()
    await proxied.outage()
    await script.stop()
    proxied.backend.answers["StopTransaction"] = SILENCE
    await proxied.backend.start()
    await send(script, "StartTransaction", START, "x1")
    await send(script, "StartTransaction", START, "x2")
    await until(lambda: "StopTransaction" in billing(proxied))
    await proxied.backend.socket.send(json.dumps([3, json.loads(proxied.backend.frames[-1])[1], {}]))
    assert (await script.reply_to("x1"))[2] == (await script.reply_to("x2"))[2]
    assert billing(proxied)[-3:] == ["StartTransaction", "StopTransaction", "StartTransaction"]


async def test_a_slow_backend_does_not_hold_up_samples_and_gets_each_once(proxied):
    script = await proxied.charging()
    proxied.backend.answers["MeterValues"] = SILENCE
    await send(script, "MeterValues", {"connectorId": 1, "meterValue": []})
    await until(lambda: "MeterValues" in billing(proxied))
    proxied.pass_time(1.1)
    assert await script.reply_to("x1") == [3, "x1", {}]
    await proxied.sample(script, 2000)
    assert proxied.value("power_kw") == 2

    proxied.backend.answers.clear()
    await proxied.backend.socket.send('[3,"x1",{}]')
    await proxied.delivered()
    assert billing(proxied).count("MeterValues") == 2


async def test_a_hung_backend_counts_as_away_until_it_answers(proxied):
    script = await proxied.charging()
    proxied.backend.answers = dict.fromkeys(("Authorize", "Heartbeat"), SILENCE)
    await send(script, "Authorize", {"idTag": "TAG"})
    await until(lambda: "Authorize" in billing(proxied))
    proxied.pass_time(16)
    assert await is_disconnected(script)
    assert await proxied.is_kept_out()
    assert await proxied.is_kept_out()

    proxied.backend.answers.clear()
    proxied.pass_time(16)
    while await proxied.is_kept_out():
        proxied.pass_time(0)


async def test_a_known_station_may_reboot_in_an_outage_and_the_backend_hears_of_it(proxied):
    await proxied.hang_up(await proxied.charging())
    await proxied.backend.stop()
    script = await proxied.connect([V21, V16])
    assert (script.version, (await script.boot())["interval"]) == (V16, 900)
    assert proxied.value("online")
    await proxied.recovery()
    assert billing(proxied).count("BootNotification") == 2


async def test_a_station_that_its_backend_never_accepted_is_not_accepted_by_us(proxied):
    proxied.backend.answers["BootNotification"] = {"status": "Rejected", "interval": 5, "currentTime": NOW}
    await proxied.proxying()
    script = await proxied.connect(V16)
    await script.boot()
    await script.status("Available")
    await proxied.outage()
    await send(script, "BootNotification", {"chargePointVendor": "Acme", "chargePointModel": "One"})
    assert await is_disconnected(script)


async def test_an_unknown_call_gets_an_error_and_vendor_data_is_kept(proxied):
    script = await proxied.charging()
    await proxied.outage()
    for action in ("Odd", "DataTransfer"):
        await send(script, action, {"vendorId": "x"})
        assert (await script.reply_to("x1"))[:3] == [4, "x1", "InternalError"]
    await proxied.recovery()
    assert billing(proxied)[-2:] == ["StartTransaction", "DataTransfer"]


async def test_a_full_store_leaves_the_queueing_to_the_station(proxied):
    await proxied.proxying({"max_held_messages": 2})
    script = await proxied.charging()
    await proxied.outage()
    for watts in (1, 2):
        await proxied.sample(script, watts)
    await send(script, "StopTransaction", STOP)
    assert await is_disconnected(script)
    assert proxied.proxy.state.is_stuck
    await proxied.recovery()
    assert proxied.billed_watts() == [1, 2]


async def test_what_cannot_be_stored_is_not_acknowledged(proxied, tmp_path):
    script = await proxied.charging()
    await proxied.outage()
    with sqlite3.connect(tmp_path / store.FILE_NAME) as database:
        database.execute(
            "CREATE TRIGGER full BEFORE INSERT ON held BEGIN SELECT RAISE(FAIL, 'disk full'); END"
        )
    database.close()
    await send(script, "StopTransaction", STOP)
    assert await is_disconnected(script)
    assert proxied.proxy.state.held == 0

    await proxied.backend.start()
    await (await proxied.connect(V16)).call("StopTransaction", **STOP)
    assert billing(proxied)[-1] == "StopTransaction"


async def test_nothing_overtakes_a_delivered_message_that_is_still_on_disk(proxied, tmp_path):
    script = await proxied.charging()
    await proxied.outage()
    for watts in (1, 2):
        await proxied.sample(script, watts)
    with contextlib.closing(sqlite3.connect(tmp_path / store.FILE_NAME)) as database:
        database.execute(
            "CREATE TRIGGER full BEFORE DELETE ON held BEGIN SELECT RAISE(FAIL, 'disk full'); END"
        )
        await proxied.backend.start()
        await until(lambda: proxied.central.proxies.store.failure)
        await proxied.backend.call("ClearCache")
        assert proxied.billed_watts() == [1]
        database.execute("DROP TRIGGER full")
        await until(lambda: proxied.pass_time(0) or not database.execute("SELECT * FROM held").fetchall())
    assert proxied.billed_watts() == [1, 2]


async def test_the_plain_disconnect_of_the_specification(proxied):
    await proxied.proxying({"on_outage": "disconnect"})
    script = await proxied.charging()
    await proxied.outage()
    assert await is_disconnected(script)
    assert await proxied.is_kept_out()
    await proxied.recovery()
    assert not await proxied.is_kept_out()


async def test_a_held_bill_that_is_refused_is_tried_again_and_then_set_aside(proxied, tmp_path):
    script = await proxied.charging()
    await proxied.outage()
    await script.call("StopTransaction", **STOP)
    await proxied.sample(script, 1)
    proxied.backend.answers["StopTransaction"] = Error("PropertyConstraintViolation")
    await proxied.backend.start()
    await until(lambda: proxied.pass_time(0.2) or not proxied.proxy.state.held)
    assert billing(proxied)[-4:] == [*["StopTransaction"] * 3, "MeterValues"]
    assert json.loads(json.loads((tmp_path / store.SET_ASIDE_NAME).read_text())["frame"])[3] == STOP


async def test_another_version_waits_until_what_is_held_has_gone_in_its_own(proxied):
    script = await proxied.charging()
    await proxied.outage()
    await script.stop()
    await proxied.hang_up(script)
    versions = []
    proxied.backend.answers["StopTransaction"] = lambda _: (
        versions.append(proxied.backend.socket.subprotocol) or {}
    )
    await proxied.backend.start()
    while await proxied.is_kept_out(V201):
        pass
    assert versions == [V16]
    assert proxied.backend.socket.subprotocol == V201


async def test_removing_the_upstream_loses_nothing(proxied):
    script = await proxied.charging()
    await proxied.outage()
    await script.stop()
    proxied.configure(charger())
    assert proxied.central.proxies.held_without_backend == {
        f"127.0.0.1:{proxied.backend.port}/billing/cp1": 1
    }
    proxied.configure(charger(upstream=proxied.backend.table))
    await proxied.recovery()
    assert billing(proxied)[-1] == "StopTransaction"


async def test_held_bills_go_to_another_address_only_if_it_is_the_same_backend(proxied):
    script = await proxied.charging()
    await proxied.outage()
    await script.stop()
    former, proxied.backend = proxied.backend.table["url"], await Backend().start()
    proxied.configure(charger(upstream=proxied.backend.table))
    await (await proxied.connect(V16)).boot()
    assert billing(proxied) == ["BootNotification"]
    proxied.configure(charger(upstream=proxied.backend.table | {"former_url": former}))
    await proxied.delivered()
    assert billing(proxied) == ["BootNotification", "StopTransaction"]


async def test_refused_samples_do_not_each_hold_up_the_bill(proxied):
    script = await proxied.charging()
    await proxied.outage()
    for watts in (1, 2, 3):
        await proxied.sample(script, watts)
    await script.stop()
    proxied.backend.answers["MeterValues"] = Error("InternalError")
    await proxied.backend.start()
    await until(lambda: proxied.pass_time(0.2) or not proxied.proxy.state.held)
    assert (proxied.billed_watts(), billing(proxied)[-1]) == ([1, 1, 1, 2, 3], "StopTransaction")


async def test_a_message_that_is_too_long_for_the_backend_is_set_aside(proxied, tmp_path):
    script = await proxied.charging()
    await proxied.outage()
    await script.call("StopTransaction", **STOP, reason="x" * 2000)
    await proxied.sample(script, 1)
    proxied.backend.max_size = 1000
    await proxied.recovery()
    assert proxied.billed_watts() == [1]
    assert "MessageTooBig" in (tmp_path / store.SET_ASIDE_NAME).read_text()


async def test_a_start_waits_for_as_long_as_the_backlog_moves(proxied):
    script = await proxied.charging()
    await proxied.outage()
    for watts in (1, 2, 3):
        await proxied.sample(script, watts)
    proxied.backend.answers["MeterValues"] = lambda _: proxied.pass_time(10) or {}
    await proxied.backend.start()
    assert await script.start() == "Accepted"


def test_a_silent_backend_gets_ever_longer_and_is_given_up_only_after_an_hour():
    retries = Retries(b'[2,"1","StopTransaction",{}]', 0.0)
    assert [retries.after_silence(60.0 * n) and retries.patience for n in range(9)] == [2, 4, *[8] * 7]
    assert not retries.after_silence(3600.0)


async def test_calls_that_did_not_wait_for_each_other_are_held_in_their_order(proxied):
    script = await proxied.charging()
    proxied.backend.answers["StopTransaction"] = SILENCE
    await send(script, "StopTransaction", STOP, "x1")
    await send(script, "MeterValues", {"connectorId": 1, "meterValue": []}, "x2")
    await send(script, "ReportChargingProfiles", {}, "x3")
    await script.reply_to("x3")
    proxied.pass_time(1.1)
    await script.reply_to("x2")
    await proxied.outage()
    proxied.backend.answers.clear()
    await proxied.recovery()
    assert billing(proxied)[-2:] == ["StopTransaction", "MeterValues"]


async def test_what_a_lost_connection_has_asked_is_neither_done_nor_answered_on_the_next(proxied):
    script = await proxied.charging(GetLocalListVersion=SILENCE)
    first = await proxied.backend.send("GetLocalListVersion", {})
    await proxied.backend.send("Reset", {"type": "Hard"})
    await proxied.backend.call("ClearChargingProfile", id=101)
    await proxied.outage()
    await proxied.backend.start()
    await until(lambda: proxied.proxy.state.state == "connected")
    await script.socket.send(json.dumps([3, first, {"listVersion": 4}]))
    await proxied.backend.call("ClearCache")
    assert not script.got("Reset")
    assert proxied.backend.replies == {}


async def test_nothing_follows_a_held_boot_until_the_backend_accepts_it(proxied):
    script = await proxied.charging()
    await proxied.outage()
    await script.boot()
    await script.stop()
    proxied.backend.answers["BootNotification"] = {"status": "Pending", "interval": 5, "currentTime": NOW}
    await proxied.backend.start()
    await until(lambda: proxied.pass_time(0.2) or proxied.proxy.state.is_stuck)
    assert "StopTransaction" not in billing(proxied)
    proxied.backend.answers.clear()
    await until(lambda: proxied.pass_time(0.2) or not proxied.proxy.state.held)
    assert billing(proxied)[-2:] == ["BootNotification", "StopTransaction"]


async def test_a_sleeping_car_is_not_stopped_while_no_new_transaction_could_be_authorised(proxied):
    script = await proxied.charging()
    await proxied.outage()
    proxied.fleet.find("cp1").remote.notice(Symptom.ASLEEP)
    await script.settle()
    assert not script.got("RemoteStopTransaction")
    await proxied.backend.start()
    await until(lambda: proxied.proxy.is_reachable)
    proxied.fleet.find("cp1").remote.notice(Symptom.ASLEEP)
    await script.settle()
    assert script.got("RemoteStopTransaction")


async def test_a_rebooted_station_gets_its_limit_before_it_is_left_to_its_offline_rules(proxied):
    await proxied.proxying(fallback_kw=5)
    await proxied.hang_up(await proxied.charging())
    await proxied.backend.stop()
    script = await proxied.connect(V16, GetConfiguration=SILENCE)
    await script.boot()
    await send(script, "StartTransaction", START)
    await until(lambda: proxied.proxy.why_offline)
    await script.socket.send(json.dumps([4, script.last_call_id, "NotImplemented", "", {}]))
    await until(lambda: proxied.pass_time(0) or script.reader.done())
    assert [profile["limit"] for profile in script.profiles(fallback=True)] == [5000]
    assert script.replies == {}


async def test_a_backend_that_answers_nothing_stays_away_and_a_driver_need_not_outwait_its_retry(proxied):
    script = await proxied.charging()
    await proxied.outage()
    await script.stop()
    proxied.backend.answers["StopTransaction"] = SILENCE
    await proxied.backend.start()
    await until(lambda: billing(proxied).count("StopTransaction") == 1)
    proxied.pass_time(16)
    await until(lambda: billing(proxied).count("StopTransaction") == 2)
    assert proxied.proxy.state.state == "away"

    proxied.backend.answers.clear()
    proxied.pass_time(10)
    await send(script, "Authorize", {"idTag": "TAG"})
    await script.call("Heartbeat")
    proxied.pass_time(6)
    assert (await script.reply_to("x1"))[2] == {"idTagInfo": {"status": "Accepted"}}
    assert proxied.proxy.state.state == "connected"


async def test_a_status_that_the_backend_never_took_is_still_news(proxied):
    await proxied.proxying({"on_outage": "disconnect"})
    script = await proxied.charging()
    proxied.backend.answers["StatusNotification"] = SILENCE
    await send(script, "StatusNotification", {"connectorId": 1, "errorCode": "NoError", "status": "Faulted"})
    await until(lambda: "StatusNotification" in billing(proxied))
    await proxied.outage()
    proxied.backend.answers.clear()
    await proxied.backend.start()
    script = await proxied.connect(V16)
    await script.settle()
    assert {"requestedMessage": "StatusNotification", "connectorId": 1} in script.got("TriggerMessage")
    await script.status("Faulted")
    assert billing(proxied).count("StatusNotification") == 2
