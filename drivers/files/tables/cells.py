"""Cuts text into columns of cells, and keeps each row's line number."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import polars as pl

from controller.errors import InputError
from drivers.files.tables.layout import HEAD_LINES, SEPARATORS, Layout, find_layout, split
from drivers.files.tables.limits import MAX_CELLS, MAX_COLUMNS, MAX_LINE_BYTES, MAX_ROWS
from drivers.files.tables.spelling import DATED, kind_of

LINE = "line"
_FOOTER_LINES = 100
# In a wider and long table, columns that repeat themselves are kept as codes, in a quarter of the memory.
_NARROW = 3
_PIECE_BYTES = 2**23
_SUMMARY = re.compile(
    r"(grand )?(total|sum|somme|gesamt|mean|average|avg|mittel|moyenne|min|max|count|rows|ftr|end)", re.I
)
# Columns aligned with blanks, with the time of day as part of the date's column or as one of its own.
_BLANKS = (rb"(?<! ) +(?![ \[(]|\d\d?:\d\d|[+-]\d\d:?00\b|[AP]M\b)", rb"(?<! ) +(?![ \[(])")


def detect(text: bytes, from_workbook: bool) -> tuple[bytes, Layout]:
    """The layout, and the text that it applies to. Errors lack the file's name."""
    head = _head(text)
    if head[0].lstrip().lower().startswith(("<!doctype", "<html", "<?xml", "{", "[{")) or head[0] == "[":
        raise InputError("is HTML, XML or JSON, not a table; save the data as CSV or .xlsx")
    layout = find_layout(head, "\t" if from_workbook else SEPARATORS)
    if not from_workbook and (layout is None or not layout.fit[0]):
        top = "\n".join(line.strip() for line in head).encode()
        repairs = [(find_layout(_head(_repair(top, way))), way) for way in range(len(_BLANKS) + 1)]
        fits = [(other, way) for other, way in repairs if other and "number" in other.kinds]
        if fits:
            other, way = max(fits, key=lambda pair: pair[0].fit)
            if layout is None or other.fit > layout.fit:
                return _repair(text, way), other
    if layout is None:
        shown = next((line for line in head if line.strip()), "")[:80]
        raise InputError(f"has no rows with a time and a value in its first lines; it begins {shown!r}")
    return text, layout


def _repair(text: bytes, way: int) -> bytes:
    if way < len(_BLANKS):
        return re.sub(_BLANKS[way], b"\t", re.sub(rb"(?m)^ +|(?<! ) +$", b"", text))
    # A spreadsheet that opened the file with the wrong separator saves each line as one quoted cell.
    return re.sub(rb'(?m)^"(.*)"$', rb"\1", text).replace(b'""', b'"')


def _head(text: bytes) -> list[str]:
    """The first lines. A row with line breaks in quoted cells is put on its first line, the others blank."""
    stream = io.BytesIO(text)
    raw = list(islice(iter(lambda: stream.readline(MAX_LINE_BYTES), b""), HEAD_LINES))
    for number, line in enumerate(raw, 1):
        if len(line) == MAX_LINE_BYTES:
            raise InputError(f"line {number}: is longer than the limit of {MAX_LINE_BYTES:,} bytes")
    lines = [line.decode().rstrip("\n") for line in raw]
    for first in range(len(lines)):
        if lines[first].count('"') % 2 and re.search(r'(^|[\t;,|])"([^"]|"")*$', lines[first]):
            last = next((n for n in range(first + 1, len(lines)) if lines[n].count('"') % 2), first)
            lines[first : last + 1] = [" ".join(lines[first : last + 1])] + [""] * (last - first)
    return lines or [""]


def cut(text: bytes, layout: Layout) -> tuple[pl.DataFrame, list[str]]:
    """Columns "0", "1", ... of trimmed text, its codes or null; `LINE`; and notes on what was left out."""
    width, lines = len(layout.kinds), _count_lines(text)
    if width > MAX_COLUMNS or lines > MAX_ROWS or width * lines > MAX_CELLS:
        raise InputError(
            f"{lines:,} lines of {width:,} columns are past the limit of {MAX_ROWS:,} lines, "
            f"{MAX_COLUMNS} columns or {MAX_CELLS:,} cells; split the file"
        )
    start = 0
    for _ in range(layout.first_line):
        start = text.index(b"\n", start) + 1
    end, notes = _before_footer(text, start, layout)
    # One column more than the header has shows rows that are too long.
    schema = dict.fromkeys(map(str, range(width + 1)), pl.String)
    pieces, line = [], layout.first_line + 1
    repetitive: list[str] = []
    marks = [b"#", *(first.encode() for first, _ in _repeatable(layout) if first)]
    if text.find(b'"', start, end) >= 0:
        quoted = _quoted(text[start:end], layout, list(schema))
        pieces = [_without_surplus(_tidy(piece, layout), layout) for piece in quoted]
        start = end
    while start < end:
        # Pieces keep the copies small, and most need no tidying.
        stop = text.find(b"\n", start + _PIECE_BYTES, end) + 1 or end
        piece = text[start:stop]
        cells = pl.read_csv(
            layout.separator.join(schema).encode() + b"\n" + piece,
            separator=layout.separator,
            quote_char=None,
            schema=schema,
            truncate_ragged_lines=True,
        )
        cells, line = cells.with_row_index(LINE, line), line + len(cells)
        trim = _has_blanks(piece, layout)
        if trim or cells["0"].null_count() or any(_holds(piece, mark) for mark in marks):
            cells = _tidy(cells, layout, trim=trim)
        cells = _without_surplus(cells, layout)
        if not pieces and stop < end and width > _NARROW:
            repetitive = [name for name in cells.columns[1:] if cells[name].n_unique() < len(cells) / 4]
        pieces.append(cells.cast(dict.fromkeys(repetitive, pl.Categorical)))
        start = stop
    if not sum(map(len, pieces)):
        raise InputError("has no rows of data")
    return pl.concat(pieces), notes


def _count_lines(text: bytes) -> int:
    """Several times faster than `bytes.count`."""
    codes = np.frombuffer(text, np.uint8)
    return sum(int(np.count_nonzero(codes[n : n + 2**18] == ord("\n"))) for n in range(0, len(codes), 2**18))


def _holds(piece: bytes, text: bytes) -> bool:
    """A search for one byte is many times faster, and data lacks most letters."""
    return all(byte in piece for byte in text) and text in piece


def _has_blanks(piece: bytes, layout: Layout) -> bool:
    """Whether any cell may begin or end with one."""
    if not piece.isascii() or (layout.separator != "\t" and b"\t" in piece):
        return True
    if b" " not in piece:
        return False
    codes = np.frombuffer(b"\n" + piece + b"\n", dtype=np.uint8)
    blanks = np.flatnonzero(codes == ord(" "))
    return bool(np.isin(codes[[blanks - 1, blanks + 1]], (ord("\n"), ord(layout.separator))).any())


def _before_footer(text: bytes, start: int, layout: Layout) -> tuple[int, list[str]]:
    """Where the data ends. A last row that is merely damaged stays in, to be refused by its line."""
    dated = [column for column, kind in enumerate(layout.kinds) if kind in DATED]
    dated = dated or [column for column, kind in enumerate(layout.kinds) if kind in ("clock", "number")][:1]
    end, skipped = len(text), []
    for _ in range(_FOOTER_LINES):
        begin = max(text.rfind(b"\n", start, end - 1) + 1, start)
        line = text[begin:end].decode().strip("\n")
        row = split(line, layout.separator) + [""] * len(layout.kinds)
        times = [row[column] for column in dated]
        kinds = [kind_of(cell) for cell in row]
        if (
            begin == start
            or line.count('"') % 2
            or any(kinds[column] == layout.kinds[column] for column in dated)
        ):
            break
        valued = any(kind == usual == "number" for kind, usual in zip(kinds, layout.kinds, strict=False))
        summary = any(_SUMMARY.match(cell) for cell in row) or line.startswith("#")
        cut_short = any(re.fullmatch(r"\d[\d\s/.:TZ+-]*", cell) for cell in times)
        if not summary and (valued or cut_short or any(kinds[column] in DATED for column in dated)):
            break
        if any(row):
            skipped.append(line)
        end = begin
    if not skipped:
        return end, []
    return end, [f"Left out {len(skipped)} line(s) below the table, from {skipped[-1][:50]!r}."]


def _quoted(body: bytes, layout: Layout, names: list[str]) -> Iterator[pl.DataFrame]:
    """Quoted cells may hold separators and line breaks, or a stray quote, which polars refuses."""
    if b'" ' in body:
        body = re.sub(rb'" +(?=' + re.escape(layout.separator).encode() + rb"|\n|\Z)", b'"', body)
    stream = io.TextIOWrapper(io.BytesIO(body), encoding="utf-8", newline="")
    lines = ("\n" if line.startswith("# ") else line for line in stream)
    reader = csv.reader(lines, delimiter=layout.separator, skipinitialspace=True, strict=True)
    schema = {LINE: pl.UInt32, **dict.fromkeys(names, pl.String)}
    padding, done = [""] * len(names), 0
    while True:
        rows = []
        try:
            for row in islice(reader, 50_000):
                rows.append((layout.first_line + done + 1, *(row + padding)[: len(names)]))
                done = reader.line_num
        except csv.Error as error:
            line = layout.first_line + done + 1
            raise InputError(f"line {line}: a quoted cell is not closed properly ({error})") from None
        if not rows:
            return
        yield pl.DataFrame(dict(zip(schema, zip(*rows, strict=True), strict=True)), schema=schema)


def _repeatable(layout: Layout) -> list[list[str]]:
    """The first two cells of the lines that recur where files were joined."""
    return [
        [*split(line, layout.separator), "", ""][:2] for line in (*layout.header_lines, *layout.title[:5])
    ]


def _tidy(cells: pl.DataFrame, layout: Layout, trim: bool = True) -> pl.DataFrame:
    """Drops empty rows, comments and the repeated headers of joined files."""
    text, first = pl.exclude(LINE), pl.col("0")
    if trim:
        cells = cells.with_columns(text.str.strip_chars())
        cells = cells.with_columns(pl.when(text != "").then(text))
    noise = pl.all_horizontal(text.is_null())
    if layout.kinds[0] != "text":
        noise |= first.str.starts_with("#") & ~first.str.starts_with("#N")
    for row in _repeatable(layout):
        noise |= first.eq_missing(row[0] or None) & pl.col("1").eq_missing(row[1] or None)
    unwanted = cells.select(noise.fill_null(False)).to_series()
    return cells.filter(~unwanted) if unwanted.any() else cells


def _without_surplus(cells: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    surplus = str(len(layout.kinds))
    if cells[surplus].null_count() < len(cells):
        line = cells.filter(pl.col(surplus).is_not_null())[LINE][0]
        hint = "; a decimal comma needs quotes or another separator" if layout.separator == "," else ""
        raise InputError(f"line {line}: has more cells than the table's {surplus} columns{hint}")
    return cells.drop(surplus)
