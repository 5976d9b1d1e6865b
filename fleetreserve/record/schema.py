"""The tables, their version, and the packing of per-connector samples."""

import sqlite3
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from controller.arrays import Codes, Floats
from controller.errors import InputError

FILE_NAME = "record.sqlite"
APPLICATION_ID = int.from_bytes(b"FlRe")
_FIRST_COLUMNS = (
    "frequency_hz",
    "bid_up_kw",
    "bid_down_kw",
    "baseline_kw",
    "power_kw",
    "signal",
    "injected",
    "available",
    "p_reg_kw",
    "shortfall_kw",
    "available_up_kw",
    "available_down_kw",
    "alert",
    "gateways_missing",
)
_FORMAT_3_COLUMNS = (
    "fcr_d_up_kw",
    "fcr_d_down_kw",
    "nem_kw",
    "fcr_d_up_nem_kw",
    "fcr_d_down_nem_kw",
    "nem",
    "fcr_d_up_nem",
    "fcr_d_down_nem",
    "aem",
    "fcr_d_up_aem",
    "fcr_d_down_aem",
    "reservoir_up_kwh",
    "reservoir_down_kwh",
    "declared_kw",
    "declared_ms",
    "emulated",
    "fcr_d_up_p_reg_kw",
    "fcr_d_down_p_reg_kw",
)
STORED_COLUMNS = (*_FIRST_COLUMNS, *_FORMAT_3_COLUMNS)
"""Of `ticks`, after `id` and `utc_ms`. The chain hashes just these, so more need a new kind of link."""

# Step n takes a record from version n to n + 1. A released step is never edited: add one instead.
# Rows are keyed by a counter, not by time, because the wall clock can jump.
MIGRATIONS = (
    """
    CREATE TABLE ticks (
        id INTEGER PRIMARY KEY AUTOINCREMENT, utc_ms INTEGER NOT NULL,
        frequency_hz REAL, bid_up_kw REAL, bid_down_kw REAL, baseline_kw REAL, power_kw REAL,
        signal REAL, injected INTEGER, available INTEGER, p_reg_kw REAL, shortfall_kw REAL,
        available_up_kw REAL, available_down_kw REAL, alert INTEGER, gateways_missing INTEGER
    );
    CREATE INDEX ticks_by_time ON ticks (utc_ms);
    CREATE TABLE gaps (
        gateway TEXT NOT NULL, utc_ms INTEGER NOT NULL, tick_id INTEGER NOT NULL,
        PRIMARY KEY (gateway, utc_ms, tick_id)
    ) WITHOUT ROWID;
    CREATE TABLE rosters (id INTEGER PRIMARY KEY, connectors TEXT NOT NULL);
    CREATE TABLE samples (tick_id INTEGER PRIMARY KEY, roster_id INTEGER NOT NULL, data BLOB NOT NULL);
    CREATE TABLE stays (
        charger TEXT NOT NULL, connector INTEGER NOT NULL, plug_in_ms INTEGER NOT NULL,
        seen_ms INTEGER NOT NULL, ended INTEGER NOT NULL, energy_kwh REAL NOT NULL, max_charge_kw REAL,
        PRIMARY KEY (charger, connector, plug_in_ms)
    );
    CREATE TABLE events (
        id INTEGER PRIMARY KEY AUTOINCREMENT, utc_ms INTEGER NOT NULL,
        kind TEXT NOT NULL, subject TEXT NOT NULL, detail TEXT NOT NULL
    );
    CREATE INDEX events_by_time ON events (utc_ms);
    CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    """,
    """
    ALTER TABLE stays ADD COLUMN driver TEXT;
    ALTER TABLE stays ADD COLUMN stated_ms INTEGER;
    ALTER TABLE stays ADD COLUMN peak_kw REAL;
    ALTER TABLE stays ADD COLUMN finished INTEGER;
    ALTER TABLE stays ADD COLUMN had_soc INTEGER;
    ALTER TABLE stays ADD COLUMN seen_whole INTEGER;
    CREATE INDEX stays_by_end ON stays (seen_ms);
    """,
    """
    ALTER TABLE ticks ADD COLUMN fcr_d_up_kw REAL;
    ALTER TABLE ticks ADD COLUMN fcr_d_down_kw REAL;
    ALTER TABLE ticks ADD COLUMN nem_kw REAL;
    ALTER TABLE ticks ADD COLUMN fcr_d_up_nem_kw REAL;
    ALTER TABLE ticks ADD COLUMN fcr_d_down_nem_kw REAL;
    ALTER TABLE ticks ADD COLUMN nem INTEGER;
    ALTER TABLE ticks ADD COLUMN fcr_d_up_nem INTEGER;
    ALTER TABLE ticks ADD COLUMN fcr_d_down_nem INTEGER;
    ALTER TABLE ticks ADD COLUMN aem INTEGER;
    ALTER TABLE ticks ADD COLUMN fcr_d_up_aem INTEGER;
    ALTER TABLE ticks ADD COLUMN fcr_d_down_aem INTEGER;
    ALTER TABLE ticks ADD COLUMN reservoir_up_kwh REAL;
    ALTER TABLE ticks ADD COLUMN reservoir_down_kwh REAL;
    ALTER TABLE ticks ADD COLUMN declared_kw REAL;
    ALTER TABLE ticks ADD COLUMN declared_ms INTEGER;
    ALTER TABLE ticks ADD COLUMN emulated INTEGER;
    ALTER TABLE ticks ADD COLUMN fcr_d_up_p_reg_kw REAL;
    ALTER TABLE ticks ADD COLUMN fcr_d_down_p_reg_kw REAL;
    CREATE TABLE chain (
        id INTEGER PRIMARY KEY AUTOINCREMENT, utc_ms INTEGER NOT NULL,
        kind TEXT NOT NULL, body TEXT NOT NULL, hash TEXT NOT NULL
    );
    CREATE INDEX chain_by_kind ON chain (kind);
    """,
    """
    ALTER TABLE stays ADD COLUMN vehicle_id TEXT;
    CREATE TABLE terms (id INTEGER PRIMARY KEY, utc_ms INTEGER NOT NULL, body TEXT NOT NULL);
    CREATE TABLE holdings (
        first_ms INTEGER PRIMARY KEY, end_ms INTEGER NOT NULL, roster_id INTEGER NOT NULL, data BLOB NOT NULL
    );
    CREATE TABLE days (
        start_ms INTEGER PRIMARY KEY, end_ms INTEGER NOT NULL, day TEXT NOT NULL,
        settled INTEGER NOT NULL, emulated INTEGER NOT NULL, as_of_ms INTEGER NOT NULL,
        revenue_ct INTEGER NOT NULL, penalty_ct INTEGER NOT NULL, operator_ct INTEGER NOT NULL,
        unassigned_ct INTEGER NOT NULL, sold_ms INTEGER NOT NULL, unpriced_ms INTEGER NOT NULL,
        detail TEXT NOT NULL
    );
    CREATE TABLE shares (
        day_ms INTEGER NOT NULL, charger TEXT NOT NULL, connector INTEGER NOT NULL,
        plug_in_ms INTEGER NOT NULL, since_ms INTEGER NOT NULL,
        vehicle TEXT NOT NULL, earned_ct INTEGER NOT NULL,
        held_wh INTEGER NOT NULL, charged_wh INTEGER NOT NULL, discharged_wh INTEGER NOT NULL,
        losses_wh INTEGER NOT NULL, microcycles INTEGER NOT NULL, plugged_ms INTEGER NOT NULL,
        measured_ms INTEGER NOT NULL,
        PRIMARY KEY (day_ms, charger, connector, plug_in_ms, since_ms)
    ) WITHOUT ROWID;
    CREATE TABLE stints (
        charger TEXT NOT NULL, connector INTEGER NOT NULL, plug_in_ms INTEGER NOT NULL,
        since_ms INTEGER NOT NULL, vehicle TEXT NOT NULL,
        PRIMARY KEY (charger, connector, plug_in_ms, since_ms)
    ) WITHOUT ROWID;
    CREATE INDEX shares_by_session ON shares (charger, connector, plug_in_ms);
    CREATE INDEX shares_by_vehicle ON shares (vehicle);
    """,
)
VERSION = len(MIGRATIONS)
EARNINGS_FORMAT = 4
"""The first that has `terms`, `holdings`, `stints`, `days` and `shares`."""


class SessionRow(NamedTuple):
    """A row of `stays`. One that was written in format 1 has none of the fields with a default."""

    charger: str
    connector: int
    plug_in_ms: int
    seen_ms: int
    ended: bool
    energy_kwh: float
    """Net energy from the grid."""
    max_charge_kw: float
    driver: str | None = None
    stated_ms: int | None = None
    peak_kw: float | None = None
    finished: bool | None = None
    had_soc: bool | None = None
    seen_whole: bool | None = None
    vehicle_id: str | None = None
    """Of a registered vehicle; new in format 4."""


def roster_id(database: sqlite3.Connection, connectors: str) -> int:
    """Of the roster with this JSON, which is added if it is new."""
    known = database.execute("SELECT id FROM rosters WHERE connectors = ?", (connectors,)).fetchone()
    if known is not None:
        return int(known[0])
    return database.execute("INSERT INTO rosters VALUES (NULL, ?)", (connectors,)).lastrowid or 0


def version_of(database: sqlite3.Connection, path: Path) -> int:
    """Zero for an empty file. Refuses another program's database and a later release's record."""
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    application = database.execute("PRAGMA application_id").fetchone()[0]
    if application != APPLICATION_ID and database.execute("SELECT 1 FROM sqlite_master").fetchone():
        raise InputError(f"{path}: is a database, but not a fleetreserve record")
    if version > VERSION:
        raise InputError(
            f"{path}: is in format {version}, and this release reads up to {VERSION}; upgrade it"
        )
    return version


def open_for_writing(path: Path) -> sqlite3.Connection:
    """Creates the record or brings it up to date."""
    database = sqlite3.connect(path, check_same_thread=False)
    try:
        version = version_of(database, path)
        database.execute("PRAGMA journal_mode = WAL")
        database.execute("PRAGMA synchronous = FULL")
        database.execute("PRAGMA secure_delete = ON")  # What is erased must not stay in free pages.
        for step in range(version, VERSION):
            marks = f"PRAGMA application_id = {APPLICATION_ID}; PRAGMA user_version = {step + 1};"
            database.executescript(f"BEGIN; {MIGRATIONS[step]} {marks} COMMIT;")
    except BaseException:
        database.close()
        raise
    return database


@dataclass(frozen=True, kw_only=True)
class Samples:
    """One tick's values for every connector of a roster. NaN is unknown."""

    setpoint_kw: Floats
    power_kw: Floats
    soc: Floats
    state: Codes


_UNKNOWN = -(2**31)
_SCALE = 1000.0


def pack(samples: Samples) -> bytes:
    """Setpoints and powers in W and SOC in thousandths as int32, then the states, all deflated.

    Each column's bytes are grouped by significance, which compresses far better.
    """
    scaled = np.rint(np.array([samples.setpoint_kw, samples.power_kw, samples.soc]) * _SCALE)
    whole = np.where(np.isnan(scaled), _UNKNOWN, scaled).astype("<i4")
    planes = whole.view(np.uint8).reshape(3, -1, 4).transpose(0, 2, 1) if whole.size else whole
    return zlib.compress(planes.tobytes() + samples.state.tobytes(), 3)


def unpack(data: bytes) -> Samples:
    raw = np.frombuffer(zlib.decompress(data), np.uint8)
    count = raw.size // 13
    whole = raw[: 12 * count].reshape(3, 4, count).transpose(0, 2, 1).copy().view("<i4").reshape(3, count)
    setpoint_kw, power_kw, soc = np.where(whole == _UNKNOWN, np.nan, whole / _SCALE)
    return Samples(setpoint_kw=setpoint_kw, power_kw=power_kw, soc=soc, state=raw[12 * count :])
