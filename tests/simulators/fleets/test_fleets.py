from datetime import UTC, datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import InputError
from drivers.config.base import parse_settings
from simulators.fleets.model import FleetModel
from simulators.fleets.settings import FLEET_PRESETS, FleetSettings
from simulators.fleets.wallclock import to_wall

MONDAY = datetime(2025, 4, 7, tzinfo=UTC).timestamp()


def model(timezone="UTC", **keys):
    return FleetModel(settings=parse_settings(FleetSettings, keys, source="test"), timezone=timezone)


def assert_sound(fleet, start, days):
    sessions = fleet.sessions
    same = np.diff(sessions.vehicle) == 0
    assert (np.diff(sessions.vehicle) >= 0).all()
    assert (sessions.plug_in_utc_s[1:] > sessions.plug_out_utc_s[:-1])[same].all()
    assert (sessions.plug_out_utc_s > sessions.plug_in_utc_s).all()
    assert ((sessions.plug_in_utc_s >= start) & (sessions.plug_in_utc_s < start + days * 86_400)).all()
    assert (sessions.departure_soc <= fleet.max_soc).all()
    left = sessions.departure_soc - sessions.trip_kwh / fleet.capacity_kwh[sessions.vehicle]
    assert (left >= fleet.min_soc - 1e-9).all()


@given(
    preset=st.sampled_from(list(FLEET_PRESETS)),
    work_share=st.sampled_from([0, 0.5, 1]),
    start=st.integers(1_742_900_000, 1_743_500_000),
    days=st.floats(0.01, 9),
    error=st.booleans(),
)
def test_stays_are_ordered_and_every_trip_fits(preset, work_share, start, days, error):
    fleet = model("Europe/Berlin", preset=preset, vehicles=20, work_share=work_share)
    assert_sound(fleet.draw(start, days, start, forecast_error=error), start, days)


def test_a_seed_repeats_exactly():
    first, again, other = (model().draw(MONDAY, 2, seed).sessions.plug_out_utc_s for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_commuters_follow_the_published_distributions():
    sessions = model(vehicles=5000).draw(MONDAY, 1, 0).sessions
    work = sessions.where(sessions.charger_kw == 7)
    hours = (work.plug_out_utc_s - MONDAY) / 3600
    log_km = np.log(work.trip_kwh / 0.18)
    assert (hours.mean(), hours.std()) == pytest.approx((17.5, 2), abs=0.1)
    assert (log_km.mean(), log_km.std()) == pytest.approx((2.75, 0.736), abs=0.03)


def test_without_a_work_charger_one_charge_lasts_both_ways():
    sessions = model(work_kw=0, distance_km={"mean": 25}).draw(MONDAY, 2, 0).sessions
    assert set(sessions.trip_kwh.round(6)) == {9.0}
    assert set(sessions.departure_soc.round(6)) == {0.38}


def test_company_cars_stay_at_the_depot_over_the_weekend():
    sessions = model(preset="company").draw(MONDAY, 7, 0).sessions
    day = (sessions.plug_out_utc_s - MONDAY) // 86_400
    assert np.bincount(day.astype(int)).tolist() == [200] * 5 + [0, 0, 100]


def test_drivers_keep_to_the_local_clock_across_its_change():
    fleet = model("Europe/Berlin", work_kw=0, leave_home_h={"mean": 8})
    sessions = fleet.draw(datetime(2025, 3, 29, tzinfo=UTC).timestamp(), 3, 0).sessions
    assert set((to_wall(sessions.plug_out_utc_s, "Europe/Berlin") % 86_400).round()) == {8 * 3600}
    assert set((sessions.plug_out_utc_s % 86_400).round()) == {6 * 3600, 7 * 3600}


def test_forecast_error_moves_the_whole_fleet():
    def spread(error):
        fleets = (model(vehicles=400).draw(MONDAY, 1, seed, forecast_error=error) for seed in range(60))
        return np.std([f.sessions.plug_out_utc_s[f.sessions.charger_kw == 7].mean() / 3600 for f in fleets])

    assert spread(False) == pytest.approx(0.1, abs=0.03)
    assert spread(True) == pytest.approx(0.51, abs=0.12)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"preset": "bus"}, "choose one of commuter"),
        ({"home_kw": [[3, 0.5]]}, "add up to 1"),
        ({"home_kw": "fast"}, "is a number"),
        ({"min_soc": 0.95}, "below max_soc"),
        ({"distance_km": {"mean": 36, "lognormal": True}}, "logarithm"),
        ({"leave_home_h": {"mean": 480}}, "hours after midnight"),
    ],
)
def test_bad_settings_name_the_cause(keys, message):
    with pytest.raises(InputError, match=message):
        model(**keys)
