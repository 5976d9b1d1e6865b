"""What an operator asks for, as one edit per charger: from a spreadsheet, a command or the page."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from controller.errors import InputError
from drivers.files.chargers import charger_list, read_chargers
from fleetreserve.onboarding.keys import Typed, charger_keys, values_of

DEFAULTS_ROW = "*"
_SHOWN_PROBLEMS = 10
# A row of totals would otherwise become a charger with the power of them all.
_FOOTER = re.compile(r"((grand )?totals?|sum|summe|somme|gesamt|totaal|yhteensä):?|[-=_`]{3,}", re.I)


@dataclass(frozen=True, kw_only=True)
class Edit:
    id: str
    action: Literal["put", "change", "remove"] = "put"
    """`put` adds the charger if it is new."""
    values: dict[str, object] = field(default_factory=dict, repr=False)
    """By dotted key. None goes back to the default. A password is still in clear."""
    place: str
    """What a message says first."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """For a spreadsheet, the column that each value came from."""

    def at(self, key: str = "") -> str:
        if column := self.columns.get(key) or self.columns.get(key.removesuffix(".url")):
            return f"{self.place}, column {column!r}"
        return f"{self.place}: {key}" if key else self.place


def refuse(problems: Sequence[str]) -> None:
    """All at once, so that a sheet can be mended in one go."""
    if problems:
        more = len(problems) - _SHOWN_PROBLEMS
        lines = [*problems[:_SHOWN_PROBLEMS], *([f"and {more:,} more"] if more > 0 else [])]
        raise InputError("\n  ".join(lines))


def typed_values(settings: Mapping[str, Typed]) -> dict[str, object]:
    """Keys and values as they were typed into a flag or a form."""
    kind = charger_list(charger_keys())
    values: dict[str, object] = {}
    for name, typed in settings.items():
        key = kind.key_named(name)
        if key is None:
            raise InputError(f"{name[:60]!r} is not a key of a charger")
        if key == "id":
            raise InputError("id: cannot be set; remove the charger and add it under its new id")
        try:
            values |= values_of(key, typed)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    return values


@dataclass(frozen=True, kw_only=True)
class Named:
    """The same edit for chargers that are named by their ids."""

    ids: Sequence[str]
    action: Literal["put", "change", "remove"]
    settings: Mapping[str, Typed] = field(default_factory=dict, repr=False)
    login: bytes | None = field(default=None, repr=False)
    """A password as a charger sent it, which need not be text."""

    def edits(self) -> tuple[list[Edit], list[str]]:
        values = typed_values(self.settings) | ({"password": self.login} if self.login else {})
        return [
            Edit(id=each, action=self.action, values=values, place=f"charger {each[:64]!r}")
            for each in dict.fromkeys(self.ids)
        ], []


@dataclass(frozen=True, kw_only=True)
class Spreadsheet:
    filename: str
    content: bytes = field(repr=False)
    defaults: Mapping[str, Typed] = field(default_factory=dict, repr=False)
    sheet: str | None = None

    def edits(self) -> tuple[list[Edit], list[str]]:
        """Also notes on what was left out. A default that was given outranks that of the row `*`."""
        try:
            sheet = read_chargers(self.content, charger_keys(), self.sheet)
        except InputError as error:
            raise InputError(f"{self.filename}: {error}") from None
        footers = [number for number, row in sheet.rows.items() if _FOOTER.fullmatch(row["id"])]
        notes = [
            *sheet.notes,
            *(f"row {n} looks like a footer, and is left out" for n in footers[:5]),
        ]
        rows = self._rows({n: row for n, row in sheet.rows.items() if n not in footers}, sheet.headings)
        shared = rows.pop(DEFAULTS_ROW).values if DEFAULTS_ROW in rows else {}
        defaults = _filled(shared) | _filled(typed_values(self.defaults))
        if not rows:
            raise InputError(f"{self.filename}: has no charger")
        return [_with_defaults(row, defaults) for row in rows.values()], notes

    def _rows(self, cells: Mapping[int, Mapping[str, str]], headings: Mapping[str, str]) -> dict[str, Edit]:
        rows: dict[str, Edit] = {}
        numbers: dict[str, int] = {}
        problems = []
        for number, row in cells.items():
            place = f"{self.filename}: row {number}"
            values: dict[str, object] = {}
            for key, text in row.items():
                try:
                    values |= values_of(key, text)
                except InputError as error:
                    problems.append(f"{place}, column {headings[key]!r}: {error}")
            if "id" not in values:
                continue
            charger_id, at_id = str(values.pop("id") or ""), f"{place}, column {headings['id']!r}"
            if not charger_id:
                problems.append(f"{at_id}: is empty")
            elif numbers.setdefault(charger_id, number) != number:
                problems.append(f"{at_id}: row {numbers[charger_id]} has the same id")
            rows[charger_id] = Edit(id=charger_id, values=values, place=place, columns=headings)
        refuse(problems)
        return rows


def _filled(values: Mapping[str, object]) -> dict[str, object]:
    return {key: value for key, value in values.items() if value is not None}


def _with_defaults(row: Edit, defaults: Mapping[str, object]) -> Edit:
    """An empty cell never takes a secret away, since sheets are passed around with those cells cleared."""
    own, kinds = _filled(row.values), charger_keys()
    if own.keys() & {"password", "password_hash"}:
        defaults = {key: defaults[key] for key in defaults.keys() - {"password", "password_hash"}}
    cleared = dict.fromkeys(key for key in row.values if kinds[key] != "secret")
    columns = {key: name for key, name in row.columns.items() if key in own or key not in defaults}
    return Edit(id=row.id, values={**cleared, **defaults, **own}, place=row.place, columns=columns)
