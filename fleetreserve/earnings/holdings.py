"""What each stint held, charged and discharged, summed over each quarter hour as the ticks come."""

import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import orjson

from controller.arrays import Floats, Ints, rows_where
from controller.battery import to_battery
from controller.fleet.table import Fleet
from controller.tick import Tick
from fleetreserve.earnings.capacity import held_kw
from fleetreserve.earnings.figures import USAGE
from fleetreserve.earnings.stints import Stint
from fleetreserve.record.reading import Record
from fleetreserve.record.schema import EARNINGS_FORMAT, roster_id
from fleetreserve.record.sold import OUTAGE_S

QUARTER_MS = 900_000
"""Midnight falls on a quarter hour of UTC in every zone, so no quarter hour is part of two days."""


_WH_PER_KWS = 1000 / 3600


@dataclass(frozen=True, kw_only=True)
class Block:
    """All or part of one quarter hour. It has an entry for each stint in that time."""

    first_ms: int
    end_ms: int
    roster: Sequence[tuple[str, int]]
    rows: Ints
    """Each stint's connector, as a place in the roster."""
    plug_in_ms: Ints
    since_ms: Ints
    usage: Floats
    """A row for each of `USAGE`."""


class Tally:
    """The block that is being summed. Its columns follow the fleet's rows."""

    def __init__(self, fleet: Fleet, period_s: float) -> None:
        self._fleet, self._period_s = fleet, period_s
        self._first_ms = self._last_ms = 0
        self._roster: Sequence[tuple[str, int]] = ()
        self._sessions = np.zeros(0, np.int64)
        self._plug_in_ms, self._since_ms = self._sessions.copy(), self._sessions.copy()
        self._vehicles: list[str | None] = []
        self._usage = np.zeros((len(USAGE), 0))
        self._left: list[tuple[Ints, Ints, Ints, Floats]] = []
        """The entries of the stints that have ended within the block."""
        self._recognised: list[tuple[Stint, str]] = []
        self._revision, self._started_ms = -1, round(fleet.clock.utc() * 1000)

    def add(self, tick: Tick) -> Block | None:
        """Returns the block before, if this tick begins another."""
        utc_ms, finished = round(tick.utc_s * 1000), None
        since_s = (utc_ms - self._last_ms) / 1000
        same_quarter = utc_ms // QUARTER_MS == self._first_ms // QUARTER_MS
        if since_s < 0 or not same_quarter or tick.sessions.size != self._sessions.size:
            finished = self.block()
            self._begin(utc_ms, tick)
        self._last_ms = utc_ms
        self._started_ms = min(self._started_ms, utc_ms)  # The clock may have been put back.
        if (changed := self._changed_rows(tick.sessions)).size:
            self._begin_stints(changed, tick.sessions)
        # Nothing is known of an outage, so the tick after it stands for no more than its own time.
        self._add_usage(tick, since_s if 0 <= since_s <= OUTAGE_S else self._period_s)
        return finished

    def take_recognised(self) -> list[tuple[Stint, str]]:
        """The stints with a vehicle that have begun since the last call."""
        recognised, self._recognised = self._recognised, []
        return recognised

    def block(self) -> Block | None:
        """A copy of the block so far. None before the first tick."""
        if not self._last_ms:
            return None
        parts = [*self._left, self._entries(rows_where(self._sessions != 0))]
        rows, plug_in_ms, since_ms, usage = (np.concatenate(each, -1) for each in zip(*parts, strict=True))
        quarter_end_ms = (self._first_ms // QUARTER_MS + 1) * QUARTER_MS
        return Block(
            first_ms=self._first_ms,
            end_ms=min(self._last_ms + round(self._period_s * 1000), quarter_end_ms),
            roster=self._roster,
            rows=rows,
            plug_in_ms=plug_in_ms,
            since_ms=since_ms,
            usage=usage,
        )

    def _begin(self, utc_ms: int, tick: Tick) -> None:
        added = (0, tick.sessions.size - self._sessions.size)  # Rows never move, and none is ever removed.
        self._sessions, self._plug_in_ms = np.pad(self._sessions, added), np.pad(self._plug_in_ms, added)
        self._since_ms = np.pad(self._since_ms, added)
        self._vehicles += [None] * added[1]
        self._usage = np.zeros((len(USAGE), tick.sessions.size))
        self._first_ms, self._roster, self._left = utc_ms, tick.roster, []

    def _entries(self, rows: Ints) -> tuple[Ints, Ints, Ints, Floats]:
        return rows, self._plug_in_ms[rows], self._since_ms[rows], self._usage[:, rows]

    def _changed_rows(self, sessions: Ints) -> Ints:
        """Those with another session, or whose session is now taken for another vehicle."""
        changed = sessions != self._sessions
        if self._revision != self._fleet.revision:
            self._revision = self._fleet.revision
            for connector, vehicle in zip(self._fleet.connectors, self._vehicles, strict=False):
                if (session := connector.session) is not None and session.vehicle_id != vehicle:
                    changed[connector.row] = True
        return rows_where(changed)

    def _begin_stints(self, rows: Ints, sessions: Ints) -> None:
        self._left.append(self._entries(rows[self._sessions[rows] != 0]))
        for row in rows.tolist():
            if sessions[row] and (session := self._fleet.connectors[row].session) is not None:
                plug_in_ms = since_ms = round(session.arrival_utc_s * 1000)
                # A session from before a restart has had its first stint.
                if sessions[row] == self._sessions[row] or plug_in_ms < self._started_ms:
                    since_ms = max(self._last_ms, plug_in_ms + 1, int(self._since_ms[row]) + 1)
                self._plug_in_ms[row], self._since_ms[row] = plug_in_ms, since_ms
                self._vehicles[row] = session.vehicle_id
                if session.vehicle_id is not None:
                    stint = Stint._make((*self._roster[row], plug_in_ms, since_ms))
                    self._recognised.append((stint, session.vehicle_id))
        self._sessions[rows], self._usage[:, rows] = sessions[rows], 0.0

    def _add_usage(self, tick: Tick, seconds: float) -> None:
        snapshot, measured = tick.snapshot, ~np.isnan(tick.powers_kw)
        grid_wh = np.where(measured, snapshot.believed_kw, 0.0) * (seconds * _WH_PER_KWS)
        battery_wh = to_battery(grid_wh, snapshot.efficiency)
        held, charged, discharged, losses, microcycles, plugged_ms, measured_ms = self._usage
        held += held_kw(tick) * (seconds * _WH_PER_KWS)
        charged += np.maximum(grid_wh, 0.0)
        discharged -= np.minimum(grid_wh, 0.0)
        losses += grid_wh - battery_wh
        # A full cycle takes the battery's capacity in, and gives it out again.
        microcycles += np.abs(battery_wh) * (1000 / 2) / snapshot.capacity_kwh
        plugged_ms += seconds * 1000
        measured_ms += measured * (seconds * 1000)


def store_block(database: sqlite3.Connection, block: Block) -> None:
    """The rows as int32, the two times as int64 and the usage as float32, all little-endian."""
    times_ms = np.array([block.plug_in_ms, block.since_ms - block.plug_in_ms])  # The second is mostly zero.
    columns = block.rows.astype("<i4"), times_ms.astype("<i8"), block.usage.astype("<f4")
    data = zlib.compress(b"".join(column.tobytes() for column in columns), 1)
    roster = roster_id(database, orjson.dumps(block.roster).decode())
    database.execute(
        "REPLACE INTO holdings VALUES (?, ?, ?, ?)", (block.first_ms, block.end_ms, roster, data)
    )


def read_blocks(record: Record, start_ms: int, end_ms: int) -> Iterator[Block]:
    """Those that begin in this span. Blocks with the same roster share one list."""
    if record.format < EARNINGS_FORMAT:
        return
    rosters: dict[int, list[tuple[str, int]]] = {}
    query = "SELECT * FROM holdings WHERE first_ms >= ? AND first_ms < ? ORDER BY first_ms"
    for first_ms, until_ms, roster, data in record.database.execute(query, (start_ms, end_ms)).fetchall():
        if roster not in rosters:
            rosters[roster] = record.roster(roster)
        raw, fields = zlib.decompress(data), len(USAGE)
        count = len(raw) // (4 + 16 + 4 * fields)
        plug_in_ms, later_ms = np.frombuffer(raw, "<i8", 2 * count, 4 * count).reshape(2, count)
        yield Block(
            first_ms=first_ms,
            end_ms=until_ms,
            roster=rosters[roster],
            rows=np.frombuffer(raw, "<i4", count).astype(np.int64),
            plug_in_ms=plug_in_ms.astype(np.int64),
            since_ms=plug_in_ms + later_ms,
            usage=np.frombuffer(raw, "<f4", fields * count, 20 * count).reshape(fields, count).astype(float),
        )
