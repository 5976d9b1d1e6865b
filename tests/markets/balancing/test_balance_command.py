import csv
import json
from datetime import datetime, timedelta

import pytest
from typer.testing import CliRunner

from controller.errors import InputError
from fleetreserve.cli import build_app
from tests.support import ROOT, shared

# One car that uses a fifth of its 24 kWh each day.
CAR = """[fleet]
vehicles = 1
distance_km = { mean = 12 }
trip_minutes = { mean = 30 }
leave_home_h = { mean = 8.5 }
leave_work_h = { mean = 17 }
"""
RTE_HEADER = (
    "Date;Heures;Type de réserve;Sens de l'ajustement;Quantité de la réserve (en MW);"
    "Prix des offres activées (en euros/MWh)"
)


def run(*arguments):
    return CliRunner().invoke(build_app("balance"), ["balance", *map(str, arguments)], catch_exceptions=False)


def result(*arguments):
    return json.loads(run(*arguments, "--json").stdout)


def half_hours(first, days):
    return [datetime.fromisoformat(first) + timedelta(minutes=30 * n) for n in range(48 * days)]


def plain(path, first="2025-03-03", days=7, price=lambda time: 20, name="price_eur_mwh"):
    rows = (f"{time:%Y-%m-%d %H:%M},{price(time)}" for time in half_hours(first, days))
    path.write_text("\n".join([f"time,{name}", *rows]))
    return path


def rte(path, days=7, unpriced_days=0):
    rows = [
        f"{time:%Y-%m-%d};{time:%H:%M} - {time + timedelta(minutes=30):%H:%M};Réserve {kind};A la {way};{mw};"
        + ("" if n < 48 * unpriced_days else str(price))
        for n, time in enumerate(half_hours("2025-03-03", days))
        for kind, way, mw, price in [
            ("rapide", "baisse", 3, 10),
            ("complémentaire", "baisse", 1, 50),
            ("rapide", "hausse", 9, 70),
            ("secondaire", "baisse", 0, 5),
        ]
    ]
    path.write_text("\n".join([RTE_HEADER, *rows]), encoding="utf-8")
    return path


@pytest.fixture
def car(tmp_path):
    (tmp_path / "car.toml").write_text(CAR)
    return tmp_path / "car.toml"


@pytest.mark.parametrize(("convention", "sign"), [("usual", -1), ("thesis", 1)])
def test_accounts_of_one_car_worked_out(tmp_path, car, convention, sign):
    # Only Monday's 20:00 to 22:00 is activated, and the car has room for two half hours of 1.5 kWh.
    prices = plain(tmp_path / "p.csv", price=lambda t: 20 if t.weekday() == 0 and 20 <= t.hour < 22 else "")
    flags = "--convention", convention, "--tariff", 90, "--owner-share", 0.6
    home = result(car, "--price-file", prices, *flags)["cases"]["home"]
    income = sign * 50 * 3 / 0.9 * 0.02
    gain = 120 - 105 + income
    aggregator = 0.4 * (income if convention == "thesis" else gain)
    keys = "baseline_eur", "tariff_eur", "balancing_eur", "gain_eur", "aggregator_eur", "owner_eur"
    assert [home[key] for key in keys] == pytest.approx(
        [120, 105, income, gain, aggregator, gain - aggregator]
    )
    assert (home["below_min_bid_share"], home["over_volume_share"]) == (1, None)


@pytest.mark.parametrize(("flags", "price"), [((), 20), (("--reserves", "RR"), 50)])
def test_rte_series_are_weighted_by_volume(tmp_path, car, flags, price):
    home = result(car, "--price-file", rte(tmp_path / "rte.csv"), *flags)["cases"]["home"]
    assert -1000 * home["balancing_eur"] / home["balancing_kwh"] == pytest.approx(price)


def test_a_price_without_volume_is_no_activation(tmp_path, car):
    found = result(car, "--price-file", rte(tmp_path / "rte.csv"), "--reserves", "afrr")
    assert found["cases"]["home"]["gain_eur"] == pytest.approx(0)


def test_energy_beyond_the_activated_volume_is_reported(tmp_path, car):
    found = result(car, "--price-file", rte(tmp_path / "rte.csv"), "--reserves", "rr", "--vehicles", 1200)
    assert found["cases"]["home"]["over_volume_share"] == pytest.approx(0.75)


def test_weeks_without_prices_are_left_out(tmp_path, car):
    found = result(car, "--price-file", rte(tmp_path / "rte.csv", days=21, unpriced_days=8))
    assert (found["weeks"], found["first_monday"]) == (1, "2025-03-17")
    assert "Left out 2 week(s)" in " ".join(found["notes"])


def test_a_year_has_fifty_weeks_and_drivers_follow_the_clock_change(tmp_path, car):
    prices = tmp_path / "p.csv"
    # In UTC, 16:00 is after the car is home in summer, and before it is in winter.
    rows = (
        f"{t:%Y-%m-%dT%H:%M}Z,{'20' * ((t.hour, t.minute) == (16, 0))}" for t in half_hours("2015-01-01", 365)
    )
    prices.write_text("\n".join(["time,price", *rows]))
    found = result(car, "--price-file", prices)
    assert (found["weeks"], found["first_monday"], found["last_monday"]) == (50, "2015-01-05", "2015-12-14")
    assert found["cases"]["home"]["balancing_kwh"] == pytest.approx(30 * 5 * 1.5 / 0.9)


def test_the_example_writes_files_that_agree_with_its_summary(tmp_path):
    prices = rte(tmp_path / "rte.csv")
    found = result(ROOT / "config/balance.toml", "--price-file", prices, "--vehicles", 30, "--out", tmp_path)
    work = found["cases"]["home_and_work"]
    vehicles, periods = (
        list(csv.DictReader((tmp_path / name).read_text().splitlines()))
        for name in ("vehicles.csv", "periods.csv")
    )
    gains = [float(row["gain_eur"]) for row in vehicles if row["case"] == "home_and_work"]
    assert sum(gains) == pytest.approx(work["fleet_gain_eur"], abs=0.1)
    kwh = sum(float(row["home_and_work_kw"]) for row in periods) / 2
    assert 50 * kwh / 30 == pytest.approx(work["balancing_kwh"], rel=1e-3)
    assert (tmp_path / "report.html").read_text().count('class="chart"') == 3
    assert "Owner's gain" in run("--price-file", prices, "--vehicles", 3).stdout


def test_rte_2015():
    found = result("--price-file", shared("prices/rte_activation_2015.xlsx"), "--vehicles", 20)
    assert (found["weeks"], found["first_monday"]) == (38, "2015-03-30")
    home = found["cases"]["home"]
    assert 0 < home["gain_eur"] < home["baseline_eur"] - home["tariff_eur"]


@pytest.mark.parametrize(
    ("file", "flags", "message"),
    [
        (None, (), "give --price-file"),
        (None, ("prices.xlsx",), "is not a scenario"),
        ({"days": 3}, (), "no whole working week"),
        ({"first": "2025-12-22"}, (), "no whole working week"),
        ({"name": "price EUR/MW"}, (), "not of energy"),
        ({}, ("--reserves", "rr"), "no reserve types"),
        ({}, ("--reserves", "fast"), "--reserves"),
        ({}, ("--owner-share", "50"), "--owner-share"),
        ({}, ("--tariff", "nan"), "--tariff"),
        ({}, ("--vehicles", "0"), "--vehicles"),
    ],
)
def test_bad_input_is_named(tmp_path, file, flags, message):
    prices = () if file is None else ("--price-file", plain(tmp_path / "p.csv", **file))
    with pytest.raises(InputError, match=message):
        run(*prices, *flags)
