import csv
import json

import pytest
from typer.testing import CliRunner

from controller.errors import InputError
from controller.reserve.products import product_named
from drivers.files.bids import read_bids
from fleetreserve.cli import build_app


def run(*arguments):
    result = CliRunner().invoke(
        build_app("schedule"), ["schedule", *map(str, arguments)], catch_exceptions=False
    )
    assert result.exit_code == 0, result.output
    return result


def test_the_default_needs_no_file():
    result = run("--vehicles", 5)
    assert "against charging on arrival" in result.stdout
    assert "invented example" in result.stderr


def test_the_files_agree_with_the_json_and_load_as_bids(tmp_path):
    result = json.loads(run("--vehicles", 8, "--day", "2025-04-02", "--out", tmp_path, "--json").stdout)
    bids = read_bids(tmp_path / "bids.csv", product_named("fcr-ce")).bids
    assert [(bid.baseline_kw, bid.up_kw) for bid in bids] == [
        (row["baseline_kw"], row["up_kw"]) for row in result["periods"]
    ]
    earned_eur = sum(bid.price_eur_mw_h * (bid.up_kw + bid.down_kw) / 2000 for bid in bids)
    assert earned_eur == pytest.approx(result["plan"]["reserve_income_eur"], abs=0.01)
    assert earned_eur > 0.1
    with (tmp_path / "vehicles.csv").open() as file:
        traded_kwh = sum(float(row["power_kw"]) for row in csv.DictReader(file))
    assert traded_kwh == pytest.approx(result["plan"]["bought_kwh"] - result["plan"]["sold_kwh"], abs=0.02)
    assert set(result["balancing"]) == {"dual", "single"}
    assert "Saved against charging on arrival" in (tmp_path / "report.html").read_text()


def test_a_time_limit_gives_a_plan_and_says_so():
    result = json.loads(run("--vehicles", 5, "--time-limit", 1e-9, "--json").stdout)
    assert result["timed_out"]
    assert result["gap"] > 0.01
    assert any("time limit" in note for note in result["notes"])


@pytest.mark.parametrize(
    ("flag", "value"),
    [("--day", "tomorrow"), ("--mode", "fast"), ("--gap", "nan"), ("--time-limit", 0), ("--step-minutes", 7)],
)
def test_a_bad_flag_is_named(flag, value):
    with pytest.raises(InputError, match=flag):
        run(flag, value)
