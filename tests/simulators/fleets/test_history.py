import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from controller.errors import InputError
from drivers.config.table import TableOptions
from simulators.fleets.history_file import read_history
from simulators.fleets.model import FleetModel
from simulators.fleets.settings import FleetSettings
from tests.simulators.fleets.test_fleets import MONDAY, assert_sound
from tests.support import shared

FIRST = datetime(2025, 1, 6, tzinfo=UTC)
# Four weeks of one driver: 09:00 to 17:00 on weekdays, 12:00 to 13:00 at weekends.
SESSIONS = [
    (FIRST + timedelta(day, hours=start), FIRST + timedelta(day, hours=end), kwh)
    for day in range(28)
    for start, end, kwh in [(9, 17, 10) if day % 7 < 5 else (12, 13, 2)]
]


def read(path, zone="UTC"):
    return read_history(path, TableOptions(), zone)


def drawn(path, vehicles=5, days=7, **options):
    settings = FleetSettings(vehicles=vehicles, history=path, home_kw=7)
    return FleetModel(settings=settings, history=read(path)).draw(MONDAY, days, 0, **options)


def written(tmp_path, text):
    path = tmp_path / "sessions.csv"
    path.write_text(text)
    return path


def table(header="plug_in,plug_out,energy_kwh", scale=1, sessions=SESSIONS):
    return "\n".join(
        [header, *(f"{a:%Y-%m-%d %H:%M},{b:%Y-%m-%d %H:%M},{kwh * scale}" for a, b, kwh in sessions)]
    )


@pytest.mark.parametrize(
    "text",
    [
        table(),
        table("Start Time,End Time,Energy (Wh)", 1000),
        json.dumps(
            [
                {"connectionTime": str(a + timedelta(hours=8)), "disconnectTime": str(b + timedelta(hours=8))}
                | {"kWhDelivered": kwh, "timezone": "America/Los_Angeles", "userInputs": [{}]}
                for a, b, kwh in SESSIONS
            ]
        ),
    ],
    ids=["csv", "watt-hours", "json-in-utc"],
)
def test_weekdays_and_weekends_stay_apart(tmp_path, text):
    fleet = drawn(written(tmp_path, text))
    sessions = fleet.sessions.where(fleet.sessions.vehicle == 0)
    assert ((sessions.plug_in_utc_s - MONDAY) / 3600 % 24).tolist() == [9] * 5 + [12] * 2
    assert sessions.trip_kwh == pytest.approx([9] * 4 + [1.8] * 2 + [9])
    assert fleet.start_soc == pytest.approx(0.8 - 9 / 50)


def test_a_history_without_weekends_says_so_and_invents_none(tmp_path):
    path = written(tmp_path, table(sessions=SESSIONS[:2]))
    assert any("no weekend day" in note for note in read(path).notes)
    assert set((drawn(path).sessions.plug_in_utc_s - MONDAY) // 86_400) == {0, 1, 2, 3, 4}


def test_overlapping_sessions_without_names_take_a_charger_each(tmp_path):
    assert "56 sessions of 2 " in read(written(tmp_path, table(sessions=SESSIONS * 2))).notes[0]


@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("norway_apartments.csv", "6,827 sessions of 96"),
        ("acndata_sessions.json", "2,114 sessions of 42 drivers or chargers, on the clock of America/Los"),
    ],
)
def test_real_histories_keep_their_occupancy(name, found):
    path = shared(f"sessions/{name}")
    history, fleet = read(path), drawn(path, 2000, 14)
    assert found in history.notes[0]
    assert_sound(fleet, MONDAY, 14)
    assert_sound(drawn(path, 200, 14, forecast_error=True), MONDAY, 14)
    plugged_s = np.minimum(fleet.sessions.plug_out_utc_s, MONDAY + 14 * 86_400) - fleet.sessions.plug_in_utc_s
    assert plugged_s.sum() / (2000 * 14) == pytest.approx(
        history.duration_s.sum() / len(history.day), rel=0.1
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table("plug_in,plug_out,colour"), "no column may be the energy"),
        (table("a,b,energy_kwh"), "has no column 'plug_in'"),
        (table(scale=1000), "line 2, energy_kwh: '10000' is too much"),
        (table("plug_out,plug_in,energy_kwh"), "has no session"),
        ('[{"start": "2025-01-01T08:00Z", "end": "soon", "kwh": 3}]', "session 1, end: 'soon'"),
        ('[{"start": ', "not valid JSON"),
        ("[]", "not a list of sessions"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_name_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(written(tmp_path, text))


def test_a_driver_is_one_whatever_the_letter_case_and_a_placeholder_is_nobody(tmp_path):
    rows = zip(table(sessions=SESSIONS[:4]).splitlines(), ["user", "Ann", "NA", "ann", ""], strict=True)
    first, second, third, fourth = read(written(tmp_path, "\n".join(map(",".join, rows)))).driver
    assert first == third != second == fourth == -1
