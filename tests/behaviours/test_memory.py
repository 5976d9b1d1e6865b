"""What is learnt of a station outlives a restart, yields to the configuration, and ends with its firmware."""

import pytest

from fleetreserve.monitoring.reasons import learnt_of
from tests.behaviours.rig import AC, Rig, charger


def refusals(rig):
    return sum(f.answer != {"status": "Accepted"} for f in rig.received("a", "SetChargingProfile"))


def next_car(rig):
    rig.unplug()
    rig.run(3)
    rig.plug()
    rig.run(12)


def test_lessons_outlive_a_restart_and_end_with_the_firmware():
    faults = ("relative_only", "kw_labelled_w", "zero_ends_transaction")
    with Rig(charger("a", *faults, firmware="1", serial_number="S7", **AC), bid_kw=15) as rig:
        rig.run(20, 50.2)
        rig.run(20, 49.8)
        before, learnt = refusals(rig), learnt_of(rig.connector())
        rig.restart(killed=True)
        rig.run(15)
        assert (refusals(rig), learnt_of(rig.connector())) == (before, learnt)
        assert (learnt["kind"], learnt["power_scale"], rig.true_kw()) == (
            "Relative",
            1000,
            pytest.approx(4.14),
        )
        assert (rig.connector().device.firmware, rig.connector().device.serial) == ("1", "S7")
        rig.call(rig.update_firmware, "a", "2", cures=faults)
        rig.run(30)
        learnt = learnt_of(rig.connector())
        assert (learnt["kind"], rig.true_kw(), "power_scale" in learnt) == ("Absolute", 0, False)


def test_a_form_is_kept_for_good_only_once_two_cars_have_needed_it():
    with Rig(charger("a", "relative_only", **AC), charger("b", "relative_only", **AC), bid_kw=30) as rig:
        rig.run(5)
        next_car(rig)
        twice = refusals(rig)
        next_car(rig)
        assert refusals(rig) == twice
        rig.inject("b", "relative_only", False)
        rig.unplug("b")
        rig.run(3)
        rig.plug("b")
        rig.run(5)
        assert [learnt_of(rig.connector(id))["kind"] for id in "ab"] == ["Relative", "Absolute"]


def test_a_configured_unit_is_never_left():
    with Rig(charger("a", "limits_read_as_amps", unit="W", **AC), bid_kw=15) as rig:
        rig.run(120, 50.0)
        assert "'A'" not in str([frame.payload for frame in rig.received("a", "SetChargingProfile")])


def test_a_unit_that_may_have_one_phase_is_not_held_to_a_third_by_amps():
    with Rig(charger("a", **AC | {"rate_units": ["W", "A"], "max_charge_kw": 7.4}), bid_kw=15) as rig:
        rig.run(10, 50.2)
        assert (learnt_of(rig.connector())["unit"], rig.fleet.min_charge_kw[0]) == ("W", 1.38)


@pytest.mark.parametrize(
    ("vendor", "keys", "profile"),
    [("abb", {}, "abb-terra-ac"), ("ABB", {"profile": "generic"}, "generic"), ("Other", {}, "generic")],
)
def test_the_profile_is_chosen_at_boot_unless_one_is_configured(vendor, keys, profile):
    with Rig(charger("a", vendor=vendor, model="CDT_TACW11::NET_WIFI", **AC | keys), bid_kw=15) as rig:
        for _ in range(2):
            rig.run(5)
            learnt = learnt_of(rig.connector())
            assert (learnt["profile"], learnt["stack_level"]) == (profile, 1 if profile == "generic" else 0)
            rig.restart()


@pytest.mark.parametrize("fault", ["clock_ahead", "clock_behind", "relative_only"])
def test_a_pause_ends_on_time_when_the_service_has_died(fault):
    with Rig(charger("a", fault, **AC), bid_kw=15) as rig:
        rig.run(10, 50.2)
        rig.run(6, 49.8)
        rig.coast(280)
        assert rig.true_kw() == 0
        rig.coast(30)
        assert rig.true_kw() > 10.9


def test_a_clock_that_is_set_in_mid_session_loses_no_control():
    with Rig(charger("a", **AC), bid_kw=15) as rig:
        rig.run(20, 50.0)
        for fault, on in (("clock_ahead", True), ("clock_ahead", False), ("clock_behind", True)):
            rig.inject("a", fault, on)
            tick = rig.run(35)[-1]
            assert [tick.setpoints_kw[0], tick.power_kw] == pytest.approx([rig.true_kw()] * 2, abs=0.1)
            assert learnt_of(rig.connector())["form"] == "limit in A, Absolute TxProfile at stack level 1"


@pytest.mark.parametrize("before", [True, False])
def test_a_relative_pause_is_timed_by_the_stations_own_idea_of_the_start(before):
    with Rig(charger("a", "relative_only", *["clock_behind"] * before, **AC), bid_kw=15) as rig:
        rig.run(10, 50.2)
        if not before:
            rig.inject("a", "clock_ahead")
        rig.run(20)
        rig.run(6, 49.8)
        assert rig.true_kw() == 0
        rig.coast(310)
        assert rig.true_kw() > 10.9


def test_no_form_is_tried_that_would_override_a_foreign_cap():
    with Rig(charger("a", "foreign_max_profile", **AC), bid_kw=15) as rig:
        rig.run(130, 50.2)
        sent = str([frame.payload for frame in rig.received("a", "SetChargingProfile")])
        assert "Relative" in sent and "MaxProfile" not in sent
