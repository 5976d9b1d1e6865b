"""An .xlsx sheet as tab-separated text, one line per row, so that it takes the same path as any CSV file."""

import re
import zipfile
from collections import Counter
from string import ascii_uppercase, digits

import fastexcel
import polars as pl

from controller.errors import InputError
from drivers.config.table import choose_sheet
from drivers.files.tables.hidden_values import with_hidden_values
from drivers.files.tables.limits import MAX_COLUMNS, MAX_SHEET_CELLS, check_size

_CHUNK = 2**22
_LONG_TEXT_BYTES = 200


def sheet_text(raw: bytes, archive: zipfile.ZipFile, wanted: str | None, *, as_shown: bool) -> bytes:
    """With `as_shown`, merged cells and error cells are not left empty. Errors lack the file's name."""
    _check_sizes(archive)
    try:
        book = fastexcel.read_excel(raw)
        names = book.sheet_names if wanted is None else [choose_sheet(book.sheet_names, wanted, "sheet")]
        loaded = {
            name: book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string") for name in names
        }
        sheets = {name: sheet.to_polars() for name, sheet in loaded.items()}
    except (fastexcel.FastExcelError, pl.exceptions.PanicException) as error:
        raise InputError(f"is not a readable workbook: {str(error).splitlines()[0][:200]!r}") from None
    # A cover sheet or a sheet of remarks is no rival to the table.
    tables = [name for name, cells in sheets.items() if cells.width > 1 and cells.height]
    lists = [name for name, cells in sheets.items() if cells.height > 1]
    dated = [name for name in tables if _has_series(sheets[name])]
    chosen = choose_sheet(dated or tables or lists, None, "sheet")
    # A time of day alone is stored as a time on the calendar's day zero.
    plain = pl.all().str.replace(r"^1899-12-3[01] ", "").str.replace_all(r'[\t\r\n"]', " ")
    text = sheets[chosen].select(plain).write_csv(include_header=False, separator="\t", quote_style="never")
    if as_shown and (columns := loaded[chosen].selected_columns):
        text = with_hidden_values(text, archive, chosen, first_column=columns[0].absolute_index)
    return text.encode()


def _has_series(cells: pl.DataFrame) -> bool:
    return any((column.head(300).str.count_matches(r"\d") >= 6).sum() >= 2 for column in cells)


def _check_sizes(archive: zipfile.ZipFile) -> None:
    """The library fills a sheet's whole rectangle and copies shared texts, so a tiny file can be huge."""
    size_bytes = sum(entry.file_size for entry in archive.infolist())
    check_size(size_bytes)
    shared = archive.read("xl/sharedStrings.xml") if "xl/sharedStrings.xml" in archive.namelist() else b""
    lengths = enumerate(map(len, shared.split(b"<si")[1:]))
    long_texts = {b"%d" % index: length for index, length in lengths if length > _LONG_TEXT_BYTES}
    cells = 0
    for entry in archive.infolist():
        rows = columns = 0
        with archive.open(entry) as stream:
            tail = b""
            while chunk := stream.read(_CHUNK):  # Reading to the end also checks the stated size.
                chunk, tail = tail + chunk, chunk[-200:]
                last_row, last_column = _extent(chunk)
                rows, columns = max(rows, last_row), max(columns, last_column)
                if long_texts:
                    used = Counter(re.findall(rb't="s"[^>]*><v>(\d+)<', chunk))
                    size_bytes += sum(long_texts.get(index, 0) * count for index, count in used.items())
        check_size(size_bytes)
        cells += rows * columns
        if columns > MAX_COLUMNS or cells > MAX_SHEET_CELLS:
            raise InputError(
                f"a sheet of {rows:,} rows and {columns:,} columns takes the workbook past the limit of "
                f"{MAX_COLUMNS} columns or {MAX_SHEET_CELLS:,} cells"
            )


def _extent(xml: bytes) -> tuple[int, int]:
    """The last row and column with a value. Cells that only carry a style end in "/>" and take no room."""
    text = pl.Series([xml.decode("latin-1")]).str
    places = text.extract_all(r"""r=["'][A-Z]{0,7}[0-9]{1,10}["'][^>/]*>""").explode().drop_nulls()
    cells = places.str.slice(3).str.splitn('"', 2).struct[0].str.splitn("'", 2).struct[0]
    rows = cells.str.strip_chars_start(ascii_uppercase).cast(pl.Int64).unique().to_list()
    named = [
        sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(name)))
        for name in cells.str.strip_chars_end(digits).unique()
    ]
    counted = text.split("<row").explode().str.count_matches("</c>", literal=True).unique().to_list()
    return max(rows, default=0), max(named + counted)
