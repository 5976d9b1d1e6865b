import json
from contextlib import closing

import pytest
from typer.testing import CliRunner

from controller.errors import InputError
from controller.reserve.products import PRODUCTS
from drivers.files.bids import read_bids
from fleetreserve.cli import build_app
from fleetreserve.commands.common.scenario_files import load_fleet
from fleetreserve.commands.common.scenario_options import load_scenario
from fleetreserve.record import schema
from markets.scenario import Scenario
from markets.studies.study import Inputs
from tests.support import ROOT, shared

EXAMPLE = ROOT / "config" / "scenario.toml"


def run(command, *args):
    done = CliRunner().invoke(build_app(command), [command, *map(str, args)], catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.stdout


def bid(*args):
    return json.loads(run("bid", "--runs", 3, "--json", *args))


def test_out_holds_a_schedule_that_the_service_loads(tmp_path):
    extras = ("--validate", "--compare", "--curve", "--out", tmp_path)
    result = bid("--vehicles", 30, "--start", "2025-10-26", "--step-kw", 10, *extras)
    loaded = read_bids(tmp_path / "bids.csv", PRODUCTS["fcr-ce"]).bids
    assert [each.up_kw for each in loaded] == [period["up_kw"] for period in result["periods"]]
    assert {each.price_eur_mw_h for each in loaded} == {12}
    assert (result["periods"][0]["start"], result["periods"][-1]["end"]) == (
        "2025-10-25T22:00:00Z",
        "2025-10-26T23:00:00Z",
    )
    assert result["eur_per_vehicle_year"] == pytest.approx(
        sum(b.up_kw for b in loaded) / 6 * 105.12 / 30, abs=0.01
    )
    assert result["frequency"] == "synthetic"
    assert [len(result[key]) for key in ("validation", "comparison")] == [2, 8]
    assert "Fleet size" in (tmp_path / "report.html").read_text()
    assert {"curve.csv", "comparison.csv", "validation.csv"} < {path.name for path in tmp_path.iterdir()}


def test_the_example_runs_and_flags_override_it():
    text = run("bid", EXAMPLE, "--vehicles", 20, "--runs", 2)
    assert text.startswith("20 vehicles")
    assert "cannot bid in any period" in bid(EXAMPLE, "--vehicles", 20)["notes"][0]


def test_the_published_price_file():
    prices = shared("prices/regelleistung_fcr_2025.xlsx")
    flat, real = (bid("--product-hours", 168, *price) for price in (("--price", 1), ("--price-file", prices)))
    assert real["eur_per_year"] / flat["eur_per_year"] == pytest.approx(60.75 / 4, rel=0.01)


def test_history_from_the_record(tmp_path):
    with closing(schema.open_for_writing(tmp_path / schema.FILE_NAME)) as database:
        rows = [(hour * 3_600_000, (hour + 8) * 3_600_000, hour < 240) for hour in range(8, 260, 24)]
        database.executemany(f"INSERT INTO stays VALUES ('cp1', 1, ?, ?, ?, 10, 11{', NULL' * 7})", rows)
        database.commit()
    fleet = load_fleet(load_scenario(Scenario, None, {"history": tmp_path}))
    assert fleet.history.notes[0].startswith("10 sessions of 1 ")
    assert set(fleet.history.arrival_s % 86_400) == {9 * 3600}


@pytest.mark.parametrize(
    ("args", "message"),
    [
        (("--vehicles", 0), "--vehicles: Input should be greater"),
        (("--home-kw", "nan"), "--home-kw"),
        (("--margin", 20), "--margin"),
        (("--product-hours", 5), "--product-hours: must be"),
        (("--rules", "mars"), "choose one of fcr-cooperation"),
        (("--vehicles", 200_000, "--runs", 20_000), "past the limit"),
        (("--price", 1, "--price-file", "x.csv"), "not both"),
        (("--trace", "missing.csv"), "missing.csv: cannot be read"),
        (("--start", "9999-12-31"), "--start"),
    ],
)
def test_bad_input_names_the_flag(args, message):
    with pytest.raises(InputError, match=message):
        run("bid", *args)


def test_reproduce_refuses_an_unknown_study():
    with pytest.raises(InputError, match="choose one of market-rules"):
        run("reproduce", "cold-fusion")


def test_reproduce_gives_rows_and_a_report(tmp_path, monkeypatch):
    monkeypatch.setattr(Inputs, "runs", lambda inputs, full: 2)
    rows = json.loads(run("reproduce", "charge-only", "--json", "--out", tmp_path))["rows"]
    assert {"study": "charge-only", "published": 1.1, "ours": 1.1}.items() <= rows[-1].items()
    assert len((tmp_path / "figures.csv").read_text().splitlines()) == len(rows) + 1
