"""The backend's charging profiles, judged by what the station is sent."""

import math

import numpy as np
import pytest

from controller.clock import iso
from controller.fleet.interfaces import Vehicle
from drivers.ocpp import backend_caps
from drivers.ocpp.backend_caps import Cap, Profile, Transaction
from tests.drivers.ocpp.rig import START_UTC_S, V16, V21, V201, VERSIONS, charger, validate
from tests.support import until

every_version = pytest.mark.parametrize("version", VERSIONS)
HOUR_S = 3600


def written(
    version, periods, *, id=101, purpose="TxDefaultProfile", level=9, unit="W", schedule=None, **rest
):
    periods = [{"startPeriod": s} | (p if isinstance(p, dict) else {"limit": p}) for s, p in periods.items()]
    schedule = {"startSchedule": iso(START_UTC_S), "chargingRateUnit": unit} | (schedule or {})
    schedule["chargingSchedulePeriod"] = periods
    profile = {
        "stackLevel": level,
        "chargingProfilePurpose": purpose,
        "chargingProfileKind": "Absolute",
    } | rest
    if version == V16:
        return profile | {"chargingProfileId": id, "chargingSchedule": schedule}
    return profile | {"id": id, "chargingSchedule": [schedule | {"id": 1}]}


async def cap(rig, script, periods, connector=1, **keys):
    profile = written(script.version, periods, **keys)
    where = {"connectorId": connector, "csChargingProfiles": profile}
    where = where if script.version == V16 else {"evseId": connector, "chargingProfile": profile}
    status = (await rig.backend.call("SetChargingProfile", **where))["status"]
    rig.pass_time(0)
    await script.settle()
    return status


def told(script, connector=1):
    """The latest command, however it was carried."""
    for action, request in reversed(script.calls):
        if action == "UpdateDynamicSchedule":
            return request["scheduleUpdate"]["setpoint"]
        if action == "SetChargingProfile" and request.get("connectorId", request.get("evseId")) == connector:
            profile = [p for p in script.profiles() if p["connector"] == connector and p["stackLevel"]][-1]
            return profile.get("setpoint", profile["limit"])
    return None


def standing(script, connector=1):
    """What its transaction gets when our commands run out."""
    profile = [p for p in script.profiles() if p["connector"] == connector and not p["stackLevel"]][-1]
    assert profile["chargingProfilePurpose"] == "TxProfile"
    return [period["limit"] for period in profile["chargingSchedulePeriod"]]


def fallback(script):
    return [period["limit"] for period in script.profiles(fallback=True)[-1]["chargingSchedulePeriod"]]


@every_version
async def test_a_profile_caps_our_commands_and_never_replaces_them(proxied, version):
    script = await proxied.charging(version)
    await script.command(11)
    assert await cap(proxied, script, {0: 6000}) == "Accepted"
    assert (told(script), proxied.value("max_charge_kw"), fallback(script)) == (6000, 6, [6000])
    assert proxied.fleet.find("cp1").finding.cause.label == "backend_limit"
    await script.command(3)
    assert told(script) == 3000
    await cap(proxied, script, {0: 22000})
    assert (told(script), proxied.value("max_charge_kw"), fallback(script)) == (3000, 11, [11000])
    assert all(profile["stackLevel"] != 9 for profile in script.profiles())


@pytest.mark.parametrize(
    ("version", "criteria"),
    [(V16, {}), (V16, {"id": 101}), (V201, {"chargingProfileCriteria": {"evseId": 1}})],
)
async def test_a_clear_removes_the_backends_profile_and_not_ours(proxied, version, criteria):
    script = await proxied.charging(version)
    await cap(proxied, script, {0: 6000})
    assert await proxied.backend.call("ClearChargingProfile", **criteria) == {"status": "Accepted"}
    assert await proxied.backend.call("ClearChargingProfile", **criteria) == {"status": "Unknown"}
    assert not script.got("ClearChargingProfile")
    proxied.pass_time(0)
    assert proxied.value("max_charge_kw") == 11


async def test_a_clear_of_a_profile_from_before_us_reaches_the_station(proxied):
    script = await proxied.charging()
    await proxied.backend.call("ClearChargingProfile", id=55)
    assert script.got("ClearChargingProfile") == [{"id": 55}]


async def test_a_schedule_holds_without_us_and_is_planned_for(proxied):
    script = await proxied.charging()
    proxied.fleet.find("cp1").set_vehicle(Vehicle(departure_utc_s=START_UTC_S + 8 * HOUR_S))
    await cap(proxied, script, {0: 11000, HOUR_S: 0, 3 * HOUR_S: 5500, 5 * HOUR_S: 11000})
    assert fallback(script) == [11000, 0, 5500, 11000]
    profile = script.profiles(fallback=True)[-1]
    assert (profile["startSchedule"], profile["chargingSchedulePeriod"][1]["startPeriod"]) == (
        iso(START_UTC_S - 86400),
        25 * HOUR_S,
    )
    assert proxied.value("ready_utc_s") == START_UTC_S + (8 - 2 - 1) * HOUR_S

    await script.command(11)
    proxied.clock.advance(HOUR_S)
    await script.call("Heartbeat")
    proxied.pass_time(0)
    await script.settle()
    assert (told(script), proxied.value("max_charge_kw")) == (0, 0)


async def test_a_station_that_takes_one_period_gets_the_present_cap(proxied):
    def one_period(request):
        periods = request["csChargingProfiles"]["chargingSchedule"]["chargingSchedulePeriod"]
        return {"status": "Accepted" if len(periods) == 1 else "Rejected"}

    script = await proxied.charging(SetChargingProfile=one_period)
    await cap(proxied, script, {0: 7000, HOUR_S: 0})
    assert (fallback(script), proxied.value("fallback_kw")) == ([7000], 7)


@pytest.mark.parametrize(
    ("keys", "unit", "period", "expected"),
    [
        ({}, "A", 10, (10, None)),
        ({}, "A", 5, (0, None)),
        ({}, "W", 6900, (10, None)),
        ({}, "A", {"limit": 10, "numberPhases": 1}, (10, 1)),
        ({"phases": [1], "max_charge_kw": 7.4}, "A", 10, (10, 1)),
        ({"unit": "W"}, "A", 10, (6900, None)),
        ({"unit": "W"}, "W", 2000, (0, None)),
    ],
)
async def test_caps_are_converted_to_the_unit_of_our_commands(proxied, keys, unit, period, expected):
    await proxied.proxying(max_discharge_kw=0, **keys)
    script = await proxied.charging()
    await cap(proxied, script, {0: period}, unit=unit)
    await script.command(11)
    assert (told(script), script.profiles()[-1].get("numberPhases")) == expected


async def test_cars_share_the_stations_maximum(proxied):
    await proxied.proxying(max_discharge_kw=0, connectors=2)
    script = await proxied.charging()
    await cap(proxied, script, {0: 16}, 0, unit="A", purpose="ChargePointMaxProfile")
    await script.command(11)
    assert (told(script), fallback(script)) == (15.9, [8])
    await script.start(2)
    await script.command(11, 2)
    assert (told(script), told(script, 2)) == (8, 8)
    await cap(proxied, script, {0: 10}, 0, unit="A", purpose="ChargePointMaxProfile")
    await script.command(11)
    assert (told(script), told(script, 2)) == (10, 0)


@pytest.mark.parametrize(("default_a", "own_a"), [(0, 10), (12, 0)])
async def test_without_us_a_transaction_keeps_its_cap_and_the_next_car_gets_the_default(
    proxied, default_a, own_a
):
    await proxied.proxying(max_discharge_kw=0)
    script = await proxied.charging()
    await cap(proxied, script, {0: default_a}, unit="A", id=1)
    await cap(proxied, script, {0: own_a}, unit="A", id=2, purpose="TxProfile")
    assert (standing(script), fallback(script)) == ([own_a], [default_a])
    assert proxied.value("fallback_kw") == pytest.approx(0.69 * max(default_a, own_a))

    await proxied.backend.call("ClearChargingProfile", id=2)
    proxied.pass_time(0)
    await script.settle()
    ours = script.profiles()[0]["id"]
    assert script.got("ClearChargingProfile") == [{"id": 2}, {"id": ours}]


async def test_a_command_ends_where_a_lower_cap_begins(proxied):
    script = await proxied.charging()
    await script.command(11)
    await cap(proxied, script, {0: 11000, 15: 5000})
    command = script.profiles()[-1]
    assert (command["startSchedule"], command["duration"]) == (iso(START_UTC_S - 5), 20)
    await script.command(4)
    assert script.profiles()[-1]["duration"] == 305


async def test_a_cap_that_the_station_would_not_keep_is_rejected(proxied):
    script = await proxied.charging(SetChargingProfile={"status": "NotSupported"})
    await script.command(5)
    assert await cap(proxied, script, {0: 3000}) == "Rejected"


async def test_a_transactions_cap_does_not_stay_behind_when_the_backend_goes(proxied):
    script = await proxied.charging()
    await cap(proxied, script, {0: 0}, purpose="TxProfile")
    ours = script.profiles()[-1]["id"]
    proxied.configure(charger())
    script = await proxied.connect(V16)
    await script.settle()
    assert script.got("ClearChargingProfile") == [{"id": ours}]


async def test_a_relative_default_counts_from_each_start(proxied):
    script = await proxied.charging()
    await cap(proxied, script, {0: 8000, 4 * HOUR_S: 0}, chargingProfileKind="Relative")
    assert (standing(script), fallback(script)) == ([8000, 0], [8000])


async def test_a_station_with_one_stack_level_gets_its_cars_cap_as_the_fallback(proxied):
    levels = {"configurationKey": [{"key": "ChargeProfileMaxStackLevel", "value": "0"}]}
    script = await proxied.charging(GetConfiguration=levels)
    await cap(proxied, script, {0: 5000}, purpose="TxProfile")
    assert fallback(script) == [5000]
    await script.stop()
    proxied.pass_time(0)
    await script.settle()
    assert fallback(script) == [11000]


@pytest.mark.parametrize("first_car", ["is paused by the backend", "is full"])
async def test_a_small_maximum_goes_to_the_car_that_can_use_it(proxied, first_car):
    await proxied.proxying(max_discharge_kw=0, connectors=2)
    script = await proxied.charging()
    await script.start(2)
    await cap(proxied, script, {0: 10}, 0, unit="A", purpose="ChargePointMaxProfile")
    assert (standing(script), fallback(script)) == ([10], [0])
    if first_car == "is full":
        await script.status("SuspendedEV")
    else:
        await cap(proxied, script, {0: 0}, id=2, unit="A", purpose="TxProfile")
    proxied.pass_time(0)
    for connector in (1, 2):
        await script.command(11, connector)
    assert (told(script), told(script, 2), standing(script), standing(script, 2)) == (0, 10, [0], [10])


async def test_a_remote_start_that_is_rejected_leaves_the_running_cap(proxied):
    script = await proxied.charging(RemoteStartTransaction={"status": "Rejected"})
    await cap(proxied, script, {0: 5000}, purpose="TxProfile")
    profile = written(V16, {0: 9000}, purpose="TxProfile")
    await proxied.backend.call("RemoteStartTransaction", connectorId=1, idTag="TAG", chargingProfile=profile)
    proxied.pass_time(0)
    assert proxied.value("max_charge_kw") == 5


async def test_a_cap_behind_many_steps_is_planned_for_and_too_many_are_rejected(proxied):
    script = await proxied.charging()
    proxied.fleet.find("cp1").set_vehicle(Vehicle(departure_utc_s=START_UTC_S + 5 * HOUR_S))
    await cap(proxied, script, {s: 11000 + s for s in range(1000)} | {HOUR_S: 0})
    assert proxied.value("ready_utc_s") == START_UTC_S + HOUR_S
    assert await cap(proxied, script, dict.fromkeys(range(30), 5000), id=2, level=1) == "Rejected"


async def test_a_transactions_cap_outlives_our_restart_and_ends_with_the_transaction(proxied):
    script = await proxied.charging()
    assert await cap(proxied, script, {0: 5000}, purpose="TxProfile", transactionId=1) == "Rejected"
    await cap(proxied, script, {0: 5000}, purpose="TxProfile", transactionId=7001)
    await proxied.restart()
    proxied.pass_time(0)
    assert proxied.value("max_charge_kw") == 5
    await (await proxied.connect(V16)).stop(7001)
    assert proxied.value("max_charge_kw") == 11


async def test_the_profile_of_a_remote_start_is_a_cap_too(proxied):
    script = await proxied.charging()
    await script.stop()
    profile = written(V16, {0: 5000}, purpose="TxProfile")
    await proxied.backend.call("RemoteStartTransaction", idTag="TAG", chargingProfile=profile)
    assert script.got("RemoteStartTransaction") == [{"idTag": "TAG"}]
    await script.start()
    assert proxied.value("max_charge_kw") == 5


async def test_a_21_backend_can_cap_discharge_update_and_list_its_profile(proxied):
    script = await proxied.charging(V21)
    await cap(proxied, script, {0: {"limit": 9000, "dischargeLimit": -2000}}, chargingProfileKind="Dynamic")
    await script.command(-11)
    assert told(script) == -2000
    await proxied.backend.call("UpdateDynamicSchedule", chargingProfileId=101, scheduleUpdate={"limit": 4000})
    proxied.pass_time(0)
    assert (proxied.value("max_charge_kw"), proxied.value("max_discharge_kw")) == (4, 2)

    await proxied.backend.call("GetChargingProfiles", requestId=5, chargingProfile={})
    await until(lambda: proxied.backend.calls("ReportChargingProfiles"))
    report = proxied.backend.calls("ReportChargingProfiles")[0][1]
    validate(V21, "ReportChargingProfiles", "Request", report)
    assert [profile["stackLevel"] for profile in report["chargingProfile"]] == [9]


@pytest.mark.parametrize(
    ("periods", "keys"),
    [
        ({}, {}),
        ({0: {"limit": "much"}}, {}),
        ({0: 1}, {"unit": "kW"}),
        ({0: 1}, {"purpose": "PriorityCharging"}),
        ({0: 1}, {"validTo": "soon"}),
    ],
)
async def test_a_profile_that_we_could_not_keep_to_is_rejected(proxied, periods, keys):
    script = await proxied.charging()
    assert await cap(proxied, script, periods, **keys) == "Rejected"


@pytest.mark.parametrize(
    ("hours", "watts"), [(0.5, 3000), (1.5, 1000), (2.5, 8000), (24.5, 1000), (26.5, 8000), (49, math.inf)]
)
def test_profiles_combine_as_on_a_station(hours, watts):
    daily = {
        "chargingProfileKind": "Recurring",
        "recurrencyKind": "Daily",
        "schedule": {"duration": 2 * HOUR_S},
    }
    until_then = {"validTo": iso(START_UTC_S + 48 * HOUR_S)}
    own = {
        "purpose": "TxProfile",
        "level": 0,
        "chargingProfileKind": "Relative",
        "schedule": {"duration": HOUR_S},
    }
    profiles = [
        Profile.read(written(V16, {0: 8000}, level=0, **until_then), 0, START_UTC_S, None),
        Profile.read(written(V16, {0: 1000}, level=1, **daily, **until_then), 0, START_UTC_S, None),
        Profile.read(written(V16, {0: 3000}, **own), 1, START_UTC_S, "7"),
    ]
    times_s = np.array([START_UTC_S + hours * HOUR_S], float)
    assert Cap(*backend_caps.of_evse(profiles, times_s, 1, Transaction("7", START_UTC_S))[0]).watts == watts
