"""Drivers keep to the local clock. A wall time is what that clock shows, as seconds since 1970."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np

from controller.arrays import Floats, Ints

# Clocks change on the hour or the half hour.
_GRID_S = 1800


def weekday(day: Ints) -> Ints:
    """0 for Monday, of days counted from 1970."""
    return (day + 3) % 7


def to_wall(utc_s: Floats, timezone: str) -> Floats:
    zone = ZoneInfo(timezone)
    marks, index = np.unique(utc_s // _GRID_S * _GRID_S, return_inverse=True)
    offsets = [datetime.fromtimestamp(mark, zone).replace(tzinfo=UTC).timestamp() - mark for mark in marks]
    wall_s: Floats = utc_s + np.array(offsets)[index]
    return wall_s


def to_utc(wall_s: Floats, timezone: str) -> Floats:
    """Keeps the order of times: the hours around a clock change are stretched or squeezed."""
    if timezone == "UTC" or not wall_s.size:
        return wall_s
    zone = ZoneInfo(timezone)
    marks = np.arange(wall_s.min() // 3600 - 1, wall_s.max() // 3600 + 2) * 3600
    moments = np.array([datetime.fromtimestamp(mark, UTC).replace(tzinfo=zone).timestamp() for mark in marks])
    exists = np.diff(moments, append=np.inf) > 0
    utc_s: Floats = np.interp(wall_s, marks[exists], moments[exists])
    return utc_s
