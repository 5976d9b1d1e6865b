"""Reads a record, also while the service writes it. Everything streams in short transactions."""

import math
import sqlite3
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import orjson

from controller.arrays import Floats
from controller.errors import InputError
from fleetreserve.record.chain import MALFORMED, Kind, Link, read_links
from fleetreserve.record.schema import FILE_NAME, STORED_COLUMNS, Samples, SessionRow, unpack, version_of

_TICKS_PER_READ = 4000
_SAMPLES_PER_READ = 50
_T = TypeVar("_T")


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
    vehicle_id: str | None = None
    """Of a registered vehicle."""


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


def _unknown(size: int) -> Floats:
    return np.broadcast_to(np.nan, size)


def _whole(pieces: list[Floats]) -> Floats:
    known = any(not np.isnan(piece).all() for piece in pieces)
    return np.concatenate(pieces) if known else _unknown(sum(map(len, pieces)))


class Record:
    """Spans include their start and exclude their end. Rows come in the order they were written."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self.database = database
        self._present = {row[1] for row in database.execute("PRAGMA table_info(ticks)")}
        self.format: int = database.execute("PRAGMA user_version").fetchone()[0]

    def ticks(self, start_utc_s: float = -math.inf, end_utc_s: float = math.inf) -> Iterator[tuple[Any, ...]]:
        """UTC seconds, then `STORED_COLUMNS`; None is unknown."""
        for rows in self._pages(self._select(STORED_COLUMNS), start_utc_s, end_utc_s, _TICKS_PER_READ):
            yield from rows

    def columns(
        self,
        start_utc_s: float = -math.inf,
        end_utc_s: float = math.inf,
        names: Sequence[str] = STORED_COLUMNS,
    ) -> dict[str, Floats]:
        """`utc_s` and the named columns as arrays; NaN is unknown."""
        pages = self._pages(self._select(names), start_utc_s, end_utc_s, _TICKS_PER_READ)
        pieces: dict[str, list[Floats]] = {name: [np.empty(0)] for name in ("utc_s", *names)}
        for rows in filter(None, pages):
            for kept, column in zip(pieces.values(), np.array(rows, dtype=np.float64).T, strict=True):
                # Most products leave half of the columns empty, and those need take no memory.
                kept.append(_unknown(len(rows)) if np.isnan(column).all() else column.copy())
        return {name: _whole(pieces.pop(name)) for name in list(pieces)}

    def ids(self, start_utc_s: float, end_utc_s: float) -> tuple[int, int]:
        """The lowest and the highest of the ticks in this span. Without any, the second is the lower."""
        query = "SELECT min(id), max(id) FROM ticks WHERE utc_ms >= ? AND utc_ms < ?"
        first, last = self.database.execute(query, (start_utc_s * 1000, end_utc_s * 1000)).fetchone()
        return (0, -1) if first is None else (first, last)

    def end_utc_s(self) -> float:
        """The end of the time that the tick written last stands for."""
        rows = self.database.execute("SELECT utc_ms / 1000.0 FROM ticks ORDER BY id DESC LIMIT 2").fetchall()
        if not rows:
            return -math.inf
        step_s = rows[0][0] - rows[-1][0]
        return float(rows[0][0] + (step_s if 0 < step_s < 1 else 1))

    def has_emulated_ticks(self, start_utc_s: float, end_utc_s: float) -> bool:
        query = "SELECT 1 FROM ticks WHERE utc_ms >= ? AND utc_ms < ? AND emulated LIMIT 1"
        span = (start_utc_s * 1000, end_utc_s * 1000)
        return "emulated" in self._present and self.database.execute(query, span).fetchone() is not None

    def entries(self, read: Callable[[Link], _T], *kinds: Kind, newest: int | None = None) -> Iterator[_T]:
        """What `read` makes of the chain's links, which are chosen as by `read_links`."""
        for link in read_links(self.database, *kinds, newest=newest):
            try:
                entry = read(link)
            except MALFORMED:
                raise sqlite3.DataError(f"link {link.id} of the chain is damaged") from None
            yield entry

    def samples(
        self, start_utc_s: float = -math.inf, end_utc_s: float = math.inf
    ) -> Iterator[tuple[float, list[tuple[str, int]], Samples]]:
        """For each tick: its time, the (charger, connector) of each row, and their values."""
        known, roster = None, []
        query = "SELECT utc_ms / 1000.0, roster_id, data FROM ticks JOIN samples ON tick_id = id"
        for rows in self._pages(query, start_utc_s, end_utc_s, _SAMPLES_PER_READ):
            for utc_s, roster_id, data in rows:
                if roster_id != known:
                    known, roster = roster_id, self.roster(roster_id)
                yield utc_s, roster, unpack(data)

    def roster(self, roster_id: int) -> list[tuple[str, int]]:
        """The charger and connector of each row."""
        (text,) = self.database.execute(
            "SELECT connectors FROM rosters WHERE id = ?", (roster_id,)
        ).fetchone()
        return [(charger, number) for charger, number in orjson.loads(text)]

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
                vehicle_id=row.vehicle_id,
            )

    def state(self, key: str) -> Any:
        """What the service keeps under this key, such as `traits/<id>/<number>`; None if nothing."""
        row = self.database.execute("SELECT value FROM state WHERE key = ?", (key,)).fetchone()
        return None if row is None else orjson.loads(row[0])

    def events(
        self,
        *,
        kind: str | None = None,
        before_id: int | None = None,
        limit: int = 1000,
        span_utc_s: tuple[float, float] | None = None,
    ) -> list[Event]:
        """Newest first."""
        within = "" if span_utc_s is None else " AND utc_ms >= ?4 * 1000 AND utc_ms < ?5 * 1000"
        rows = self.database.execute(
            "SELECT * FROM events WHERE (?1 IS NULL OR kind = ?1) AND (?2 IS NULL OR id < ?2)"
            f"{within} ORDER BY id DESC LIMIT ?3",
            (kind, before_id, limit, *(span_utc_s or ())),
        )
        return [
            Event(id=number, utc_s=utc_ms / 1000, kind=what, subject=subject, detail=orjson.loads(detail))
            for number, utc_ms, what, subject, detail in rows
        ]

    def _select(self, names: Sequence[str]) -> str:
        """A column that the record's format lacks is null."""
        terms = (name if name in self._present else "NULL" for name in names)
        return f"SELECT utc_ms / 1000.0, {', '.join(terms)} FROM ticks"

    def _pages(self, query: str, start_utc_s: float, end_utc_s: float, size: int) -> Iterator[list[Any]]:
        span, (first, last) = (start_utc_s * 1000, end_utc_s * 1000), self.ids(start_utc_s, end_utc_s)
        # The unary plus keeps SQLite on the primary key.
        query += " WHERE id BETWEEN ? AND ? AND +utc_ms >= ? AND +utc_ms < ? ORDER BY id"
        for start in range(first, last + 1, size):
            yield self.database.execute(query, (start, min(start + size - 1, last), *span)).fetchall()
