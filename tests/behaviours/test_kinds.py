"""Each emulated misbehaviour against the default configuration, judged by the power that really flows."""

import numpy as np
import pytest

from controller.estimation.snapshot import State
from fleetreserve.monitoring.reasons import advice_for, learnt_of, reason_of
from tests.behaviours.rig import AC, V2G, Rig, charger

AC2 = AC | {"version": "2.0.1", "rate_units": ["W", "A"]}
BOTH = AC | {"rate_units": ["W", "A"]}


def swing(rig):
    """Drives the car to its middle, bottom, middle, top and bottom. Returns the true top and bottom."""
    ends_kw = []
    for seconds, frequency_hz in ((20, 50.0), (25, 49.8), (30, 50.0), (30, 50.2), (25, 49.8)):
        rig.run(seconds - 5, frequency_hz)
        last = [(rig.step(), rig.true_kw("a")) for _ in range(5)]
        ends_kw.append(np.mean([true_kw for _, true_kw in last]))
    return ends_kw[3], ends_kw[4], last


def case(faults, unit_keys=AC, /, top_kw=11, bottom_kw=None, reason="none", **learnt):
    bottom_kw = -unit_keys.get("max_discharge_kw", 0) if bottom_kw is None else bottom_kw
    name = f"{faults or 'sound'}-{unit_keys['version']}"
    return pytest.param(faults.split(), unit_keys, top_kw, bottom_kw, reason, learnt, id=name)


@pytest.mark.parametrize(
    ("faults", "kind", "top_kw", "bottom_kw", "reason", "learnt"),
    [
        case("", BOTH, unit="A"),
        case("limits_read_as_amps", unit="A"),
        case("watts_with_6_a_floor", unit="W"),
        case("relative_only", AC2, kind="Relative"),
        case("default_profile_only", purpose="TxDefaultProfile"),
        case("clock_ahead", clock_ahead_s=3600),
        case("clock_behind", AC2, clock_ahead_s=-3600),
        case("clock_ahead zoneless_time", kind="Relative"),
        case("local_time"),
        case("reserved_profile_ids", profile_id=1_000_001),
        case("reserved_profile_ids", V2G, profile_id=1002),
        case("strict_rate_limit", V2G, rate_limit_s=5),
        case("refuses_number_phases", AC2 | {"phases": [1]}, unit="W"),
        case("single_phase", top_kw=3.7, reason="fewer_phases"),
        case("single_phase", AC2, top_kw=3.7, reason="limited_power", supply_phases=1),
        case("drops_every_third_command"),
        case("resumes_at_full_power"),
        case("fractional_limit_jumps_to_maximum", whole_amps=True),
        case("txprofile_dropped_while_suspended", purpose="TxDefaultProfile"),
        case("already_charging", V2G),
        case("charging_only_modes", V2G, bottom_kw=0, reason="cannot_discharge"),
        case("car_needs_10_a"),
        case("car_starts_slowly", charge_delay_s=20.5),
        case("car_limits_discharge", V2G, bottom_kw=-3.7, reason="limited_power", most_discharge_kw=3.7),
        case("two_phase_car_levels_off", top_kw=4.6, reason="fewer_phases", car_phases=2),
        case("zero_ends_transaction", bottom_kw=4.14, reason="no_pause", pause_ends_transaction=True),
        case("zero_ends_transaction finishing_until_reset", AC2, bottom_kw=4.14, reason="no_pause"),
        case("zero_ends_transaction", V2G, reason="no_pause"),
        case("car_falls_asleep", bottom_kw=4.14, reason="no_pause", sleeps_in_a_pause=True),
        case("car_falls_asleep", V2G, reason="no_pause"),
        case("samples_only_when_triggered", polled=True),
        case("interval_fixed_at_start", V2G, polled=True),
        case("samples_sent_in_fours"),
        case("quiet_when_suspended"),
        case("power_vanishes_when_paused", AC2),
        case("suspended_while_delivering"),
        case("kw_labelled_w", power_scale=1000),
        case("w_labelled_kw", V2G, power_scale=0.001),
        case("reversed_sign", power_scale=-1),
        case("reversed_sign", V2G, power_scale=-1),
        case("current_only", V2G),
        case("charging_current_labelled_export current_of_l1_only negative_power_at_start"),
        case("current_on_neutral register_kwh_labelled_wh"),
        case("register_drops_to_zero samples_name_transaction_0 second_socket hex_key_as_bytes"),
        case(
            "unsigned_discharge",
            V2G,
            bottom_kw=0,
            reason="wrong_sign",
            unsigned_discharge=True,
            kind="Dynamic",
        ),
    ],
)
def test_it_is_controlled_and_counted_rightly(faults, kind, top_kw, bottom_kw, reason, learnt):
    with Rig(charger("a", *faults, **kind), bid_kw=15) as rig:
        *ends_kw, last = swing(rig)
        assert ends_kw == pytest.approx([top_kw, bottom_kw], abs=0.1)
        for tick, true_kw in last:
            assert (State(tick.states[0]), tick.power_kw) == (State.ACTIVE, pytest.approx(true_kw, abs=0.1))
        assert reason_of(tick, rig.connector()).label == reason
        assert learnt.items() <= learnt_of(rig.connector()).items()


@pytest.mark.parametrize(
    ("fault", "kind", "reason", "words"),
    [
        ("waits_for_remote_start", AC, "waiting_for_start", "auto_start"),
        ("waits_for_remote_start", V2G, "waiting_for_start", "auto_start"),
        ("foreign_max_profile", AC, "foreign_profile", "only 0 A"),
        ("foreign_max_profile", AC2, "foreign_profile", "ChargingStationMaxProfile 8 at stack level 8"),
        ("measurands_need_reboot", AC, "needs_reboot", "list of measurands"),
        ("rcd_tripped", AC, "faulted", "GroundFailure E17 RCD tripped"),
        ("rcd_tripped", V2G, "faulted", "E17 RCD tripped"),
        ("overcurrent_fault_on_step_down", AC, "faulted", "OverCurrent"),
        ("refuses_all_profiles", AC, "refuses_profiles", "smart charging"),
        ("ignores_profiles", AC, "not_following", "repeated"),
        ("random_delay_on_every_change", AC, "not_following", "delay"),
        ("slow_samples_no_trigger", AC, "seldom_sampled", "every 60 s"),
    ],
)
def test_what_only_a_person_can_mend_is_named_and_not_offered(fault, kind, reason, words):
    with Rig(charger("a", fault, **kind), bid_kw=15) as rig:
        for seconds, frequency_hz in ((15, 50.2), (30, 50.0), (25, 50.2)):
            tick = rig.run(seconds, frequency_hz)[-1]
        assert (reason_of(tick, rig.connector()).label, tick.available_up_kw + tick.available_down_kw) == (
            reason,
            0,
        )
        assert words in advice_for(tick, rig.connector(), rig.inputs.product)


def test_a_backlog_is_never_shown_as_the_present():
    with Rig(charger("a", "replays_backlog", **AC), bid_kw=15) as rig:
        rig.run(100, 50.2)
        rig.run(12, 49.8)
        for _ in range(30):
            assert (rig.step().powers_kw[0], rig.true_kw("a")) == (0, 0)


def test_a_renewal_that_gives_full_power_does_so_only_once():
    with Rig(charger("a", "repeated_limit_jumps_to_maximum", **AC), bid_kw=15) as rig:
        jumps = [second for second in range(330) if rig.step(50.0) and rig.true_kw("a") > 7 and second > 5]
        assert 0 < len(jumps) < 10 and max(jumps) < 120


def test_a_curve_that_is_not_followed_is_never_sent_again():
    def curves():
        return [f for f in rig.received("a", "SetChargingProfile") if "LocalFrequency" in str(f.payload)]

    with Rig(charger("a", "drops_frequency_curve", **V2G), bid_kw=8, local_droop=True) as rig:
        rig.run(50, 50.0)
        sent = len(curves())
        rig.restart()
        rig.run(30, 49.8)
        assert (rig.true_kw("a"), len(curves())) == (-8, sent) and sent


def test_a_transaction_that_one_refusal_spoils_is_not_spoilt_for_the_next_car():
    with Rig(charger("a", "must_clear_before_set", **AC), bid_kw=15) as rig:
        rig.run(10)
        for _ in range(2):
            rig.unplug()
            rig.run(3)
            rig.plug()
            rig.run(15, 50.2)
            assert rig.true_kw("a") > 10.9
            rig.run(10, 49.8)
            assert rig.true_kw("a") == 0


def test_a_pause_that_sticks_is_outlived_and_then_avoided():
    with Rig(charger("a", "txprofile_stuck_after_pause", **AC), bid_kw=15) as rig:
        rig.run(10, 49.8)
        rig.run(380, 50.2)
        assert rig.true_kw("a") > 10.9
        rig.run(10, 49.8)
        rig.run(10, 50.2)
        assert rig.true_kw("a") > 10.9


def test_a_car_that_cannot_be_woken_raises_its_reason_and_is_at_risk():
    vehicle = {"target_soc": 0.9, "departure": "2025-06-16T15:30:00Z"}
    with Rig(charger("a", "car_gives_up_after_5_pauses", vehicle=vehicle, **AC), bid_kw=0) as rig:
        for _ in range(6):
            rig.run(8)
            rig.change(mode="stopped")
            rig.run(8)
            rig.change(mode="running")
        tick = rig.run(130)[-1]
        assert (reason_of(tick, rig.connector()).label, tick.at_risk[0]) == ("car_asleep", True)
        assert len(rig.received("a", "RemoteStopTransaction")) == 2 and not rig.received("a", "Reset")
        assert rig.stations["a"].evses[1].transaction is not None


@pytest.mark.parametrize(
    ("fault", "top_kw"), [("pilot_three_amps_low", 8.9), ("power_collapses_at_low_current", 11)]
)
def test_a_unit_that_takes_less_of_a_small_offer_still_reaches_its_top(fault, top_kw):
    with Rig(charger("a", fault, **AC), bid_kw=15) as rig:
        rig.run(90, 50.0)
        tick = rig.run(60, 50.2)[-1]
        assert (rig.true_kw(), State(tick.states[0])) == (pytest.approx(top_kw, abs=0.1), State.ACTIVE)


def test_a_first_limit_that_stays_the_ceiling_is_named_and_only_that_is_offered():
    with Rig(charger("a", "limit_at_start_is_the_ceiling", fallback_kw=6, **AC), bid_kw=15) as rig:
        rig.run(20, 50.0)
        tick = rig.run(40, 50.2)[-1]
        assert tick.baseline_kw + tick.available_down_kw <= rig.true_kw() + 1 < 7.1
        assert reason_of(tick, rig.connector()).label in ("limited_power", "foreign_profile")


def test_a_start_that_would_wait_at_6_a_is_made_at_more():
    with Rig(charger("a", "start_at_6_a_waits_five_minutes", **AC), bid_kw=4.2) as rig:
        rig.set_bid(0, 4.2)
        rig.run(30, 50.0)
        assert rig.true_kw() == 0
        rig.run(45, 50.2)
        assert rig.true_kw() == pytest.approx(4.2, abs=0.1)
