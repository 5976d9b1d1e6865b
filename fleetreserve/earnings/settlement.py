"""Finds the days that are not settled, and works them out. It only reads, so it can run in any process."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

from controller.clock import DAY_S
from controller.reserve.bids import Schedule
from fleetreserve.earnings.calendar import Calendar
from fleetreserve.earnings.holdings import read_blocks
from fleetreserve.earnings.income import income, judged_spans
from fleetreserve.earnings.ledger import Day, WorkedDay, stored_days, stored_detail
from fleetreserve.earnings.split import account
from fleetreserve.earnings.terms import Terms, TermsHistory
from fleetreserve.record.reading import Record, open_record
from fleetreserve.record.sold import known_until_utc_s, read_sold

GRACE_S = 600.0
"""The validator looks a few minutes beyond a period, so a day is settled this long after its last one."""
BACKFILL_WAIT_S = 7 * DAY_S
"""A day that lacks a gateway's measurements waits for them for up to this long."""
_BUDGET_S = 20.0


class Settlement:
    def __init__(
        self, record: Record, path: Path, zone: tzinfo | None, terms: Terms, now_utc_s: float
    ) -> None:
        """`terms` are for a record that has none of its own."""
        self.history = TermsHistory(record, terms)
        self.calendar = Calendar(stored_days(record), zone)
        self._record, self._path = record, path
        self._now_utc_s = known_until_utc_s(record, now_utc_s)

    def open_days(self, start_ms: float = -math.inf, end_ms: float = math.inf) -> Iterator[Day]:
        """Those with a part in this span that have ticks or sold time, and are not settled."""
        sold = read_sold(self._record, -math.inf, self._now_utc_s)
        bids, end_ms = Schedule(sold.bids if sold else ()), min(end_ms, self._now_utc_s * 1000)
        at_ms = self.calendar.day_at(int(start_ms)).start_ms if 0 < start_ms < end_ms else max(start_ms, 0)
        while (at_ms := self._next_activity_ms(at_ms, bids)) < math.inf:
            if (day := self.calendar.day_at(int(at_ms))).start_ms >= end_ms:
                return
            if not day.settled:
                yield day
            at_ms = day.end_ms

    def is_current(self, day: Day) -> bool:
        """Whether an open day is stored as it stands: it is over, and its backfill has not come."""
        start_s, end_s = self.judged_span(day)
        waits = end_s + GRACE_S <= day.as_of_ms / 1000 and self._now_utc_s < end_s + BACKFILL_WAIT_S
        return waits and stored_detail(self._record, day).gaps == self._gaps(start_s, end_s)

    def judged_span(self, day: Day) -> tuple[float, float]:
        spans = list(judged_spans(day, self.history))
        return spans[0][0], spans[-1][1]

    def work_out(self, day: Day) -> WorkedDay:
        start_s, end_s = self.judged_span(day)
        gaps = self._gaps(start_s, end_s)  # First, so that a backfill meanwhile cannot settle stale figures.
        detail = replace(income(self._path, day, self.history, self._now_utc_s), gaps=gaps)
        blocks = list(read_blocks(self._record, day.start_ms, day.end_ms))
        shared = account(detail.quarters, blocks, math.inf)
        # A service that is down may come back with its standing bid, which then counts through the outage.
        recorded_until_s = min(self._now_utc_s, self._record.end_utc_s())
        day = day._replace(
            settled=recorded_until_s >= end_s + (BACKFILL_WAIT_S if gaps else GRACE_S),
            emulated=self._record.has_emulated_ticks(day.start_ms / 1000, day.end_ms / 1000),
            as_of_ms=round(self._now_utc_s * 1000),
            money=shared.money,
        )
        return WorkedDay(day=day, detail=detail, account=shared)

    def _next_activity_ms(self, from_ms: float, bids: Schedule) -> float:
        query = "SELECT min(utc_ms) FROM ticks WHERE utc_ms >= ?"
        (tick_ms,) = self._record.database.execute(query, (from_ms,)).fetchone()
        sold_ms = [
            max(round(1000 * bid.start_utc_s), from_ms) for bid in bids.within(from_ms / 1000, math.inf)[:1]
        ]
        return min([math.inf if tick_ms is None else tick_ms, *sold_ms])

    def _gaps(self, start_s: float, end_s: float) -> int:
        query = "SELECT count(*) FROM gaps WHERE utc_ms >= ? AND utc_ms < ?"
        return int(self._record.database.execute(query, (start_s * 1000, end_s * 1000)).fetchone()[0])


@dataclass(frozen=True, kw_only=True)
class Round:
    days: list[WorkedDay]
    behind: bool
    """There are more days to work out."""
    needed_from_utc_s: float
    """Once these days are stored, no earlier tick is needed any more."""


def settle(path: Path, zone: tzinfo | None, terms: Terms, now_utc_s: float) -> Round:
    """Works out the open days, oldest first, for as long as a worker process may take."""
    deadline_s, days, behind = time.monotonic() + _BUDGET_S, list[WorkedDay](), False
    with open_record(path) as record:
        settlement = Settlement(record, path, zone, terms, now_utc_s)
        still_open = [settlement.calendar.day_at(round(now_utc_s * 1000))]
        for day in settlement.open_days():
            if behind := time.monotonic() > deadline_s and any(each.day.settled for each in days):
                still_open.append(day)
                break
            if not settlement.is_current(day):
                days.append(settlement.work_out(day))
                day = days[-1].day
            if not day.settled:
                still_open.append(day)
        # The validator reads a day's ticks before what it judges.
        needed_from_utc_s = settlement.judged_span(min(still_open))[0] - DAY_S
    return Round(days=days, behind=behind, needed_from_utc_s=needed_from_utc_s)
