import csv
import json

import pytest
from typer.testing import CliRunner

from controller.errors import InputError
from fleetreserve.cli import build_app
from tests.support import ROOT

SMALL = "--runs", 2, "--max-vehicles", 300


def run(command, *arguments):
    done = CliRunner().invoke(build_app(command), [command, *map(str, arguments)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done


def result(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_npv_example_writes_files_that_agree_with_its_summary(tmp_path):
    designs = result("npv", ROOT / "config/npv.toml", "--runs", 1, "--out", tmp_path)["designs"]
    week, _, hour = designs
    assert [each["name"] for each in designs] == [
        "1 week, 1 MW steps",
        "4 h, 1 MW steps",
        "1 h, 0.1 MW steps",
    ]
    assert hour["break_even_vehicles"] < 300 < 5000 < week["break_even_vehicles"]
    curve = {
        int(r["vehicles"]): float(r["npv_eur"]) for r in rows(tmp_path / "npv.csv") if "1 h" in r["design"]
    }
    assert min(size for size, value in curve.items() if value > 0) == hour["break_even_vehicles"]
    assert max(curve.values()) == hour["best_npv_eur"]
    best = {(each["parameter"], each["factor"]): each["best_npv_eur"] for each in hour["sensitivity"]}
    for helpful in ("price", "years", "investment_fall"):
        assert best[helpful, 0.8] < hour["best_npv_eur"] < best[helpful, 1.2]
    for harmful in ("margin", "investment_eur", "yearly_cost_eur", "discount_rate", "inflation"):
        assert best[harmful, 0.8] > hour["best_npv_eur"] > best[harmful, 1.2]
    assert [len(rows(tmp_path / f"{name}.csv")) for name in ("designs", "sensitivity", "boundary")] == [
        3,
        60,
        27,
    ]
    assert (tmp_path / "report.html").read_text().count('class="chart"') == 8


def test_npv_puts_the_users_design_and_size_first():
    own, *others = result("npv", *SMALL, "--product-hours", 2, "--min-kw", 50, "--vehicles", 80)["designs"]
    assert (own["name"], len(others)) == ("2 h, from 0.05 MW, no steps", 4)
    assert [size["vehicles"] for size in own["sizes"]] == [80]


def test_a_fleet_that_charges_only_at_home_never_pays():
    assert run("npv", *SMALL, "--work-kw", 0).stdout.count("never") == 8


def test_share_needs_no_file():
    assert "9,324" in run("share", "--demand", 0.5).stdout


def test_the_share_example_on_both_curves(tmp_path):
    example = ROOT / "config/share.toml"
    linear = result("share", example, "--curve", "linear", "--maker-power", 1, "--out", tmp_path)
    assert linear["cases"]["cooperation"]["maker_eur"] == pytest.approx(1_688_000, rel=1e-3)
    assert linear["cases"]["integrated"]["maker_eur"] is None
    swept = [row for row in rows(tmp_path / "maker_power.csv") if row.pop("maker_power") == "1.0"]
    assert swept == rows(tmp_path / "cases.csv")
    assert (tmp_path / "report.html").read_text().count('class="chart"') == 3

    simulated = result("share", example, *SMALL, "--min-kw", 0, "--step-kw", 0)
    assert (simulated["curve"], simulated["cases"]["integrated"]["vehicles"]) == ("simulated", 300)
    assert "search ends at 300" in simulated["notes"][-1]


@pytest.mark.parametrize(
    ("arguments", "toml", "message"),
    [
        (("share", "--maker-power", 2), "", "--maker-power"),
        (("share", "--demand", "nan"), "", "--demand"),
        (("share", "--discount-rate", 0.2), "", "cannot exceed driver_discount_rate"),
        (("share", "--revenue", 300, "--price", 20), "", "--revenue is for the linear curve"),
        (("npv", "--investment", -1), "", "--investment"),
        (("npv", "--discount-rate", 8), "", "--discount-rate"),
        (("npv",), "npv.designs = [{ product_hours = 5 }]", r"npv.designs\[1\].product_hours: must be"),
    ],
)
def test_bad_input_is_named(tmp_path, arguments, toml, message):
    (tmp_path / "s.toml").write_text(toml)
    with pytest.raises(InputError, match=message):
        run(*arguments, tmp_path / "s.toml")
