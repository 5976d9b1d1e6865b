import math

import numpy as np
import pytest

from controller.clock import iso
from controller.controller import Controller
from controller.errors import InputError
from controller.fleet.interfaces import Symptom
from controller.fleet.session import Override
from controller.inputs import TickInputs
from controller.reserve.products import PRODUCTS
from drivers.config.charger import MAX_CONNECTORS
from drivers.ocpp.starter import OWN_TAG
from tests.drivers.ocpp.rig import NOW, START_UTC_S, V16, V21, V201, VERSIONS, charger
from tests.drivers.ocpp.test_commands import says
from tests.support import until

V2X = {"maxChargePower": 9000, "maxDischargePower": 7000, "minDischargePower": 500, "targetSoC": 70}


async def needs(cp, transfer="DC_BPT", **rest):
    needs = {"requestedEnergyTransfer": transfer, **rest}
    return await cp.call("NotifyEVChargingNeeds", evseId=1, chargingNeeds=needs)


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_whole_stay(rig, version):
    cp = await rig.charging(version)
    assert (rig.value("online"), rig.value("plugged"), rig.device.protocol) == (True, True, version)
    await cp.meter(-3500, soc=55)
    assert (rig.value("power_kw"), rig.value("soc")) == pytest.approx((-3.5, 0.55))
    await cp.status("Faulted")
    assert rig.value("faulted")
    await cp.status("Charging" if version == V16 else "Occupied")
    assert not rig.value("faulted")
    await cp.stop()
    assert not rig.value("plugged")
    assert "ocpp/cp1/1" not in rig.store
    await rig.hang_up(cp)
    assert not rig.value("online")
    assert rig.counters["deviations"] == 0


@pytest.mark.parametrize("version", VERSIONS)
async def test_the_station_says_who_holds_the_power_back(rig, version):
    cp = await rig.charging(version)
    for state in ("SuspendedEVSE", "SuspendedEV", "SuspendedEVSE", "Charging", "SuspendedEVSE"):
        await (cp.status(state) if version == V16 else cp.event("Updated", info={"chargingState": state}))
        await cp.meter(0)
        assert rig.value("withholding") == (state == "SuspendedEVSE")
    await cp.stop()
    assert not rig.value("withholding")


async def test_the_newest_version_offered_is_chosen(rig):
    await rig.serve()
    assert (await rig.connect([V16, V21, V201])).version == V21


@pytest.mark.parametrize("version", VERSIONS)
async def test_several_connectors_up_to_the_limit(rig, version):
    cp = await rig.charging(version)
    await cp.start(connector=2)
    await cp.status("Available", connector=MAX_CONNECTORS + 1)
    await cp.meter(2000, connector=2)
    await cp.command(3, connector=2)
    await cp.command(4, connector=1)
    assert [(p["connector"], p["id"]) for p in cp.profiles()] == [(2, 102), (1, 101)]
    assert rig.value("power_kw", connector=2) == 2
    assert math.isnan(rig.value("power_kw"))
    await cp.stop()
    assert list(rig.fleet.plugged) == [True, False]


async def test_events_name_their_evse_only_once(rig):
    cp = await rig.charging(V201)
    await cp.start(connector=2)
    values = [{"timestamp": NOW, "sampledValue": [{"value": 900, "measurand": "Power.Active.Import"}]}]
    await cp.event("Updated", meterValue=values, offline=True)
    assert math.isnan(rig.value("power_kw", connector=2))
    await cp.event("Updated", meterValue=values)
    assert rig.value("power_kw", connector=2) == pytest.approx(0.9)


async def test_the_idle_plug_of_an_evse_says_nothing_of_the_one_in_use(rig):
    cp = await rig.charging(V201)
    for status in ("Unavailable", "Available"):
        await cp.status(status, plug=2)
        assert (rig.value("plugged"), rig.value("faulted")) == (True, False)
    where = {"name": "Connector", "evse": {"id": 1, "connectorId": 1}}
    event = {"component": where, "variable": {"name": "AvailabilityState"}, "actualValue": "Available"}
    await cp.call("NotifyEvent", eventData=[event])
    assert not rig.value("plugged")


async def test_a_transaction_that_starts_before_the_cable_is_in(rig):
    await rig.serve()
    cp = await rig.connect(V21)
    await cp.event("Started", "t", info={"chargingState": "Idle"})
    await cp.event("Updated", "t")
    assert not rig.value("plugged")
    await cp.event("Updated", "t", info={"chargingState": "EVConnected"})
    assert rig.value("plugged")


async def test_a_fault_of_the_station_takes_out_its_connectors(rig):
    cp = await rig.charging(V16)
    await cp.status("Faulted", connector=0)
    assert rig.value("faulted")
    await cp.status("Available", connector=0)
    assert (rig.value("faulted"), rig.value("plugged")) == (False, True)


@pytest.mark.parametrize("version", VERSIONS)
async def test_fast_samples_are_asked_for_and_what_is_granted_is_reported(rig, version):
    held = {}

    def change(key, value):
        if value in ("1", "5") or "SoC" in value:
            return "Rejected"
        held[key] = value
        return "Accepted"

    def set_variables(request):
        [item] = request["setVariableData"]
        return {
            "setVariableResult": [
                {"attributeStatus": change(item["variable"]["name"], item["attributeValue"])}
            ]
        }

    await rig.charging(
        version, ChangeConfiguration=lambda request: {"status": change(**request)}, SetVariables=set_variables
    )
    wanted = (
        "Power.Active.Import,Energy.Active.Import.Register,Current.Import,Power.Active.Export,Current.Export"
    )
    assert list(held.values()) == ["10", wanted]
    assert rig.device.sample_s == 10


async def test_the_observed_sample_interval_outranks_the_stated_one(rig):
    cp = await rig.charging(V16, **says(MeterValueSampleInterval="1"))
    for gap_s, reported_s in [(1, 1), (40, 1), (1, 1), (15, 1), (15, 1), (15, 15)]:
        rig.clock.advance(gap_s)
        await cp.meter(0)
        assert rig.device.sample_s == reported_s


async def test_charging_needs_become_the_vehicle(rig):
    cp = await rig.charging(V21)
    await cp.command(0)
    band = {"evMinV2XEnergyRequest": -12000, "evMaxV2XEnergyRequest": 18000}
    departure = iso(START_UTC_S + 7200)
    assert await needs(cp, v2xChargingParameters=V2X | band, departureTime=departure) == {
        "status": "Accepted"
    }
    await cp.meter(0, soc=50)
    names = ("max_charge_kw", "max_discharge_kw", "min_discharge_kw", "target_soc", "min_soc", "max_soc")
    assert [rig.value(name) for name in names] == pytest.approx([9, 7, 0.5, 0.7, 0.3, 0.8])
    assert rig.value("departure_utc_s") == START_UTC_S + 7200
    await cp.command(0)
    assert len(cp.profiles()) == 2


async def test_needs_of_2_0_1_for_ac_and_dc(rig):
    cp = await rig.charging(V201)
    ac = {"energyAmount": 20000, "evMinCurrent": 6, "evMaxCurrent": 16, "evMaxVoltage": 230}
    await needs(cp, "AC_single_phase", acChargingParameters=ac)
    names = ("min_charge_kw", "max_charge_kw", "goal_kwh")
    assert [rig.value(name) for name in names] == pytest.approx([1.38, 3.68, 20])
    await needs(cp, "DC", dcChargingParameters={"evEnergyCapacity": 77000, "stateOfCharge": 42})
    assert (rig.value("capacity_kwh"), rig.value("soc")) == pytest.approx((77, 0.42))


async def test_bidirectional_transfer_is_allowed_and_a_car_that_declines_is_not_discharged(rig):
    await rig.serve()
    cp = await rig.connect(V21)
    allowed = await cp.call("Authorize", idToken={"idToken": "TAG", "type": "ISO14443"})
    assert {"AC_BPT", "DC_BPT"} <= set(allowed["allowedEnergyTransfer"])
    await cp.start()
    await cp.settle()
    assert not cp.got("NotifyAllowedEnergyTransfer")
    for _ in range(2):
        await needs(cp, "DC", availableEnergyTransfer=["DC", "DC_BPT"])
    await cp.settle()
    assert (rig.value("max_discharge_kw"), len(cp.got("NotifyAllowedEnergyTransfer"))) == (0, 1)
    await needs(cp)
    assert rig.value("max_discharge_kw") == 11


@pytest.mark.parametrize(("wait_s", "known"), [(5, True), (600, False)])
async def test_a_soc_from_before_the_transaction_counts_only_if_recent(rig, wait_s, known):
    await rig.serve()
    cp = await rig.connect(V21)
    await cp.meter(0, soc=90)
    rig.clock.advance(wait_s)
    await cp.start()
    assert math.isnan(rig.value("soc")) != known


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_transaction_resumes_after_a_restart(rig, version):
    before = await rig.charging(version)
    if version == V21:
        await needs(before, v2xChargingParameters=V2X)
    await rig.central.stop()
    await rig.serve()
    assert (rig.value("plugged"), rig.value("online")) == (True, False)
    cp = await rig.connect(version)
    await until(lambda: rig.central.stations["cp1"].link)
    rig.pass_time(2)
    assert rig.value("online")
    await cp.command(5)
    assert cp.profiles()[-1]["transactionId"] == before.transaction
    assert (rig.device.vendor, rig.value("target_soc")) == (
        "Acme",
        pytest.approx(0.7 if version == V21 else 0.8),
    )


async def test_a_transaction_unknown_to_us_is_taken_up(rig):
    await rig.serve()
    cp = await rig.connect(V16)
    await cp.status("Charging")
    await cp.command(5)
    await cp.meter(5000, transactionId=77)
    await cp.command(6)
    assert cp.profiles()[0].get("transactionId") is None
    assert (cp.profiles()[-1]["transactionId"], rig.value("session")) == (77, START_UTC_S)


async def test_a_repeated_start_keeps_its_id_and_a_new_one_is_a_new_session(rig):
    await rig.serve()
    cp = await rig.connect(V16)
    ids = [
        (await cp.call("StartTransaction", connectorId=1, idTag="A", meterStart=wh, timestamp=NOW))[
            "transactionId"
        ]
        for wh in (10, 10, 20)
    ]
    assert ids[0] == ids[1] != ids[2]
    assert rig.value("session") == START_UTC_S + 1


async def test_reload_keeps_changes_and_releases(rig):
    await rig.serve(*map(charger, ("cp1", "cp2", "cp3", "cp4")))
    kept, changed, rekeyed, removed = [await rig.charging(V21, f"cp{n}") for n in (1, 2, 3, 4)]
    await removed.command(-5)
    with pytest.raises(InputError, match="did you mean go-e"):
        rig.central.configure([charger(profile="goe")])
    assert len(rig.central.stations) == 4
    calls = len(kept.calls)
    rig.configure(
        charger("cp1"), charger("cp2", fallback_kw=3), charger("cp3", password="another-long-secret")
    )
    await kept.settle()
    await changed.settle()
    assert len(kept.calls) == calls
    assert changed.profiles(fallback=True)[-1]["limit"] == 3000
    await rekeyed.reader
    await removed.reader
    assert [action for action, _ in removed.calls[-2:]] == ["UpdateDynamicSchedule", "ClearChargingProfile"]


async def test_a_single_phase_car_on_a_charger_in_amps_is_rated_by_its_one_phase(rig):
    await rig.serve(charger(unit="A", max_discharge_kw=0))
    cp = await rig.charging(V201)
    await needs(cp, "AC_single_phase", acChargingParameters={"evMinCurrent": 6, "evMaxCurrent": 16})
    assert (rig.value("min_charge_kw"), rig.value("max_charge_kw")) == pytest.approx((1.38, 11 / 3))
    await cp.command(2.3)
    assert cp.profiles()[-1]["limit"] == 10


async def test_a_target_of_zero_is_no_target(rig):
    await needs(await rig.charging(), v2xChargingParameters={"targetSoC": 0})
    assert rig.value("target_soc") == 0.8


@pytest.mark.parametrize(("ahead_s", "earlier_s"), [(7203, 7200), (90, 0), (-7200, 0), (10**7, 0)])
async def test_a_departure_in_local_time_marked_as_utc_is_not_late(rig, ahead_s, earlier_s):
    cp = await rig.charging()
    said = {"requestedEnergyTransfer": "DC_BPT", "departureTime": iso(START_UTC_S + 30000)}
    await cp.call("NotifyEVChargingNeeds", evseId=1, chargingNeeds=said, timestamp=iso(START_UTC_S + ahead_s))
    assert rig.value("departure_utc_s") == START_UTC_S + 30000 - earlier_s


async def test_a_surplus_of_energy_is_not_taken_again_after_a_restart(rig):
    cp = await rig.charging()
    await needs(cp, v2xChargingParameters={"evTargetEnergyRequest": -9000})
    rig.fleet.add_energy(np.array([-0.9 * 9]), 3600)
    await rig.hang_up(cp)
    await rig.central.stop()
    await rig.serve()
    assert rig.value("goal_kwh") == -9 == pytest.approx(rig.value("gained_kwh"))


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("connector", [0, 1])
async def test_a_fault_that_is_never_cleared_ends_with_the_next_transaction(rig, version, connector):
    cp = await rig.charging(version)
    await cp.status("Faulted", connector)
    await cp.stop()
    assert rig.value("faulted")
    await cp.start()
    assert not rig.value("faulted")


async def test_a_met_energy_request_is_not_granted_again_after_a_restart(rig):
    def target_soc():
        controller = Controller(rig.fleet, [])
        return controller.tick(TickInputs(product=PRODUCTS["fcr-ce"])).snapshot.target_soc[0]

    cp = await rig.charging(V201)
    request = {"evMaxCurrent": 100, "evMaxVoltage": 400, "energyAmount": 30000, "stateOfCharge": 30}
    await needs(cp, dcChargingParameters=request, requestedEnergyTransfer="DC")
    assert target_soc() == pytest.approx(0.8)
    rig.fleet.add_energy(np.array([30 / 0.9]), 3600)
    await cp.meter(0, 80)
    await rig.hang_up(cp)
    await rig.central.stop()
    rig.clock.advance(3 * 3600)
    await rig.serve()
    again = await rig.connect(V201)
    await again.meter(0, 80, timestamp=iso(rig.clock.utc()))
    assert target_soc() == pytest.approx(0.8)


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_transaction_that_starts_after_a_restart_is_a_new_session(rig, version):
    await rig.hang_up(await rig.charging(version))
    rig.fleet.connectors[0].set_override(Override(charge_now=True))
    await rig.central.stop()
    rig.store.put("ocpp/cp1/1", None)  # As for a 1.6 transaction whose id we never learnt.
    await rig.serve()
    assert rig.value("charge_now")
    await rig.charging(version)
    assert not rig.value("charge_now") and rig.value("session") > START_UTC_S


async def test_a_soc_from_an_empty_connector_is_not_the_next_cars(rig):
    await rig.serve()
    cp = await rig.connect(V21)
    await cp.status("Available")
    await cp.meter(0, soc=90)
    await cp.start()
    assert math.isnan(rig.value("soc"))


async def test_queued_meter_values_of_the_last_car_are_not_the_next_cars(rig):
    cp = await rig.charging(V16)
    last = cp.transaction
    await cp.stop()
    await cp.start()
    await cp.meter(0, soc=20, transactionId=cp.transaction)
    await cp.meter(7000, soc=90, transactionId=last)
    assert (rig.value("power_kw"), rig.value("soc")) == (0, 0.2)


async def test_a_departure_from_a_car_whose_clock_is_not_set_does_not_put_its_charging_off(rig):
    cp = await rig.charging()
    await needs(cp, departureTime=iso(START_UTC_S + 365 * 86400))
    assert rig.value("departure_utc_s") == -math.inf


async def test_after_a_reset_no_transaction_is_started_until_the_station_has_rebooted(rig):
    cp = await rig.charging(V16)
    await cp.command(5)
    assert (await rig.fleet.find("cp1").remote.operate("reset")).accepted
    await cp.call(
        "StopTransaction", transactionId=cp.transaction, meterStop=0, timestamp=NOW, reason="SoftReset"
    )
    for rebooted in (False, True):
        if rebooted:
            await cp.boot()
            await cp.command(5)
        rig.pass_time(5)
        await cp.settle()
        assert len(cp.got("RemoteStartTransaction")) == rebooted


async def test_a_grid_operators_constraint_is_named_but_not_cleared(rig):
    schedule = {"chargingRateUnit": "W", "chargingSchedulePeriod": [{"startPeriod": 0, "limit": 2000}]}
    cp = await rig.charging(V201, GetCompositeSchedule={"status": "Accepted", "schedule": schedule})
    await cp.command(5)
    connector = rig.fleet.find("cp1")
    connector.remote.notice(Symptom.TAKES_LESS)
    rig.pass_time(1)
    await cp.settle()
    for source, id, purpose in (
        ("SO", 7, "ChargingStationExternalConstraints"),
        ("CSO", 8, "TxDefaultProfile"),
    ):
        profile = {"id": id, "stackLevel": 3, "chargingProfilePurpose": purpose}
        await cp.call(
            "ReportChargingProfiles", evseId=0, chargingLimitSource=source, chargingProfile=[profile]
        )
    assert "ChargingStationExternalConstraints 7" in connector.finding.advice
    await connector.remote.operate("clear_profiles")
    assert {request.get("chargingProfileId") for request in cp.got("ClearChargingProfile")} == {8, None}


async def test_a_station_that_has_refused_every_start_is_not_stopped_again_to_wake_a_car(rig):
    await rig.serve(heartbeat_s=3600)
    cp = await rig.charging(V16, RemoteStartTransaction={"status": "Rejected"})
    for _ in range(2):
        await cp.command(5)
        rig.fleet.find("cp1").remote.notice(Symptom.ASLEEP)
        await cp.settle()
        await cp.stop()
        for _ in range(20):
            rig.pass_time(10)
            await cp.settle()
        await cp.status("Available")
        await cp.start()
    assert (len(cp.got("RemoteStopTransaction")), len(cp.got("Reset"))) == (1, 1)


async def test_a_last_sample_that_is_sent_again_is_no_new_measurement(rig):
    cp = await rig.charging(V16)
    for wait_s, stamp_s, watts in ((1, 1, 3000), (1, 2, 4000), (2, 2, 4000), (1, 2, 4000)):
        rig.pass_time(wait_s)
        await cp.meter(watts, timestamp=iso(START_UTC_S + stamp_s))
    assert rig.value("power_at_s") == 2


async def test_a_station_that_refuses_every_duration_is_commanded_but_never_discharged(rig):
    def vet(request):
        return {"status": "Rejected" if "duration" in str(request) else "Accepted"}

    cp = await rig.charging(V21, SetChargingProfile=vet)
    await cp.command(5)
    assert (cp.profiles()[-1]["limit"], rig.value("faulted"), rig.value("max_discharge_kw")) == (
        5000,
        False,
        0,
    )
    assert rig.device.loan_s is None


async def test_two_connectors_that_sample_at_the_same_moment_are_both_measured(rig):
    cp = await rig.charging(V16)
    await cp.start(connector=2)
    for _ in range(4):
        rig.pass_time(2)
        for connector in (1, 2):
            await cp.meter(3000, connector=connector, timestamp=iso(rig.clock.utc()))
    assert (rig.value("power_at_s"), rig.value("power_at_s", connector=2)) == (8, 8)


@pytest.mark.parametrize(
    ("reason", "offline", "tag"),
    [
        ("Local", "", "TAG"),
        ("EVDisconnected", "", OWN_TAG),
        ("Local", "before", OWN_TAG),
        ("Local", "after", OWN_TAG),
    ],
)
async def test_a_drivers_tag_is_used_again_only_for_a_car_that_is_known_to_have_stayed(
    rig, reason, offline, tag
):
    script = await rig.charging(V16)
    stop = {"transactionId": script.transaction, "meterStop": 0, "timestamp": NOW, "reason": reason}
    script = await rig.connect(V16) if offline == "before" else script
    await script.call("StopTransaction", **stop)
    script = await rig.connect(V16) if offline == "after" else script
    await script.status("Preparing")
    await rig.fleet.find("cp1").remote.operate("start")
    assert script.got("RemoteStartTransaction") == [{"connectorId": 1, "idTag": tag}]
