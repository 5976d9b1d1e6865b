"""What the proxy must not lose: held messages, and its notes on each backend. A thread does the writing.

This is a file of its own, apart from the record: a station is answered only once its message is on disk, and
a restored backup must not bring delivered bills back.
"""

import asyncio
import contextlib
import logging
import os
import queue
import sqlite3
import threading
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import orjson

from controller.errors import InputError

log = logging.getLogger(__name__)
FILE_NAME, SET_ASIDE_NAME = "upstream.sqlite", "upstream-refused.jsonl"
FORMAT = 1
MAX_HELD_BYTES, MAX_SET_ASIDE_BYTES = 2**30, 2**26
_SCHEMA = f"""
CREATE TABLE IF NOT EXISTS held (id INTEGER PRIMARY KEY, account TEXT NOT NULL, frame BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS notes (account TEXT, topic TEXT, value BLOB, PRIMARY KEY (account, topic));
PRAGMA user_version = {FORMAT};
"""
_NOTE = "INSERT OR REPLACE INTO notes VALUES (?, ?, ?)"
_BATCH = 2000
LAST_HELD, VERSION = "last held", "version"

Done: TypeAlias = Callable[[Any], None]
"""Called on the event loop once the work is on disk: with its result, or with None if it has failed."""
_Work: TypeAlias = Callable[[sqlite3.Connection], Any]


def _private(path: Path) -> int:
    """Billing messages hold drivers' tags."""
    return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o600)


class UpstreamStore:
    def __init__(self, folder: Path | None) -> None:
        """Without a folder nothing outlives the process, so nothing may be held."""
        self.failure = ""
        self.held: defaultdict[str, dict[int, int]] = defaultdict(dict)
        """By account, which is a charger at one backend: its messages' sizes by number, oldest first."""
        self.set_aside = 0
        """Messages in the file of those that a backend has refused."""
        self._folder, self._held_bytes, self._last_number = folder, 0, 0
        self._notes: dict[tuple[str, str], Any] = {}
        self._queue: queue.SimpleQueue[tuple[_Work, Done | None] | None] = queue.SimpleQueue()
        self._loop: asyncio.AbstractEventLoop | None = None
        self._has_deleted = False
        try:
            database = self._open()
        except (OSError, sqlite3.Error, ValueError) as error:
            raise InputError(f"{(folder or Path()) / FILE_NAME}: cannot be opened: {error}") from None
        self._thread = threading.Thread(target=self._drain, args=(database,), name="upstream", daemon=True)
        self._thread.start()

    @property
    def is_durable(self) -> bool:
        return self._folder is not None

    @property
    def is_full(self) -> bool:
        return self._held_bytes >= MAX_HELD_BYTES

    def noted(self, account: str, topic: str) -> Any:
        return self._notes.get((account, topic))

    def note(self, account: str, topic: str, value: object, done: Done | None = None) -> None:
        self._notes[account, topic] = value
        row = (account, topic, orjson.dumps(value))
        self._submit(lambda db: db.execute(_NOTE, row), done)

    def hold(self, account: str, frame: bytes, fingerprint: str | None, done: Done) -> int:
        """Returns the message's number. Once it is stored, its fingerprint is noted as `LAST_HELD`."""
        self._last_number = number = self._last_number + 1
        self.held[account][number] = len(frame)
        self._held_bytes += len(frame)

        def work(db: sqlite3.Connection) -> bool:
            db.execute("INSERT INTO held VALUES (?, ?, ?)", (number, account, frame))
            if fingerprint is not None:
                db.execute(_NOTE, (account, LAST_HELD, orjson.dumps(fingerprint)))
            return True

        def stored(saved: bool | None) -> None:
            if saved and fingerprint is not None:
                self._notes[account, LAST_HELD] = fingerprint
            done(saved)

        self._submit(work, stored)
        return number

    def move(self, former: str, account: str) -> None:
        """The same backend has a new address. What is already noted under that one stands."""

        def work(db: sqlite3.Connection) -> None:
            db.execute("UPDATE held SET account = ? WHERE account = ?", (account, former))
            db.execute("UPDATE OR IGNORE notes SET account = ? WHERE account = ?", (account, former))
            db.execute("DELETE FROM notes WHERE account = ?", (former,))

        if former != account and (former, VERSION) in self._notes:
            self.held[account] = dict(sorted((self.held.pop(former, {}) | self.held[account]).items()))
            for _, topic in [key for key in self._notes if key[0] == former]:
                self._notes.setdefault((account, topic), self._notes.pop((former, topic)))
            self._submit(work, None)

    def read(self, number: int, done: Done) -> None:
        def work(db: sqlite3.Connection) -> bytes:
            return b"".join(row[0] for row in db.execute("SELECT frame FROM held WHERE id = ?", (number,)))

        self._submit(work, done)

    def remove(self, account: str, number: int, done: Done | None = None) -> None:
        def work(db: sqlite3.Connection) -> bool:
            db.execute("DELETE FROM held WHERE id = ?", (number,))
            self._has_deleted = True
            return True

        self._held_bytes -= self.held[account].pop(number, 0)
        self._submit(work, done)

    def put_aside(self, entry: dict[str, object], done: Done) -> None:
        """Appends a line to the file of refused messages. The result is False if that is full."""

        def work(_: sqlite3.Connection) -> bool:
            assert self._folder is not None
            with (
                contextlib.suppress(OSError),
                os.fdopen(_private(self._folder / SET_ASIDE_NAME), "ab") as file,
            ):
                if file.tell() < MAX_SET_ASIDE_BYTES:
                    file.write(orjson.dumps(entry, option=orjson.OPT_APPEND_NEWLINE))
                    file.flush()
                    os.fsync(file.fileno())
                    self.set_aside += 1
                    return True
            return False

        self._submit(work, done)

    def close(self, timeout_s: float) -> None:
        self._loop = None
        self._queue.put(None)
        self._thread.join(timeout_s)

    def _open(self) -> sqlite3.Connection:
        if self._folder is not None:
            self._folder.mkdir(parents=True, exist_ok=True)
            os.close(_private(self._folder / FILE_NAME))
        name = ":memory:" if self._folder is None else self._folder / FILE_NAME
        database = sqlite3.connect(name, check_same_thread=False, timeout=1.0)
        try:
            if database.execute("PRAGMA user_version").fetchone()[0] > FORMAT:
                raise ValueError("a later release has written it")
            database.executescript(
                f"PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA secure_delete = ON; {_SCHEMA}"
            )
            for number, account, size in database.execute(
                "SELECT id, account, length(frame) FROM held ORDER BY id"
            ):
                self.held[account][number], self._last_number = size, number
                self._held_bytes += size
            for account, topic, value in database.execute("SELECT account, topic, value FROM notes"):
                self._notes[account, topic] = orjson.loads(value)
        except (sqlite3.Error, ValueError):
            database.close()
            raise
        if self._folder is not None and (refused := self._folder / SET_ASIDE_NAME).exists():
            self.set_aside = refused.read_bytes().count(b"\n")
        return database

    def _submit(self, work: _Work, done: Done | None) -> None:
        if done is not None:
            self._loop = asyncio.get_running_loop()
        self._queue.put((work, done))

    def _drain(self, database: sqlite3.Connection) -> None:
        """All that is waiting goes into one transaction, so a whole fleet shares each wait for the disk."""
        with contextlib.closing(database):
            while True:
                try:
                    jobs = [self._queue.get(timeout=1.0)]
                except queue.Empty:
                    self._tidy(database)
                    continue
                while len(jobs) < _BATCH and not self._queue.empty():
                    jobs.append(self._queue.get())
                self._carry_out(database, [job for job in jobs if job is not None])
                if None in jobs:
                    return

    def _carry_out(self, database: sqlite3.Connection, jobs: list[tuple[_Work, Done | None]]) -> None:
        changes = database.total_changes
        try:
            with database:
                results = [work(database) for work, _ in jobs]
            if database.total_changes != changes:
                self.failure = ""
        except sqlite3.Error as error:
            if not self.failure:
                log.error("%s cannot be written: %s", FILE_NAME, error)
            results, self.failure = [None] * len(jobs), str(error)
        # A cursor must not leave this thread.
        results = [True if isinstance(result, sqlite3.Cursor) else result for result in results]
        waiting = [(done, result) for (_, done), result in zip(jobs, results, strict=True) if done]
        if waiting and (loop := self._loop) is not None:
            with contextlib.suppress(RuntimeError):  # The loop has closed.
                loop.call_soon_threadsafe(self._tell, waiting)

    def _tell(self, waiting: list[tuple[Done, Any]]) -> None:
        for done, result in waiting:
            try:
                done(result)
            except Exception:
                log.exception("The proxy failed on a stored message")

    def _tidy(self, database: sqlite3.Connection) -> None:
        """The log would keep the tags of delivered messages. The operator clears the alarm by the file."""
        with contextlib.suppress(sqlite3.Error, OSError):
            if self.failure:
                database.execute(f"PRAGMA user_version = {FORMAT}")  # Any write shows that it has passed.
                self.failure = ""
            if self._has_deleted:
                self._has_deleted = bool(database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0])
            if self.set_aside and self._folder and not (self._folder / SET_ASIDE_NAME).exists():
                self.set_aside = 0


class Notes(NamedTuple):
    """One account's part of the store's notes."""

    store: UpstreamStore
    account: str

    def get(self, topic: str) -> Any:
        return self.store.noted(self.account, topic)

    def put(self, topic: str, value: object, done: Done | None = None) -> None:
        self.store.note(self.account, topic, value, done)
