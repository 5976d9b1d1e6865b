"""What the scenario commands share: one file, and flags laid over it."""

import json

import pytest
from typer.testing import CliRunner

from controller.errors import InputError
from fleetreserve.cli import build_app
from fleetreserve.commands.common.scenario_options import load_scenario
from markets.balancing.settings import BalanceScenario
from markets.economics.settings import NpvScenario, SharingScenario
from markets.scenario import Scenario
from markets.scheduling.settings import ScheduleScenario
from tests.support import ROOT

EVERY_TABLE = """
fleet.vehicles = 7
chargers.delay_s = 3
schedule.mode = "v2g"
balance.tariff = 90
npv.years = 8
share.demand = 2
"""


def run(command, *arguments):
    return CliRunner().invoke(build_app(command), [command, *map(str, arguments)], catch_exceptions=False)


@pytest.fixture
def file(tmp_path):
    def written(text, name="s.toml"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return written


@pytest.mark.parametrize("model", [Scenario, ScheduleScenario, BalanceScenario, NpvScenario, SharingScenario])
def test_one_file_serves_every_command_and_a_typo_in_any_table_is_refused(file, model):
    assert load_scenario(model, file(EVERY_TABLE), {}).fleet.vehicles == 7
    with pytest.raises(InputError, match=r"npv\.yaers: unknown key; did you mean years"):
        load_scenario(model, file("npv.yaers = 8"), {})


def test_vehicle_types_are_not_swapped_for_the_default_fleet():
    with pytest.raises(InputError, match="vehicle_type: only `schedule` and `simulate`"):
        run("bid", ROOT / "config/schedule-types.toml")


@pytest.mark.parametrize(
    ("command", "flag"),
    [*(("schedule", flag) for flag in ("--method", "--risk", "--runs", "--trace")), ("share", "--vehicles")],
)
def test_no_command_takes_a_flag_that_it_would_ignore(command, flag):
    done = run(command, flag, 1)
    assert (done.exit_code, "No such option" in done.output) == (2, True)


def test_a_preset_does_not_silently_replace_a_history():
    with pytest.raises(InputError, match="give --preset or --history, not both"):
        run("bid", "--preset", "company", "--history", "sessions.csv")


def test_the_country_chooses_in_both_price_files(file):
    def prices(name, unit, germany, france):
        rows = [f"2025-04-0{day}T00:00+02:00,{germany},{france}" for day in (2, 3)]
        return file("\n".join([f"time,Germany {unit},France {unit}", *rows]), name)

    energy, reserve = prices("e.csv", "EUR/MWh", 50, 70), prices("r.csv", "EUR/MW/h", 0, 30)
    files = "--energy-price-file", energy, "--price-file", reserve
    result = json.loads(run("schedule", "--vehicles", 3, *files, "--country", "FR", "--json").stdout)
    plan = result["plan"]
    assert plan["energy_cost_eur"] == pytest.approx(0.07 * (plan["bought_kwh"] - plan["sold_kwh"]), abs=0.01)
    assert plan["reserve_income_eur"] == pytest.approx(
        0.03 * sum(p["up_kw"] for p in result["periods"]), abs=0.01
    )
    assert plan["reserve_income_eur"] > 0


def test_a_plan_keeps_its_margin_whatever_the_bidding_method(file):
    def bids(method):
        scenario = file(f'bid.method = "{method}"\nschedule.deviation_share = 0')
        result = json.loads(
            run("schedule", scenario, "--vehicles", 3, "--day", "2025-04-02", "--json").stdout
        )
        return [period["up_kw"] for period in result["periods"]]

    assert bids("risk") == bids("minimum")


def test_a_risk_that_is_not_kept_is_pointed_out():
    small = "--vehicles", 2, "--runs", 3
    assert "--risk has no effect without --method risk" in run("bid", *small, "--risk", 0.01).stderr
    assert "25.0% in each period, not the default 0.2%" in run("bid", *small, "--method", "risk").stderr
