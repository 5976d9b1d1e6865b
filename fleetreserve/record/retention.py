"""Deletes what is past its retention, a batch at a time."""

import math
import sqlite3
from collections.abc import Iterable

from controller.clock import DAY_S, Clock
from fleetreserve.record.gaps import GAP_RETENTION_MS

_BATCH = 500
_WINDOW = 100_000
_WINDOW_END = "SELECT utc_ms FROM ticks WHERE utc_ms >= ? ORDER BY utc_ms LIMIT 1 OFFSET ?"
_SAMPLED_TICKS = (
    "SELECT id FROM ticks CROSS JOIN samples ON tick_id = id WHERE utc_ms >= ? AND utc_ms < ? LIMIT ?"
)
_OLD_TICKS = "SELECT id FROM ticks WHERE utc_ms < ?1 ORDER BY utc_ms LIMIT ?2"


class Retention:
    def __init__(
        self, clock: Clock, recorded_utc_s: float, retention_days: float, charger_retention_days: float
    ) -> None:
        """`recorded_utc_s` is the last tick's time. It stands in for a clock that is behind at boot."""
        self.keeps_samples = charger_retention_days > 0
        self._clock = clock
        self._clock_offset_s = max(clock.utc(), recorded_utc_s) - clock.monotonic()
        self._ticks_s = retention_days * DAY_S
        self._samples_s = min(charger_retention_days, retention_days) * DAY_S
        self._pruned_to_ms = -math.inf

    def look_again_from(self, utc_ms: float) -> None:
        """For a tick that is written with this time, and for a deletion that was rolled back."""
        self._pruned_to_ms = min(self._pruned_to_ms, utc_ms)

    def prune(self, database: sqlite3.Connection, gateways: Iterable[str]) -> bool:
        """True if there may be more."""
        # A wall clock that jumps ahead must not age the record.
        now_s = min(self._clock.utc(), self._clock.monotonic() + self._clock_offset_s)
        old_ms = (now_s - self._ticks_s) * 1000
        more_samples = self._prune_samples(database, (now_s - self._samples_s) * 1000)
        database.execute(f"DELETE FROM samples WHERE tick_id IN ({_OLD_TICKS})", (old_ms, _BATCH))
        ticks = database.execute(f"DELETE FROM ticks WHERE id IN ({_OLD_TICKS})", (old_ms, _BATCH)).rowcount
        database.execute("DELETE FROM events WHERE utc_ms < ?", (old_ms,))
        database.execute("DELETE FROM stays WHERE seen_ms < ?", (old_ms,))
        old_gaps = [(gateway, max(old_ms, now_s * 1000 - GAP_RETENTION_MS)) for gateway in gateways]
        database.executemany("DELETE FROM gaps WHERE gateway = ? AND utc_ms < ?", old_gaps)
        return more_samples or ticks == _BATCH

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
