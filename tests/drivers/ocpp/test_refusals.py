"""Stations that refuse a sound profile for its timing, its id or its phases."""

import math
from collections import defaultdict

import pytest

from tests.drivers.ocpp.rig import V21, V201, charger, profile_of
from tests.drivers.ocpp.test_commands import says


def refusal(reason):
    return {"status": "Rejected", "statusInfo": {"reasonCode": reason}}


class RateLimit:
    """One timer for each purpose. Every profile that passes `vet` restarts it, even if too soon."""

    def __init__(self, rig, limit_s, vet=lambda profile: None):
        self.now, self.limit_s, self.vet = rig.clock.monotonic, limit_s, vet
        self.last_s, self.taken, self.refused = defaultdict(lambda: -math.inf), [], 0

    def __call__(self, request):
        profile = profile_of(request)
        if reason := self.vet(profile):
            return refusal(reason)
        purpose = profile["chargingProfilePurpose"]
        waited_s, self.last_s[purpose] = self.now() - self.last_s[purpose], self.now()
        if waited_s < self.limit_s:
            self.refused += 1
            return refusal("RateLimitExceeded")
        self.taken.append(profile)
        return {"status": "Accepted"}


def updates(cp):
    return [update["scheduleUpdate"]["setpoint"] for update in cp.got("UpdateDynamicSchedule")]


async def steer(rig, cp, seconds, *powers_kw):
    for _ in range(seconds):
        rig.pass_time(1)
        for number, power_kw in enumerate(powers_kw, 1):
            await cp.command(power_kw, number)


async def test_a_stated_rate_limit_is_never_exceeded_and_evses_take_turns(rig):
    await rig.serve(charger(connectors=2, watchdog_s=60))
    limit = RateLimit(rig, 5)
    cp = await rig.charging(
        V21, SetChargingProfile=limit, **says(SupportsFeature="false", UpdateRateLimit="5")
    )
    await cp.start(connector=2)
    await steer(rig, cp, 31, -8, 3)
    assert (limit.refused, [profile["connector"] for profile in limit.taken]) == (0, [0, 1, 2, 1, 2, 1, 2])
    assert [rig.value("min_interval_s", connector=n) for n in (1, 2)] == [12, 12]
    await cp.stop()
    rig.pass_time(0)
    assert rig.value("min_interval_s") == 6


async def test_a_rate_limit_that_is_not_stated_is_found_and_costs_no_form(rig):
    limit = RateLimit(rig, 10)
    cp = await rig.charging(V21, SetChargingProfile=limit, **says(SupportsFeature="false"))
    await steer(rig, cp, 70, -8)
    assert (limit.refused, rig.value("min_interval_s")) == (3, 10)
    assert (limit.taken[-1]["setpoint"], rig.value("max_discharge_kw")) == (-8000, 11)
    await cp.boot()
    assert rig.value("min_interval_s") == 5


async def test_a_refusal_for_its_content_costs_no_turn(rig):
    limit = RateLimit(rig, 20, lambda profile: "setpoint" in profile and "InvalidSchedule")
    cp = await rig.charging(V21, SetChargingProfile=limit, **says(UpdateRateLimit="20"))
    await cp.command(4)
    assert (limit.refused, limit.taken[-1]["limit"]) == (0, 4000)


async def test_one_refusal_as_too_soon_does_not_slow_a_station_down(rig):
    limit = RateLimit(rig, 10)
    cp = await rig.charging(
        V21, SetChargingProfile=limit, **says(SupportsFeature="false", UpdateRateLimit="10")
    )
    await steer(rig, cp, 5, -8)
    limit.last_s["TxProfile"] = rig.clock.monotonic()
    await steer(rig, cp, 30, -8)
    assert (limit.refused, rig.value("min_interval_s")) == (1, 11)


async def test_a_dynamic_profile_is_steered_while_it_waits_to_be_sent_again_and_at_a_stop(rig):
    await rig.serve(charger(site="s"))
    limit = RateLimit(rig, 60)
    cp = await rig.charging(V21, SetChargingProfile=limit, **says(UpdateRateLimit="60"))
    await cp.command(-8)
    await cp.call("NotifyEVChargingNeeds", evseId=1, chargingNeeds={"requestedEnergyTransfer": "DC_BPT"})
    await cp.command(-4)
    assert (limit.refused, updates(cp)) == (0, [-4000])
    rig.fleet.find("cp1").set_share(0.5)
    await rig.central.stop()
    assert updates(cp) == [-4000, 5500]


async def test_a_fallback_that_follows_the_last_runs_profile_too_soon_is_sent_again_in_time(rig):
    await rig.serve(charger(fallback_kw=5))
    limit = RateLimit(rig, 12)
    limit.last_s["TxDefaultProfile"] = rig.clock.monotonic()
    cp = await rig.charging(V21, SetChargingProfile=limit, **says(UpdateRateLimit="12"))
    assert rig.value("fallback_kw") == 11
    rig.pass_time(13)
    await cp.settle()
    assert (limit.refused, limit.taken[0]["limit"], rig.value("fallback_kw")) == (1, 5000, 5)


async def test_updates_go_on_while_a_profile_waits_but_give_no_loan_a_long_life(rig):
    await rig.serve(charger(site="s", fallback_kw=5))
    limit = RateLimit(rig, 10)
    cp = await rig.charging(V21, SetChargingProfile=limit, **says(UpdateRateLimit="10"))
    await steer(rig, cp, 1, 3)
    await steer(rig, cp, 10, 9)
    assert set(updates(cp)) == {5000}
    await steer(rig, cp, 1, 9)
    assert (limit.taken[-1]["setpoint"], limit.taken[-1]["duration"]) == (9000, 15)
    await steer(rig, cp, 1, -8)
    assert (limit.refused, cp.got("UpdateDynamicSchedule")[-1]["scheduleUpdate"]) == (0, {"setpoint": -8000})


async def test_reserved_profile_ids_are_left_alone(rig):
    def vet(request):
        return {"status": "Accepted"} if profile_of(request)["id"] > 1000 else refusal("InvalidProfileId")

    cp = await rig.charging(V21, SetChargingProfile=vet, **says(MaxExternalConstraintsId="1000"))
    await cp.command(-8)
    await cp.command(-7)
    assert [profile["id"] for profile in cp.profiles(fallback=True) + cp.profiles()] == [1001, 1002]
    await rig.central.stop()
    later = cp.got("UpdateDynamicSchedule") + cp.got("ClearChargingProfile")
    assert [call["chargingProfileId"] for call in later] == [1002] * 3


async def test_reserved_ids_are_avoided_even_if_the_answer_that_names_them_was_lost(rig):
    vet = RateLimit(rig, 0, lambda profile: profile["id"] <= 1000 and "InvalidProfileId")
    cp = await rig.charging(V21, SetChargingProfile=vet)
    await cp.command(5)
    assert [profile["id"] for profile in vet.taken] == [1_000_000, 1_000_001]


@pytest.mark.parametrize(("version", "reason"), [(V21, "NoPhaseForDC"), (V201, "InvalidSchedule")])
async def test_a_dc_evse_on_one_phase_is_commanded_without_phases(rig, version, reason):
    vet = RateLimit(rig, 0, lambda profile: "numberPhases" in profile and reason)
    await rig.serve(charger(phases=[1], fallback_kw=3))
    cp = await rig.charging(version, SetChargingProfile=vet)
    await cp.command(5)
    assert [profile.get("setpoint", profile["limit"]) for profile in vet.taken] == [3000, 5000]
    assert (rig.value("faulted"), rig.value("fallback_kw")) == (False, 3)


@pytest.mark.parametrize("reason", ["TxNotFound", "InternalError"])
async def test_other_refusals_never_cost_an_ac_station_its_phases(rig, reason):
    await rig.serve(charger(phases=[1]))
    cp = await rig.charging(V21, SetChargingProfile=refusal(reason))
    await steer(rig, cp, 15, 3)
    assert {profile["numberPhases"] for profile in cp.profiles() + cp.profiles(fallback=True)} == {1}
