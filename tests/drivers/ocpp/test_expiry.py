"""What a station does when it no longer hears us: how long commands last, and what it falls back to."""

import math

import pytest
from ocpp.charge_point import camel_to_snake_case

from controller.clock import iso
from controller.controller import Controller
from controller.inputs import TickInputs
from controller.reserve.frequency import Meter
from controller.reserve.products import PRODUCTS
from controller.sites.reservation import share_fallbacks
from controller.sites.site import Site
from simulators.emulators.ocpp.profiles import Profile
from tests.controller.rig import Dial
from tests.drivers.ocpp.rig import SILENCE, START_UTC_S, V16, V21, V201, VERSIONS, Error, charger, profile_of
from tests.drivers.ocpp.test_commands import CURVE, says
from tests.support import until

SITE = Site(id="s", import_kw=11)


async def backdating(rig, folder, backdate_s, **keys):
    (folder / "ocpp").mkdir()
    setting = "" if backdate_s is None else f"backdate_s = {backdate_s}"
    (folder / "ocpp/late.toml").write_text(f'vendor = "a"\nmodel = "b"\nnegative_limits = true\n{setting}')
    await rig.serve(charger(profile="late", **keys), profile_dir=folder)
    return await rig.charging(V16)


def seconds_in_force(cp, station_utc_s):
    """Of the last profile, on a station whose clock shows this as it arrives."""
    request = cp.got("SetChargingProfile")[-1]["csChargingProfiles"]
    profile = Profile(1, camel_to_snake_case(request), station_utc_s)
    return [s for s in range(8000) if profile.period_at(station_utc_s + s, station_utc_s, expires=True)]


@pytest.mark.parametrize("backdate_s", [None, 0, 600, 3600])
async def test_no_setting_or_clock_error_lengthens_a_discharge(rig, tmp_path, backdate_s):
    cp = await backdating(rig, tmp_path, backdate_s)
    rig.pass_time(60)
    await cp.command(-11)
    for behind_s in (-600, 0, 600, 3600):
        assert len(seconds_in_force(cp, rig.clock.utc() - behind_s)) <= 30


@pytest.mark.parametrize("backdate_s", [None, 3600])
@pytest.mark.parametrize("behind_s", [0, 4, 600, 3600, 7000])
@pytest.mark.parametrize(("power_kw", "life_s"), [(-11, 30), (11, 15)], ids=["discharge", "loan"])
async def test_a_command_that_must_expire_starts_at_once_on_a_clock_that_shows_itself(
    rig, tmp_path, backdate_s, behind_s, power_kw, life_s
):
    cp = await backdating(rig, tmp_path, backdate_s, site="s", fallback_kw=5)
    await cp.call(
        "StatusNotification", connectorId=1, status="Charging", timestamp=iso(START_UTC_S - behind_s)
    )
    for _ in range(3):
        rig.pass_time(1)
        await cp.meter(0, timestamp=iso(rig.clock.utc() - behind_s))
    await cp.command(power_kw)
    assert seconds_in_force(cp, rig.clock.utc() - behind_s) == list(range(life_s))


@pytest.mark.parametrize(("power_kw", "life_s"), [(-11, 10), (11, 15)], ids=["discharge", "loan"])
async def test_only_a_loan_follows_a_clock_that_is_ahead(rig, tmp_path, power_kw, life_s):
    cp = await backdating(rig, tmp_path, None, site="s", fallback_kw=5)
    for _ in range(3):
        rig.pass_time(1)
        await cp.meter(0, timestamp=iso(rig.clock.utc() + 20))
    await cp.command(power_kw)
    assert seconds_in_force(cp, rig.clock.utc() + 20) == list(range(life_s))


async def test_a_fixed_time_in_every_message_is_not_taken_for_a_clock(rig, tmp_path):
    cp = await backdating(rig, tmp_path, None, watchdog_s=6)
    await cp.call("StatusNotification", connectorId=1, status="Charging", timestamp="2020-01-01T00:00:00Z")
    for _ in range(3):
        rig.pass_time(1)
        await cp.meter(0, timestamp="2020-01-01T00:00:00Z")
    await cp.command(-11)
    assert seconds_in_force(cp, rig.clock.utc()) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "written",
    [lambda s: iso(s - 30), lambda s: iso(s - 5 * 3600), lambda s: iso(s - 5 * 3600).removesuffix("Z")],
    ids=["start of the interval", "local time as UTC", "local time"],
)
async def test_old_times_on_the_samples_alone_are_not_taken_for_the_clock(rig, tmp_path, written):
    cp = await backdating(rig, tmp_path, None)
    await cp.call("StatusNotification", connectorId=1, status="Charging", timestamp=iso(rig.clock.utc()))
    for _ in range(20):
        rig.pass_time(1)
        await cp.meter(0, timestamp=written(rig.clock.utc()))
    await cp.command(-11)
    assert 25 <= len(seconds_in_force(cp, rig.clock.utc())) <= 30


async def test_a_clock_that_is_set_back_is_followed_although_its_samples_lag(rig, tmp_path):
    cp = await backdating(rig, tmp_path, None)
    await cp.call("StatusNotification", connectorId=1, status="Charging", timestamp=iso(rig.clock.utc()))
    for behind_s in [0] * 15 + [600] * 3:
        rig.pass_time(1)
        await cp.meter(0, timestamp=iso(rig.clock.utc() - behind_s - 30))
    await cp.command(-11)
    assert seconds_in_force(cp, rig.clock.utc() - 600) == list(range(30))


async def two_at_a_site(rig):
    await rig.serve(charger(site="s"), charger("cp2", site="s"))
    share_fallbacks(rig.fleet, [SITE])
    controller, inputs = (
        Controller(rig.fleet, [Meter("m", Dial(rig.clock))]),
        TickInputs(product=PRODUCTS["fcr-ce"], sites=(SITE,)),
    )

    def tick():
        rig.pass_time(1)
        controller.write(made := controller.tick(inputs))
        return made

    return tick


@pytest.mark.parametrize("version", VERSIONS)
async def test_a_newly_reported_connector_has_the_site_shared_again(rig, version):
    tick = await two_at_a_site(rig)
    first, second = await rig.charging(version), await rig.charging(version, "cp2")
    await first.start(connector=2)
    tick(), tick()
    await first.settle(), await second.settle()
    assert [cp.profiles(fallback=True)[-1]["limit"] for cp in (first, second)] == [3667, 3667]
    assert rig.fleet.fallback_kw.sum() == pytest.approx(11, abs=0.002)


async def test_the_fallback_is_installed_again_for_a_station_that_reconnects_without_a_boot(rig):
    await two_at_a_site(rig)
    await rig.hang_up(await rig.charging(V16))
    cp = await rig.connect(V16)
    await cp.status("Charging")
    await cp.settle()
    assert [profile["limit"] for profile in cp.profiles(fallback=True)] == [5500]


async def test_a_share_that_is_new_at_a_stop_is_still_installed(rig):
    await two_at_a_site(rig)
    first, second = await rig.charging(V16), await rig.charging(V16, "cp2")
    await first.start(connector=2)
    await first.command(3, 1), await first.command(3, 2), await second.command(3)
    share_fallbacks(rig.fleet, [SITE])
    await rig.central.stop()
    for cp in (first, second):
        assert cp.profiles()[-1]["limit"] == cp.profiles(fallback=True)[-1]["limit"] == 3667


@pytest.mark.parametrize(
    "answer", [SILENCE, {"status": "Rejected"}, Error("InternalError")], ids=["silent", "rejected", "error"]
)
async def test_a_fallback_that_was_not_taken_is_tried_again_and_the_rating_assumed_meanwhile(rig, answer):
    tick = await two_at_a_site(rig)
    cp = await rig.connect(V16, SetChargingProfile=answer)
    await cp.boot()
    await until(lambda: cp.profiles(fallback=True))
    rig.pass_time(11)
    await cp.settle()
    await rig.hang_up(cp)
    neighbour = await rig.charging(V16, "cp2")
    for _ in range(60):
        await neighbour.meter(0, 30)
        assert tick().setpoints_kw[1] == 0

    cp = await rig.connect(V16, SetChargingProfile=Error("InternalError"))
    await cp.settle()
    assert rig.value("fallback_kw") == 11
    cp.answers.clear()
    rig.pass_time(60)
    await cp.settle()
    assert (cp.profiles(fallback=True)[-1]["limit"], rig.value("fallback_kw")) == (5500, 5.5)


async def test_a_fallback_is_remembered_across_our_restart_but_not_across_the_stations(rig):
    await two_at_a_site(rig)
    await rig.hang_up(await rig.charging(V16))
    await rig.central.stop()
    await two_at_a_site(rig)
    assert rig.value("fallback_kw") == 5.5
    cp = await rig.connect(V16, GetConfiguration=SILENCE)
    await cp.boot()
    assert rig.value("fallback_kw") == 11


AC = {"energyAmount": 9000, "evMinCurrent": 6, "evMaxCurrent": 16, "evMaxVoltage": 230}


@pytest.mark.parametrize(
    ("version", "needs", "keys", "limit"),
    [
        (
            V201,
            {"requestedEnergyTransfer": "AC_single_phase", "acChargingParameters": AC},
            {"min_charge_kw": 4.14, "unit": "W"},
            4140,
        ),
        (
            V21,
            {"requestedEnergyTransfer": "AC_BPT", "v2xChargingParameters": {"maxChargePower": 3700}},
            {"unit": "A"},
            6,
        ),
    ],
)
async def test_a_car_under_the_chargers_least_power_is_offered_that(rig, version, needs, keys, limit):
    await rig.serve(charger(max_discharge_kw=0, **keys))
    cp = await rig.charging(version)
    await cp.call(
        "NotifyEVChargingNeeds",
        evseId=1,
        chargingNeeds=needs | {"departureTime": iso(START_UTC_S + 3 * 3600)},
    )
    await cp.meter(0)
    controller = Controller(rig.fleet, [Meter("m", Dial(rig.clock))])
    controller.write(controller.tick(TickInputs(product=PRODUCTS["fcr-ce"])))
    await cp.settle()
    assert cp.profiles()[-1].get("setpoint", cp.profiles()[-1]["limit"]) == limit


@pytest.mark.parametrize("power_kw", [-3, 9], ids=["discharge", "loan"])
async def test_a_station_cannot_renew_an_expiring_command_by_pulling_it(rig, power_kw):
    await rig.serve(charger(site="s", fallback_kw=5))
    cp = await rig.charging(V21)
    await cp.command(power_kw)
    assert await cp.call("PullDynamicScheduleUpdate", chargingProfileId=101) == {"status": "Rejected"}


async def test_a_station_cannot_pull_another_profile_or_one_that_the_tick_has_stopped_renewing(rig):
    cp = await rig.charging(V21)
    await cp.command(2)
    assert await cp.call("PullDynamicScheduleUpdate", chargingProfileId=102) == {"status": "Rejected"}
    rig.clock.advance(31)
    assert await cp.call("PullDynamicScheduleUpdate", chargingProfileId=101) == {"status": "Rejected"}


async def test_a_station_cannot_renew_a_curve_by_pulling_it(rig):
    cp = await rig.charging(V21, **says(SupportedOperationModes="CentralSetpoint,LocalFrequency"))
    rig.fleet.find("cp1").actuator.set_curve(1, CURVE)
    await cp.settle()
    assert cp.profiles()[-1]["operationMode"] == "LocalFrequency"
    assert await cp.call("PullDynamicScheduleUpdate", chargingProfileId=101) == {"status": "Rejected"}


async def test_a_station_too_slow_for_its_watchdog_is_offered_for_neither_discharge_nor_curves(rig):
    modes = "CentralSetpoint,LocalFrequency"
    await rig.charging(
        V21, **says(SupportedOperationModes=modes, SupportsFeature="false", UpdateRateLimit="60")
    )
    assert (rig.device.max_discharge_kw, rig.device.local_droop) == (0, False)


async def test_a_loan_to_a_model_whose_profiles_never_expire_is_taken_to_last_for_ever(rig, tmp_path):
    (tmp_path / "ocpp").mkdir()
    (tmp_path / "ocpp/lasting.toml").write_text('vendor = "a"\nmodel = "b"\nexpires = false')
    await rig.serve(charger(profile="lasting", site="s", fallback_kw=5), profile_dir=tmp_path)
    await rig.charging(V16)
    assert rig.value("loan_s") == math.inf


def share(rig, part):
    rig.fleet.find("cp1").set_share(part)
    rig.pass_time(0)


async def test_a_larger_fallback_counts_from_when_it_is_sent(rig):
    await rig.serve(charger(site="s"))
    share(rig, 0.25)
    cp = await rig.charging(V16)
    cp.answers["SetChargingProfile"] = SILENCE
    share(rig, 0.5)
    await until(lambda: cp.profiles(fallback=True)[-1]["limit"] == 5500)
    assert rig.value("fallback_kw") == 5.5


async def test_a_station_that_refuses_a_new_fallback_is_not_trusted_to_hold_the_old_one(rig):
    await rig.serve(charger(site="s"))
    share(rig, 0.5)
    cp = await rig.charging(V16)
    cp.answers["SetChargingProfile"] = {"status": "Rejected"}
    share(rig, 0.25)
    await cp.settle()
    assert rig.value("fallback_kw") == 11


async def test_a_fallback_is_sent_again_however_often_the_station_has_hung_up_on_it(rig):
    await rig.serve(charger(fallback_kw=5))
    for _ in range(2):
        cp = await rig.connect(V16, SetChargingProfile=SILENCE)
        await cp.call("Heartbeat")
        await until(lambda cp=cp: cp.profiles(fallback=True))
        await rig.hang_up(cp)
    cp = await rig.connect(V16)
    await cp.settle()
    assert [profile["limit"] for profile in cp.profiles(fallback=True)] == [5000]


async def test_a_loan_does_not_wait_for_a_clock_that_only_seems_hours_ahead(rig, tmp_path):
    cp = await backdating(rig, tmp_path, None, site="s", fallback_kw=5)
    for _ in range(3):
        rig.pass_time(1)
        await cp.meter(0, timestamp=iso(rig.clock.utc() + 3600))
    await cp.command(11)
    assert seconds_in_force(cp, rig.clock.utc()) == list(range(15))


async def test_a_curve_is_not_padded_for_a_clock_that_may_be_behind(rig):
    modes = "CentralSetpoint,LocalFrequency"
    cp = await rig.charging(V21, **says(SupportedOperationModes=modes, SupportsFeature="false"))
    rig.fleet.find("cp1").actuator.set_curve(1, CURVE)
    await cp.settle()
    assert (cp.profiles()[-1]["operationMode"], cp.profiles()[-1]["duration"]) == ("LocalFrequency", 30)


@pytest.mark.parametrize(
    ("taken", "loan_s", "fallback_kw"),
    [("TxProfile", 15, 5), ("Relative", None, 5), ("MaxProfile", 15, math.inf)],
)
async def test_a_site_does_not_rely_on_what_a_form_cannot_promise(rig, taken, loan_s, fallback_kw):
    def vet(request):
        fallback = profile_of(request)["id"] == 100
        return {"status": "Accepted" if fallback or taken in str(request) else "Rejected"}

    await rig.serve(charger(site="s", fallback_kw=5))
    cp = await rig.charging(V16, SetChargingProfile=vet)
    await cp.command(9)
    assert (rig.device.loan_s, rig.device.fallback_kw) == (loan_s, fallback_kw)


async def test_a_stored_discharge_is_not_offered_on_a_clock_that_is_ahead(rig, tmp_path):
    cp = await backdating(rig, tmp_path, None)
    assert rig.value("max_discharge_kw") == 11
    for _ in range(12):
        rig.pass_time(1)
        await cp.meter(0, timestamp=iso(rig.clock.utc() + 3600))
    rig.pass_time(1)
    assert rig.value("max_discharge_kw") == 0 and "3600 s ahead" in rig.fleet.find("cp1").finding.advice
