"""Spans of time as people name them: `yesterday`, `last-month`, `2030-01`, or two times.

A name stands for whole days on the local calendar, so a day may have 23 or 25 hours. As the start of a span
it means its first moment, and as the end its last, so from `yesterday` to `yesterday` is that day.
A zone of None is the machine's.
"""

import math
import re
from collections.abc import Callable
from datetime import date, datetime, time, timedelta, tzinfo
from typing import NamedTuple

from controller.clock import iso
from controller.errors import InputError
from drivers.config.table import TableOptions

_MONTH = re.compile(r"(19[7-9]\d|20\d\d)-(0[1-9]|1[0-2])")


def _day(today: date, ahead: int) -> tuple[date, date]:
    return today + timedelta(ahead), today + timedelta(ahead + 1)


def _week(today: date, ahead: int) -> tuple[date, date]:
    monday = today + timedelta(7 * ahead - today.weekday())
    return monday, monday + timedelta(7)


def _month(today: date, ahead: int) -> tuple[date, date]:
    months = 12 * today.year + today.month - 1 + ahead
    first, following = (date(count // 12, count % 12 + 1, 1) for count in (months, months + 1))
    return first, following


_NAMED: dict[str, tuple[Callable[[date, int], tuple[date, date]], int]] = {
    "yesterday": (_day, -1),
    "today": (_day, 0),
    "tomorrow": (_day, 1),
    "last-week": (_week, -1),
    "this-week": (_week, 0),
    "last-month": (_month, -1),
    "this-month": (_month, 0),
}
NAMES_IN_WORDS = f"{', '.join(_NAMED)} or a month such as 2030-01"


class Span(NamedTuple):
    start_utc_s: float
    end_utc_s: float
    """Not included. A side that was not given is infinite."""
    warnings: tuple[str, ...] = ()


def midnight_utc_s(day: date, zone: tzinfo | None) -> float:
    return datetime.combine(day, time(), zone).timestamp()


def _spelt(text: str) -> str:
    return re.sub(r"[\s_]+", "-", text.strip().lower())


def is_name(text: str) -> bool:
    return _spelt(text) in _NAMED or bool(_MONTH.fullmatch(text.strip()))


def named_span(name: str, utc_s: float, zone: tzinfo | None) -> tuple[float, float]:
    """The start and end of what `name` means at the time `utc_s`. It must pass `is_name`."""
    if month := _MONTH.fullmatch(name.strip()):
        first, following = _month(date(int(month[1]), int(month[2]), 1), 0)
    else:
        days, ahead = _NAMED[_spelt(name)]
        first, following = days(datetime.fromtimestamp(utc_s, zone).date(), ahead)
    return midnight_utc_s(first, zone), midnight_utc_s(following, zone)


def read_span(
    start: str | None, end: str | None, utc_s: float, zone: tzinfo | None, options: TableOptions | None = None
) -> Span:
    """Reads `--from` and `--to`. Names are in `zone`, and times that name no zone in `options.timezone`.

    Without that option such a time is UTC, as scripts expect, and gets a warning.
    """
    edges, warnings = [-math.inf, math.inf], []
    for side, (flag, text) in enumerate((("--from", start), ("--to", end))):
        if text is not None and is_name(text):
            edges[side] = named_span(text, utc_s, zone)[side]
        elif text is not None:
            edges[side], warning = _typed_time(text, flag, options or TableOptions())
            warnings += [f"{flag}: {warning}"] if warning else []
    return Span(edges[0], edges[1], tuple(warnings))


def _typed_time(text: str, flag: str, options: TableOptions) -> tuple[float, str]:
    """Also returns what was assumed, if anything."""
    from drivers.files.tables.times import parse_time, parse_wall_time
    from drivers.files.tables.zones import both_readings

    try:
        utc_s = parse_time(text, options, source=flag)
    except InputError as error:
        if re.search(r"\d", text):
            raise
        raise InputError(f"{error}, nor one of {NAMES_IN_WORDS}") from None
    if (wall_s := parse_wall_time(text, options)) is None:
        return utc_s, ""
    shown = repr(text.strip())
    if options.timezone is None:
        return utc_s, f"{shown} names no zone and is taken as UTC, {iso(utc_s)}; --timezone sets another"
    earlier_s, later_s = (float(reading[0]) for reading in both_readings(wall_s, options.timezone))
    if math.isnan(earlier_s) and ":" in text:  # Where clocks skip midnight, a day still has its start.
        raise InputError(f"{flag}: {shown} does not exist in {options.timezone}, whose clocks skip that hour")
    if later_s > earlier_s:
        return utc_s, f"{shown} occurs twice in {options.timezone} and is taken as the first, {iso(utc_s)}"
    return utc_s, ""
