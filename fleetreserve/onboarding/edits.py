"""What an operator asks for, as one edit per charger: from a spreadsheet, a command or the page."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

from controller.errors import InputError
from drivers.files.chargers import charger_list, read_chargers
from fleetreserve.onboarding import backends
from fleetreserve.onboarding.keys import charger_keys
from fleetreserve.onboarding.values import UNSET, Typed, value_of

DEFAULTS_ROW = "*"
_SHOWN_PROBLEMS = 10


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
        if key in values:
            raise InputError(f"{key}: is given twice, under different names")
        try:
            values[key] = value_of(key, typed)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    try:
        return backends.settled(values)
    except InputError as error:
        raise InputError(f"upstream: {error}") from None


@dataclass(frozen=True, kw_only=True)
class Named:
    """The same edit for chargers that are named by their ids."""

    ids: Sequence[str]
    action: Literal["put", "change", "remove"]
    settings: Mapping[str, Typed] = field(default_factory=dict, repr=False)
    login: bytes | None = field(default=None, repr=False)
    """A password as a charger sent it, which need not be text."""

    def edits(self) -> tuple[list[Edit], list[str]]:
        values = _final(typed_values(self.settings)) | ({"password": self.login} if self.login else {})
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
        rows = self._rows(sheet.rows, sheet.headings)
        shared = rows.pop(DEFAULTS_ROW).values if DEFAULTS_ROW in rows else {}
        defaults = _laid_over(_filled(shared), _filled(typed_values(self.defaults)))
        if not rows:
            raise InputError(f"{self.filename}: has no charger")
        return [_with_defaults(row, defaults) for row in rows.values()], sheet.notes

    def _rows(self, cells: Mapping[int, Mapping[str, str]], headings: Mapping[str, str]) -> dict[str, Edit]:
        rows: dict[str, Edit] = {}
        numbers: dict[str, int] = {}
        problems = []
        for number, row in cells.items():
            place = f"{self.filename}: row {number}"
            values: dict[str, object] = {}
            for key, text in row.items():
                try:
                    values[key] = value_of(key, text)
                except InputError as error:
                    problems.append(f"{place}, column {headings[key]!r}: {error}")
            try:
                values = backends.settled(values)
            except InputError as error:
                problems.append(f"{place}, column {headings[backends.SWITCH]!r}: {error}")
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


def _final(values: Mapping[str, object]) -> dict[str, object]:
    return {key: None if value is UNSET else value for key, value in values.items()}


def _laid_over(defaults: Mapping[str, object], own: Mapping[str, object]) -> dict[str, object]:
    """A default also gives way where `own` settles the same matter under another key."""
    passwords = {"password", "password_hash"}
    outranked = passwords if own.keys() & passwords else set()
    kept = {key: value for key, value in backends.fitting(defaults, own).items() if key not in outranked}
    return kept | dict(own)


def _with_defaults(row: Edit, defaults: Mapping[str, object]) -> Edit:
    """An empty cell never takes a secret away, since sheets are passed around with those cells cleared."""
    own, kinds = _filled(row.values), charger_keys()
    given = _laid_over(defaults, own)
    cleared = dict.fromkeys(key for key in row.values if kinds[key] != "secret")
    columns = {key: name for key, name in row.columns.items() if key in own or key not in given}
    return Edit(id=row.id, values=_final(cleared | given), place=row.place, columns=columns)
