"""The composite of charging profiles, on a virtual clock."""

import pytest
from ocpp.charge_point import camel_to_snake_case

from controller.clock import VirtualClock, iso
from controller.fleet.interfaces import ConnectorSpec
from simulators.emulators.bank import Bank
from simulators.emulators.ocpp.profiles import Refusal
from simulators.emulators.ocpp.station import Station
from simulators.emulators.settings import Emulation
from simulators.frequency import ConstantSource

START_S = 1_700_000_000
CURVE = [{"frequency": 49.8, "power": -8000}, {"frequency": 50.2, "power": 8000}]


def station_of(evses=1, **table):
    specs = [
        ConnectorSpec(id="a", connector=n + 1, max_charge_kw=11, max_discharge_kw=11) for n in range(evses)
    ]
    clock = VirtualClock(START_S)
    bank = Bank(specs, [Emulation(**table)] * evses)
    station = Station(bank, range(evses), clock, ConstantSource(clock, 49.9))
    station.set_online(True)
    station.tick()
    for evse in station.evses.values():
        station.begin(evse, "t").may_discharge = True
    station.review()
    return station


def install(station, *periods, evse=1, purpose="TxProfile", kind="Absolute", schedule=None, **keys):
    start = {"startSchedule": iso(station.clock.utc())} if kind in ("Absolute", "Recurring") else {}
    schedule = {"chargingRateUnit": "W", **start, **(schedule or {})}
    schedule["chargingSchedulePeriod"] = [{"startPeriod": 0, **period} for period in periods]
    profile = {"id": 1, "stackLevel": 0, "chargingProfilePurpose": purpose, "chargingProfileKind": kind}
    profile |= {"transactionId": "t", "chargingSchedule": [schedule], **keys}
    station.set_profile(evse, camel_to_snake_case(profile))


def after(station, seconds):
    station.clock.advance(seconds)
    station.tick()
    return round(station.bank.command_kw[0], 3)


def setpoint(watts):
    return {"operationMode": "CentralSetpoint", "setpoint": watts}


def test_profiles_give_way_to_each_other_as_they_expire():
    station = station_of()
    assert after(station, 0) == 11
    install(station, {"limit": 2000}, evse=0, purpose="TxDefaultProfile", stackLevel=5)
    install(station, {"limit": 3000}, {"startPeriod": 15, "limit": 4000}, id=2, schedule={"duration": 20})
    install(station, setpoint(-5000), id=3, stackLevel=1, schedule={"duration": 10})
    assert [(p["startPeriod"], p.get("setpoint", p.get("limit"))) for p in station.composite(
        station.evses[1], 60, "W"
    )] == [(0, -5000), (10, 3000), (15, 4000), (20, 2000)]  # fmt: skip
    assert [after(station, s) for s in (9.95, 0.06, 5, 5)] == [-5, 3, 4, 2]


def test_a_dynamic_profile_lives_by_its_updates_and_is_revived_by_one():
    station = station_of()
    install(station, setpoint(0) | {"dischargeLimit": -6000}, kind="Dynamic", schedule={"duration": 10})
    after(station, 8)
    station.update_profile(1, {"setpoint": -4200})
    assert [after(station, 9), after(station, 1)] == [-4.2, 11]
    station.update_profile(1, {"setpoint": -9000})
    assert after(station, 0) == -6


def test_without_a_watchdog_nothing_expires():
    station = station_of(faults=["no_watchdog"])
    install(station, setpoint(-1000), kind="Dynamic", schedule={"duration": 10})
    assert after(station, 100) == -1


def test_no_discharge_until_it_has_been_allowed():
    station = station_of()
    station.evses[1].transaction.may_discharge = False
    install(station, setpoint(-5000))
    assert after(station, 0) == 0


def test_a_local_curve_is_added_to_its_baseline():
    station = station_of()
    install(station, {"operationMode": "LocalFrequency", "v2xBaseline": 1000, "v2xFreqWattCurve": CURVE})
    assert after(station, 0) == -3


@pytest.mark.parametrize(
    ("period", "power_kw"), [({"limit": 10}, 6.9), ({"limit": 10, "numberPhases": 1}, 2.3), ({"limit": 5}, 0)]
)
def test_amps(period, power_kw):
    station = station_of(version="2.0.1")
    install(station, period, schedule={"chargingRateUnit": "A"})
    assert after(station, 0) == power_kw


def test_a_station_cap_is_shared():
    station = station_of(evses=2)
    install(station, {"limit": 8000}, evse=0, purpose="ChargingStationMaxProfile")
    assert station.bank.command_kw.tolist() == pytest.approx([4, 4])


def test_a_recurring_profile_returns():
    station = station_of()
    install(station, {"limit": 1000}, kind="Recurring", recurrencyKind="Daily", schedule={"duration": 60})
    assert [after(station, s) for s in (59, 2, 86_340)] == [1, 11, 1]


@pytest.mark.parametrize(("void", "power_kw"), [(False, -1), (True, 11)])
def test_a_long_outage_suspends_or_voids_a_profile(void, power_kw):
    station = station_of()
    install(station, setpoint(-1000), maxOfflineDuration=5, invalidAfterOfflineDuration=void)
    station.set_online(False)
    assert [after(station, 5), after(station, 1)] == [-1, 11]
    station.set_online(True)
    assert after(station, 1) == power_kw


@pytest.mark.parametrize(
    ("table", "period", "keys", "reason"),
    [
        ({}, {"limit": -1}, {}, "InvalidSchedule"),
        ({"version": "2.0.1", "negative_limits": False}, {"limit": -1}, {}, "InvalidSchedule"),
        ({}, {"setpoint": 1, "limit": 1}, {}, "InvalidSchedule"),
        ({}, {"limit": 1, "startPeriod": 3}, {}, "InvalidSchedule"),
        ({}, {"limit": 1}, {"transactionId": "other"}, "TxNotFound"),
        ({}, {"limit": 1}, {"evse": 2}, "UnknownEvse"),
        ({}, {"limit": 1}, {"dynUpdateInterval": 1}, "InvalidProfile"),
        ({}, {"limit": 1}, {"id": 2}, "DuplicateProfile"),
        ({}, {"operationMode": "LocalFrequency", "v2xBaseline": 0}, {}, "NoFreqWattCurve"),
        ({"rate_units": ["W"]}, {"limit": 6}, {"schedule": {"chargingRateUnit": "A"}}, "UnsupportedRateUnit"),
        ({"faults": ["refuses_dynamic"]}, setpoint(0), {"kind": "Dynamic"}, "UnsupportedKind"),
        ({"faults": ["refuses_stack_level"]}, {"limit": 1}, {"stackLevel": 1}, "InvalidStackLevel"),
        ({"min_interval_s": 5}, {"limit": 1}, {}, "RateLimitExceeded"),
    ],
)
def test_a_refused_profile_changes_nothing(table, period, keys, reason):
    station = station_of(**table)
    install(station, {"limit": 3000})
    with pytest.raises(Refusal, match=reason):
        install(station, period, **keys)
    assert (after(station, 1), station.profile_writes) == (3, 1)
