"""Reads a record, also while the service writes it. Everything streams in short transactions."""

import math
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from controller.arrays import Floats
from controller.errors import InputError
from fleetreserve.record.schema import FILE_NAME, TICK_COLUMNS, Samples, SessionRow, unpack, version_of

_TICKS_PER_READ = 10_000
_SAMPLES_PER_READ = 50


@dataclass(frozen=True, kw_only=True)
class RecordedSession:
    charger: str
    connector: int
    plug_in_utc_s: float
    plug_out_utc_s: float | None
    """None while the vehicle is there."""
    energy_kwh: float
    """Net energy from the grid."""
    max_charge_kw: float
    driver: str | None = None
    """A keyed hash of the driver's tag. This and the fields below are None in a row of format 1."""
    stated_utc_s: float | None = None
    """The departure that was stated or configured, if there was one."""
    peak_kw: float | None = None
    """The most that it took; zero if no power was measured."""
    finished: bool | None = None
    """The car has been full or at its target."""
    had_soc: bool | None = None
    seen_whole: bool | None = None
    """Both its arrival and its departure were seen."""


@dataclass(frozen=True, kw_only=True)
class Event:
    id: int
    utc_s: float
    kind: str
    subject: str
    detail: dict[str, Any]


def is_record(path: Path) -> bool:
    """Whether this is a data folder or an SQLite file, rather than a table."""
    if not path.is_file():
        return path.is_dir()
    with path.open("rb") as file:
        return file.read(16) == b"SQLite format 3\0"


@contextmanager
def open_record(path: Path) -> Iterator["Record"]:
    """`path` is the record's file or its data folder."""
    path = path / FILE_NAME if path.is_dir() or not (path.suffix or path.exists()) else path
    if not path.is_file():
        raise InputError(f"{path}: there is no record here yet")
    try:
        with closing(_connect(path)) as database:
            if version_of(database, path) == 0:
                raise InputError(f"{path}: the record is empty")
            yield Record(database)
    except (sqlite3.Error, zlib.error) as error:
        raise InputError(f"{path}: cannot be read as a record: {error}") from None


def _connect(path: Path) -> sqlite3.Connection:
    uri = path.absolute().as_uri()
    database = sqlite3.connect(f"{uri}?mode=ro", uri=True, check_same_thread=False)
    try:
        database.execute("PRAGMA user_version")
    except sqlite3.OperationalError:
        database.close()
        # A copy in a read-only folder cannot have the side files that sharing with a writer takes.
        if Path(f"{path}-wal").exists():
            raise
        return sqlite3.connect(f"{uri}?immutable=1", uri=True, check_same_thread=False)
    return database


def _flag(value: int | None) -> bool | None:
    return None if value is None else bool(value)


class Record:
    """Spans include their start and exclude their end. Rows come in the order they were written."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.database = database

    def ticks(self, start_utc_s: float = -math.inf, end_utc_s: float = math.inf) -> Iterator[tuple[Any, ...]]:
        """UTC seconds, then `TICK_COLUMNS`; None is unknown."""
        query = f"SELECT utc_ms / 1000.0, {', '.join(TICK_COLUMNS)} FROM ticks"
        for rows in self._pages(query, start_utc_s, end_utc_s, _TICKS_PER_READ):
            yield from rows

    def columns(self, start_utc_s: float = -math.inf, end_utc_s: float = math.inf) -> dict[str, Floats]:
        """`utc_s` and `TICK_COLUMNS` as arrays; NaN is unknown."""
        names = ("utc_s", *TICK_COLUMNS)
        query = f"SELECT utc_ms / 1000.0, {', '.join(TICK_COLUMNS)} FROM ticks"
        pages = self._pages(query, start_utc_s, end_utc_s, _TICKS_PER_READ)
        blocks = [np.empty((0, len(names))), *(np.array(rows, dtype=np.float64) for rows in pages if rows)]
        return {name: np.concatenate([block[:, n] for block in blocks]) for n, name in enumerate(names)}

    def samples(
        self, start_utc_s: float = -math.inf, end_utc_s: float = math.inf
    ) -> Iterator[tuple[float, list[tuple[str, int]], Samples]]:
        """For each tick: its time, the (charger, connector) of each row, and their values."""
        known, roster = None, []
        query = "SELECT utc_ms / 1000.0, roster_id, data FROM ticks JOIN samples ON tick_id = id"
        for rows in self._pages(query, start_utc_s, end_utc_s, _SAMPLES_PER_READ):
            for utc_s, roster_id, data in rows:
                if roster_id != known:
                    (text,) = self.database.execute(
                        "SELECT connectors FROM rosters WHERE id = ?", (roster_id,)
                    ).fetchone()
                    known, roster = roster_id, [(charger, number) for charger, number in orjson.loads(text)]
                yield utc_s, roster, unpack(data)

    def sessions(self) -> Iterator[RecordedSession]:
        for values in self.database.execute("SELECT * FROM stays ORDER BY plug_in_ms").fetchall():
            row = SessionRow(*values)
            yield RecordedSession(
                charger=row.charger,
                connector=row.connector,
                plug_in_utc_s=row.plug_in_ms / 1000,
                plug_out_utc_s=row.seen_ms / 1000 if row.ended else None,
                energy_kwh=row.energy_kwh,
                max_charge_kw=row.max_charge_kw,
                driver=row.driver,
                stated_utc_s=None if row.stated_ms is None else row.stated_ms / 1000,
                peak_kw=row.peak_kw,
                finished=_flag(row.finished),
                had_soc=_flag(row.had_soc),
                seen_whole=_flag(row.seen_whole),
            )

    def state(self, key: str) -> Any:
        """What the service keeps under this key, such as `traits/<id>/<number>`; None if nothing."""
        row = self.database.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
        return None if row is None else orjson.loads(row[0])

    def events(
        self, *, kind: str | None = None, before_id: int | None = None, limit: int = 1000
    ) -> list[Event]:
        """Newest first."""
        rows = self.database.execute(
            "SELECT * FROM events WHERE (?1 IS NULL OR kind = ?1) AND (?2 IS NULL OR id < ?2)"
            " ORDER BY id DESC LIMIT ?3",
            (kind, before_id, limit),
        )
        return [
            Event(id=number, utc_s=utc_ms / 1000, kind=what, subject=subject, detail=orjson.loads(detail))
            for number, utc_ms, what, subject, detail in rows
        ]

    def _pages(self, query: str, start_utc_s: float, end_utc_s: float, size: int) -> Iterator[list[Any]]:
        span = (start_utc_s * 1000, end_utc_s * 1000)
        first, last = self.database.execute(
            "SELECT min(id), max(id) FROM ticks WHERE utc_ms >= ? AND utc_ms < ?", span
        ).fetchone()
        # The unary plus keeps SQLite on the primary key.
        query += " WHERE id BETWEEN ? AND ? AND +utc_ms >= ? AND +utc_ms < ? ORDER BY id"
        for start in range(first or 0, (last or -1) + 1, size):
            yield self.database.execute(query, (start, min(start + size - 1, last), *span)).fetchall()
