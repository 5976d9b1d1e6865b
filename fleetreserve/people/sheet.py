"""A spreadsheet of drivers, as the changes that it asks for. No message quotes a tag."""

import re
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from controller.errors import InputError
from drivers.files.tables.lists import ListKind, read_list, squeezed
from drivers.files.tables.spelling import MISSING
from drivers.files.tables.unpack import read_content
from fleetreserve.people.changes import DriverChange, parse_place
from fleetreserve.people.driver import MAX_DRIVERS
from fleetreserve.people.week import DAY_NAMES, parse_week, week_text

_HEADINGS = {
    "name": ("driver", "driver name", "full name"),
    "vehicle": ("car", "plate", "licence plate", "license plate"),
    "tags": ("tag", "id tag", "id tags", "rfid", "rfid tag", "card", "cards"),
    "vehicle_ids": ("vehicle id", "mac", "mac address", "evccid", "emaid", "autocharge"),
    "places": ("place", "fixed place", "charger", "charger id"),
    "week": ("weekly plan", "plan", "departure", "departures"),
    "target_soc": ("target",),
    "capacity_kwh": ("capacity", "battery", "battery kwh", "battery size", "battery size kwh"),
    "allow_discharge": ("discharge", "v2g"),
    **{day: (day[:3],) for day in DAY_NAMES},
}
_DRIVERS = ListKind(
    noun="driver",
    identifier="name",
    known={squeezed(heading): key for key, others in _HEADINGS.items() for heading in (key, *others)},
    max_rows=MAX_DRIVERS,
    exact=("tags", "vehicle_ids"),
)
_ANSWERS = {
    **dict.fromkeys(("yes", "y", "true", "1", "ja", "wahr"), True),
    **dict.fromkeys(("no", "n", "false", "0", "nein", "falsch"), False),
}
_SPACED_BYTES = re.compile(r"[0-9a-f]{2}( [0-9a-f]{2})+", re.IGNORECASE)
_ROUNDED = re.compile(r"\d[.,]?\d*e\+\d+", re.IGNORECASE)


def read_drivers(path: Path, sheet: str | None = None) -> tuple[list[DriverChange], list[str]]:
    """Also notes on what was left out. An empty cell asks for no change."""
    content, from_workbook = read_content(path, sheet, as_list=True)
    changes, rows = [], dict[str, int]()
    try:
        found = read_list(content, from_workbook, _DRIVERS)
        for row, cells in found.rows.items():
            changes.append(change := _change(row, cells, found.headings))
            if (first := rows.setdefault((change.name or "").casefold(), row)) != row:
                raise InputError(f"row {row}: has the same name as row {first}; tell the two apart")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return changes, found.notes


def _change(row: int, cells: dict[str, str], headings: dict[str, str]) -> DriverChange:
    if not cells["name"]:
        raise InputError(f"row {row}: has no name")
    values: dict[str, Any] = {}
    # The columns of single days amend the weekly plan, wherever they stand.
    for key, cell in sorted(cells.items(), key=lambda item: item[0] in DAY_NAMES):
        if key != "name" and cell.lower() in MISSING:
            continue
        try:
            if key == "week" or key in DAY_NAMES:
                plan = cell if key == "week" else f"{key} {cell}"
                values["week"] = week_text(parse_week(f"{values.get('week', '')};{plan}"))
            else:
                values[key] = _value(key, cell)
        except InputError as error:
            cause = str(error).removeprefix("week: ").removeprefix("places: ")
            raise InputError(f"row {row}, {headings[key]}: {cause}") from None
    try:
        return DriverChange.model_validate(values)
    except ValidationError as invalid:
        fault = invalid.errors()[0]
        heading = headings.get(str(fault["loc"][0]), "week")
        raise InputError(f"row {row}, {heading}: {fault['msg'].removeprefix('Value error, ')}") from None


def _value(key: str, cell: str) -> object:
    match key:
        case "tags" | "vehicle_ids":
            if _ROUNDED.search(cell):
                raise InputError(
                    "has been rounded like a number; format the column as text, and enter it again"
                )
            return [
                tag
                for part in _parts(cell)
                for tag in ([part] if _SPACED_BYTES.fullmatch(part) else part.split())
            ]
        case "places":
            return [str(parse_place(part)) for part in _parts(cell)]
        case "target_soc":
            number = _number(cell, "%")
            return round(number / 100, 6) if number > 1 or "%" in cell else number
        case "capacity_kwh":
            return _number(cell, "kwh")
        case "allow_discharge":
            if cell.lower() not in _ANSWERS:
                raise InputError("must be yes or no")
            return _ANSWERS[cell.lower()]
    return cell


def _parts(cell: str) -> list[str]:
    return [part.strip() for part in re.split(r"[,;|\n]", cell) if part.strip()]


def _number(cell: str, unit: str) -> float:
    """Neither a target nor a battery runs to thousands, so either mark is a decimal mark."""
    text = cell.lower().removesuffix(unit).strip()
    if not re.fullmatch(r"\+?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", text, re.ASCII):
        raise InputError("is not a number")
    return float(text.replace(",", "."))
