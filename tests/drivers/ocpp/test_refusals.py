"""Stations that refuse a sound profile for its timing, its id or its phases."""

import math

import pytest

from tests.drivers.ocpp.rig import V21, V201, charger, profile_of
from tests.drivers.ocpp.test_commands import says


def refusal(reason):
    return {"status": "Rejected", "statusInfo": {"reasonCode": reason}}


class RateLimit:
    """One timer for the whole station, which every attempt starts anew."""

    def __init__(self, rig, limit_s):
        self.now, self.limit_s, self.last_s = rig.clock.monotonic, limit_s, -math.inf
        self.taken, self.refused = [], 0

    def __call__(self, request):
        waited_s, self.last_s = self.now() - self.last_s, self.now()
        if waited_s < self.limit_s:
            self.refused += 1
            return refusal("RateLimitExceeded")
        self.taken.append(profile_of(request))
        return {"status": "Accepted"}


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
    await steer(rig, cp, 37, -8, 3)
    assert (limit.refused, [profile["connector"] for profile in limit.taken]) == (0, [0, 1, 2, 1, 2, 1, 2])
    assert [rig.value("min_interval_s", connector=n) for n in (1, 2)] == [12, 12]


async def test_a_rate_limit_that_is_not_stated_is_found_and_costs_no_form(rig):
    limit = RateLimit(rig, 12)
    cp = await rig.charging(V21, SetChargingProfile=limit)
    await steer(rig, cp, 40, -8)
    assert (limit.refused, limit.taken[-1]["chargingProfileKind"]) == (3, "Dynamic")
    assert (limit.taken[-1]["setpoint"], rig.value("max_discharge_kw")) == (-8000, 11)


async def test_a_fallback_that_follows_the_last_runs_profile_too_soon_is_sent_again_in_time(rig):
    await rig.serve(charger(fallback_kw=5))
    limit = RateLimit(rig, 12)
    limit.last_s = rig.clock.monotonic()
    cp = await rig.charging(V21, SetChargingProfile=limit, **says(UpdateRateLimit="12"))
    assert rig.value("fallback_kw") == 11
    rig.pass_time(13)
    await cp.settle()
    assert (limit.refused, limit.taken[0]["limit"], rig.value("fallback_kw")) == (1, 5000, 5)


async def test_updates_go_on_while_a_profile_waits_but_give_no_loan_a_long_life(rig):
    await rig.serve(charger(site="s", fallback_kw=5))
    limit = RateLimit(rig, 10)
    cp = await rig.charging(V21, SetChargingProfile=limit, **says(UpdateRateLimit="10"))
    await steer(rig, cp, 11, 3)
    await steer(rig, cp, 10, 9)
    assert {update["scheduleUpdate"]["setpoint"] for update in cp.got("UpdateDynamicSchedule")} == {
        3000,
        5000,
    }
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


@pytest.mark.parametrize(
    ("version", "reason", "tries"), [(V21, "NoPhaseForDC", 2), (V201, "InvalidSchedule", 7)]
)
async def test_a_dc_evse_on_one_phase_is_commanded_without_phases(rig, version, reason, tries):
    def vet(request):
        return refusal(reason) if "numberPhases" in profile_of(request) else {"status": "Accepted"}

    await rig.serve(charger(phases=[1], fallback_kw=3))
    cp = await rig.charging(version, SetChargingProfile=vet)
    await cp.command(5)
    last = cp.profiles()[-1]
    assert (len(cp.profiles()), last["chargingRateUnit"], last.get("setpoint", last["limit"])) == (
        tries,
        "W",
        5000,
    )
    assert (rig.value("faulted"), rig.value("fallback_kw")) == (False, 3)
