"""Weekly plans, and the spellings of tags."""

from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import InputError
from controller.fleet.timetable import Leaving, next_departure
from fleetreserve.people.spellings import spellings
from fleetreserve.people.week import parse_week, week_text
from tests.fleetreserve.people.rig import BERLIN, berlin


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        ("Mon-Fri 7:30 80%; sat 10.00", "mon-fri 07:30 80%; sat 10:00"),
        ("weekdays 07:30, weekend 9:00 am 92,5 %", "mon-fri 07:30; sat-sun 09:00 92.5%"),
        ("mo, we, Friday: 5:15pm", "mon,wed,fri 17:15"),
        ("fri – mon 12:05 am\ntue 12:05 pm", "mon,fri-sun 00:05; tue 12:05"),
        ("06:00:00; wed 06:00 100%", "mon-tue,thu-sun 06:00; wed 06:00 100%"),
        ("mon-fri 07:30; 17:00", "mon-fri 07:30; mon-fri 17:00"),
        ("mon-fri 07:30 80%, 17:00,sat 9.00", "mon-fri 07:30 80%; mon-fri 17:00; sat 09:00"),
        ("daily 07:30; weekend off, sun 10:00", "mon-fri 07:30; sun 10:00"),
        (" ; ", ""),
    ],
)
def test_a_plan_is_read_as_people_write_it(written, plain):
    assert week_text(parse_week(written)) == plain


@pytest.mark.parametrize(
    "written",
    [
        "mon",
        "mon 24:00",
        "mon 7:60",
        "t 07:30",
        "mon 07:30 101%",
        "mon 07:30 0.8",
        "13:00 pm",
        "mon 07:30; sat off; 17:00",
        "1:00;2:00;3:00;4:00;5:00",
    ],
)
def test_a_plan_that_is_not_clear_is_refused(written):
    with pytest.raises(InputError, match="week: "):
        parse_week(written)


_TARGETS = st.none() | st.integers(0, 100).map(lambda percent: percent / 100)
_WEEKS = st.dictionaries(st.tuples(st.integers(0, 6), st.integers(0, 1439)), _TARGETS, min_size=1, max_size=9)


@given(_WEEKS, st.integers(1_700_000_000, 1_900_000_000))
def test_a_plan_survives_its_text_and_always_has_a_next_departure(targets, utc_s):
    week = tuple(Leaving(*when, targets[when]) for when in sorted(targets))
    assert parse_week(week_text(week)) == week
    assert 0 < next_departure(week, BERLIN, utc_s) - utc_s <= (7 * 24 + 1) * 3600


@pytest.mark.parametrize(
    ("plan", "since", "utc"),
    [
        ("mon-fri 07:30", "2026-03-27T18:00", "2026-03-30T05:30"),
        ("mon-fri 07:30", "2026-10-23T18:00", "2026-10-26T06:30"),
        ("sun 02:30", "2026-03-28T18:00", "2026-03-29T01:30"),
        ("sun 02:30", "2026-10-24T18:00", "2026-10-25T00:30"),
        ("mon 07:30", "2026-06-01T07:30", "2026-06-08T05:30"),
        ("mon 07:30; mon 17:00", "2026-06-01T08:00", "2026-06-01T15:00"),
    ],
)
def test_departures_keep_to_the_local_clock(plan, since, utc):
    expected_s = datetime.fromisoformat(utc).replace(tzinfo=UTC).timestamp()
    assert next_departure(parse_week(plan), BERLIN, berlin(since)) == expected_s


@pytest.mark.parametrize(
    ("entered", "sent"),
    [
        ("AA:BB:CC:00:11:22", "VID:AABBCC001122"),
        ("vid:aabbcc001122", "AA-BB-CC-00-11-22"),
        ("DE-8AA-CA2B3C4D5-L", "DE8AACA2B3C4D5L"),
        ("DE8AACA2B3C4D5L", "DE-8AA-CA2B3C4D5"),
        ("04 AB 77 12", "04AB7712"),
    ],
)
def test_one_id_is_known_however_a_charger_spells_it(entered, sent):
    assert sent.casefold() in spellings(entered)
