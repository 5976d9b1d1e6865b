"""Where the ledger's days begin and end. Those that are stored keep their bounds when the zone changes."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from datetime import date, datetime, timedelta, tzinfo
from typing import TypeAlias

from fleetreserve.earnings.ledger import Day
from fleetreserve.runtime.spans import midnight_utc_s

Edges: TypeAlias = tuple[float | date, float | date]
"""The start and the end of a span, each in UTC seconds or as the start of the day with this date."""
_DAY = timedelta(1)


def date_at(utc_s: float, zone: tzinfo | None) -> date:
    return datetime.fromtimestamp(utc_s, zone).date()


class Calendar:
    """No date comes twice, so a span of dates is also a span of time."""

    def __init__(self, stored: Sequence[Day], zone: tzinfo | None) -> None:
        self._stored, self._zone = stored, zone

    def day_at(self, utc_ms: int) -> Day:
        """The first day after a change of zone is longer or shorter by the difference."""
        after = bisect_right(self._stored, utc_ms, key=lambda day: day.start_ms)
        day = date_at(utc_ms // 1000, self._zone)
        if after:
            if utc_ms < (earlier := self._stored[after - 1]).end_ms:
                return earlier
            day = max(day, date.fromisoformat(earlier.date) + _DAY)
        if after < len(self._stored):
            day = min(day, date.fromisoformat(self._stored[after].date) - _DAY)
        return Day(self._start_ms(day), self._start_ms(day + _DAY), day.isoformat())

    def span(self, edges: Edges) -> tuple[float, float]:
        start_s, end_s = (self._start_ms(edge) / 1000 if isinstance(edge, date) else edge for edge in edges)
        return start_s, end_s

    def _start_ms(self, day: date) -> int:
        stored, place = self._stored, bisect_left(self._stored, day.isoformat(), key=lambda each: each.date)
        earliest_ms = stored[place - 1].end_ms if place else -math.inf
        latest_ms = stored[place].start_ms if place < len(stored) else math.inf
        if place < len(stored) and stored[place].date == day.isoformat():
            return stored[place].start_ms
        if place and stored[place - 1].date == (day - _DAY).isoformat():
            return stored[place - 1].end_ms
        return int(min(max(1000 * midnight_utc_s(day, self._zone), earliest_ms), latest_ms))
