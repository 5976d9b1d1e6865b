"""A spreadsheet of chargers, cut into rows of text.

It may hold nothing but ids, so its header is found by name and not by the numbers below it. No message
quotes a cell, since any cell may be a password.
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

MAX_CHARGERS = 10_000
MAX_TEXT_BYTES = 8 * 2**20
_ALIASES = {
    "id": (
        "charger", "charger id", "charge point", "charge point id", "charge box id", "cp id", "station",
        "station id", "ocpp id", "identity", "charge point identity",
    ),
    "name": ("display name", "label", "charger name", "station name"),
    "max_charge_kw": ("kw", "max kw", "power kw", "max power kw", "charge kw", "rating kw"),
    "max_discharge_kw": ("discharge kw",),
    "password": ("ocpp password", "authorization key", "auth key"),
    "site": ("site id",),
    "upstream.url": ("upstream", "backend", "backend url"),
    "upstream.password": ("backend password",),
}  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Sheet:
    headings: dict[str, str]
    """Each key's column, as the file names it."""
    rows: dict[int, dict[str, str]]
    """By row number, the trimmed cell of each key."""
    notes: list[str]


def _squeezed(name: str) -> str:
    return words(name).replace(" ", "")


def spellings(keys: Mapping[str, object]) -> dict[str, str]:
    """The key that each accepted name stands for. A vehicle's keys need no prefix."""
    known = {_squeezed(alias): key for key, aliases in _ALIASES.items() for alias in aliases if key in keys}
    known |= {_squeezed(key.removeprefix("vehicle.")): key for key in keys if key.startswith("vehicle.")}
    return known | {_squeezed(key): key for key in keys}


def key_named(name: str, known: Mapping[str, str]) -> str | None:
    """None for a name that is like no key. One that is nearly a key is taken for a slip, and refused."""
    squeezed = _squeezed(name)
    if squeezed in known:
        return known[squeezed]
    if close := difflib.get_close_matches(squeezed, known, 1, 0.85):
        raise InputError(f"{name[:60]!r} is not a key of a charger; did you mean {known[close[0]]}?")
    return None


def read_chargers(raw: bytes, keys: Mapping[str, object], sheet: str | None = None) -> Sheet:
    """`raw` is the file as saved, and `keys` are those of a charger. Errors lack the file's name."""
    from drivers.files.tables.unpack import unpack  # Brings in polars, which the service does without.

    content, from_workbook = unpack(raw, sheet)
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"holds more than the limit of {MAX_TEXT_BYTES // 2**20} MiB; split the file")
    lines, known = content.decode().split("\n"), spellings(keys)
    first, separator = _find_header(lines, known, ("\t",) if from_workbook else SEPARATORS)
    header = split(lines[first], separator)
    columns, ignored = _columns(header, known, first + 1)
    rows: dict[int, dict[str, str]] = {}
    for number, cells in _records(lines, first + 1, separator):
        if not any(cells) or cells == header or (cells[0].startswith("# ") and len(cells) < len(header)):
            continue
        if any(cells[len(header) :]):
            hint = "; a decimal comma needs quotes or another separator" if separator == "," else ""
            raise InputError(f"row {number}: has more cells than the header's {len(header)} columns{hint}")
        rows[number] = {key: cells[n] if n < len(cells) else "" for key, n in columns.items()}
        if len(rows) > MAX_CHARGERS:
            raise InputError(f"has more than the limit of {MAX_CHARGERS:,} chargers")
    if not rows:
        raise InputError("has no row below its header")
    return Sheet(
        headings={key: header[n].lstrip("# ")[:60] for key, n in columns.items()},
        rows=rows,
        notes=[f"these columns are no keys of a charger, and are left out: {ignored}"] if ignored else [],
    )


def _find_header(lines: list[str], known: Mapping[str, str], separators: tuple[str, ...]) -> tuple[int, str]:
    """The line with an id column that names most keys. A title may well read "Charger"."""
    best, most = None, (0, 0)
    for number, line in enumerate(lines[:HEAD_LINES]):
        for separator in separators:
            named = {known.get(_squeezed(cell[:100])) for cell in split(line[: 2**16], separator)} - {None}
            if "id" in named and (fit := (len(named), min(line.count(separator), 1))) > most:
                best, most = (number, separator), fit
    if best is None:
        raise InputError("has no header row with a column named 'id'")
    return best


def _columns(header: list[str], known: Mapping[str, str], row: int) -> tuple[dict[str, int], str]:
    """Each key's column, and a list of the other columns."""
    columns: dict[str, int] = {}
    ignored = []
    for index, name in enumerate(header):
        try:
            key = key_named(name[:100], known)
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
