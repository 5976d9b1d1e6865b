"""What is true of each drawn session, and what the controller is told and has learnt of it."""

import json
import math
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pytest

from controller.errors import InputError
from controller.fleet.habits import Caution, Expectation
from simulators.fleets.car_park import details_of
from simulators.fleets.chargers import ChargerDynamics
from simulators.fleets.model import FleetModel
from simulators.fleets.replay import replay
from simulators.fleets.settings import FleetSettings
from tests.simulators.fleets.test_fleets import MONDAY
from tests.simulators.fleets.test_history import FIRST, SESSIONS, read, table, written

NIGHTS = [(FIRST + timedelta(day, hours=18), FIRST + timedelta(day, hours=31), 20) for day in range(120)]
KEPT_SHARE, RESUME_S = map(Expectation._fields.index, ("kept_share", "resume_s"))


def detailed(history=None, chargers=None, **keys):
    model = FleetModel(
        settings=FleetSettings(**keys), history=history, chargers=ChargerDynamics(**chargers or {})
    )
    fleet = model.draw(MONDAY, 3, 0)
    return fleet.sessions, details_of(model, fleet, 0)


def test_cars_differ_as_the_scenario_says():
    keys = {"car_kw": [[22, 0.7], [3, 0.3]], "single_phase_share": 0.25, "full_share": 0.1}
    _, truth = detailed(vehicles=1000, home_kw=11, work_kw=0, chargers={"min_a": 6}, **keys)
    on_one_phase = truth.rating_kw < 11
    assert on_one_phase.mean() == pytest.approx(0.25, abs=0.04)
    assert truth.least_kw == pytest.approx(np.where(on_one_phase, 1.38, 4.14))
    assert (truth.power_kw == 3).mean() == pytest.approx(0.3, abs=0.04)
    assert truth.arrives_full.mean() == pytest.approx(0.1, abs=0.02)


def test_departures_are_told_exactly_with_an_error_or_not_at_all():
    errors_h = {}
    for known in ("exact", "stated", "none"):
        sessions, told = detailed(known_departure=known, delay_charging=False, stated_error_h=0.5)
        errors_h[known] = (told.stated_utc_s - sessions.plug_out_utc_s) / 3600
    assert (set(errors_h["exact"]), set(errors_h["none"])) == ({0}, {-math.inf})
    assert errors_h["stated"].std() == pytest.approx(0.5, abs=0.06)


def test_a_history_gives_the_first_stated_time_and_shows_how_it_was_kept(tmp_path):
    items = [
        {
            "connectionTime": str(a),
            "disconnectTime": str(b),
            "kWhDelivered": kwh,
            "stationID": "s",
            "userID": "u",
        }
        | {"userInputs": [{"requestedDeparture": str(b + (b - a))}, {"requestedDeparture": str(b)}]}
        for a, b, kwh in SESSIONS
    ]
    history = read(written(tmp_path, json.dumps(items))).between(date(2025, 1, 20), None)
    sessions, told = detailed(history, known_departure="stated", vehicles=3)
    assert set(told.stated_utc_s - sessions.plug_out_utc_s) == {8 * 3600}
    assert set(told.expected[:, KEPT_SHARE]) == {0.5}


def test_a_car_of_a_history_that_only_charges_has_no_room_beyond_what_it_took(tmp_path):
    history = read(written(tmp_path, table()))
    assert set(detailed(history, bidirectional=False)[1].full_soc) == {0.8}
    assert set(detailed(history)[1].full_soc) == {0.9}


def test_habits_rest_on_the_past_alone(tmp_path):
    history = read(written(tmp_path, table(sessions=NIGHTS)))

    def expected(history):
        unstated, power_kw = history.stated_s, np.full(len(NIGHTS), 7.0)
        return replay(history, Caution(delays=True), unstated, history.energy_kwh, power_kw)

    cut_short = replace(history, duration_s=np.where(np.arange(120) >= 100, 10_800, history.duration_s))
    usual, other = expected(history), expected(cut_short)
    assert np.array_equal(usual[:101], other[:101])
    assert usual[0, RESUME_S] == other[-1, RESUME_S] == 0 < usual[-1, RESUME_S]


def test_only_the_chosen_days_are_drawn_and_earlier_ones_still_teach(tmp_path):
    history = read(written(tmp_path, table(sessions=NIGHTS)))
    keys = {"known_soc": False, "known_departure": "none", "home_kw": 7, "vehicles": 10}
    assert not detailed(history.between(None, date(2025, 2, 1)), **keys)[1].expected[:, RESUME_S].any()
    late = history.between(date(2025, 4, 1), None)
    assert detailed(late, **keys)[1].expected[:, RESUME_S].all()
    assert not detailed(late, delay_charging=False, **keys)[1].expected[:, RESUME_S].any()
    with pytest.raises(InputError, match="it covers 2025-01-06 to 2025-05-05"):
        history.between(date(2026, 1, 1), None)
