"""A spreadsheet that lists things, such as drivers, cut into rows of text.

It may hold no number at all, so its header is found by name. No message quotes a cell, since any cell may be
a secret.
"""

import csv
import difflib
import io
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from controller.errors import InputError
from drivers.files.tables.layout import HEAD_LINES, SEPARATORS, split
from drivers.files.tables.limits import MAX_LIST_BYTES
from drivers.files.tables.spelling import kind_of, words

_ERROR = re.compile(r"#(N/[AVDB]|NV|[A-ZÄÖÜ/0]{3,12}[!?])|Err:5\d\d|#{4,}")
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
# What UTF-8 turns into when a program has read it as Windows-1252, or could not read it at all.
_GARBLED = re.compile("[ÃÂ][\x80-\xbf]|\ufffd")
_STRAY_BYTES = {0xDC00 + code: bytes([code]).decode("cp1252", "replace") for code in range(128, 256)}
_TOTAL = r"(grand |sub[ -]?|zwischen|gesamt)?(totals?|totaal|summe|somme)|gesamt|yhteensä"
_FOOTER = re.compile(rf"({_TOTAL}|sum|summa):?|[-=_`*]{{3,}}\w*", re.I)
_SUBTOTAL = re.compile(rf"({_TOTAL}|sum of)[\s:(].*|.*\s({_TOTAL}):?", re.I)


@dataclass(frozen=True, kw_only=True)
class ListKind:
    noun: str
    """What one row is."""
    identifier: str
    """The key whose column must be there."""
    known: Mapping[str, str]
    """The key that each accepted heading stands for, by its `squeezed` form."""
    max_rows: int
    exact: Collection[str] = ()
    """The keys, such as a password, whose cells are of no use unless every letter is right."""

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
    alone: list[int]
    """The rows in which the identifier is all there is."""


def squeezed(name: str) -> str:
    return words(name).replace(" ", "")


def read_list(content: bytes, from_workbook: bool, kind: ListKind) -> Sheet:
    """The first two are as `read_content` gives them with `as_list`. Errors lack the file's name."""
    if len(content) > MAX_LIST_BYTES:
        raise InputError(f"holds more than the limit of {MAX_LIST_BYTES // 2**20} MiB; split the file")
    # Byte by byte, so that one stray byte does not garble the rest of a UTF-8 file.
    escaped = content.decode(errors="surrogateescape")
    text = escaped.translate(_STRAY_BYTES)
    lines = text.split("\n")
    first, separator = _find_header(lines, kind, ("\t",) if from_workbook else SEPARATORS)
    header = split(lines[first], separator)
    columns, ignored = _columns(header, kind, first + 1)
    headings = {key: header[n].lstrip("# ")[:60] for key, n in columns.items()}
    rows: dict[int, dict[str, str]] = {}
    totals, alone = [], []
    for number, cells in _records(lines, first + 1, separator):
        if not any(cells) or cells == header or (cells[0].startswith("# ") and len(cells) < len(header)):
            continue
        if any(cells[len(header) :]):
            hint = "; a comma in a cell needs quotes or another separator" if separator == "," else ""
            raise InputError(f"row {number}: has more cells than the header's {len(header)} columns{hint}")
        row = {key: cells[n] if n < len(cells) else "" for key, n in columns.items()}
        if _is_total(row, kind):
            totals.append(number)
            continue
        rows[number] = row
        if row[kind.identifier] and sum(map(bool, cells)) == 1:
            alone.append(number)
        if len(rows) > kind.max_rows:
            raise InputError(f"has more than the limit of {kind.max_rows:,} {kind.noun}s")
    if not rows:
        raise InputError(f"has no {kind.noun} below its header" if totals else "has no row below its header")
    notes = [f"these columns are no keys of a {kind.noun}, and are left out: {ignored}"] if ignored else []
    notes += [f"left out as a total or a rule: {row_numbers(totals)}"] if totals else []
    notes += _check_cells(rows, headings, kind, guessed=text != escaped)
    return Sheet(headings=headings, rows=rows, notes=notes, alone=alone)


def row_numbers(numbers: list[int]) -> str:
    more = f" and {len(numbers) - 10:,} more" if len(numbers) > 10 else ""
    return f"row{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:10]))}{more}"


def _is_total(row: Mapping[str, str], kind: ListKind) -> bool:
    """Such a row would become one more item, as large as all the others. "Total yard" has only figures."""
    name = row[kind.identifier][:200]
    if _FOOTER.fullmatch(name):
        return True
    others = (cell for key, cell in row.items() if key != kind.identifier)
    return bool(_SUBTOTAL.fullmatch(name)) and all(kind_of(cell) in ("number", "empty") for cell in others)


def _check_cells(
    rows: Mapping[int, Mapping[str, str]], headings: Mapping[str, str], kind: ListKind, *, guessed: bool
) -> list[str]:
    """Refuses a cell that holds no usable value, and gives a note on those whose letters may be wrong."""
    doubtful = []
    for number, row in rows.items():
        unsure = {
            key for key, cell in row.items() if (guessed and not cell.isascii()) or _GARBLED.search(cell)
        }
        for key, cell in row.items():
            if _ERROR.fullmatch(cell):
                cause = "holds a spreadsheet's error, or a formula without its result; mend or clear it"
            elif _CONTROL.search(cell):
                cause = "holds a control character; type it again"
            elif key in unsure and key in kind.exact:
                cause = "has letters that may be garbled; save the file as UTF-8"
            else:
                continue
            raise InputError(f"row {number}, column {headings[key]!r}: {cause}")
        if unsure:
            doubtful.append(number)
    if not doubtful:
        return []
    doubt = "what is not UTF-8 is read as Windows-1252" if guessed else "some letters look garbled"
    return [f"{doubt}; check the names, or save the file as UTF-8: {row_numbers(doubtful)}"]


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
