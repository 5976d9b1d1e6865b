from datetime import date

import numpy as np
import pytest

from controller.errors import InputError
from drivers.config.base import load_settings, parse_settings
from fleetreserve.commands.common.scenario_files import load_fleet, load_prices
from markets.scheduling.day import planning_day
from markets.scheduling.planner import bids, plan_day, summary
from markets.scheduling.settings import ScheduleScenario
from tests.support import ROOT, shared

VAN = {"name": "van", "charge_kw": 10, "efficiency": 1}


def loaded(scenario):
    return planning_day(scenario, load_fleet(scenario), load_prices(scenario))


def day_of(tables=None, **schedule):
    tables = {"fleet": {"vehicles": 5}} if tables is None else tables
    schedule = {"day": "2025-04-02", "deviation_share": 0, **schedule}
    return loaded(parse_settings(ScheduleScenario, {**tables, "schedule": schedule}, source="test"))


def vans(*trips, **keys):
    trips = [dict(zip(("leave", "back", "kwh"), trip, strict=True)) for trip in trips]
    return {"vehicle_type": [{**VAN, "trips": trips, **keys}]}


@pytest.mark.parametrize("name", ["schedule.toml", "schedule-types.toml"])
def test_the_examples_load(name):
    assert len(loaded(load_settings(ScheduleScenario, ROOT / "config" / name)).problem.vehicles) == 200


@pytest.mark.parametrize(("day", "hours"), [("2025-03-30", 23), ("2025-10-26", 25)])
@pytest.mark.parametrize("per_hour", [1, 4])
def test_days_on_which_the_clock_changes(day, hours, per_hour):
    prices = np.linspace(-80, 120, hours * per_hour).tolist()
    planned = plan_day(day_of(day=day, energy_price=prices, deviation_share=0.1), gap=0.05)
    made = bids(planned)
    assert [bid.end_utc_s - bid.start_utc_s for bid in made] == [3600 / per_hour] * hours * per_hour
    assert np.bincount(planned.day.problem.prices.block).tolist() == [
        (hours - 20) * per_hour,
        *[4 * per_hour] * 5,
    ]
    assert summary(planned)["savings_eur"] > 0


def test_the_saving_is_the_price_difference_on_the_energy_moved():
    prices = [100] * 22 + [20, 60]
    tables = vans(("08:00", "17:00", 10))
    result = summary(plan_day(day_of(tables, mode="g2v", energy_price=prices)))
    assert (result["on_arrival"]["energy_cost_eur"], result["plan"]["energy_cost_eur"]) == (1.0, 0.2)
    assert result["savings_eur"] == 0.8


def test_only_whole_periods_at_the_charger_are_planned():
    vehicles = day_of(vans(("07:30", "09:10", 4))).problem.vehicles
    assert np.flatnonzero(vehicles.charge_kw[0] == 0).tolist() == [7, 8, 9]
    assert vehicles.driving_kwh[0, 7] == vehicles.driving_kwh.sum() == 4


@pytest.mark.parametrize(
    ("day_start_h", "trips", "away_periods"),
    [
        (-1, [("22:00", "23:30", 4)], [0, 23]),
        (-1, [("08:00", "09:00", 1), ("23:00", None, 3)], [0, 9]),
        (6, [("04:00", "05:00", 4)], [22]),
    ],
)
def test_trips_repeat_daily_where_the_market_day_does_not_start_at_midnight(day_start_h, trips, away_periods):
    product = {"name": "fcr-ce", "day_start_s": 3600 * day_start_h}
    vehicles = day_of({**vans(*trips), "product": product}, energy_price=50).problem.vehicles
    assert vehicles.charge_kw[0].tolist() == [0 if period in away_periods else 10 for period in range(24)]
    assert vehicles.driving_kwh.sum() == 4


@pytest.mark.parametrize(
    ("live", "floors"), [(False, [20, 30, 40]), (True, [40 - 8.5 * (88 / 60), 40 - 8.5 * (28 / 60), 40])]
)
def test_a_live_plan_is_ready_before_departure(live, floors):
    tables = vans(("08:00", "17:00", 4), departure_soc=0.8)
    assert day_of(tables, live=live).problem.vehicles.floor_kwh[0, 6:9] == pytest.approx(floors)


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        (
            vans(("01:00", "05:00", 30)),
            "'van': the trip in the period from 01:00 is impossible.* 5.0 kWh short",
        ),
        (
            vans(("08:00", "09:00", 5), ("14:00", "19:00", 40)),
            "the trip in the period from 14:00 is impossible.* 5.0 kWh",
        ),
        (
            vans(("01:00", "05:00", 1), departure_soc=0.9),
            "the trip in the period from 01:00 is impossible.* 10.0 kWh",
        ),
        (vans(("08:00", "23:00", 35)), "end of the day is impossible.* 5.0 kWh"),
        (vans(("08:00", None, 25)), "end of the day is impossible.* 5.0 kWh"),
        (vans(("09:00", "08:00", 1)), "trips must be in order"),
        ({**vans(), "fleet": {"vehicles": 3}}, "not both"),
        ({"fleet": {"vehicles": 20_001}}, "limit of 20,000"),
        ({"market": {"product_hours": 168}}, "longer than the day"),
        ({"market": {"rules": "ercot-2014"}}, "financial aggregation"),
    ],
)
def test_what_cannot_be_planned_is_named(tables, message):
    with pytest.raises(InputError, match=message):
        day_of(tables)


@pytest.mark.parametrize(
    ("product", "keys", "message"),
    [
        ("fcr-n", {"ratio": 0.8}, "symmetric"),
        ("fcr-n", {"mode": "g2v-down"}, "downwards alone"),
        ("fcr-d-down", {"mode": "full"}, "no up reserve"),
        ("fcr-ce", {"energy_price": [1, 2, 3]}, "takes 1, 24, 48 or 96"),
        ("pjm-reg", {"step_minutes": 60}, "do not fit"),
    ],
)
def test_settings_that_do_not_fit_the_product_are_refused(product, keys, message):
    with pytest.raises(InputError, match=message):
        day_of({"product": {"name": product}}, **keys)


@pytest.mark.parametrize(
    ("product", "up", "down"), [("fcr-d-up", True, False), ("fcr-d-down", False, True), ("dc", True, True)]
)
def test_the_default_mode_sells_what_the_product_has(product, up, down):
    made = bids(plan_day(day_of({**vans(("08:00", "17:00", 5)), "product": {"name": product}})))
    assert (any(bid.up_kw for bid in made), any(bid.down_kw for bid in made)) == (up, down)


def test_the_reserve_limit_is_headroom_unless_the_shared_rating_is_asked_for():
    tables = {**vans(), "bid": {"margin": 0}}
    for keys, kw in (({}, 10), ({"reserve_limit": "shared-rating"}, 5)):
        made = bids(plan_day(day_of(tables, energy_price=50, **keys)))
        assert {(bid.up_kw, bid.down_kw) for bid in made} == {(kw, kw)}


@pytest.mark.parametrize(
    ("tables", "headroom", "shared_rating"),
    [
        ({}, "g2v-down", "g2v-down"),
        ({"market": {"symmetric": False}}, "full", "g2v-down"),
        ({"product": {"name": "fcr-n"}}, "full", "g2v"),
        ({"product": {"name": "fcr-d-up"}}, "full", "g2v"),
        ({"product": {"name": "fcr-d-down"}, "market": {"symmetric": False}}, "g2v-down", "g2v-down"),
        ({"product": {"name": "fcr-n"}, "market": {"product_hours": 168}}, "g2v", "g2v"),
    ],
)
def test_the_default_mode_of_a_fleet_that_only_charges(tables, headroom, shared_rating):
    tables = {**vans(discharge_kw=0), **tables}
    assert day_of(tables).problem.rules.mode == headroom
    assert day_of(tables, reserve_limit="shared-rating").problem.rules.mode == shared_rating


def test_the_full_mode_needs_discharge_only_under_the_shared_rating():
    tables = vans(("08:00", "17:00", 10), discharge_kw=0)
    assert any(bid.up_kw for bid in bids(plan_day(day_of(tables, mode="full", energy_price=50))))
    with pytest.raises(InputError, match="no vehicle can discharge"):
        day_of(tables, mode="full", reserve_limit="shared-rating")


@pytest.mark.parametrize(("live", "offered_kw"), [(True, 0), (False, 0.05)])
def test_a_live_plan_offers_no_sliver(live, offered_kw):
    tables = {**vans(), "bid": {"margin": 0.995}}
    made = bids(plan_day(day_of(tables, energy_price=50, live=live), gap=0))
    assert max(bid.up_kw for bid in made) == pytest.approx(offered_kw)


@pytest.mark.parametrize("preset", ["commuter", "company", "22kwh"])
def test_every_drawn_fleet_can_be_planned_even_with_weak_chargers(preset):
    tables = {"fleet": {"preset": preset, "vehicles": 15, "home_kw": 0.5, "work_kw": 0, "start_soc": 0.2}}
    result = summary(plan_day(day_of(tables, deviation_share=0.2)))
    assert result["gap"] <= 0.01
    assert any("more than whole periods" in note for note in result["notes"])


def test_imbalance_prices_from_a_file(tmp_path):
    rows = (f"2025-04-0{1 + (22 + h) // 24}T{(22 + h) % 24:02}:00Z,{[20, 90][h % 2]}" for h in range(24))
    (path := tmp_path / "imbalance.csv").write_text("\n".join(["time,price", *rows]))
    prices = day_of(energy_price=50, imbalance_price_file=path).imbalance
    assert np.array(prices["dual"])[:, :2] * 1000 == pytest.approx(np.array([[50, 90], [20, 50]]))
    assert np.array(prices["single"])[:, :2] * 1000 == pytest.approx(np.array([[20, 90], [20, 90]]))


@pytest.mark.parametrize(
    ("name", "day", "planned", "hours", "first_price"),
    [
        ("PrecioMD_OMIE_20200329.txt", None, date(2020, 3, 29), 23, 27.13),
        ("entsoe_day_ahead_fr_2019.csv", None, date(2019, 1, 1), 24, 51.0),
        ("entsoe_day_ahead_fr_2019.csv", "2019-10-27", date(2019, 10, 27), 25, None),
    ],
)
def test_publishers_files_as_they_are(name, day, planned, hours, first_price):
    result = summary(plan_day(day_of(day=day, energy_price_file=shared(f"prices/{name}"))))
    assert (result["day"], len(result["periods"])) == (planned, hours)
    assert first_price in (None, result["periods"][0]["energy_eur_per_mwh"])


def test_a_fleet_from_history_and_reserve_prices_from_a_file():
    tables = {
        "fleet": {"vehicles": 15, "history": shared("sessions/norway_apartments.csv")},
        "market": {"price_file": shared("prices/regelleistung_fcr_2025.xlsx")},
    }
    result = summary(plan_day(day_of(tables, deviation_share=0.1)))
    assert result["plan"]["reserve_income_eur"] > 0
    assert len({row["up_eur_per_mw_h"] for row in result["periods"]}) == 6
