"""What the record holds of a driver: reading all of it, and erasing it."""

import sqlite3
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypedDict

import orjson

from controller.clock import iso
from fleetreserve.people.directory import DRIVER_KEYS
from fleetreserve.people.driver import Driver
from fleetreserve.record.erasure import forget_vehicle
from fleetreserve.record.reading import Record, open_record

ERASING_KEYS = "erasing/"
_OWN_SESSIONS = """
    SELECT * FROM stays
    WHERE vehicle_id = ? OR (vehicle_id IS NULL AND driver IN (SELECT value FROM json_each(?)))
    ORDER BY plug_in_ms
"""
_OWN_EVENTS = "kind = 'audit' AND json_extract(detail, '$.driver') = ?"


class Erasure(TypedDict):
    hashes: list[str]
    """Of the driver's tags and vehicle ids."""
    stand_in: str
    """The id under which their sessions and earnings stay."""


def names_in(record: Record) -> dict[str, str]:
    """Each registered driver's name, by the id that sessions and earnings carry."""
    query = "SELECT value FROM state WHERE key GLOB ?"
    entries = (orjson.loads(text) for (text,) in record.database.execute(query, (f"{DRIVER_KEYS}*",)))
    return {entry["id"]: entry.get("name", "") for entry in entries}


def history_of(path: Path, driver: Driver) -> dict[str, list[dict[str, Any]]]:
    """The driver's sessions, also those from before they were registered, and the audit entries on them."""
    with open_record(path) as record:
        rows = record.database.execute(_OWN_SESSIONS, (driver.id, _as_list(driver.hashes)))
        columns = [column[0] for column in rows.description]
        sessions = [_with_times(dict(zip(columns, row, strict=True))) for row in rows]
        query = f"SELECT utc_ms, subject, detail FROM events WHERE {_OWN_EVENTS} ORDER BY id"
        audit = [
            {"time": iso(utc_ms / 1000), "action": action, **orjson.loads(detail)}
            for utc_ms, action, detail in record.database.execute(query, (driver.id,))
        ]
    return {"sessions": sessions, "audit": audit}


def erase(database: sqlite3.Connection, erased: Mapping[str, Erasure]) -> set[str]:
    """`erased` is by the driver's id. Returns the names under which their sessions taught habits."""
    used: set[str] = set()
    for driver_id, erasure in erased.items():
        query = "SELECT DISTINCT driver FROM stays WHERE vehicle_id = ? AND driver IS NOT NULL"
        used.update(name for (name,) in database.execute(query, (driver_id,)))
        forget_vehicle(database, driver_id, erasure["stand_in"])
        database.execute(
            "UPDATE stays SET driver = NULL WHERE driver IN (SELECT value FROM json_each(?))",
            (_as_list(erasure["hashes"]),),
        )
        database.execute(
            f"UPDATE events SET detail = json_remove(detail, '$.driver') WHERE {_OWN_EVENTS}", (driver_id,)
        )
        database.execute("DELETE FROM state WHERE key = ?", (ERASING_KEYS + driver_id,))
    return used


def _as_list(hashes: Collection[str]) -> str:
    return orjson.dumps(sorted(hashes)).decode()


def _with_times(row: dict[str, Any]) -> dict[str, Any]:
    return {
        name.removesuffix("_ms"): iso(value / 1000) if name.endswith("_ms") and _is_a_date(value) else value
        for name, value in row.items()
    }


def _is_a_date(utc_ms: int | None) -> bool:
    """A stated departure is the word of a device, and may be anything."""
    return utc_ms is not None and 0 <= utc_ms < 2**46
