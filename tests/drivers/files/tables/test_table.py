import bz2
import gzip
import lzma
import zipfile
from datetime import date, datetime, time

import numpy as np
import pytest
import xlsxwriter
from hypothesis import given
from hypothesis import strategies as st

from controller.errors import InputError
from controller.reserve.products import PRODUCTS
from drivers.config.table import TableOptions
from drivers.files.bids import read_bids
from drivers.files.prices.reading import read_prices
from drivers.files.tables import limits
from drivers.files.tables.table import read_table
from drivers.files.traces.trace import read_trace
from tests.drivers.files.samples import save, utc, workbook
from tests.support import shared

PLAIN = "time,kw\n2025-04-13 07:00:00,1.5\n2025-04-13 07:00:01,-2\n2025-04-13 07:00:02,30.25\n"
BODY = PLAIN.split("\n", 1)[1]
T0 = utc("2025-04-13T07:00:00")


def check(path, **options):
    table = read_table(path, TableOptions(**options))
    assert table.times(table.time_column()).tolist() == [T0, T0 + 1, T0 + 2]
    column = table.column("kW") if table.has_header else len(table.names) - 1
    assert table.numbers(column).tolist() == [1.5, -2, 30.25]
    return table


FORMS = {
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 without a mark": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "legacy title": ("Données, mesurées\n" + PLAIN).encode("cp1252"),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last line end": PLAIN.strip(),
    "padding of a logger": PLAIN + "\0" * 99,
    "semicolons": PLAIN.replace(",", ";").replace(".", ","),
    "separator line": "sep=;\n" + PLAIN.replace(",", ";"),
    "tabs": PLAIN.replace(",", "\t"),
    "bars": PLAIN.replace(",", "|"),
    "aligned": PLAIN.replace(",", "    "),
    "aligned, split time": "date time kw\n" + BODY.replace(",", " "),
    "aligned, no header": BODY.replace(",", " "),
    "padded": PLAIN.replace(",", " , "),
    "trailing separator": PLAIN.replace("\n", ",\n"),
    "quoted": "".join('"' + line.replace(",", '", "') + '"\n' for line in PLAIN.splitlines()),
    "whole lines quoted": "".join(f'"{line}"\n' for line in PLAIN.splitlines()),
    "line break in a cell": "time,kw,note,by\n" + BODY.replace("1.5", '1.5,"a\nb, c",x'),
    "stray quote": "time,kw,note\n" + BODY.replace("1.5", '1.5,5" screen'),
    "no header": BODY,
    "title": "Meter log\nExported,2025-04-14\nRows,3\nSite,North\n\n" + PLAIN,
    "dated title": "2025-04-14,Export\n" + PLAIN,
    "row of units": "time,k\nUTC,W\n" + BODY,
    "commented header": "# made by a logger\n# time,kw\n" + BODY,
    "comments and blank rows": PLAIN.replace("-2\n", "-2\n\n,\n# restart, cold\n"),
    "joined files": PLAIN.replace("-2\n", "-2\n\ufefftime,kw\n"),
    "footer": PLAIN + "\nTotal,29.75\nNo liability, of any kind, at all\n",
    "split date and time": "Date,Time,kw\n" + BODY.replace(" ", ","),
    "index column": ",time,kw\n" + "".join(f"{n},{row}\n" for n, row in enumerate(BODY.splitlines())),
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    "xz": lzma.compress(PLAIN.encode()),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(tmp_path, form):
    check(save(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("time,kw\n", "no rows"),
        (bytes(range(256)) * 9, "binary"),
        ("<!DOCTYPE html><p>1,2", "HTML"),
        (gzip.compress(PLAIN.encode())[:-9], "cut short"),
        (b"PK\x03\x04 nothing", "damaged"),
        (gzip.compress(gzip.compress(gzip.compress(b"x"))), "more than twice"),
        ("x" * 70_000, "line 1: is longer"),
        ("Title\n\n" + PLAIN.replace("-2", "oops"), "line 5, kw: 'oops' is not a number"),
        (PLAIN.replace("-2", "inf"), "line 3, kw: 'inf'"),
        (PLAIN.replace("30.25", "30,25"), "line 4: has more cells"),
        (PLAIN.replace("-2", '"-2'), "line 3: a quoted cell is not closed"),
        (PLAIN.replace("2025-04-13 07:00:00", "early"), "line 2, time: 'early'"),
        (PLAIN.replace("2025-04-13 07:00:02", "late"), "line 4, time: 'late'"),
        (PLAIN.replace("2025-04-13 07:00:01", ""), "line 3: has no time"),
        (PLAIN + "2025-04-", "line 5"),
        ("time,kw,note\n" + BODY.replace("1.5", '1,"a\nb"').replace("-2", "x"), "line 4, kw: 'x'"),
        (PLAIN.replace("kw", "mw"), "no column 'kW'; its columns are 'time', 'mw'"),
        ("time,kw,KW\n" + BODY.replace("\n", ",7\n"), "2 columns named"),
        (PLAIN.replace("2025-04-13 ", ""), "time of day without a date"),
    ],
    ids=lambda value: value[:24] if isinstance(value, str) else "bytes",
)
def test_refusals_name_file_place_and_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=f"data.csv: .*({message})"):
        check(save(tmp_path, content))


def numbers(folder, cells, separator=";", other="1", **options):
    rows = "".join(separator.join(["2025-04-13", f'"{cell}"', f'"{other}"']) + "\n" for cell in cells)
    path = save(folder, separator.join(["time", "kw", "hz\n"]) + rows)
    return read_table(path, TableOptions(**options)).numbers(1, unit="kW").tolist()


def test_number_spellings(tmp_path):
    assert numbers(tmp_path, ["1.234,5", "2.000", "1 234,5", "−3", "4-", "5 kW", "1,5E3"]) == [
        1234.5, 2000, 1234.5, -3, -4, 5, 1500,
    ]  # fmt: skip
    assert numbers(tmp_path, ["1,234.5", "2,000", "1'000"], ",") == [1234.5, 2000, 1000]
    assert np.isnan(numbers(tmp_path, ["NA", "", "n/a", "-", "NaN", "1"])[:5]).all()


def test_a_mark_that_may_be_thousands_is_settled_or_refused(tmp_path):
    assert numbers(tmp_path, ["1,200"]) == numbers(tmp_path, ["1.200"], ",") == [1.2]
    assert numbers(tmp_path, ["1.200"], other="50.012") == [1.2]
    assert numbers(tmp_path, ["1.200"], other="50,012") == [1200]
    assert numbers(tmp_path, ["1.200"], decimal="comma") == [1200]
    for cells, separator, other in ((["1.200"], ";", "1"), (["1,200"], ",", "1"), (["1.200"], ",", "1,5")):
        with pytest.raises(InputError, match=r"line 2.*--decimal"):
            numbers(tmp_path, cells, separator, other)
    with pytest.raises(InputError, match=r"line 4, kw: '3.5' has another decimal mark"):
        numbers(tmp_path, ["1,5", "2,5", "3.5"])


def test_zip_with_several_files_needs_a_choice(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        for name in ("a.csv", "README.txt", "__MACOSX/._a.csv"):
            archive.writestr(name, PLAIN)
    check(path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", "other")
    with pytest.raises(InputError, match=r"--sheet.*'a.csv', 'b.csv'"):
        check(path)
    check(path, sheet="a.csv")


def test_workbooks(tmp_path):
    values = list(enumerate([1.5, -2, 30.25]))
    rows = [["time", "kw"], *([datetime(2025, 4, 13, 7, 0, s), kw] for s, kw in values)]  # noqa: DTZ001
    assert check(workbook(tmp_path, Cover=[["About", "this"]], Data=[[], ["Log"], *rows])).line(0) == 4
    check(
        workbook(
            tmp_path,
            A=[["date", "time", "kw"], *([date(2025, 4, 13), time(7, 0, s), kw] for s, kw in values)],
        )
    )
    with pytest.raises(InputError, match=r"several sheets.*--sheet"):
        check(workbook(tmp_path, A=rows, B=rows))
    check(workbook(tmp_path, A=rows[:2], B=rows), sheet="b", decimal="comma")


def test_workbook_keeps_tenths_of_a_second(tmp_path):
    rows = [[datetime(2025, 4, 13, 7, 0, 0, tenth * 100_000), 1] for tenth in range(4)]  # noqa: DTZ001
    assert read_table(workbook(tmp_path, A=rows)).times(0) - T0 == pytest.approx([0, 0.1, 0.2, 0.3], abs=1e-5)


def test_bombs_are_refused(tmp_path, monkeypatch):
    with xlsxwriter.Workbook(far := tmp_path / "far.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write(0, 0, 1)
        sheet.write(1_000_000, 500, 1)
    monkeypatch.setattr(limits, "MAX_BYTES", 2**20)
    with zipfile.ZipFile(packed := tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", BODY * 20_000)
    shared_text = workbook(tmp_path, A=[["x" * 30_000, 1]] * 100)
    wide = save(tmp_path, "2025-04-13" + ",1" * 600, "wide.csv")
    for path in (far, packed, shared_text, wide, save(tmp_path, gzip.compress(b"0" * 2**21))):
        with pytest.raises(InputError, match="limit"):
            read_table(path)


def test_charging_history_as_it_is():
    table = read_table(shared("sessions/norway_apartments.csv"), TableOptions(timezone="Europe/Oslo"))
    plug_out = table.times(table.column("end plugout"), required=False, series=False)
    assert (len(table), np.isnan(plug_out).sum(), plug_out[0]) == (6878, 34, utc("2018-12-21T09:23:00"))
    assert table.numbers(table.column("El_kWh"))[:2].tolist() == [0.3, 0.87]
    assert table.texts(table.column("shared id"))[::6877] == ["", "Shared-7"]


CELLS = ["", "NA", "time", "start", "end", "kw", "price", "f", "50.01", "1,5", "0", "-7", "1e99", '"', "#"]
CELLS += ["2025-03-30 02:30", "2025-10-26T02:00:00Z", "01/02/2025", "12:00", "00:00 - 00:30", "1744527600"]
CELLS += ["9999-12-31", "45000.5", "é", " "]


@given(
    st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=4), max_size=5),
    st.sampled_from(["", "time,f\n", "start,end,kw\n", "date,time,price\n"]),
    st.sampled_from([None, "Europe/Berlin"]),
)
def test_any_text_is_read_or_refused(tmp_path_factory, rows, header, zone):
    path = save(tmp_path_factory.getbasetemp(), header + "\n".join(map(",".join, rows)))
    for read in (read_trace, read_prices, lambda path, options: read_bids(path, PRODUCTS["fcr-ce"], options)):
        try:
            read(path, TableOptions(timezone=zone))
        except InputError as error:
            assert str(error).startswith(str(path))


def test_a_long_wide_table_reads_like_a_short_one(tmp_path, monkeypatch):
    monkeypatch.setattr("drivers.files.tables.cells._PIECE_BYTES", 2000)
    bids = ["20", "", "7.5"] * 100 + ["x"]
    rows = "".join(f"{1_700_000_000 + n},{bid},{n},NA\n" for n, bid in enumerate(bids))
    table = read_table(save(tmp_path, "time,bid,power,note\n" + rows))
    assert table.texts(1) == bids
    assert table.numbers(2).tolist() == list(range(301))
    with pytest.raises(InputError, match="line 302, bid: 'x'"):
        table.numbers(1)
