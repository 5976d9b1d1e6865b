"""The bench on chargers that misbehave, judged from the emulated station."""

import pytest

from fleetreserve.bench import wording
from fleetreserve.bench.procedure import StepTest
from fleetreserve.bench.report import write_files, write_probe_page
from tests.behaviours.rig import AC, V2G
from tests.fleetreserve.bench.stage import Bench

NAMES = {"firmware": "1.2", "serial_number": "SN-7"}
WRITES = {"SetChargingProfile", "ClearChargingProfile", "ChangeConfiguration", "SetVariables"}


@pytest.mark.parametrize(
    ("fault", "keys", "reason", "learnt"),
    [
        ("relative_only", AC, None, {"kind": "Relative"}),
        ("limits_read_as_amps", {"version": "1.6"}, None, {"unit": "A"}),
        ("samples_only_when_triggered", AC, None, {"polled": True}),
        ("kw_labelled_w", AC, None, {"power_scale": 1000}),
        ("reversed_sign", AC, None, {"power_scale": -1}),
        ("car_needs_10_a", AC, None, {"least_charge_kw": pytest.approx(7.3, abs=0.4)}),
        ("car_limits_charge", AC, "limited_power", {"most_charge_kw": 5.5}),
        ("zero_ends_transaction", AC, "no_pause", {"pause_ends_transaction": True}),
        ("car_falls_asleep", AC, "no_pause", {"sleeps_in_a_pause": True}),
    ],
)
def test_a_misbehaviour_is_overcome_and_reported(fault, keys, reason, learnt):
    with Bench(fault, **keys, delay_s=2) as bench:
        result = bench.step(pause_s=20 * (fault == "car_falls_asleep"))
        assert bench.ends_at_kw() == pytest.approx(learnt.get("most_charge_kw", 11), abs=0.1)
    assert (result["reasons"], result["reason"], bool(result["advice"])) == ([], reason, bool(reason))
    assert {key: result["learnt"].get(key) for key in learnt} == learnt
    assert result["delay_s"] == pytest.approx(2, abs=result["sample_s"] / 2)
    assert "composite schedule" in result["release_proof"]


def test_a_foreign_profile_is_named_and_cleared_only_with_leave():
    with Bench("foreign_max_profile", version="2.0.1") as bench:
        found = bench.probe()
        assert not WRITES & {frame.action for frame in bench.received()}
        kept = bench.step()
        assert bench.ends_at_kw() == 0
        cleared = bench.step(clear_profiles=True)
        assert bench.ends_at_kw() == pytest.approx(11, abs=0.1)
    assert (found["reason"], kept["reason"]) == ("foreign_profile", "foreign_profile")
    assert "8 at stack level 8" in found["advice"]
    assert (kept["verdict"], kept["left_at_kw"]) == ("fail", None)
    assert (cleared["reasons"], cleared["reason"]) == ([], None)
    assert "foreign_profile" in [each["reason"] for each in cleared["earlier_reasons"]]


def test_a_probe_learns_what_reading_can_tell(tmp_path):
    with Bench("samples_only_when_triggered", "kw_labelled_w", "no_boot", **AC, **NAMES) as bench:
        found = bench.probe()
        assert not WRITES & {frame.action for frame in bench.received()}
        assert found["connectors"][0]["power_kw"] == pytest.approx(bench.true_kw(), abs=0.1)
    assert (found["learnt"]["polled"], found["learnt"]["power_scale"]) == (True, 1000)
    assert (found["model"], found["firmware"], found["serial"]) == ("emulator", "1.2", "SN-7")
    write_probe_page(tmp_path, found)
    assert "power_scale" in (tmp_path / "report.html").read_text()


def test_a_charger_that_cannot_be_tested_says_why():
    with Bench("rcd_tripped", **AC) as bench:
        result = bench.step()
    assert (result["verdict"], result["reason"], result["left_at_kw"]) == ("fail", "faulted", None)
    assert "RCD tripped" in result["advice"]


def test_a_delay_of_12_s_fails_a_fast_product_whatever_is_configured(tmp_path):
    with Bench(
        "no_boot", **AC, **NAMES, delay_s=12, product="fcr-d-up", config={"delay_s": 1, "ramp_kw_per_s": 9}
    ) as bench:
        result = bench.step()
    assert (result["verdict"], result["reason"]) == ("fail", "too_slow")
    assert result["products"]["fcr-d-up"]["up"]["kw"] == 0
    assert all(result["products"]["fcr-ce"][way]["fast_enough"] for way in ("up", "down"))
    write_files(tmp_path, bench.test, result)
    page = (tmp_path / "report.html").read_text()
    assert all(text in page for text in ("too_slow", "release_delay_s", "SN-7", "fcr-ce"))


def test_a_slow_discharge_ramp_is_measured_and_only_what_arrives_is_counted():
    with Bench("slow_discharge_ramp", **V2G | {"max_discharge_kw": 3}, noise_kw=0.02) as bench:
        result = bench.step()
    assert wording.headline(result)["Ramp"].startswith("0.03")
    assert result["moves"]["discharge"]["ramp_kw_per_s"] == pytest.approx(0.037, rel=0.05)
    assert 0.034 <= result["suggested"]["ramp_kw_per_s"] <= 0.038
    assert result["moves"]["release"]["ramp_kw_per_s"] > 5
    up, down = (result["products"]["fcr-ce"][way] for way in ("up", "down"))
    assert (up["fast_enough"], down["fast_enough"]) == (False, True)
    assert up["kw"] == pytest.approx(11 + 29 * 0.037, abs=0.2)
    assert (result["verdict"], result["reason"]) == ("pass", "too_slow")


def test_a_limit_that_outlasts_the_release_is_not_called_released():
    with Bench("txprofile_stuck_after_pause", **AC) as bench:
        result = bench.step()
        assert bench.ends_at_kw() == 0
    assert "was not released" in result["reasons"][-1]
    assert not any("was released" in line for line in wording.remarks(result))


@pytest.mark.parametrize(("then", "left_at_kw"), [(None, 7), ("stuck", None)])
def test_without_a_composite_schedule_the_power_is_the_proof(then, left_at_kw, monkeypatch):
    async def no_schedule(_):
        return None

    monkeypatch.setattr("drivers.ocpp.read_back._composite", no_schedule)
    with Bench(**V2G | {"max_discharge_kw": 0}) as bench:
        if then:
            assess = StepTest._assess
            monkeypatch.setattr(StepTest, "_assess", lambda test: (assess(test), bench.inject("a", then)))
        result = bench.step(7)
        assert bench.ends_at_kw() == (left_at_kw or 0)
    assert (result["left_at_kw"], result["release_proof"]) == (left_at_kw, left_at_kw and "it draws 7.0 kW")
