"""Deletes what is past its retention, a batch at a time."""

import math
import sqlite3
from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate

from controller.clock import DAY_S, Clock
from fleetreserve.record.chain import BLOCK_MS, ChainWriter, Entry, Kind
from fleetreserve.record.gaps import GAP_RETENTION_MS
from fleetreserve.record.reading import Record

_BATCH = 500
_WINDOW = 100_000
_WINDOW_END = "SELECT utc_ms FROM ticks WHERE utc_ms >= ? ORDER BY utc_ms LIMIT 1 OFFSET ?"
_SAMPLED_TICKS = (
    "SELECT id FROM ticks CROSS JOIN samples ON tick_id = id WHERE utc_ms >= ? AND utc_ms < ? LIMIT ?"
)
_NTH_OLDEST = "SELECT utc_ms FROM ticks WHERE utc_ms < ? ORDER BY utc_ms LIMIT 1 OFFSET ?"
# Each step of the limit for ticks is a link of the chain.
_STEP_MS = 3_600_000


class Pruning:
    """What the chain says has been deleted."""

    def __init__(self, record: Record) -> None:
        links = list(record.entries(lambda link: (link.id, int(link.content["before_ms"])), Kind.PRUNED))
        self._ids = [link_id for link_id, _ in links]
        limits_ms = (before_ms for _, before_ms in reversed(links))
        self._limits_ms = list(accumulate(limits_ms, max, initial=-math.inf))[::-1]

    def before_ms(self, link_id: int) -> float:
        """The ticks that were there when this link was written are gone if they were older than this."""
        return self._limits_ms[bisect_right(self._ids, link_id)]


class Retention:
    def __init__(
        self, clock: Clock, recorded_utc_s: float, retention_days: float, charger_retention_days: float
    ) -> None:
        """`recorded_utc_s` is the last tick's time. It stands in for a clock that is behind at boot."""
        self.keeps_samples = charger_retention_days > 0
        self.needed_from_utc_s = math.inf
        """Ticks and sessions from this time on stay beyond their retention, as they are not yet settled."""
        self._clock = clock
        self._clock_offset_s = max(clock.utc(), recorded_utc_s) - clock.monotonic()
        self._ticks_s = retention_days * DAY_S
        self._samples_s = min(charger_retention_days, retention_days) * DAY_S
        self._pruned_to_ms = -math.inf
        self._announced_ms = -math.inf
        """The chain's latest limit, as long as no older tick has been written since."""

    def look_again_from(self, utc_ms: float) -> None:
        """For a tick that is written with this time, and for a deletion that was rolled back."""
        self._pruned_to_ms = min(self._pruned_to_ms, utc_ms)
        if utc_ms < self._announced_ms:
            self._announced_ms = -math.inf

    def prune(self, database: sqlite3.Connection, chain: ChainWriter, gateways: Iterable[str]) -> bool:
        """True if there may be more."""
        # A wall clock that jumps ahead must not age the record.
        now_s = min(self._clock.utc(), self._clock.monotonic() + self._clock_offset_s)
        old_ms = (now_s - self._ticks_s) * 1000
        more_samples = self._prune_samples(database, (now_s - self._samples_s) * 1000)
        unneeded_ms = min(old_ms, max(self.needed_from_utc_s, 0.0) * 1000)
        more_ticks = self._prune_ticks(database, chain, int(unneeded_ms // _STEP_MS * _STEP_MS))
        database.execute("DELETE FROM events WHERE utc_ms < ?", (old_ms,))
        database.execute("DELETE FROM stays WHERE seen_ms < ?", (unneeded_ms,))
        old_gaps = [(gateway, max(old_ms, now_s * 1000 - GAP_RETENTION_MS)) for gateway in gateways]
        database.executemany("DELETE FROM gaps WHERE gateway = ? AND utc_ms < ?", old_gaps)
        return more_samples or more_ticks

    def _prune_ticks(self, database: sqlite3.Connection, chain: ChainWriter, before_ms: int) -> bool:
        """Deletes whole blocks of the chain, so that all that remains can still be checked."""
        if database.execute(_NTH_OLDEST, (before_ms, 0)).fetchone() is None:
            return False
        if before_ms > self._announced_ms:
            utc_ms = chain.present_ms(round(self._clock.utc() * 1000))
            chain.append(Entry(utc_ms, Kind.PRUNED, {"before_ms": before_ms}))
            self._announced_ms = before_ms
        last = database.execute(_NTH_OLDEST, (before_ms, _BATCH)).fetchone()
        end_ms = before_ms if last is None else (last[0] // BLOCK_MS + 1) * BLOCK_MS
        old = "FROM ticks WHERE utc_ms < ?"
        database.execute(f"DELETE FROM samples WHERE tick_id IN (SELECT id {old})", (end_ms,))
        database.execute(f"DELETE {old}", (end_ms,))
        return last is not None

    def _prune_samples(self, database: sqlite3.Connection, before_ms: float) -> bool:
        """Goes by each tick's time, since the ids are in the order of time only while the clock is right."""
        # Ticks outlive their samples by far, so each call looks at one window of them, after the last.
        last = database.execute(_WINDOW_END, (self._pruned_to_ms, _WINDOW)).fetchone()
        end_ms = before_ms if last is None else min(last[0] + 1, before_ms)
        old = f"DELETE FROM samples WHERE tick_id IN ({_SAMPLED_TICKS})"
        if database.execute(old, (self._pruned_to_ms, end_ms, _BATCH)).rowcount == _BATCH:
            return True
        self._pruned_to_ms = end_ms
        return end_ms < before_ms
