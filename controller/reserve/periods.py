"""Market periods, which follow the local clock: a block is longer or shorter on the days it changes."""

from datetime import date, datetime, time, timedelta
from functools import lru_cache
from zoneinfo import ZoneInfo

import numpy as np

from controller.arrays import Floats
from controller.clock import DAY_S


def period_edges(
    start_utc_s: float, end_utc_s: float, period_s: float, timezone: str, day_start_s: float = 0.0
) -> Floats:
    """Period boundaries in UTC seconds, from the last at or before the start to the first after the end.

    Periods of a day or more count from Monday.
    """
    zone = ZoneInfo(timezone)
    days = max(1, round(period_s / DAY_S))
    first = datetime.fromtimestamp(start_utc_s, zone).toordinal() - days - 1
    last = datetime.fromtimestamp(end_utc_s, zone).toordinal() + days + 1
    per_day = [
        _day_edges(day, period_s, zone, day_start_s)
        for day in range(first, last + 1)
        if (day - 1) % days == 0
    ]
    edges = np.unique(np.concatenate(per_day))
    return edges[
        np.searchsorted(edges, start_utc_s, "right") - 1 : np.searchsorted(edges, end_utc_s, "right") + 1
    ]


@lru_cache(maxsize=1024)
def _day_edges(ordinal: int, period_s: float, zone: ZoneInfo, day_start_s: float) -> Floats:
    start = datetime.combine(date.fromordinal(ordinal), time(), zone) + timedelta(seconds=day_start_s)
    if period_s <= 3600:  # The repeated hour has periods of its own.
        return np.arange(
            start.timestamp(), (start + timedelta(days=1)).timestamp(), period_s, dtype=np.float64
        )
    return np.array(
        [(start + timedelta(seconds=float(s))).timestamp() for s in np.arange(0, DAY_S, period_s)]
    )
