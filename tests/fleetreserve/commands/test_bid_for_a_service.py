"""`bid` and `simulate` for the fleet of a configuration and its record."""

import json
from contextlib import closing
from datetime import time

import pytest
from typer.testing import CliRunner

from controller.errors import InputError
from fleetreserve.cli import build_app
from fleetreserve.commands.common.service_fleet import ServiceFleet
from fleetreserve.record import schema
from simulators.fleets.settings import FleetSettings
from tests.fleetreserve.commands.test_bid import run

HOUR_MS, MONDAY_MS = 3_600_000, 1_750_032_000_000
CHARGER = """
[[charger]]
id = "cp{n}"
driver = "ocpp"
password = {{ env = "NOT_SET_ANYWHERE" }}
max_charge_kw = 11
{more}
vehicle = {{ target_soc = 0.5 }}
"""


def service(
    folder,
    more="max_discharge_kw = 11",
    head="",
    *,
    stated=True,
    soc=True,
    peak_kw=11,
    used=4,
    traits=None,
    week=7,
):
    """Four chargers, each with a car from 18:00 to 07:00 UTC for twelve weeks."""
    text = f'[product]\nname = "fcr-ce"\nperiod_s = 3600\ntimezone = "UTC"\n{head}\n'
    (folder / "fleet.toml").write_text(text + "".join(CHARGER.format(n=n, more=more) for n in range(4)))
    if not used:
        return folder / "fleet.toml"
    (folder / "data").mkdir()
    with closing(schema.open_for_writing(folder / "data" / schema.FILE_NAME)) as database:
        for n, day in ((n, day) for n in range(used) for day in range(84) if day % 7 < week):
            in_ms = MONDAY_MS + (24 * day + 18) * HOUR_MS
            out_ms = in_ms + 13 * HOUR_MS
            row = schema.SessionRow(f"cp{n}", 1, in_ms, out_ms, True, 12.0, 11.0)._replace(
                stated_ms=out_ms if stated else None, peak_kw=peak_kw, had_soc=soc, finished=True
            )
            database.execute(f"INSERT INTO stays VALUES ({', '.join('?' * len(row))})", row)
        for n in range(4 if traits else 0):
            database.execute(
                "INSERT INTO state VALUES (?, ?)", (f"traits/cp{n}/1", json.dumps({"charger": traits}))
            )
        database.commit()
    return folder / "fleet.toml"


def bid(*args):
    return json.loads(run("bid", *args, "--runs", 2, "--margin", 0, "--start", "2030-01-08", "--json"))


@pytest.fixture(autouse=True)
def _few_pilots(monkeypatch):
    monkeypatch.setattr("markets.bidding.live_bids._PILOTS", 1)
    monkeypatch.setattr("markets.bidding.live_bids._PILOT_RUNS", 2)


@pytest.fixture
def _half_hours(monkeypatch):
    """Enough where the controller is told each car's SOC and departure."""
    monkeypatch.setattr("markets.bidding.runs._LIVE_STEP_S", 1800)


IN_HALF_HOURS = pytest.mark.usefixtures("_half_hours")


@IN_HALF_HOURS
@pytest.mark.parametrize(
    ("fleet", "night_kw"),
    [
        ({}, 44),
        ({"used": 2}, 22),
        ({"peak_kw": 5}, 20),
        (
            {
                "more": 'max_discharge_kw = 11\nsite = "s"',
                "head": '[[site]]\nid = "s"\nimport_kw = 25\nexport_kw = 25',
            },
            25,
        ),
        ({"traits": {"unsigned_discharge": True}}, 0),
    ],
    ids=["as configured", "two never used", "weak cars", "a site", "a learnt limit"],
)
def test_size_ratings_sites_and_limits_come_from_the_service(tmp_path, fleet, night_kw):
    result = bid("--config", service(tmp_path, **fleet))
    assert (result["vehicles"], len(result["periods"]), result["model"]) == (4, 24, "controller")
    spare_kw = 0.05 * 4 * fleet.get("peak_kw", 11)
    assert result["periods"][1]["up_kw"] == pytest.approx(max(night_kw - spare_kw, 0), abs=0.5)
    assert result["periods"][12]["up_kw"] == 0


@IN_HALF_HOURS
def test_a_record_alone_gives_its_own_size_and_ratings(tmp_path):
    service(tmp_path)
    result = bid("--history", tmp_path / "data", "--product-hours", 1)
    assert result["vehicles"] == 4
    assert 20 < max(period["up_kw"] for period in result["periods"]) <= 44


def test_cars_that_say_nothing_are_sold_only_if_the_service_lets_them_wait(tmp_path):
    def night_kw(delay):
        (folder := tmp_path / delay).mkdir()
        head, more = f"[control]\ndelay_charging = {delay}", "min_charge_kw = 1.4"
        service(folder, more, head, stated=False, soc=False)
        scenario = folder / "scenario.toml"
        scenario.write_text(
            'config = "fleet.toml"\n[fleet]\nhistory_from = 2025-08-01\n[product]\ndirections = "down"'
        )
        return bid(scenario)["periods"][20]["down_kw"]

    assert night_kw("false") == 0 < 25 < night_kw("true") <= 44


def test_a_service_with_no_record_is_simulated_with_its_own_chargers(tmp_path):
    config = service(tmp_path, used=0)
    arguments = (
        "--config",
        config,
        "--known-departure",
        "exact",
        "--bid-kw",
        30,
        "--duration",
        30,
        "--no-compare",
    )
    result = json.loads(run("simulate", *arguments, "--json"))
    assert (result["vehicles"], result["uncovered_s"]) == (4, 0)
    assert any("No session is on record" in note for note in result["notes"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[fleet]\nvehicles = 3", "is not a service's configuration"),
        ('[[charger]]\nid = "a"\nmax_charge_kw = -1', r"charger\[.*max_charge_kw"),
        ('[[charger]]\nid = "a"\nmax_charge_kw = 1\nsite = "x"', "there is no .*site"),
        ("charger = 3", "is not a table"),
    ],
)
def test_a_bad_configuration_is_named(tmp_path, text, message):
    (tmp_path / "fleet.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        CliRunner().invoke(
            build_app("bid"), ["bid", "--config", str(tmp_path / "fleet.toml")], catch_exceptions=False
        )


@IN_HALF_HOURS
def test_a_weekend_with_no_car_is_not_sold(tmp_path):
    periods = bid("--config", service(tmp_path, week=4), "--days", 5)["periods"]
    assert [periods[24 * day + 1]["up_kw"] > 0 for day in range(5)] == [True, True, True, True, False]


@IN_HALF_HOURS
def test_the_services_clock_moves_only_the_configured_departure(tmp_path):
    def last_hour_sold(zone):
        (folder := tmp_path / zone[-3:]).mkdir()
        config = service(folder, head=f'[service]\ntimezone = "{zone}"')
        return max(
            hour for hour, period in enumerate(bid("--config", config)["periods"][:12]) if period["up_kw"]
        )

    assert last_hour_sold("UTC") == last_hour_sold("Asia/Tokyo") == 6
    config = tmp_path / "kyo" / "fleet.toml"
    config.write_text(config.read_text().replace("target_soc = 0.5", 'departure = "16:00"'))
    assert ServiceFleet(config).read(FleetSettings(), "UTC")[0].specs[0].vehicle.departure == time(7)


@IN_HALF_HOURS
def test_a_preset_gives_trips_but_not_ratings(tmp_path):
    config = service(tmp_path, used=0)
    notes = [
        bid("--config", config, "--preset", "company", *more)["notes"][0] for more in ((), ("--home-kw", 7))
    ]
    assert ("of 44 kW" in notes[0], "of 28 kW" in notes[1]) == (True, True)


@pytest.mark.parametrize(
    ("command", "text", "message"),
    [
        ("schedule", "fleet.site_kw = 10", "knows no site limit"),
        ("schedule", 'config = "fleet.toml"', "`bid` plans for a service"),
        ("bid", "fleet.history_from = 2025-01-01", "need a history"),
    ],
)
def test_a_key_that_would_be_ignored_is_refused(tmp_path, command, text, message):
    service(tmp_path, used=0)
    (tmp_path / "s.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        run(command, tmp_path / "s.toml")
