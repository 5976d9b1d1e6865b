from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import InputError
from drivers.config.table import TableOptions
from drivers.files.tables.table import read_table
from drivers.files.tables.times import parse_time, parse_times
from tests.drivers.files.samples import save, utc

T0 = utc("2025-03-23T19:05:00")


def times(folder, cells, header="time", **options):
    table = read_table(
        save(folder, f"{header};x\n" + "".join(f"{c};1\n" for c in cells)), TableOptions(**options)
    )
    return table.times(0).tolist()


@pytest.mark.parametrize(
    "text",
    [
        *("2025-03-23T19:05:00Z", "2025-03-23 19:05", "2025-03-23T20:05:00+01:00", "2025-03-23T14:05-05"),
        *("2025-03-23 20:05:00 +0100", "2025-03-23 19:05:00,000", "2025/3/23 19:05:00 UTC"),
        *("23.03.2025 19:05", "23/03/25 19:05", "3/23/2025 7:05:00 PM", "23.3.2025 19.05.00"),
        *(
            "23-Mar-2025 19:05:00",
            "23 März 2025 19:05",
            "March 23rd, 2025 at 7:05 p.m.",
            "23 mars 2025 19h05",
        ),
        *("Sun, 23 Mar 2025 19:05:00 GMT", "2025-03-23 20:05 CET", "2025-03-23 21:05 GMT+2"),
        *("Sun Mar 23 19:05:00 2025", "Sun Mar 23 19:05:00 UTC 2025"),
        *(
            "2025-03-23T20:05:00+01:00[Europe/Berlin]",
            "2025-03-23 20:05 Europe/Berlin",
            "2025-03-23_19:05:00",
        ),
        *("20250323190500", "202503231905", "20250323T190500Z", "20250323 19:05"),
        *("1742756700", "1742756700.0", "1742756700000", "1742756700000000", "1742756700000000000"),
        "45739.795138889",
    ],
)
def test_spellings(tmp_path, text):
    assert times(tmp_path, [text]) == [T0]
    assert parse_time(text) == T0


@pytest.mark.parametrize(
    "text",
    [
        *("2025-02-30 00:00:00", "2025-03-23 25:00:00", "2025-03-23 19:61", "2025-03-23 13:00 PM", "", "12"),
        *("0025-03-23T19:05:00Z", "9999-01-01", "2025-03-23 19:05 XYZ", "1.74276E+12", "tomorrow"),
    ],
)
def test_impossible_times(text):
    with pytest.raises(InputError, match=r"^--start: "):
        parse_time(text, source="--start")


def test_json_times_may_be_missing():
    assert np.array_equal(parse_times([None, "Sun, 23 Mar 2025 19:05:00 GMT"]), [np.nan, T0], equal_nan=True)
    assert np.isnan(parse_times([None])).all()
    assert not len(parse_times([]))


def test_mixed_spellings_of_old_neso_files(tmp_path):
    cells = ["28/03/2015 23:59:59", "29/03/2015", "2015-03-29 02:00:00 +0100", "29/03/2015 24:00"]
    expected = ["2015-03-28T23:59:59", "2015-03-29T00:00:00", "2015-03-29T01:00:00", "2015-03-30T00:00:00"]
    assert times(tmp_path, cells) == list(map(utc, expected))


def test_order_of_day_and_month(tmp_path):
    february = utc("2025-02-01T12:00:00")
    assert times(tmp_path, ["01/02/2025 12:00", "13/02/2025 12:00"])[0] == february
    assert times(tmp_path, ["02/01/2025 12:00", "02/02/2025 12:00"])[0] == february
    assert times(tmp_path, ["01.02.2025 12:00"]) == [february]
    assert times(tmp_path, ["02/01/2025 12:00"], date_order="mdy") == [february]
    for cells in (["01/02/2025 12:00"], ["01/01/2025", "02/01/2025"], ["13/02/2025", "02/13/2025"]):
        with pytest.raises(InputError, match=r"line \d.*--date-order"):
            times(tmp_path, cells)


def test_whose_word_on_the_zone_counts(tmp_path):
    assert times(tmp_path, ["2025-03-23 20:05"], "MTU (CET/CEST)") == [T0]
    assert times(tmp_path, ["2025-03-23 22:05"], "time UTC+3") == [T0]
    assert times(tmp_path, ["2025-03-23 20:05"], "# Time zone: Europe/Oslo\ntime") == [T0]
    assert times(tmp_path, ["2025-03-23 21:05"], "time CET", timezone="europe/helsinki") == [T0]
    assert times(tmp_path, ["2025-03-23T19:05:00Z"], timezone="Asia/Tokyo") == [T0]


@pytest.mark.parametrize("header", ["time_local,time_utc", "time,Time (UTC)"])
def test_utc_is_preferred_to_local_time(tmp_path, header):
    table = read_table(save(tmp_path, f"{header},x\n2025-03-23 20:05,2025-03-23 19:05,1\n"))
    assert table.times(table.time_column()).tolist() == [T0]


@given(
    zone=st.sampled_from(["Europe/Berlin", "Europe/Helsinki", "Europe/London"]),
    change=st.sampled_from(["2025-03-30T01:00:00", "2025-10-26T01:00:00"]),
    step=st.sampled_from([60, 900, 1800, 3600]),
    before=st.integers(1, 9),
    newest_first=st.booleans(),
)
def test_local_series_cross_both_clock_changes(tmp_path_factory, zone, change, step, before, newest_first):
    truth = [utc(change) + step * n for n in range(-before, 7200 // step + 2)][:: -1 if newest_first else 1]
    cells = [f"{datetime.fromtimestamp(t, ZoneInfo(zone)):%d.%m.%Y %H:%M:%S}" for t in truth]
    assert times(tmp_path_factory.getbasetemp(), cells, timezone=zone) == truth


def test_a_duplicate_in_the_repeated_hour_is_not_the_clock_change(tmp_path):
    cells = [f"2025-10-26 {clock}" for clock in ("02:59:58", "02:59:58", "02:59:59", "02:00:00")]
    assert np.diff(times(tmp_path, cells, timezone="Europe/Berlin")).tolist() == [0, 1, 1]


def test_the_skipped_hour_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"line 3.*does not exist in Europe/Berlin.*--timezone"):
        times(tmp_path, ["2025-03-30 01:30", "2025-03-30 02:30"], timezone="Europe/Berlin")


@pytest.mark.parametrize("first", [0, 1])
def test_a_bare_midnight_has_the_offset_of_its_neighbour(tmp_path, first):
    cells = ["2015-06-28 23:59:59 +0100", "2015-06-29", "2015-06-29 00:00:01 +0100"]
    midnight_s = utc("2015-06-28T23:00:00")
    assert times(tmp_path, cells[first:]) == [midnight_s - 1, midnight_s, midnight_s + 1][first:]
    assert times(tmp_path, cells[:2]) == [midnight_s - 1, midnight_s]


@pytest.mark.parametrize("spelling", ["2025-01-01T00:00:{:02}Z", "01.01.2025 00:00:{:02}"])
def test_a_column_read_in_pieces_keeps_its_order_and_names_the_faulty_row(spelling, monkeypatch):
    monkeypatch.setattr("drivers.files.tables.pieces.ROWS_AT_ONCE", 7)
    texts = [spelling.format(second) for second in range(40)]
    assert list(parse_times(texts)) == [1_735_689_600 + second for second in range(40)]
    with pytest.raises(InputError) as caught:
        parse_times([*texts[:30], "soon", *texts[30:]])
    assert caught.value.row == 30
