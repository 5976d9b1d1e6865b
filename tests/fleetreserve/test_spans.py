"""Spans by name, and times that name no zone."""

import math
import time
from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from controller.clock import iso
from controller.errors import InputError
from drivers.config.table import TableOptions
from fleetreserve.commands.common.local_time import for_people
from fleetreserve.runtime.spans import read_span

BERLIN = ZoneInfo("Europe/Berlin")


def read(start, end, now="2026-12-21T12:00Z", zone=BERLIN, **options):
    span = read_span(start, end, datetime.fromisoformat(now).timestamp(), zone, TableOptions(**options))
    return *(iso(utc_s)[:16] if math.isfinite(utc_s) else None for utc_s in span[:2]), *span.warnings


@pytest.mark.parametrize(
    ("name", "now", "start", "end"),
    [
        ("yesterday", "2026-12-21T12:00Z", "2026-12-19T23:00", "2026-12-20T23:00"),
        ("yesterday", "2026-12-21T23:30Z", "2026-12-20T23:00", "2026-12-21T23:00"),  # Past midnight there.
        ("yesterday", "2026-03-29T22:10Z", "2026-03-28T23:00", "2026-03-29T22:00"),  # 23 hours.
        (" Today", "2026-10-25T22:50Z", "2026-10-24T22:00", "2026-10-25T23:00"),  # 25 hours.
        ("tomorrow", "2028-02-28T12:00Z", "2028-02-28T23:00", "2028-02-29T23:00"),
        ("last-week", "2026-11-01T12:00Z", "2026-10-18T22:00", "2026-10-25T23:00"),
        ("this-week", "2026-12-21T12:00Z", "2026-12-20T23:00", "2026-12-27T23:00"),
        ("last-month", "2026-03-31T12:00Z", "2026-01-31T23:00", "2026-02-28T23:00"),
        ("last month", "2026-12-31T23:30Z", "2026-11-30T23:00", "2026-12-31T23:00"),
        ("this_month", "2026-10-01T00:00Z", "2026-09-30T22:00", "2026-10-31T23:00"),
        ("2026-12", "2020-01-01T00:00Z", "2026-11-30T23:00", "2026-12-31T23:00"),
    ],
)
def test_a_name_stands_for_whole_days_on_the_local_calendar(name, now, start, end):
    assert read(name, name, now) == (start, end)
    assert (read(name, None, now), read(None, name, now)) == ((start, None), (None, end))


def test_a_day_whose_midnight_is_skipped_begins_when_its_clock_does():
    santiago, expected = ZoneInfo("America/Santiago"), ("2026-09-06T04:00", "2026-09-07T03:00")
    assert read("today", "today", "2026-09-06T12:00Z", santiago) == expected
    assert read("2026-09-06", "2026-09-07", timezone="America/Santiago") == expected


def test_without_a_zone_the_machines_applies(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Asia/Kolkata")
        time.tzset()
        found, shown = read("today", "today", zone=None), for_people("at 2026-12-21T12:00:00Z", None)
    time.tzset()
    assert (found, shown) == (("2026-12-20T18:30", "2026-12-21T18:30"), "at 2026-12-21 17:30:00 IST")


@pytest.mark.parametrize("text", ["2026-12-21T08:00", "2026-12-21 08:00:00", "21.12.2026 08:00"])
def test_a_time_without_a_zone_stays_utc_and_is_warned_of(text):
    start, _, warning = read(text, None)
    assert start == "2026-12-21T08:00"
    assert warning.startswith(f"--from: '{text}' names no zone and is taken as UTC")
    assert read(text, None, timezone="UTC") == ("2026-12-21T08:00", None)
    assert read(None, text, timezone="europe/berlin") == (None, "2026-12-21T07:00")


@pytest.mark.parametrize("text", ["2026-12-21T08:00Z", "2026-12-21T10:00+02:00", "1797840000"])
def test_a_time_with_its_own_zone_keeps_it(text):
    assert read(text, None) == read(text, None, timezone="Asia/Tokyo") == ("2026-12-21T08:00", None)


def test_the_hours_in_which_clocks_change_are_not_guessed_in_silence():
    start, _, warning = read("2026-10-25T02:30", None, timezone="Europe/Berlin")
    assert (start, "occurs twice" in warning) == ("2026-10-25T00:30", True)
    with pytest.raises(InputError, match=r"--to: .* does not exist in Europe/Berlin"):
        read(None, "2026-03-29T02:30", timezone="Europe/Berlin")


@pytest.mark.parametrize(
    ("text", "cause"), [("yesturday", "nor one of yesterday"), ("2026-13", "not a date")]
)
def test_what_is_neither_a_name_nor_a_time_is_refused(text, cause):
    with pytest.raises(InputError, match=f"--from: .*{cause}"):
        read(text, None)
