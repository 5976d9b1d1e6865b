"""Starting, stopping and restarting transactions, and the other remote commands, in each version."""

import pytest

from controller.fleet.session import Override
from controller.sites.site import Site
from fleetreserve.monitoring.reasons import reason_of
from tests.behaviours.rig import AC, VERSIONS, Rig, charger

each_version = pytest.mark.parametrize("version", VERSIONS)


def unit(*faults, version="1.6", **keys):
    return charger("a", *faults, **AC | {"version": version} | keys)


def operate(rig, operation, *args):
    return rig.call(rig.connector().remote.operate, operation, *args)


def reason(rig):
    return reason_of(rig.step(), rig.connector()).label


def starts(rig):
    return [frame for frame in rig.received() if frame.action.endswith("StartTransaction")]


def end_at_the_station(rig, why):
    station = rig.stations["a"]
    rig.call(station.end, station.evses[1], why)


@each_version
def test_an_operator_starts_and_stops(version):
    with Rig(unit("waits_for_remote_start", version=version), bid_kw=15, ocpp={"id_tags": ["A"]}) as rig:
        rig.run(20, 50.2)
        assert (rig.true_kw(), starts(rig), operate(rig, "stop").accepted) == (0, [], False)
        assert operate(rig, "start").accepted
        rig.run(10)
        assert rig.true_kw() > 10.9 and not operate(rig, "start").accepted
        rig.run(3, 49.8)
        assert operate(rig, "stop").accepted
        rig.run(30, 50.2)
        assert (rig.true_kw(), len(starts(rig)), reason(rig)) == (0, 1, "waiting_for_start")


@each_version
def test_auto_start_starts_each_car_but_not_one_that_was_stopped(version):
    with Rig(unit("waits_for_remote_start", version=version, auto_start="TAG"), bid_kw=15) as rig:
        rig.run(15, 50.2)
        assert rig.true_kw() > 10.9 and "TAG" in str(starts(rig)[0].payload)
        end_at_the_station(rig, "Local")
        rig.run(20)
        rig.restart()
        rig.run(20)
        assert (rig.true_kw(), len(starts(rig))) == (0, 1)
        rig.unplug()
        rig.run(3)
        rig.plug()
        rig.run(15)
        assert rig.true_kw() > 10.9


@each_version
@pytest.mark.parametrize(("why", "frequency_hz"), [("Other", 50.2), ("Local", 49.8), ("DeAuthorized", 49.8)])
def test_a_transaction_that_we_did_not_end_is_not_restarted(version, why, frequency_hz):
    with Rig(unit(version=version), bid_kw=15) as rig:
        rig.run(20, frequency_hz)
        end_at_the_station(rig, why)
        rig.run(20, 50.2)
        assert (starts(rig), reason(rig), rig.connector().session) == ([], "waiting_for_start", None)
        assert "pause_ends_transaction" not in rig.connector().traits


@each_version
def test_a_car_that_leaves_just_after_a_pause_teaches_nothing(version):
    with Rig(unit(version=version), bid_kw=15) as rig:
        rig.run(10, 50.2)
        rig.run(2, 49.8)
        end_at_the_station(rig, "Local")
        rig.run(15)
        rig.unplug()
        rig.run(70)
        assert (starts(rig), reason(rig)) == ([], "no_vehicle")
        assert "pause_ends_transaction" not in rig.connector().traits


@each_version
def test_a_transaction_that_ends_late_in_a_pause_is_restarted_for_the_same_session(version):
    with Rig(unit(version=version), bid_kw=15) as rig:
        rig.run(10, 50.2)
        rig.connector().set_override(Override(target_soc=0.65))
        session = rig.connector().session
        rig.run(60, 49.8)
        end_at_the_station(rig, "Other")
        rig.run(15)
        assert rig.true_kw() == pytest.approx(4.14) and rig.connector().session is session
        assert (rig.fleet.target_soc[0], len(starts(rig))) == (0.65, 1)


@pytest.mark.parametrize("killed", [True, False])
def test_a_car_whose_transaction_an_emergency_stop_has_ended_charges_after_a_restart(killed):
    with Rig(unit("zero_ends_transaction"), bid_kw=15) as rig:
        rig.run(10, 50.2)
        rig.change(mode="stopped")
        rig.run(20)
        assert (rig.true_kw(), starts(rig), reason(rig)) == (0, [], "restarting")
        rig.change(mode="running")
        rig.restart(5, killed=killed)
        assert len(starts(rig)) == (not killed)
        rig.run(25)
        assert rig.true_kw() > 10.9


@each_version
def test_a_reset_cures_a_setting_that_needs_one_and_the_car_goes_on(version):
    with Rig(unit("measurands_need_reboot", version=version), bid_kw=15) as rig:
        rig.run(15, 50.2)
        assert reason(rig) == "needs_reboot" and operate(rig, "reset").accepted
        rig.run(30)
        assert rig.true_kw() > 10.9 and reason(rig) == "none"


@each_version
def test_an_operator_clears_a_foreign_profile_and_ours_stay(version):
    with Rig(unit("foreign_max_profile", version=version, fallback_kw=5), bid_kw=15) as rig:
        rig.run(45, 50.2)
        assert reason(rig) == "foreign_profile" and operate(rig, "clear_profiles").accepted
        rig.run(20)
        assert rig.true_kw() > 10.9 and reason(rig) == "none"
        rig.restart(0)
        rig.coast(3)
        assert rig.true_kw() == pytest.approx(5, abs=0.1)


@each_version
def test_availability_and_unlocking(version):
    with Rig(unit(version=version, plugged=False), bid_kw=15) as rig:
        rig.run(3, 50.2)
        assert operate(rig, "unlock").accepted and operate(rig, "unavailable").accepted
        rig.run(2)
        rig.plug()
        rig.run(8)
        assert (rig.true_kw(), reason(rig)) == (0, "unavailable")
        assert operate(rig, "available").accepted
        rig.run(12)
        assert rig.true_kw() > 10.9


def test_a_suspended_unit_that_stops_answering_is_not_taken_to_be_at_rest():
    with Rig(unit("quiet_when_suspended"), bid_kw=15) as rig:
        rig.run(10, 50.2)
        assert rig.run(60, 49.8)[-1].available_down_kw > 5
        rig.inject("a", "hang")
        assert rig.run(20)[-1].available_down_kw == 0


@each_version
def test_a_fallback_of_zero_that_ends_the_transaction_strands_no_car(version):
    others = [charger(id, site="s", plugged=False, **AC) for id in "bcd"]
    with Rig(
        unit("zero_ends_transaction", version=version, site="s"), *others, sites=[Site(id="s", import_kw=15)]
    ) as rig:
        rig.run(60)
        assert rig.true_kw("a") >= 4.14 and len(starts(rig)) == 1


def test_a_transaction_that_keeps_ending_at_once_is_started_ever_more_seldom():
    with Rig(unit("waits_for_remote_start", auto_start="TAG"), bid_kw=15) as rig:
        for _ in range(200):
            rig.step(50.2)
            end_at_the_station(rig, "Other")
        assert 3 <= len(starts(rig)) <= 6


def test_a_stop_in_a_pause_is_the_drivers_on_a_charger_that_has_outlasted_longer_ones():
    with Rig(unit(), bid_kw=15) as rig:
        for seconds, frequency_hz in ((10, 50.2), (20, 49.8), (10, 50.2), (4, 49.8)):
            rig.run(seconds, frequency_hz)
        end_at_the_station(rig, "Local")
        rig.run(70, 50.2)
        assert (starts(rig), reason(rig)) == ([], "waiting_for_start")


@pytest.mark.parametrize(
    ("why", "after_s", "restarts"), [("Local", 20, [0, 1]), ("DeAuthorized", 3, [0, 1]), ("Local", 3, [1, 2])]
)
def test_an_end_that_may_be_a_drivers_is_held_against_the_charger_only_the_second_time(
    why, after_s, restarts
):
    with Rig(unit(), bid_kw=15) as rig:
        for expected, second_time in zip(restarts, (False, True), strict=True):
            rig.run(10, 50.2)
            rig.run(after_s, 49.8)
            end_at_the_station(rig, why)
            rig.run(10, 50.2)
            assert len(starts(rig)) == expected
            assert ("pause_ends_transaction" in rig.connector().traits) == second_time
            rig.unplug()
            rig.run(8)
            rig.plug()


def test_a_station_is_not_reset_under_another_car():
    with Rig(unit("finishing_until_reset", connectors=2), bid_kw=30) as rig:
        rig.run(10, 50.2)
        rig.run(3, 49.8)
        end_at_the_station(rig, "Other")
        rig.run(80, 50.2)
        assert len(starts(rig)) > 2 and not rig.received("a", "Reset") and rig.true_kw("a", 2) > 10.9


def test_a_connector_that_we_have_closed_is_opened_again_when_we_stop():
    with Rig(unit("zero_ends_transaction", "finishing_until_reset"), bid_kw=15) as rig:
        rig.run(10, 50.2)
        while not rig.received("a", "ChangeAvailability"):
            rig.step(49.8)
        rig.call(rig.central.stop)
        assert [f.payload["type"] for f in rig.received("a", "ChangeAvailability")] == [
            "Inoperative",
            "Operative",
        ]


@pytest.mark.parametrize("fault", ["zero_ends_transaction", "car_falls_asleep"])
def test_a_profile_can_forbid_all_restarting(fault, tmp_path):
    (tmp_path / "ocpp").mkdir()
    (tmp_path / "ocpp" / "own.toml").write_text('vendor = "-"\nmodel = "-"\nrestart = false\n')
    with Rig(unit(fault, profile="own"), bid_kw=15, profile_dir=tmp_path) as rig:
        for seconds, frequency_hz in ((10, 50.2), (20, 49.8), (60, 50.2)):
            rig.run(seconds, frequency_hz)
        assert (rig.true_kw(), starts(rig), rig.received("a", "RemoteStopTransaction")) == (0, [], [])
