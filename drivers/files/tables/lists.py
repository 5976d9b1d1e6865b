"""A spreadsheet that lists things, such as drivers, cut into rows of text.

It may hold no number at all, so its header is found by name. No message quotes a cell, since any cell may be
a secret.
"""

import csv
import difflib
import io
import re
from collections.abc import Mapping
from dataclasses import dataclass

from controller.errors import InputError
from drivers.files.tables.layout import HEAD_LINES, SEPARATORS, split
from drivers.files.tables.spelling import words

MAX_TEXT_BYTES = 8 * 2**20


@dataclass(frozen=True, kw_only=True)
class ListKind:
    noun: str
    """What one row is."""
    identifier: str
    """The key whose column must be there."""
    known: Mapping[str, str]
    """The key that each accepted heading stands for, by its `squeezed` form."""
    max_rows: int

    def key_named(self, name: str) -> str | None:
        """None for a name that is like no key. One that is nearly a key is taken for a slip, and refused."""
        if squeezed(name) in self.known:
            return self.known[squeezed(name)]
        if close := difflib.get_close_matches(squeezed(name), self.known, 1, 0.85):
            raise InputError(
                f"{name[:60]!r} is not a key of a {self.noun}; did you mean {self.known[close[0]]}?"
            )
        return None


@dataclass(frozen=True, kw_only=True)
class Sheet:
    headings: dict[str, str]
    """Each key's column, as the file names it."""
    rows: dict[int, dict[str, str]]
    """By row number, the trimmed cell of each key."""
    notes: list[str]


def squeezed(name: str) -> str:
    return words(name).replace(" ", "")


def read_list(content: bytes, from_workbook: bool, kind: ListKind) -> Sheet:
    """The first two are as `read_content` gives them. Errors lack the file's name."""
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"holds more than the limit of {MAX_TEXT_BYTES // 2**20} MiB; split the file")
    lines = content.decode().split("\n")
    first, separator = _find_header(lines, kind, ("\t",) if from_workbook else SEPARATORS)
    header = split(lines[first], separator)
    columns, ignored = _columns(header, kind, first + 1)
    rows: dict[int, dict[str, str]] = {}
    for number, cells in _records(lines, first + 1, separator):
        if not any(cells) or cells == header or (cells[0].startswith("# ") and len(cells) < len(header)):
            continue
        if any(cells[len(header) :]):
            hint = "; a comma in a cell needs quotes or another separator" if separator == "," else ""
            raise InputError(f"row {number}: has more cells than the header's {len(header)} columns{hint}")
        rows[number] = {key: cells[n] if n < len(cells) else "" for key, n in columns.items()}
        if len(rows) > kind.max_rows:
            raise InputError(f"has more than the limit of {kind.max_rows:,} {kind.noun}s")
    if not rows:
        raise InputError("has no row below its header")
    return Sheet(
        headings={key: header[n].lstrip("# ")[:60] for key, n in columns.items()},
        rows=rows,
        notes=[f"these columns are no keys of a {kind.noun}, and are left out: {ignored}"] if ignored else [],
    )


def _find_header(lines: list[str], kind: ListKind, separators: tuple[str, ...]) -> tuple[int, str]:
    """The line with the identifier that names most keys. A title may well read like one heading."""
    best, most = None, (0, 0)
    for number, line in enumerate(lines[:HEAD_LINES]):
        for separator in separators:
            cells = split(line[: 2**16], separator)
            named = {kind.known.get(squeezed(cell[:100])) for cell in cells} - {None}
            if kind.identifier in named and (fit := (len(named), min(line.count(separator), 1))) > most:
                best, most = (number, separator), fit
    if best is None:
        raise InputError(f"has no header row with a column named {kind.identifier!r}")
    return best


def _columns(header: list[str], kind: ListKind, row: int) -> tuple[dict[str, int], str]:
    """Each key's column, and a list of the other columns."""
    columns: dict[str, int] = {}
    ignored = []
    for index, name in enumerate(header):
        try:
            key = kind.key_named(name[:100])
        except InputError as error:
            raise InputError(f"row {row}, column {index + 1}: {error}") from None
        if key in columns:
            both = f"{header[columns[key]][:60]!r} and {name[:60]!r}"
            raise InputError(f"row {row}: the columns {both} both give {key}; rename or delete one")
        if key is not None:
            columns[key] = index
        elif name:
            ignored.append(repr(name[:60]))
    return columns, ", ".join(ignored[:20])


def _records(lines: list[str], first: int, separator: str) -> list[tuple[int, list[str]]]:
    """With the row numbers that a spreadsheet shows, in which a quoted line break begins no new row."""
    body = re.sub(rf'" +(?={re.escape(separator)}|\n|\Z)', '"', "\n".join(lines[first:]))
    reader = csv.reader(io.StringIO(body), delimiter=separator, skipinitialspace=True, strict=True)
    records: list[tuple[int, list[str]]] = []
    number = first
    try:
        for number, cells in enumerate(reader, first + 1):
            if cells:
                records.append((number, [cell.strip() for cell in cells]))
    except csv.Error:
        raise InputError(f"row {number + 1}: a quoted cell is not closed properly, or is too long") from None
    return records
