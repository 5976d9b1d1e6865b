"""Charging sessions from a table or a JSON list: plug-in, plug-out, energy and, if known, whose."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import orjson

from controller.arrays import Floats
from controller.errors import InputError
from drivers.config.base import known_timezone
from drivers.config.table import TableOptions
from drivers.files.tables.spelling import words
from drivers.files.tables.table import Table, parse_table
from drivers.files.tables.unpack import read_content
from simulators.fleets.history import History, Remarks, history_of

MAX_SESSIONS = 5_000_000
_MAX_SESSION_KWH = 5000
_ENERGY = r"[km]?wh\b|^kwh|energ"
_NOT_DELIVERED = r"request|price|cost|eur|per\b|capacity"
_OWNERS = (
    "vehicle",
    "car",
    "ev",
    "user",
    "driver",
    "station",
    "charger",
    "charge point",
    "evse",
    "connector",
)


def _spellings(*stems: str) -> list[str]:
    return [f"{stem} {end}" for stem in stems for end in ("", "time", "at", "date", "datetime", "timestamp")]


_PLUG_IN = _spellings(
    "plug in", "plugged in", "start plugin", "connection", "connect", "connected", "arrival", "start",
    "started", "session start", "transaction start", "begin",
)  # fmt: skip
_PLUG_OUT = _spellings(
    "plug out", "plugged out", "end plugout", "unplug", "unplugged", "disconnect", "disconnected",
    "departure", "end", "ended", "stop", "session end", "transaction stop",
)  # fmt: skip
_STATED = _spellings(
    "stated departure", "requested departure", "planned departure", "expected departure",
    "estimated departure",
)  # fmt: skip
_NOBODY = {"na", "n/a", "null", "none", "unknown", "-"}
_DRIVERS = ("vehicle", "car", "ev", "user", "driver", "id tag", "tag", "rfid")


def read_history(path: Path, options: TableOptions, default_zone: str) -> History:
    """Times keep the clock of `options.timezone`, else of a time zone column, else of `default_zone`."""
    text, from_workbook = read_content(path, options.sheet)
    if path.suffix.lower() != ".json" and not re.match(rb'\s*(\[\s*[{\]]|\{\s*")', text):
        return _sessions(parse_table(path, text, from_workbook, options), default_zone)
    try:
        return _sessions(parse_table(path, _json_as_csv(path, text), False, options), default_zone)
    except InputError as error:
        message = re.sub(r": line (\d+),", lambda line: f": session {int(line[1]) - 1},", str(error), count=1)
        raise InputError(message) from None


def _json_as_csv(path: Path, text: bytes) -> bytes:
    """A list of objects, alone or as ACN-Data's `_items`, so that the table reader judges its values too."""
    try:
        data = orjson.loads(text)
    except orjson.JSONDecodeError as error:
        raise InputError(f"{path}: is not valid JSON: {error}") from None
    items = data.get("_items", data.get("sessions")) if isinstance(data, dict) else data
    if not (isinstance(items, list) and items and all(isinstance(item, dict) for item in items)):
        raise InputError(f"{path}: is not a list of sessions, each a JSON object")
    items = [_with_first_statement(item) for item in items]
    plain = (str, int, float)
    keys = list({key: None for item in items for key, value in item.items() if isinstance(value, plain)})[
        :200
    ]
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow(keys)
    for item in items:
        writer.writerow(
            " ".join(str(item[key]).split()) if isinstance(item.get(key), plain) else "" for key in keys
        )
    return out.getvalue().encode()


def _with_first_statement(item: dict[str, object]) -> dict[str, object]:
    """ACN-Data lists all that a driver entered. Only the first was known at plug-in."""
    inputs = item.get("userInputs")
    if isinstance(inputs, list) and inputs and isinstance(inputs[0], dict):
        return item | {"requestedDeparture": inputs[0].get("requestedDeparture")}
    return item


def _sessions(table: Table, default_zone: str) -> History:
    if len(table) > MAX_SESSIONS:
        raise InputError(f"{table.path}: has more than the limit of {MAX_SESSIONS:,} sessions")
    zone = table.options.timezone or _stated_zone(table) or default_zone
    plug_in_s, plug_out_s = (
        table.times(table.column(*names), required=False, series=False, zone=zone)
        for names in (["plug_in", *_PLUG_IN], ["plug_out", *_PLUG_OUT])
    )
    owners = (table.find(f"{name} id", name) for name in _OWNERS)
    columns = (table.texts(column) for column in owners if column is not None)
    names = next((names for names in columns if all(names)), None)
    energy_kwh = _energy_kwh(table)
    stated, driver = table.find(*_STATED), table.find(*(f"{n}{end}" for n in _DRIVERS for end in (" id", "")))
    remarks = Remarks(
        drivers=None if driver is None else [_driver_name(text) for text in table.texts(driver)],
        stated_utc_s=None if stated is None else table.times(stated, required=False, series=False, zone=zone),
    )
    return history_of(
        plug_in_s,
        plug_out_s,
        energy_kwh,
        names,
        zone=zone,
        source=table.path,
        notes=table.notes,
        remarks=remarks,
    )


def _driver_name(text: str) -> str:
    return "" if (name := text.casefold()) in _NOBODY else name


def _stated_zone(table: Table) -> str | None:
    column = table.find("timezone")
    zones = sorted(set(table.texts(column)) - {""}) if column is not None else []
    if len(zones) > 1:
        raise InputError(
            f"{table.path}: has {len(zones)} time zones; keep one, or set fleet.history_timezone"
        )
    try:
        return known_timezone(zones[0]) if zones else None
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None


def _energy_kwh(table: Table) -> Floats:
    names = [words(name) for name in table.names]
    fitting = [
        n for n, name in enumerate(names) if re.search(_ENERGY, name) and not re.search(_NOT_DELIVERED, name)
    ]
    column = fitting[0] if len(fitting) == 1 else table.find("energy kwh", "kwh delivered", "kwh", "energy")
    if column is None:
        problem = "several columns" if fitting else "no column"
        raise InputError(f"{table.path}: {problem} may be the energy; name one energy_kwh; {table.listing()}")
    name = names[column].replace(" ", "")
    unit, scale = (
        ("MWh", 1e3) if "mwh" in name else ("Wh", 1e-3) if re.search(r"(?<!k)wh", name) else ("kWh", 1)
    )
    energy_kwh = table.numbers(column, unit=unit) * scale
    if (absurd := np.flatnonzero(np.abs(energy_kwh) > _MAX_SESSION_KWH)).size:
        raise table.error(
            absurd[0], "is too much for one session; if it is in Wh, name the column energy_wh", column
        )
    return energy_kwh
