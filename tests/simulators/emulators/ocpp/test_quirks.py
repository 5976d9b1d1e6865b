"""Each fault of an OCPP station shows on the wire or in the true power."""

import base64
import itertools
from datetime import datetime
from typing import get_args

import pytest
from websockets.protocol import State

from simulators.emulators.settings import FaultKind
from tests.behaviours.rig import PASSWORD, VERSIONS
from tests.behaviours.scripted import Scripted
from tests.support import ROOT

OK = "Accepted"
POWER, ENERGY = "Power.Active.Import", "Energy.Active.Import.Register"
DEFAULT = {"purpose": "TxDefaultProfile", "id": 2}
SETPOINT = {"operationMode": "CentralSetpoint", "setpoint": -5000}
CURVE = {
    "operationMode": "LocalFrequency",
    "v2xBaseline": 0,
    "v2xFreqWattCurve": [{"frequency": 49.8, "power": -8000}, {"frequency": 50.2, "power": 8000}],
}
AMPS = {"unit": "A"}
both_dialects = pytest.mark.parametrize("version", ["1.6", "2.1"])

# A limit, how it is sent, the answer, and the true kW after it.
COMMANDS = {
    "relative_only": [(5000, {}, "UnsupportedKind", 11), (5000, {"kind": "Relative"}, OK, 5)],
    "default_profile_only": [(5000, {}, "NotSupported", 11), (5000, DEFAULT, OK, 5)],
    "refuses_all_profiles": [(5000, {}, "NotEnabled", 11), (5000, DEFAULT, "NotEnabled", 11)],
    "refuses_number_phases": [(5000, {"numberPhases": 1}, "NoPhaseForDC", 11), (5000, {}, OK, 5)],
    "reserved_profile_ids": [(5000, {"id": 1000}, "InvalidProfileId", 11), (5000, {"id": 1001}, OK, 5)],
    "must_clear_before_set": [
        *((5000, {}, OK, 5), (6000, {}, "InvalidProfile", 5), (0, DEFAULT, "InvalidProfile", 5))
    ],
    "txprofile_stuck_after_pause": [(5000, {}, OK, 5), (0, {}, OK, 0), (5000, {}, "InvalidProfile", 0)],
    "txprofile_dropped_while_suspended": [(0, DEFAULT, OK, 0), (5000, {}, OK, 0), (6000, DEFAULT, OK, 6)],
    "drops_every_third_command": [(1000, {}, OK, 1), (2000, {}, OK, 2), (3000, {}, OK, 2), (4000, {}, OK, 4)],
    "ignores_profiles": [(0, {}, OK, 11)],
    "limits_read_as_amps": [(3400, {}, OK, 11), (10, {}, OK, 6.9)],
    "single_phase": [(10, AMPS, OK, 3.67), (10, AMPS | {"numberPhases": 1}, OK, 2.3)],
    "clock_ahead": [(5000, {}, OK, 11), (5000, {"kind": "Relative"}, OK, 5)],
    "clock_behind": [(5000, {}, OK, 11), (5000, {"kind": "Relative"}, OK, 5)],
    "foreign_max_profile": [(5000, {}, OK, 0)],
    "resumes_at_full_power": [(0, {}, OK, 0), (5000, {}, OK, 11), (5000, {}, OK, 5)],
    "repeated_limit_jumps_to_maximum": [(5000, {}, OK, 5), (5000, {}, OK, 11), (5100, {}, OK, 5.1)],
    "fractional_limit_jumps_to_maximum": [(8.8, AMPS, OK, 11), (10, AMPS, OK, 6.9)],
    "watts_with_6_a_floor": [(3400, {}, OK, 0), (4140, {}, OK, 4.14), (6, AMPS, "UnsupportedRateUnit", 4.14)],
    "overcurrent_fault_on_step_down": [(13, AMPS, OK, 8.97), (10, AMPS, OK, 6.9), (6, AMPS, OK, 0)],
    "charging_only_modes": [
        (None, SETPOINT, "InvalidSchedule", 11),
        (5000, {"kind": "Dynamic"}, "UnsupportedKind", 11),
        (5000, {}, OK, 5),
    ],
    "drops_frequency_curve": [(0, DEFAULT, OK, 0), (None, CURVE, OK, 11)],
}
ONLY_2_1 = ("charging_only_modes", "drops_frequency_curve")


@pytest.mark.parametrize(
    ("fault", "version"),
    [(f, v) for f in COMMANDS for v in ("1.6", "2.1") if v == "2.1" or f not in ONLY_2_1],
)
def test_commands(fault, version):
    with Scripted(version, fault) as s:
        for value, form, answer, power_kw in COMMANDS[fault]:
            due = "Rejected" if s.legacy and answer not in (OK, "NotSupported") else answer
            assert (s.limit(value, **form), round(s.true_kw(), 2)) == (due, power_kw)


# The limit in force, and what a triggered sample then holds; None for a measurand that it lacks.
READINGS = {
    "unsigned_discharge": (-6900, {POWER: (6900, "W"), "Power.Active.Export": None}),
    "reversed_sign": (6900, {POWER: (-6900, "W"), "Current.Import L1": (10, "A")}),
    "negative_power_at_start": (6900, {POWER: (-12, "W")}),
    "kw_labelled_w": (6900, {POWER: (6.9, "W")}),
    "w_labelled_kw": (6900, {POWER: (6900, "kW")}),
    "current_of_l1_only": (6900, {"Current.Import L1": (10, "A"), "Current.Import L2": None}),
    "current_on_neutral": (6900, {"Current.Import N": (10, "A"), POWER: (6.9, "kW")}),
    "charging_current_labelled_export": (6900, {"Current.Export": (10, "A"), POWER: None}),
    "register_kwh_labelled_wh": (6900, {ENERGY: (0, "Wh")}),
    "power_vanishes_when_paused": (0, {POWER: None, "Current.Import L1": None}),
    "quiet_when_suspended": (0, {POWER: None, ENERGY: None}),
    "slow_samples_no_trigger": (6900, {POWER: None, ENERGY: None}),
    "one_phase_car": (6900, {"Current.Import L1": (10, "A"), "Current.Import L2": (0, "A")}),
}


@pytest.mark.parametrize(("fault", "version"), list(zip(READINGS, itertools.cycle(VERSIONS[:2]))))
def test_readings(fault, version):
    watts, due = READINGS[fault]
    with Scripted(version, fault) as s:
        assert (s.want(), s.limit(watts)) == (OK, OK)
        sample = s.poll()
        assert {name: sample.get(name) for name in due} == due


@pytest.mark.parametrize(
    ("fault", "answer", "sizes"),
    [
        ("samples_only_when_triggered", OK, []),
        ("interval_fixed_at_start", OK, []),
        ("slow_samples_no_trigger", "Rejected", []),
        ("samples_sent_in_fours", OK, [4, 4]),
        ("samples_name_transaction_0", OK, [1] * 8),
    ],
)
def test_messages_in_eight_seconds_of_a_sample_each_second(fault, answer, sizes):
    with Scripted("1.6", fault) as s:
        assert s.sample_each(1) == answer
        since_s = s.now_s
        s.coast(8)
        assert [len(frame.payload["meterValue"]) for frame in s.metered(since_s)] == sizes
        assert bool(s.poll()) == (answer == OK)


@pytest.mark.parametrize(
    ("fault", "version", "text"),
    [
        ("samples_name_transaction_0", "1.6", '"transactionId": 0'),
        ("already_charging", "1.6", f'"transactionId": {2**63 - 1}'),
        ("negative_discharge_limit", "2.1", '"maxDischargePower": -11000'),
        ("suspended_while_delivering", "1.6", "SuspendedEVSE"),
        ("suspended_while_delivering", "2.0.1", "SuspendedEVSE"),
        ("clock_ahead", "1.6", "T13:00:00"),
        ("rcd_tripped", "1.6", '"info": "RCD tripped"'),
        ("rcd_tripped", "2.0.1", '"techCode": "E17", "techInfo": "RCD tripped"'),
        ("rcd_tripped", "2.1", '"techCode": "E17", "techInfo": "RCD tripped"'),
    ],
)
def test_what_it_says(fault, version, text):
    with Scripted(version, fault) as s:
        assert text in s.said()
        assert s.true_kw() == (0 if fault == "rcd_tripped" else 11)


@pytest.mark.parametrize(
    ("fault", "component", "name", "value"),
    [
        ("strict_rate_limit", "SmartChargingCtrlr", "UpdateRateLimit", "5"),
        ("reserved_profile_ids", "SmartChargingCtrlr", "MaxExternalConstraintsId", "1000"),
        ("limits_read_as_amps", "SmartChargingCtrlr", "RateUnit", None),
        ("charging_only_modes", "V2XChargingCtrlr", "SupportedOperationModes", "ChargingOnly,Idle"),
        ("single_phase", "EVSE", "SupplyPhases", "1"),
    ],
)
def test_what_it_states(fault, component, name, value):
    with Scripted("2.1", fault) as s:
        assert s.variable(component, name) == value


def test_a_refused_profile_restarts_the_rate_limit():
    with Scripted("2.1", "strict_rate_limit") as s:
        answers = [s.coast(wait_s) or s.limit(5000) for wait_s in (0, 3, 3, 5)]
        assert answers == [OK, "RateLimitExceeded", "RateLimitExceeded", OK]


def test_a_stuck_profile_cannot_be_cleared():
    with Scripted("2.0.1", "txprofile_stuck_after_pause") as s:
        assert (s.limit(0), s.clear(1), s.true_kw()) == (OK, "Unknown", 0)


def test_the_first_limit_is_the_ceiling():
    with Scripted("1.6", "limit_at_start_is_the_ceiling", "waits_for_remote_start") as s:
        assert (s.state, s.limit(7000, **DEFAULT), s.start()) == ("Preparing", OK, OK)
        assert [s.limit(watts) and round(s.true_kw()) for watts in (5000, 9000)] == [5, 7]


def test_changes_are_put_off_at_random():
    with Scripted("1.6") as s:
        s.inject("a", "random_delay_on_every_change")
        assert (s.limit(5000), s.true_kw()) == (OK, 11)
        s.clock.advance(600)
        s.coast(0.3)
        assert s.true_kw() == pytest.approx(5)


def test_the_register_drops_to_zero_and_returns():
    with Scripted("1.6", "register_drops_to_zero") as s:
        readings = []
        for seconds in (100, 10, 10):
            s.clock.advance(seconds)
            s.coast(0.1)
            readings.append(s.poll()[ENERGY][0])
        assert readings[1] == 0 < readings[0] < readings[2]


@both_dialects
def test_zero_ends_the_transaction_until_a_remote_start(version):
    with Scripted(version, "zero_ends_transaction") as s:
        assert (s.limit(0), s.state, s.transaction) == (OK, "Finishing", None)
        assert (s.start(), s.true_kw()) == (OK, 11)


@both_dialects
def test_only_a_reset_ends_finishing_and_brings_new_measurands(version):
    with Scripted(version, "finishing_until_reset", "measurands_need_reboot") as s:
        assert (s.want(), list(s.poll())) == ("RebootRequired", [ENERGY])
        assert (s.stop(), s.start()) == (OK, "Rejected")
        s.reset()
        assert s.poll()[POWER] == (11000, "W")


@pytest.mark.parametrize(
    "wake",
    [lambda s: s.stop() + s.start(), lambda s: s.make("Inoperative") + s.make("Operative"), Scripted.reset],
)
def test_a_sleeping_car_is_woken(wake):
    with Scripted("1.6", car_sleeps_after_s=2) as s:
        s.limit(0)
        s.coast(2)
        assert (s.limit(11000), s.state, s.true_kw()) == (OK, "SuspendedEV", 0)
        wake(s)
        assert s.true_kw() == pytest.approx(11)


def test_a_backlog_comes_first_with_its_old_times():
    with Scripted("1.6", "replays_backlog") as s:
        s.clock.advance(82)
        s.sample_each(1)
        s.coast(27)
        stamps = [frame.payload["meterValue"][0]["timestamp"] for frame in s.metered(107)]
        ages_s = [s.clock.utc() - datetime.fromisoformat(stamp).timestamp() for stamp in stamps]
        assert 4 <= len(ages_s) <= 7
        assert min(ages_s) > 15


def test_a_second_socket_and_a_key_in_bytes():
    with Scripted("1.6", "second_socket", "hex_key_as_bytes") as s:
        login = base64.b64decode(s.sockets[0].request.headers["Authorization"].split()[1])
        assert login == b"a:" + bytes.fromhex(PASSWORD)
        s.clock.advance(60)
        s.coast(1)
        assert ([socket.state for socket in s.sockets], s.limit(5000)) == ([State.OPEN] * 2, OK)
        s.coast(10)
        assert [socket.state for socket in s.sockets] == [State.CLOSED, State.OPEN]


def test_every_fault_is_documented():
    manual = (ROOT / "docs" / "emulators.md").read_text()
    assert [kind for kind in get_args(FaultKind) if f"`{kind}`" not in manual] == []
