import math

import numpy as np
import pytest

from drivers.ocpp.transport.messages import timestamp
from tests.drivers.ocpp.rig import SILENCE, V16, V21, V201, VERSIONS, Error, charger, profile_of
from tests.support import until

ACCEPTED, REJECTED = {"status": "Accepted"}, {"status": "Rejected"}
CURVE = ((49.8, -5.0), (50.2, 5.0))


def says(**values):
    """Answers to reading the configuration, by the name of the variable or key."""

    def variables(request):
        results = []
        for item in request["getVariableData"]:
            value = values.get(item["variable"]["name"])
            known = {"attributeStatus": "Accepted", "attributeValue": value}
            results.append(item | (known if value else {"attributeStatus": "UnknownVariable"}))
        return {"getVariableResult": results}

    keys = [{"key": key, "readonly": True, "value": value} for key, value in values.items()]
    return {"GetVariables": variables, "GetConfiguration": {"configurationKey": keys}}


def refusing(test, answer=REJECTED):
    return {"SetChargingProfile": lambda request: answer if test(profile_of(request)) else ACCEPTED}


def life_s(rig, profile):
    return timestamp(profile["startSchedule"]) + profile["duration"] - rig.clock.utc()


async def test_one_dynamic_profile_then_only_updates(rig):
    cp = await rig.charging(V21)
    for power_kw in (3.0, np.float64(-4.2), -4.2):
        await cp.command(power_kw)
    [profile] = cp.profiles()
    assert (profile["chargingProfileKind"], profile["operationMode"]) == ("Dynamic", "CentralSetpoint")
    assert (profile["setpoint"], profile["limit"], profile["dischargeLimit"]) == (3000, 11000, -11000)
    assert (profile["duration"], profile["transactionId"]) == (30, cp.transaction)
    update = {"chargingProfileId": profile["id"], "scheduleUpdate": {"setpoint": -4200}}
    assert cp.got("UpdateDynamicSchedule") == [update, update]
    assert (rig.device.watchdog_s, rig.device.hold_s, rig.device.min_interval_s) == (30, 30, 0)
    assert rig.value("max_discharge_kw") == 11
    assert rig.counters["setpoints_written"] == rig.counters["setpoints_acknowledged"] == 3


@pytest.mark.parametrize("answer", [REJECTED, Error("PropertyConstraintViolation")])
async def test_refused_dynamic_falls_back_to_expiring_absolute_profiles(rig, answer):
    cp = await rig.charging(V21, **refusing(lambda p: p["chargingProfileKind"] == "Dynamic", answer))
    await cp.command(-5)
    last = cp.profiles()[-1]
    assert (last["chargingProfileKind"], last["setpoint"], life_s(rig, last)) == ("Absolute", -5000, 30)
    await cp.command(5)
    assert life_s(rig, cp.profiles()[-1]) == rig.device.hold_s == 300
    assert (rig.device.min_interval_s, rig.value("max_discharge_kw")) == (5, 11)


async def test_a_station_that_takes_dynamic_but_no_updates_gets_whole_profiles(rig):
    cp = await rig.charging(V21, UpdateDynamicSchedule=Error("NotImplemented"))
    for power_kw in (1, 2, 3, 4):
        await cp.command(power_kw)
        assert cp.profiles()[-1]["setpoint"] == power_kw * 1000
    assert cp.profiles()[-1]["chargingProfileKind"] == "Absolute"


async def test_a_lost_dynamic_profile_is_installed_again(rig):
    answers = iter([REJECTED, ACCEPTED])
    cp = await rig.charging(V21, UpdateDynamicSchedule=lambda _: next(answers))
    for power_kw in (1, 2, 3):
        await cp.command(power_kw)
    assert [(p["chargingProfileKind"], p["setpoint"]) for p in cp.profiles()] == [
        ("Dynamic", 1000),
        ("Dynamic", 2000),
    ]


async def test_refused_setpoints_end_in_plain_limits_and_no_discharge(rig):
    cp = await rig.charging(V21, **refusing(lambda p: "setpoint" in p))
    await cp.command(-5)
    assert (cp.profiles()[-1]["limit"], rig.value("max_discharge_kw")) == (0, 0)
    await cp.command(4)
    assert cp.got("UpdateDynamicSchedule")[-1]["scheduleUpdate"] == {"limit": 4000}


@pytest.mark.parametrize("version", [V16, V201])
@pytest.mark.parametrize("opt_in", [False, True])
async def test_negative_limits_only_on_opt_in(rig, version, opt_in):
    await rig.serve(charger(negative_limits=opt_in))
    cp = await rig.charging(version)
    await cp.command(-7)
    [profile] = cp.profiles()
    assert (profile["limit"], rig.value("max_discharge_kw")) == ((-7000, 11) if opt_in else (0, 0))
    assert life_s(rig, profile) == 30


async def test_a_refused_negative_limit_withdraws_discharge(rig):
    await rig.serve(charger(negative_limits=True))
    cp = await rig.charging(V16, **refusing(lambda p: p["limit"] < 0))
    await cp.command(5)
    for _ in range(3):
        await cp.command(-5)
    assert (cp.profiles()[-1]["limit"], rig.value("max_discharge_kw")) == (0, 0)


@pytest.mark.parametrize(
    ("version", "answers"),
    [
        (V16, says(ChargingScheduleAllowedChargingRateUnit="Current")),
        (V201, says(RateUnit="A")),
        (V16, refusing(lambda p: p["chargingRateUnit"] == "W")),
    ],
)
async def test_amps_for_a_station_that_takes_no_watts(rig, version, answers):
    cp = await rig.charging(version, **answers)
    for power_kw, amps in [(11, 15.9), (4.14, 6), (4.1, 0), (6.9, 10)]:
        await cp.command(power_kw)
        assert (cp.profiles()[-1]["chargingRateUnit"], cp.profiles()[-1]["limit"]) == ("A", amps)
    assert (rig.device.min_charge_kw, rig.device.step_kw) == pytest.approx((4.14, 0.069))
    assert cp.profiles(fallback=True)[-1]["limit"] == 15.9


async def test_a_single_phase_charger_is_told_so(rig):
    await rig.serve(charger(unit="A", phases=[2], max_charge_kw=7.4))
    cp = await rig.charging(V16)
    await cp.command(3.68)
    assert (cp.profiles()[0]["limit"], cp.profiles()[0]["numberPhases"]) == (16, 1)


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_lasting_default_profile_lies_under_the_commands(rig, version):
    await rig.serve(charger(fallback_kw=4.5))
    cp = await rig.charging(version)
    await cp.command(99)
    [fallback], [command] = cp.profiles(fallback=True), cp.profiles()
    assert (fallback["chargingProfilePurpose"], fallback["limit"]) == ("TxDefaultProfile", 4500)
    assert "duration" not in fallback
    assert fallback["stackLevel"] < command["stackLevel"]
    assert command.get("setpoint", command["limit"]) == 11000


async def test_what_the_station_says_is_respected(rig):
    cp = await rig.charging(V21, **says(SupportsFeature="false", UpdateRateLimit="12", ProfileStackLevel="0"))
    await cp.command(-2)
    [profile] = cp.profiles()
    assert (profile["chargingProfileKind"], profile["stackLevel"]) == ("Absolute", 0)
    assert rig.device.min_interval_s == 13


@pytest.mark.parametrize(
    "values",
    [
        {"Enabled": "false"},
        {"SupportedOperationModes": "ChargingOnly,Idle"},
        {"SupportsFeature": "false", "UpdateRateLimit": "60"},
    ],
)
async def test_no_discharge_where_it_cannot_be_commanded_or_renewed(rig, values):
    await rig.charging(V21, **says(**values))
    assert rig.value("max_discharge_kw") == 0


async def test_only_the_newest_setpoint_waits_and_one_call_is_in_flight(rig):
    cp = await rig.charging(V21)
    await cp.command(0)
    actuator = rig.fleet.find("cp1").actuator
    for power_kw in (1, 2, 3, 4, math.nan):
        actuator.set_power(power_kw)
    await cp.settle()
    assert [u["scheduleUpdate"]["setpoint"] for u in cp.got("UpdateDynamicSchedule")] == [1000, 4000]


async def test_the_driver_never_renews_a_discharge(rig):
    cp = await rig.charging(V21, UpdateDynamicSchedule=SILENCE)
    await cp.command(-1)
    actuator = rig.fleet.find("cp1").actuator
    actuator.set_power(-2)
    actuator.set_power(-3)
    rig.fleet.take_resends()
    rig.pass_time(11)
    await cp.settle()
    assert await cp.call("PullDynamicScheduleUpdate", chargingProfileId=101) == REJECTED
    assert (rig.counters["setpoints_written"], rig.counters["timeouts"]) == (2, 1)
    assert rig.value("resend")


async def test_a_station_may_pull_a_charging_setpoint(rig):
    cp = await rig.charging(V21)
    await cp.command(2)
    pulled = await cp.call("PullDynamicScheduleUpdate", chargingProfileId=101)
    assert pulled["scheduleUpdate"] == {"setpoint": 2000}


@pytest.mark.parametrize("version", VERSIONS)
async def test_silence_on_set_up_holds_a_setpoint_for_one_second(rig, version):
    await rig.serve()
    silent = ("GetVariables", "GetConfiguration", "TriggerMessage", "NotifyAllowedEnergyTransfer")
    cp = await rig.connect(version, **dict.fromkeys(silent, SILENCE))
    await cp.start()
    await until(lambda: cp.calls)
    rig.fleet.find("cp1").actuator.set_power(5)
    rig.pass_time(1)
    await until(cp.profiles)
    assert cp.calls[1][0] == "SetChargingProfile"


async def test_a_station_that_refuses_everything_is_out_until_the_next_try(rig):
    cp = await rig.charging(V16, SetChargingProfile=REJECTED)
    await cp.command(5)
    assert rig.value("faulted")
    del cp.answers["SetChargingProfile"]
    rig.pass_time(2)
    assert not rig.value("faulted")
    await cp.command(5)
    assert (cp.profiles()[-1]["chargingProfilePurpose"], cp.profiles()[-1]["limit"]) == ("TxProfile", 5000)


async def test_one_refusal_does_not_change_a_form_that_has_worked(rig):
    cp = await rig.charging(V16, **refusing(lambda p: p["limit"] == 2000))
    for power_kw in (1, 2, 3):
        await cp.command(power_kw)
    assert [p["stackLevel"] for p in cp.profiles()] == [1, 1, 1]
    assert rig.counters["setpoints_refused"] == 1


async def test_curves_are_renewed_by_updates_and_replaced_sparingly(rig):
    cp = await rig.charging(V21, **says(SupportedOperationModes="CentralSetpoint,LocalFrequency"))
    assert rig.device.local_droop
    actuator = rig.fleet.find("cp1").actuator
    for baseline_kw in (1, 1, 2, 3):
        actuator.set_curve(baseline_kw, CURVE)
        await cp.settle()
    [profile] = cp.profiles()
    assert (profile["operationMode"], profile["v2xBaseline"], profile["duration"]) == (
        "LocalFrequency",
        1000,
        30,
    )
    assert profile["v2xFreqWattCurve"] == [
        {"frequency": 49.8, "power": -5000},
        {"frequency": 50.2, "power": 5000},
    ]
    assert cp.got("UpdateDynamicSchedule") == [{"chargingProfileId": 101, "scheduleUpdate": {}}]
    rig.fleet.take_resends()
    rig.pass_time(5)
    assert rig.value("resend")
    actuator.set_curve(3, CURVE)
    await cp.settle()
    await cp.command(0)
    assert [p.get("v2xBaseline") for p in cp.profiles()] == [1000, 3000, None]


async def test_a_refused_curve_becomes_its_baseline(rig):
    modes = says(SupportedOperationModes="CentralSetpoint,LocalFrequency")
    cp = await rig.charging(V21, **modes, **refusing(lambda p: "v2xBaseline" in p))
    rig.fleet.find("cp1").actuator.set_curve(2, CURVE)
    await cp.settle()
    assert not rig.device.local_droop
    assert cp.profiles()[-1]["setpoint"] == 2000


@pytest.mark.parametrize("version", VERSIONS)
async def test_stop_ends_discharge_then_clears_the_profile(rig, version):
    await rig.serve(charger(negative_limits=True, fallback_kw=5))
    cp = await rig.charging(version)
    await cp.command(-11)
    await rig.central.stop()
    (_, last), (action, cleared) = cp.calls[-2:]
    assert (last["scheduleUpdate"]["setpoint"] if version == V21 else profile_of(last)["limit"]) == 5000
    assert (action, list(cleared.values())) == ("ClearChargingProfile", [101])
    await cp.reader
    assert (cp.socket.close_code, rig.value("online")) == (1001, False)


async def test_stop_does_not_wait_for_a_silent_charger(rig, monkeypatch):
    monkeypatch.setattr("drivers.ocpp.central_system.RELEASE_S", 0.05)
    cp = await rig.charging(V21, UpdateDynamicSchedule=SILENCE)
    await cp.command(-3)
    await rig.central.stop()
    await cp.reader
    assert cp.got("UpdateDynamicSchedule")[-1]["scheduleUpdate"] == {"setpoint": 11000}


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_passive_system_only_reads(rig, version):
    await rig.serve(passive=True)
    cp = await rig.charging(version, **says(RateUnit="A", ChargingScheduleAllowedChargingRateUnit="A"))
    report = await rig.central.inspect("cp1")
    assert (report["protocol"], report["vendor"]) == (version, "Acme")
    assert report["configuration"] == {"ChargingScheduleAllowedChargingRateUnit": "A"}
    assert rig.fleet.find("cp1").actuator is None
    await rig.central.stop()
    assert {action for action, _ in cp.calls} <= {"GetVariables", "GetConfiguration", "TriggerMessage"}


async def test_setpoints_that_were_refused_for_a_while_are_tried_again_ever_less_often(rig):
    def limits_only(request):
        return REJECTED if "setpoint" in profile_of(request) else ACCEPTED

    cp = await rig.charging(V21, SetChargingProfile=limits_only)
    for wait_s in (15, 60):
        await cp.command(3)
        rig.pass_time(wait_s - 1)
        assert rig.value("max_discharge_kw") == 0
        rig.pass_time(1)
        assert rig.value("max_discharge_kw") == 11
    cp.answers.clear()
    await cp.command(-3)
    assert cp.profiles()[-1]["setpoint"] == -3000


@pytest.mark.parametrize(("version", "usual_s"), [(V16, 300), (V21, 30)])
async def test_a_command_above_the_site_share_expires_before_all_others(rig, version, usual_s):
    await rig.serve(charger(site="yard", fallback_kw=5))
    cp = await rig.charging(version)
    for power_kw in (4, 9, 5):
        await cp.command(power_kw)
    lives_s = [p["duration"] if version == V21 else life_s(rig, p) for p in cp.profiles()]
    assert lives_s == [usual_s, 15, usual_s]


async def test_amps_are_rounded_down(rig):
    await rig.serve(charger(unit="A"))
    cp = await rig.charging(V16)
    await cp.command(10.09 * 0.69)
    assert cp.profiles()[-1]["limit"] == 10


async def test_a_setpoint_that_comes_after_the_car_has_left_is_not_sent(rig):
    cp = await rig.charging(V21)
    await cp.stop()
    await cp.command(-5)
    assert not cp.profiles()


async def test_the_last_cars_setpoint_is_not_repeated_to_the_next(rig):
    cp = await rig.charging(V21)
    await cp.command(-5)
    await cp.stop()
    await cp.start()
    rig.fleet.find("cp1").set_share(0.5)  # A new fallback profile has the command sent again.
    rig.pass_time(0)
    await cp.settle()
    assert cp.profiles(fallback=True)[-1]["limit"] == 5500
    assert cp.transaction not in [profile["transactionId"] for profile in cp.profiles()]
