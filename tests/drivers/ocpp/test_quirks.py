"""What chargers do in the field; docs/ocpp.md names the reports."""

import asyncio
import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.clock import VirtualClock, iso
from controller.fleet.interfaces import MemoryStore
from controller.fleet.table import Fleet
from drivers.ocpp import v2, v16
from drivers.ocpp.central_system import CentralSystem
from drivers.ocpp.settings import OcppSettings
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
from tests.drivers.ocpp.test_commands import refusing, says
from tests.support import until


async def test_a_charger_that_never_pongs_stays_while_it_says_anything(rig):
    await rig.serve(charger(password=None))
    reader, writer = await asyncio.open_connection(*rig.address)
    writer.write(b"GET /cp1 HTTP/1.1\r\nSec-WebSocket-Key: a\r\n\r\n")
    await reader.readuntil(b"\r\n\r\n")
    link = rig.central.stations["cp1"].link
    for _ in range(10):
        rig.pass_time(59)
        await reader.readuntil(b"\x89\x00")
        writer.write(b'\x81\x16[2,"h","Heartbeat",{}]')
        await reader.readuntil(b"currentTime")
    assert not link.closed
    rig.pass_time(181)
    await until(lambda: not rig.value("online"))
    writer.close()


@pytest.mark.parametrize(("profile", "ping_s"), [("evduty", 30), ("generic", 0)])
async def test_without_pings_a_silent_charger_is_asked_for_a_heartbeat(rig, profile, ping_s):
    await rig.serve(charger(profile=profile), ping_s=ping_s)
    cp = await rig.connect(V16)
    await cp.boot()
    await cp.settle()
    link, written = rig.central.stations["cp1"].link, []
    write = link.write
    link.write = lambda opcode, payload: (written.append(opcode), write(opcode, payload))
    rig.pass_time(60)
    rig.pass_time(61)
    await until(lambda: link.heard_s == 121)
    assert (written, cp.got("TriggerMessage")[-1]) == ([1], {"requestedMessage": "Heartbeat"})


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_reconnect_without_boot_is_served_and_closes_the_old_socket(rig, version):
    old = await rig.charging(version)
    await old.command(5)
    new = await rig.connect(version)
    await old.reader
    await new.command(6)
    assert (rig.value("online"), rig.value("session")) == (True, START_UTC_S)
    assert new.got("TriggerMessage")[0]["requestedMessage"] == "StatusNotification"
    assert new.profiles()[-1]["transactionId"] == old.transaction
    assert len(new.profiles(fallback=True)) == 1


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_reboot_is_set_up_again_and_may_have_lost_its_transaction(rig, version):
    await rig.charging(version)
    cp = await rig.connect(
        version, GetTransactionStatus={"ongoingIndicator": False, "messagesInQueue": False}
    )
    await cp.boot()
    await cp.settle()
    await cp.status("Preparing" if version == V16 else "Occupied")
    assert cp.profiles(fallback=True)
    assert not rig.value("plugged")


async def test_preparing_just_after_the_start_ends_nothing(rig):
    cp = await rig.charging(V16)
    await cp.status("Preparing")
    assert rig.value("plugged")


async def test_an_advertised_stack_level_that_is_refused(rig):
    cp = await rig.charging(
        V16, **says(ChargeProfileMaxStackLevel="3"), **refusing(lambda p: p["stackLevel"])
    )
    await cp.command(5)
    await cp.command(6)
    assert [(p["stackLevel"], p["limit"]) for p in cp.profiles()] == [(1, 5000), (0, 5000), (0, 6000)]


async def test_an_error_is_a_refusal_and_every_profile_is_absolute_with_a_start(rig):
    only_defaults = refusing(lambda p: p["chargingProfilePurpose"] == "TxProfile", Error("InternalError"))
    cp = await rig.charging(V16, **only_defaults)
    await cp.command(5)
    assert (cp.profiles()[-1]["chargingProfilePurpose"], cp.profiles()[-1]["limit"]) == (
        "TxDefaultProfile",
        5000,
    )
    assert (rig.counters["setpoints_refused"], rig.counters["setpoints_acknowledged"]) == (6, 1)
    for profile in cp.profiles() + cp.profiles(fallback=True):
        assert profile["chargingProfileKind"] == "Absolute"
        assert profile["startSchedule"] < NOW


async def test_an_accepted_profile_is_not_a_measurement(rig):
    cp = await rig.charging(V16)
    await cp.command(5)
    assert math.isnan(rig.value("power_kw"))
    await cp.meter(11000)
    assert rig.value("power_kw") == 11


@pytest.mark.parametrize("version", [V16, V201])
async def test_flash_holds_one_profile_and_is_written_slowly(rig, version):
    cp = await rig.charging(version)
    for power_kw in (5, 6, 7):
        await cp.command(power_kw)
    assert {(p["id"], p["chargingProfilePurpose"]) for p in cp.profiles()} == {(101, "TxProfile")}
    assert (len(cp.profiles(fallback=True)), rig.value("min_interval_s")) == (1, 5)


async def send_samples(cp, *samples, **rest):
    rest = {"connectorId": 1} | rest
    await cp.call("MeterValues", meterValue=[{"timestamp": NOW, "sampledValue": list(samples)}], **rest)


async def test_off_schema_samples_are_read_and_counted(rig):
    cp = await rig.charging(V16)
    frequency = {"measurand": "Frequency", "unit": "Hz", "value": "50.0"}
    await send_samples(cp, {"measurand": "Power.Active.Import", "value": 4200}, frequency, connectorId="1")
    assert (rig.value("power_kw"), rig.counters["deviations"]) == (pytest.approx(4.2), 1)


async def test_power_stuck_at_zero_gives_way_to_the_currents(rig):
    cp = await rig.charging(V16)
    current = {"measurand": "Current.Import", "phase": "L1", "value": "10"}
    for watts, expected_kw in [("0", 2.3), ("2000", 2), ("0", 0)]:
        await send_samples(cp, {"measurand": "Power.Active.Import", "value": watts}, current)
        assert rig.value("power_kw") == pytest.approx(expected_kw)


async def test_a_register_that_drops_to_zero_adds_no_energy(rig):
    cp = await rig.charging(V16)
    for wh in ("0", "2000", "0", "2100"):
        await send_samples(cp, {"value": wh})
    assert rig.value("metered_kwh") == pytest.approx(2.1)


async def test_the_main_meter_stands_in_only_for_a_connector_without_one(rig):
    cp = await rig.charging(V16)
    for connector, watts, expected_kw in [(0, 1000, 1), (1, 2000, 2), (0, 9000, 2)]:
        await cp.meter(watts, connector=connector)
        assert rig.value("power_kw") == expected_kw


@pytest.mark.parametrize(("version", "unknown"), [(V16, -1), (V16, 12345), (V201, "never-seen")])
async def test_a_stop_for_an_unknown_transaction_is_confirmed(rig, version, unknown):
    cp = await rig.charging(version)
    await cp.stop(unknown)
    assert (rig.value("plugged"), rig.counters["deviations"]) == (True, 1)


@pytest.mark.parametrize("version", [V16, V201])
async def test_late_messages_do_not_revive_a_finished_transaction(rig, version):
    cp = await rig.charging(version)
    await cp.stop()
    await (cp.meter(0, transactionId=cp.transaction) if version == V16 else cp.event("Updated"))
    assert not rig.value("plugged")


async def test_an_idle_charger_that_still_names_a_transaction(rig):
    await rig.serve()
    cp = await rig.connect(V16)
    await cp.status("Available")
    await cp.meter(0, transactionId=1)
    assert not rig.value("plugged")


@pytest.mark.parametrize(
    "stamp", ["2026-09-21T14:13:20", "1970-01-01T00:00:00Z", "2099-01-01T00:00:00Z", "", 5]
)
async def test_freshness_is_the_time_of_arrival(rig, stamp):
    cp = await rig.charging(V16)
    rig.clock.advance(7)
    await cp.meter(3000, timestamp=stamp)
    assert (rig.value("power_kw"), rig.value("power_at_s")) == (3, 7)


async def test_a_boot_loop_stops_set_up_for_a_while_but_not_control(rig):
    await rig.serve(heartbeat_s=3600)
    cp = await rig.connect(V16)
    changes = []
    for _ in range(4):
        await cp.boot()
        await cp.settle()
        changes.append(len(cp.got("ChangeConfiguration")))
    assert changes == [2, 4, 4, 4]
    assert not any("MeterValuesSampledData" in request["key"] for request in cp.got("GetConfiguration"))
    await cp.start()
    await cp.command(5)
    assert (len(cp.profiles()), len(cp.profiles(fallback=True))) == (1, 4)
    rig.pass_time(601)
    await cp.settle()
    assert len(cp.got("ChangeConfiguration")) == 6


async def test_a_call_that_kills_the_connection_twice_is_left_out(rig):
    await rig.serve()
    for _ in range(2):
        cp = await rig.connect(V16, GetConfiguration=SILENCE)
        await cp.call("Heartbeat")
        await until(lambda cp=cp: cp.got("GetConfiguration"))
        await rig.hang_up(cp)
    cp = await rig.connect(V16)
    await cp.settle()
    assert cp.profiles(fallback=True)
    assert not cp.got("GetConfiguration")


async def test_a_station_that_takes_one_key_at_a_time(rig):
    answer = says(RateUnit="A")["GetVariables"]
    too_many = Error("OccurrenceConstraintViolation")
    await rig.charging(V201, GetVariables=lambda r: too_many if len(r["getVariableData"]) > 1 else answer(r))
    assert rig.device.min_charge_kw == pytest.approx(4.14)


async def test_an_answer_that_breaks_off_frees_the_line_at_once(rig):
    await rig.serve()
    cp = await rig.connect(V16, GetConfiguration=SILENCE)
    await cp.boot()
    await until(lambda: cp.calls)
    del cp.answers["GetConfiguration"]
    await cp.socket.send(f'[3,"{cp.last_call_id}",{{"configurationKey":[]')
    await cp.settle()
    assert cp.profiles(fallback=True)


async def test_the_fallback_profile_is_followed_by_the_setpoint_it_might_have_displaced(rig):
    await rig.serve()
    cp = await rig.connect(V21, GetVariables=SILENCE)
    await cp.start()
    await until(lambda: cp.got("GetVariables"))
    rig.fleet.find("cp1").actuator.set_power(3)
    rig.pass_time(1)
    await until(cp.profiles)
    await cp.call("Heartbeat")
    rig.pass_time(10)
    await cp.settle()
    assert [request["evseId"] for request in cp.got("SetChargingProfile")] == [1, 0, 1]


@pytest.mark.parametrize("version", VERSIONS)
async def test_odd_frames_cost_only_themselves(rig, version):
    cp = await rig.charging(version)
    junk = [
        "",
        "hello",
        "{}",
        "[]",
        "[2]",
        "[1,2,3]",
        '[3,"nobody",{}]',
        '[9,"x",{}]',
        "[" * 5000,
        b"\xff\x00",
    ]
    junk.append("[" * 2000 + "]" * 2000)
    for frame in [*junk, json.dumps([2, "big", "Heartbeat", {"x": "y" * 70_000}])]:
        await cp.socket.send(frame)
    for frame, message_id, kind in [
        ('[2,"a","NoSuchAction",{}]', "a", 4),
        ('[2,"b","Heartbeat",{', "b", 4),
        ('[2,"c","Heartbeat",null]', "c", 3),
        ('[2,"d","Heartbeat"]', "d", 3),
        ('[2,7,"Heartbeat",{}]', 7, 3),
        (b'[2,"e","Heartbeat",{"x":"\xe9\x00","y":nan}]\x00', "e", 3),
    ]:
        await cp.socket.send(frame, text=True)
        assert (await cp.reply_to(message_id))[0] == kind
    await cp.socket.send(['[2,"f","Heart', 'beat",{}]'])
    assert (await cp.reply_to("f"))[0] == 3
    assert rig.counters["deviations"] == len(junk) + 7
    await cp.command(5)
    assert rig.counters["setpoints_acknowledged"] == 1


@pytest.mark.parametrize("version", VERSIONS)
async def test_every_known_call_gets_a_valid_result_even_when_empty(rig, version):
    await rig.serve()
    cp = await rig.connect(version)
    only_2_1 = ("PullDynamic", "PeriodicEvent", "DER", "PriorityCharging")
    for action in (v16 if version == V16 else v2).HANDLERS:
        if version == V21 or not any(part in action for part in only_2_1):
            assert isinstance(await cp.call(action), dict)


class Sink(asyncio.Transport):
    write = set_protocol = set_write_buffer_limits = abort = lambda *_: None

    def is_closing(self):
        return False


LEAVES = st.sampled_from(
    [
        None,
        True,
        0,
        1,
        2,
        -1,
        2**63,
        1e308,
        0.5,
        "",
        "1",
        "x" * 99,
        NOW,
        "0001-01-01T00:00:00+23:00",
        [],
        {},
        [[]],
    ]
) | st.sampled_from(
    [
        "Started",
        "Ended",
        "Updated",
        "Charging",
        "Available",
        "Idle",
        "SoC",
        "Current.Import",
        "L1",
        "kW",
        "DC",
        "DC_BPT",
    ]
)


def shaped(**fields):
    return st.fixed_dictionaries({}, optional={name: shape | LEAVES for name, shape in fields.items()})


def leaves(names):
    return dict.fromkeys(names.split(), LEAVES)


PAYLOADS = shaped(
    **leaves("connectorId evseId transactionId status connectorStatus eventType idTag chargingProfileId"),
    evse=shaped(**leaves("id connectorId")),
    transactionInfo=shaped(**leaves("transactionId chargingState")),
    meterValue=st.lists(
        shaped(
            timestamp=LEAVES,
            sampledValue=st.lists(shaped(**leaves("value measurand phase unit")), max_size=3),
        ),
        max_size=2,
    ),
    chargingNeeds=shaped(
        **leaves("departureTime requestedEnergyTransfer"),
        dcChargingParameters=shaped(**leaves("evEnergyCapacity stateOfCharge energyAmount")),
        v2xChargingParameters=shaped(**leaves("maxChargePower targetSoC evMinEnergyRequest")),
    ),
)


@given(st.sampled_from([V16, V21]), st.lists(PAYLOADS, min_size=1, max_size=2))
def test_no_payload_makes_a_handler_fail(version, payloads):
    async def play():
        fleet = Fleet(VirtualClock(1.79e9), charger().specs())
        central = CentralSystem(OcppSettings(), fleet, MemoryStore())
        central.configure([charger()])
        station = central.stations["cp1"]
        station.attach(Sink(), version)
        actions = ["StartTransaction", "MeterValues", "StatusNotification", "StopTransaction"]
        if version == V21:
            actions = ["TransactionEvent", "NotifyEVChargingNeeds", "MeterValues", "StatusNotification"]
        for payload in payloads:
            for action in actions:
                validate(version, action, "Response", station.answer(action, payload))
        assert (
            (fleet.max_charge_kw > 0) & (fleet.max_charge_kw <= 11) & (fleet.min_soc <= fleet.max_soc)
        ).all()

    asyncio.run(play())


async def test_a_power_that_stays_on_beside_zero_currents_in_a_pause_is_zero(rig):
    cp = await rig.charging(V16)
    for status, amps, power_kw in (("Charging", "10", 6.9), ("SuspendedEVSE", "0", 0)):
        await cp.status(status)
        samples = [
            {"measurand": "Power.Active.Import", "value": "6900"},
            {"measurand": "Current.Import", "value": amps},
        ]
        await cp.call("MeterValues", connectorId=1, meterValue=[{"timestamp": NOW, "sampledValue": samples}])
        assert rig.value("power_kw") == pytest.approx(power_kw)


async def test_polls_are_bounded_for_all_stations_together(rig, monkeypatch):
    monkeypatch.setattr("drivers.ocpp.shared._POLLS_PER_S", 2.0)
    await rig.serve(*(charger(f"cp{n}") for n in range(4)))
    scripts = [await rig.charging(V16, f"cp{n}") for n in range(4)]
    before = sum(len(cp.got("TriggerMessage")) for cp in scripts)
    rig.pass_time(3)
    for cp in scripts:
        await cp.settle()
    assert sum(len(cp.got("TriggerMessage")) for cp in scripts) == before + 2


async def test_a_station_that_keeps_its_slow_samples_is_found_out_by_the_first_gap(rig):
    await rig.serve(heartbeat_s=3600)
    cp = await rig.charging(V16, TriggerMessage={"status": "NotImplemented"})
    await cp.meter(3000)
    for _ in range(12):
        rig.pass_time(5)
        await cp.settle()
    await cp.meter(3000, timestamp=iso(rig.clock.utc()))
    assert rig.device.sample_s == 60
