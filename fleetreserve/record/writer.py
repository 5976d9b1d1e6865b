"""Writes the record on a thread of its own, so that a slow or full disk never holds up a tick."""

import asyncio
import itertools
import logging
import math
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import orjson

from controller.clock import Clock
from controller.errors import InputError
from controller.reserve.bids import Bid
from controller.tick import Tick
from fleetreserve.record.chain import ChainWriter, Entry, Kind
from fleetreserve.record.erasure import scrub
from fleetreserve.record.gaps import Answers, fill_gaps, oldest_gaps, open_gaps
from fleetreserve.record.retention import Retention
from fleetreserve.record.schema import (
    FILE_NAME,
    STORED_COLUMNS,
    Samples,
    SessionRow,
    open_for_writing,
    pack,
    roster_id,
)
from fleetreserve.record.tick_row import tick_row, unseen_row

# What waits in memory while the disk refuses. Beyond it, the oldest ticks and the newest samples go.
MAX_WAITING_TICKS = 100_000
MAX_WAITING_EVENTS = 10_000
MAX_WAITING_SAMPLE_BYTES = 64 * 2**20
_SAMPLE_BYTES = 25
_BATCH = 600
_WRITE_EVERY_S = 0.25
_PRUNE_EVERY_S = 60.0
_INSERT_TICK = (
    f"INSERT INTO ticks (utc_ms, {', '.join(STORED_COLUMNS)}) VALUES (?{', ?' * len(STORED_COLUMNS)})"
)
_INSERT_EVENT = "INSERT INTO events VALUES (NULL, ?, ?, ?, ?)"
_REPLACE_SESSION = f"REPLACE INTO stays VALUES ({', '.join('?' * len(SessionRow._fields))})"

Change: TypeAlias = Callable[[sqlite3.Connection], None]
"""It runs on the record's thread, within a transaction."""

log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class _WaitingTick:
    values: tuple[float, ...]
    roster: str
    samples: Samples | None
    missing: tuple[str, ...]
    number: int
    """Its place among all that waits for the chain."""


def lock_folder(data_dir: Path) -> sqlite3.Connection:
    """Held until closed or until the process dies. SQLite's locking works on every platform."""
    try:
        data_dir.mkdir(parents=True, exist_ok=True)
        lock = sqlite3.connect(data_dir / "lock", timeout=0, isolation_level=None, check_same_thread=False)
    except (OSError, sqlite3.Error) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise InputError(f"{data_dir}: cannot be used as the data folder: {cause}") from None
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise InputError(f"{data_dir}: another instance is already running on this data folder") from None
        raise InputError(f"{data_dir}: cannot be used as the data folder: {error}") from None
    return lock


class Recorder:
    """Also the service's `Store`. Every method but `close` returns at once."""

    def __init__(
        self,
        data_dir: Path,
        clock: Clock,
        *,
        retention_days: float,
        charger_retention_days: float,
        settles: bool = False,
    ):
        """If it `settles` earnings, no tick is deleted until `keep_from` has said which may be."""
        self.path = data_dir / FILE_NAME
        self.failure: str | None = None
        """Why the latest write failed, if it did."""
        self.dropped_ticks = 0
        self.is_emulated: Callable[[Tick], bool] = lambda _: False
        """Whether a tick's data is known not to come from real devices."""
        self.before_saving: Callable[[], None] = lambda: None
        """Called by `saved`, so that what follows from a change is on disk when the change is confirmed."""
        self._clock = clock
        self._folder_lock = lock_folder(data_dir)
        try:
            self._database = open_for_writing(self.path)
            self._state = {
                key: orjson.loads(text) for key, text in self._database.execute("SELECT * FROM state")
            }
            self.unfinished_sessions = [
                SessionRow(*row) for row in self._database.execute("SELECT * FROM stays WHERE NOT ended")
            ]
            self._gaps = oldest_gaps(self._database)
            last = self._database.execute("SELECT utc_ms FROM ticks ORDER BY id DESC LIMIT 1").fetchone()
            self.last_utc_s: float = last[0] / 1000 if last else math.inf
            """Of the latest tick, also from before a restart."""
        except (sqlite3.Error, InputError) as error:
            self._folder_lock.close()
            if isinstance(error, InputError):
                raise
            raise InputError(f"{self.path}: cannot be opened as the record: {error}") from None
        recorded_utc_s = last[0] / 1000 if last else -math.inf
        self._retention = Retention(clock, recorded_utc_s, retention_days, charger_retention_days)
        self.keep_from(-math.inf if settles else math.inf)
        self._chain = ChainWriter(self._database)
        self._roster = (-1, "")
        self._roster_ids: dict[str, int] = {}

        self._guard = threading.Lock()
        self._ticks: deque[_WaitingTick] = deque()
        self._entries: deque[tuple[int, Entry]] = deque()
        self._numbers = itertools.count()
        self._sample_bytes = 0
        self._events: deque[tuple[int, str, str, str]] = deque(maxlen=MAX_WAITING_EVENTS)
        self._sessions: dict[tuple[str, int, int], SessionRow] = {}
        self._changes: dict[str, str | None] = {}
        self._backfills: dict[str, Answers] = {}
        self._writes: dict[Hashable, Change] = {}
        self._rewrites: deque[tuple[Change, Future[bool]]] = deque()
        self._rounds = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._work, name="record", daemon=True)
        self._thread.start()

    @property
    def waiting_ticks(self) -> int:
        return len(self._ticks)

    def add(self, tick: Tick, missing: tuple[str, ...] = ()) -> None:
        """`missing` are the gateways that the tick's baseline and power lack."""
        self.last_utc_s = tick.utc_s
        values = tick_row(tick, gateways_missing=len(missing), emulated=self.is_emulated(tick))
        if self._roster[0] != tick.sessions.size:  # Rows never move, so their number names the roster.
            self._roster = (tick.sessions.size, orjson.dumps(tick.roster).decode())
        samples = Samples(
            setpoint_kw=tick.setpoints_kw, power_kw=tick.powers_kw, soc=tick.socs, state=tick.states
        )
        with self._guard:
            if len(self._ticks) >= MAX_WAITING_TICKS:
                self._sample_bytes -= _size(self._ticks.popleft())
                self.dropped_ticks += 1
            fits = self._sample_bytes < MAX_WAITING_SAMPLE_BYTES and self._retention.keeps_samples
            kept = samples if fits else None
            self._ticks.append(_WaitingTick(values, self._roster[1], kept, missing, next(self._numbers)))
            self._sample_bytes += _size(self._ticks[-1])

    def add_unseen(self, utc_s: float, bid: Bid, missing: tuple[str, ...]) -> None:
        """A tick of the time in which the service was down: nothing but a bid, until gateways fill it in."""
        values = unseen_row(utc_s, bid, len(missing))
        with self._guard:
            if len(self._ticks) < MAX_WAITING_TICKS:
                self._ticks.append(_WaitingTick(values, "", None, missing, next(self._numbers)))

    def enter(self, entry: Entry) -> None:
        """Adds a link to the chain. Unlike a tick it is never dropped, however long the disk refuses."""
        with self._guard:
            self._entries.append((next(self._numbers), entry))

    def add_session(self, row: SessionRow) -> None:
        with self._guard:
            self._sessions[row[:3]] = row

    def write(self, key: Hashable, change: Change) -> None:
        """It is tried until the disk takes it, unless a later one with the same key replaces it."""
        with self._guard:
            self._writes[key] = change

    async def rewrite(self, change: Change) -> bool:
        """Makes a change after all that waits, and leaves no copy in the files of what it has removed.

        False if that has failed. The change itself may then have been made, so it must bear repeating.
        """
        done: Future[bool] = Future()
        done.set_running_or_notify_cancel()  # An erasure goes on if its caller stops waiting.
        self._rewrites.append((change, done))
        return not self._closing.is_set() and await asyncio.wrap_future(done)

    def keep_from(self, utc_s: float) -> None:
        """Ticks and sessions from this time on outlast their retention."""
        self._retention.needed_from_utc_s, self._prune_at_s = utc_s, 0.0

    def wanted(self, gateway: str) -> list[int]:
        """The times of the oldest ticks that lack this gateway."""
        return self._gaps.get(gateway, [])

    def backfill(self, gateway: str, answers: Answers) -> None:
        """Answers that cannot be written are dropped, and so are wanted again."""
        with self._guard:
            self._backfills[gateway] = answers

    def event(self, kind: str, subject: str = "", **detail: object) -> None:
        entry = (self._now_ms(), kind, subject, orjson.dumps(detail, default=str).decode())
        with self._guard:
            self._events.append(entry)

    def get(self, key: str) -> Any:
        return self._state.get(key)

    def keys(self, prefix: str) -> list[str]:
        return [key for key in self._state if key.startswith(prefix)]

    def put(self, key: str, value: Any) -> None:
        text = None if value is None else orjson.dumps(value).decode()
        if text is None:
            self._state.pop(key, None)
        else:
            self._state[key] = orjson.loads(text)
        with self._guard:
            self._changes[key] = text

    async def saved(self, timeout_s: float = 5.0) -> bool:
        """Waits until the state and events given so far are on disk; false if they are not."""
        self.before_saving()
        wanted, deadline = self._rounds + 2, time.monotonic() + timeout_s
        while self._rounds < wanted:
            if time.monotonic() > deadline:
                return False
            await asyncio.sleep(_WRITE_EVERY_S / 10)
        return self.failure is None

    def close(self, timeout_s: float = 20.0) -> None:
        self._closing.set()
        self._thread.join(timeout_s)
        if self._ticks or self._thread.is_alive():
            log.error(
                "%d ticks could not be saved: %s", len(self._ticks), self.failure or "the disk is too slow"
            )
        self._folder_lock.close()

    def _work(self) -> None:
        while not self._closing.wait(_WRITE_EVERY_S):
            self._write_waiting()
            self._rounds += 1
            if time.monotonic() >= self._prune_at_s:
                self._prune_at_s = time.monotonic() + _PRUNE_EVERY_S
                if self._prune():
                    self._prune_at_s = 0.0
        self._write_waiting()
        self._database.close()

    def _write_waiting(self) -> None:
        # Taken first, so that all that was given before them is written before them.
        rewrites = [self._rewrites.popleft() for _ in range(len(self._rewrites))]
        while self._write_batch() and len(self._ticks) >= (1 if self._closing.is_set() else _BATCH):
            pass
        for change, done in rewrites:
            done.set_result(self.failure is None and self._rewrite(change))

    def _rewrite(self, change: Change) -> bool:
        try:
            with self._database as database:
                change(database)
            scrub(self._database)
        except Exception:  # Whatever it is, the record has to go on.
            log.exception("the record could not be rewritten")
            return False
        return True

    def _write_batch(self) -> bool:
        with self._guard:
            # While writes fail, one tick is enough to find out whether they still do.
            ticks = [
                self._ticks.popleft() for _ in range(min(len(self._ticks), 1 if self.failure else _BATCH))
            ]
            entries = []
            while self._entries and not (self._ticks and self._ticks[0].number < self._entries[0][0]):
                entries.append(self._entries.popleft())
            events, sessions, changes = list(self._events), self._sessions, self._changes
            self._events.clear()
            self._sessions, self._changes = {}, {}
            backfills, self._backfills = self._backfills, {}
            writes, self._writes = self._writes, {}
        if not (ticks or entries or events or sessions or changes or backfills or writes):
            return False
        try:
            with self._database as database:
                self._write_chained(ticks, entries)
                for gateway, answers in backfills.items():
                    self._write_backfill(gateway, answers)
                finished_days = self._write_digests()
                gaps = oldest_gaps(database)
                database.executemany(_INSERT_EVENT, events)
                database.executemany(_REPLACE_SESSION, sessions.values())
                for change in writes.values():
                    change(database)
                database.executemany("REPLACE INTO state VALUES (?, ?)", [c for c in changes.items() if c[1]])
                database.executemany(
                    "DELETE FROM state WHERE key = ?", [c[:1] for c in changes.items() if not c[1]]
                )
        except (sqlite3.Error, OSError) as error:
            if self.failure is None:
                log.error(
                    "the record cannot be written (%s); control goes on and ticks wait in memory", error
                )
            self.failure = str(error)
            self._roster_ids.clear()
            self._chain.roll_back()
            with self._guard:
                self._entries.extendleft(reversed(entries))
                self._ticks.extendleft(reversed(ticks))
                self._events = deque([*events, *self._events], MAX_WAITING_EVENTS)
                self._sessions, self._changes = sessions | self._sessions, changes | self._changes
                self._writes = writes | self._writes
            return False
        if self.failure is not None:
            log.info("the record can be written again")
        self.failure, self._gaps = None, gaps
        for day, digest in finished_days:
            log.info("the record's digest for %s is %s", day, digest)
        with self._guard:
            self._sample_bytes -= sum(map(_size, ticks))
        return True

    def _write_chained(self, ticks: list[_WaitingTick], entries: list[tuple[int, Entry]]) -> None:
        """In the order in which they were given, so that each falls into its own day of the chain."""
        numbered: dict[int, _WaitingTick | Entry] = {tick.number: tick for tick in ticks}
        numbered.update(entries)
        for _, item in sorted(numbered.items()):
            if isinstance(item, Entry):
                self._chain.append(item)
            else:
                self._write_tick(item)
        self._chain.seal()

    def _write_tick(self, tick: _WaitingTick) -> None:
        database, utc_ms = self._database, tick.values[0]
        tick_id = database.execute(_INSERT_TICK, tick.values).lastrowid or 0
        self._chain.add_tick(tick_id, tick.values)
        self._retention.look_again_from(utc_ms)
        open_gaps(database, tick.missing, utc_ms, tick_id)
        if tick.samples is not None:
            row = (tick_id, self._roster_id(tick.roster), pack(tick.samples))
            database.execute("INSERT INTO samples VALUES (?, ?, ?)", row)

    def _write_backfill(self, gateway: str, answers: Answers) -> None:
        if amendments := fill_gaps(self._database, gateway, answers):
            utc_ms = self._chain.present_ms(self._now_ms())
            self._chain.append(Entry(utc_ms, Kind.AMENDED, {"gateway": gateway, "ticks": amendments}))

    def _write_digests(self) -> list[tuple[str, str]]:
        """Each day that this transaction finishes becomes an event."""
        days = self._chain.take_finished_days()
        for day, digest in days:
            detail = orjson.dumps({"digest": digest}).decode()
            self._database.execute(_INSERT_EVENT, (self._now_ms(), "digest", day, detail))
        return days

    def _now_ms(self) -> int:
        return round(self._clock.utc() * 1000)

    def _roster_id(self, roster: str) -> int:
        if roster not in self._roster_ids:
            self._roster_ids = {roster: roster_id(self._database, roster)}
        return self._roster_ids[roster]

    def _prune(self) -> bool:
        """Deletes a batch of what is past its retention; true if there may be more."""
        try:
            with self._database as database:
                return self._retention.prune(database, self._chain, self._gaps)
        except sqlite3.Error as error:
            log.debug("old rows could not be deleted: %s", error)
            self._retention.look_again_from(-math.inf)
            self._chain.roll_back()
            return False


def _size(entry: _WaitingTick) -> int:
    return 0 if entry.samples is None else 1000 + _SAMPLE_BYTES * entry.samples.state.size
