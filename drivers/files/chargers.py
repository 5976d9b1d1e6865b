"""A spreadsheet of chargers: the headings that it may have, and the rows that are no chargers."""

import re
from collections.abc import Collection
from dataclasses import replace

from drivers.files.tables.lists import ListKind, Sheet, read_list, row_numbers, squeezed

MAX_CHARGERS = 10_000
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
    "upstream": ("backend",),
    "upstream.url": ("backend url",),
    "upstream.password": ("backend password",),
}  # fmt: skip


def charger_list(keys: Collection[str]) -> ListKind:
    """`keys` are the dotted keys of a charger. Those of its vehicle need no prefix in a heading."""
    known = {squeezed(alias): key for key, aliases in _ALIASES.items() for alias in aliases if key in keys}
    known |= {squeezed(key.removeprefix("vehicle.")): key for key in keys if key.startswith("vehicle.")}
    known |= {squeezed(key): key for key in keys}
    exact = [key for key in keys if key.endswith(("password", "auto_start"))]
    return ListKind(noun="charger", identifier="id", known=known, max_rows=MAX_CHARGERS, exact=exact)


def read_chargers(raw: bytes, keys: Collection[str], sheet: str | None = None) -> Sheet:
    """`raw` is the file as saved. Errors lack the file's name."""
    from drivers.files.tables.unpack import unpack  # Brings in polars, which the service does without.

    return _without_sections(read_list(*unpack(raw, sheet, as_list=True), charger_list(keys)))


def _without_sections(sheet: Sheet) -> Sheet:
    """An id alone in its row may head a section, or be a charger that takes all the defaults.

    It is doubted if no fuller row has an id of its pattern, and left out if it also reads like words.
    """
    ids, alone = {n: row["id"] for n, row in sheet.rows.items() if row["id"] != "*"}, set(sheet.alone)
    fuller = [number for number in ids if number not in alone]
    patterns = {_pattern(ids[number]) for number in fuller}
    odd = [n for n in ids if fuller and n < fuller[-1] and _pattern(ids[n]) not in patterns]
    sections = [n for n in odd if " " in ids[n] or not re.search(r"\d", ids[n])]
    notes = [f"left out as the heading of a section: {row_numbers(sections)}"] if sections else []
    if doubted := sorted(set(odd).difference(sections)):
        notes.append(f"taken as a charger, but may head a section: {row_numbers(doubted)}")
    rows = {n: sheet.rows[n] for n in sorted(sheet.rows.keys() - set(sections))}
    return replace(sheet, rows=rows, notes=sheet.notes + notes)


def _pattern(text: str) -> str:
    """Such as "A-9" for "WB-0042"."""
    return re.sub(r"\d+", "9", re.sub("[A-Z]+", "A", re.sub("[a-z]+", "a", text)))
