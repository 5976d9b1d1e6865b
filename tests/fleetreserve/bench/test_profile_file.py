"""`--write-profile`: what is written loads back, and is only what holds for the model."""

import tomllib

import pytest

from controller.errors import InputError
from drivers.modbus.catalogue import SHIPPED, load_profile
from drivers.ocpp.models import load_profiles, profile_for
from fleetreserve.bench.profile_file import check_target, write_profile
from fleetreserve.config import BenchConfig, ModbusEntry, OcppEntry
from tests.behaviours.rig import AC
from tests.fleetreserve.bench.stage import Bench

ODD = 'a"\nnegative_limits = true\n#\\ \x7f\x1b*[é'
FOUND = {"vendor": ODD, "model": "M*", "firmware": ODD, "serial": "S-123", "learnt": {"unit": "W"}}
OCPP = OcppEntry(id="a", driver="ocpp", max_charge_kw=11)


def test_the_next_run_starts_from_the_written_profile(tmp_path):
    faults = ("relative_only", "zero_ends_transaction", "car_limits_charge")
    with Bench(*faults, **AC, delay_s=2.2) as bench:
        result = bench.step()
    write_profile(tmp_path / "ocpp" / "mine.toml", bench.config, bench.entry, result)
    profile, text = load_profiles(tmp_path)["mine"], (tmp_path / "ocpp" / "mine.toml").read_text()
    assert (profile.kind, profile.unit, profile.may_pause) == ("Relative", "A", False)
    assert 2.2 <= profile.delay_s <= 3
    assert profile.status == "unconfirmed"
    assert "bench step" in profile.sources[-1]
    assert "5.5" not in text
    assert "serial" not in text

    with Bench(*faults[:2], **AC, profile_dir=tmp_path) as bench:
        assert bench.step()["learnt"]["profile"] == "mine"
        assert not bench.sent(action="StopTransaction")


def test_a_chargers_text_stays_text_and_a_probe_claims_no_form(tmp_path):
    write_profile(tmp_path / "ocpp" / "odd.toml", BenchConfig(), OCPP, FOUND)
    profiles = load_profiles(tmp_path)
    assert (profiles["odd"].vendor, profiles["odd"].negative_limits, profiles["odd"].unit) == (
        ODD,
        False,
        None,
    )
    assert [profile_for(profiles, ODD, model) for model in ("M*", "Mini")] == ["odd", "generic"]


def test_what_a_shipped_profile_knows_is_carried_over(tmp_path):
    write_profile(tmp_path / "ocpp" / "g.toml", BenchConfig(), OCPP, FOUND | {"learnt": {"profile": "go-e"}})
    profiles = load_profiles(tmp_path)
    assert (profiles["g"].unit, profiles["g"].sources[:-1]) == ("A", profiles["go-e"].sources)


@pytest.mark.parametrize("base", ["wallbox-quasar", "own"])
def test_a_modbus_profile_keeps_its_map_and_gains_the_chargers_pace(base, tmp_path):
    (tmp_path / "own.toml").write_text((SHIPPED / "wallbox-quasar.toml").read_text())
    config = BenchConfig(service={"profile_dir": str(tmp_path)})
    entry = ModbusEntry(id="q", driver="modbus", profile=base, host="127.0.0.1", max_charge_kw=7.4)
    release = {"delay_s": 1.2, "delay_uncertainty_s": 0.1, "longest_delay_s": 1.2}
    release |= {"ramp_kw_per_s": 0.494, "ramp_resolved": True}
    result = FOUND | {"verdict": "pass", "reasons": [], "moves": {"release": release}}
    write_profile(tmp_path / "new.toml", config, entry, result)
    old, new = load_profile(base, tmp_path), load_profile("new", tmp_path)
    assert new.registers == old.registers
    assert new.charger == old.charger.model_copy(update={"delay_s": 1.5, "ramp_kw_per_s": 0.49})
    assert (new.status, ODD in new.sources[-1]) == ("unconfirmed", True)


def test_nothing_is_overwritten(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text("kept = 1")
    with pytest.raises(InputError, match="exists already"):
        check_target(path)
    with pytest.raises(InputError, match="cannot be written"):
        write_profile(path, BenchConfig(), OCPP, FOUND)
    assert tomllib.loads(path.read_text()) == {"kept": 1}
    for bad in (tmp_path / "mine.txt", path / "under-a-file.toml"):
        with pytest.raises(InputError, match="--write-profile"):
            check_target(bad)
