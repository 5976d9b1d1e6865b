"""Every document that has gone to the market or come from it. What stands and what is sold follow from them.

The commands and the service share it from different processes, so each change is one SQLite transaction.
"""

import hashlib
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import orjson

from controller.errors import InputError
from markets.documents.incoming import Acknowledgement, Award, FaultyResult, Heading, Result
from markets.documents.outgoing import BidDocument, Offer
from markets.documents.rules import HOUR_S, Reserve, market_day

FOLDER = "market"
_FILE_NAME = "ledger.sqlite"
_VERSION = 2
_BUSY_S = 10.0
_TABLES = (
    "sent (number INTEGER PRIMARY KEY, id TEXT UNIQUE, party TEXT, sender TEXT, day TEXT, created_s INTEGER,"
    " offers BLOB)",
    "schedules (number INTEGER PRIMARY KEY, source TEXT, start_s INTEGER, end_s INTEGER, reserves BLOB)",
    "answers (number INTEGER PRIMARY KEY, digest TEXT UNIQUE, document TEXT, read_s REAL, body BLOB,"
    " suspects BLOB, dismissed INTEGER DEFAULT 0, waived BLOB DEFAULT '[]')",
    # A faulty result has no end, and is kept only so that it is answered once.
    "results (number INTEGER PRIMARY KEY, digest TEXT UNIQUE, end_s INTEGER, read_s REAL, body BLOB)",
    "outgoing (name TEXT PRIMARY KEY, content BLOB, staged INTEGER DEFAULT 0)",
    "outboxes (path BLOB PRIMARY KEY)",
)


@dataclass(frozen=True, kw_only=True)
class Answer:
    """An acknowledgement, and what has been done about it."""

    number: int
    acknowledgement: Acknowledgement
    read_utc_s: float
    suspects: Sequence[str]
    """If it names no document, those that had no answer when it was read."""
    dismissed: bool
    waived: frozenset[str]
    """The rejected bids that a later schedule no longer wanted."""


@dataclass(frozen=True, kw_only=True)
class ScheduleRun:
    """The hours and products for which a schedule was bid."""

    source: str
    hours: range
    reserves: Sequence[Reserve]


def _digest(document: object) -> str:
    """Of what it says, so that its name, encoding and layout do not make a copy new."""
    return hashlib.sha256(orjson.dumps(document)).hexdigest()


def _result(body: dict[str, Any]) -> Result:
    awards = tuple(Award(**award) for award in body["awards"])
    heading, start_s, end_s = Heading(**body["heading"]), body["start_utc_s"], body["end_utc_s"]
    return Result(heading=heading, start_utc_s=start_s, end_utc_s=end_s, awards=awards)


class Ledger:
    """Use it inside `transaction`, from one thread at a time."""

    def __init__(self, data_dir: Path) -> None:
        self.path = data_dir / FOLDER / _FILE_NAME
        self._connection: sqlite3.Connection | None = None

    def close(self) -> None:
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    @contextmanager
    def transaction(self, *, writing: bool = True) -> Iterator[None]:
        """Writers take turns. Any error undoes all that was done inside."""
        try:
            self._connection = self._connection or self._open()
            with self._connection:
                self._execute("BEGIN IMMEDIATE" if writing else "BEGIN")
                yield
        except sqlite3.Error as error:
            self.close()
            raise InputError(f"{self.path}: the market's ledger cannot be used: {error}") from None

    def _open(self) -> sqlite3.Connection:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{self.path.parent}: cannot be made: {error.strerror}") from None
        self._connection = sqlite3.connect(self.path, _BUSY_S, isolation_level=None, check_same_thread=False)
        (version,) = self._execute("PRAGMA user_version").fetchone()
        if version > _VERSION:
            raise sqlite3.DatabaseError("it was written by a newer version of fleetreserve")
        if version < _VERSION:
            tables = "".join(f"CREATE TABLE IF NOT EXISTS {table};" for table in _TABLES)
            self._connection.executescript(f"BEGIN IMMEDIATE;{tables}PRAGMA user_version={_VERSION};COMMIT")
        return self._connection

    def _execute(self, statement: str, *values: object) -> sqlite3.Cursor:
        assert self._connection is not None and (self._connection.in_transaction or not values)
        return self._connection.execute(statement, values)

    def change_mark(self) -> tuple[int, int]:
        """Differs after any change, whichever process has made it."""
        cursor = self._execute("PRAGMA data_version")
        return cursor.fetchone()[0], cursor.connection.total_changes

    def add_sent(self, document: BidDocument) -> None:
        heading = (document.id, document.party, document.sender, str(document.day), document.created_utc_s)
        offers = orjson.dumps(document.offers)
        self._execute("INSERT INTO sent VALUES (NULL, ?, ?, ?, ?, ?, ?)", *heading, offers)

    def sent(self, first_day: date) -> list[BidDocument]:
        """In the order in which they were written."""
        query = "SELECT id, party, sender, day, created_s, offers FROM sent WHERE day >= ? ORDER BY number"
        return [
            BidDocument(
                id=name,
                party=party,
                sender=sender,
                day=date.fromisoformat(day),
                created_utc_s=created_s,
                offers=[Offer(**offer) for offer in orjson.loads(offers)],
            )
            for name, party, sender, day, created_s, offers in self._execute(query, str(first_day))
        ]

    def has_sent(self, document: str | None) -> bool:
        return self._execute("SELECT 1 FROM sent WHERE id = ?", document).fetchone() is not None

    def add_schedule(self, run: ScheduleRun) -> None:
        row = (run.source, run.hours.start, run.hours.stop, orjson.dumps(run.reserves))
        self._execute("INSERT INTO schedules VALUES (NULL, ?, ?, ?, ?)", *row)

    def schedules(self, ending_after_utc_s: float) -> list[ScheduleRun]:
        """In the order in which they were bid."""
        query = "SELECT source, start_s, end_s, reserves FROM schedules WHERE end_s > ? ORDER BY number"
        return [
            ScheduleRun(source=source, hours=range(start_s, end_s, HOUR_S), reserves=orjson.loads(reserves))
            for source, start_s, end_s, reserves in self._execute(query, ending_after_utc_s)
        ]

    def add_answer(self, answer: Acknowledgement, utc_s: float) -> bool:
        """False if it has been read before."""
        suspects = self._unanswered(market_day(utc_s)) if answer.document is None else []
        row = (_digest(answer), answer.document, utc_s, orjson.dumps(answer), orjson.dumps(suspects))
        insert = (
            "INSERT OR IGNORE INTO answers (digest, document, read_s, body, suspects) VALUES (?, ?, ?, ?, ?)"
        )
        return self._execute(insert, *row).rowcount > 0

    def _unanswered(self, after_day: date) -> list[str]:
        query = (
            "SELECT id FROM sent WHERE day > ?"
            " AND NOT EXISTS (SELECT 1 FROM answers WHERE document = sent.id) ORDER BY number"
        )
        return [name for (name,) in self._execute(query, str(after_day))]

    def answers(self, first_day: date, read_since_utc_s: float) -> list[Answer]:
        """Those to the documents from that day on, and any others that were read since then."""
        query = (
            "SELECT number, body, read_s, suspects, dismissed, waived FROM answers"
            " WHERE document IN (SELECT id FROM sent WHERE day >= ?) OR read_s >= ? ORDER BY number"
        )
        return [
            Answer(
                number=number,
                acknowledgement=Acknowledgement(**orjson.loads(body)),
                read_utc_s=read_s,
                suspects=orjson.loads(suspects),
                dismissed=bool(dismissed),
                waived=frozenset(orjson.loads(waived)),
            )
            for number, body, read_s, suspects, dismissed, waived in self._execute(
                query, str(first_day), read_since_utc_s
            )
        ]

    def dismiss(self, answer: Answer) -> None:
        self._execute("UPDATE answers SET dismissed = 1 WHERE number = ?", answer.number)

    def waive(self, answer: Answer, bids: Iterable[str]) -> None:
        waived = orjson.dumps(sorted(answer.waived.union(bids)))
        self._execute("UPDATE answers SET waived = ? WHERE number = ?", waived, answer.number)

    def add_result(self, result: Result | FaultyResult, utc_s: float) -> bool:
        """False if it has been read before."""
        end_s, said = (result.end_utc_s, result) if isinstance(result, Result) else (None, result.heading)
        insert = "INSERT OR IGNORE INTO results VALUES (NULL, ?, ?, ?, ?)"
        return self._execute(insert, _digest(said), end_s, utc_s, orjson.dumps(result)).rowcount > 0

    def results(self, ending_after_utc_s: float) -> list[Result]:
        """In the order in which they were read."""
        rows = self._execute("SELECT body FROM results WHERE end_s > ? ORDER BY number", ending_after_utc_s)
        return [_result(orjson.loads(body)) for (body,) in rows]

    def last_result_utc_s(self) -> float | None:
        read_s: float | None = self._execute("SELECT max(read_s) FROM results WHERE end_s").fetchone()[0]
        return read_s

    def add_outgoing(self, name: str, content: bytes) -> None:
        self._execute("INSERT INTO outgoing (name, content) VALUES (?, ?)", name, content)

    def outgoing(self, *, staged: bool) -> list[tuple[str, bytes]]:
        query = "SELECT name, content FROM outgoing WHERE staged = ? ORDER BY rowid"
        return self._execute(query, staged).fetchall()

    def mark_staged(self, outbox: Path) -> None:
        if self._execute("UPDATE outgoing SET staged = 1 WHERE NOT staged").rowcount:
            self._execute("INSERT OR IGNORE INTO outboxes VALUES (?)", bytes(outbox))

    def has_used(self, outbox: Path) -> bool:
        return self._execute("SELECT 1 FROM outboxes WHERE path = ?", bytes(outbox)).fetchone() is not None

    def remove_outgoing(self, name: str) -> None:
        self._execute("DELETE FROM outgoing WHERE name = ?", name)
