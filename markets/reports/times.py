"""Times as a report's reader knows them: on the clocks of the product's time zone."""

import math
import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from zoneinfo import ZoneInfo

_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d{3})?Z")
_MOST_TICKS = 7
_TICK_STEPS_S = (1, 2, 5, 10, 30, 60, 120, 300, 900, 1800, 3600, 2 * 3600, 4 * 3600, 6 * 3600, 12 * 3600)


def local(utc_s: float, timezone: str | tzinfo | None) -> datetime:
    """None is the machine's zone."""
    zone = ZoneInfo(timezone) if isinstance(timezone, str) else timezone
    return datetime.fromtimestamp(math.floor(round(utc_s, 3)), UTC).astimezone(zone)


def local_time(utc_s: float, timezone: str | tzinfo | None, *, seconds: bool = True) -> str:
    """Such as `2026-10-25 02:30:00 CEST`. The abbreviation tells the two passes of a repeated hour apart."""
    return local(utc_s, timezone).strftime("%Y-%m-%d %H:%M:%S %Z" if seconds else "%Y-%m-%d %H:%M %Z")


def local_span(start_utc_s: float, end_utc_s: float, timezone: str) -> str:
    span = f"{local_time(start_utc_s, timezone)} to {local_time(end_utc_s, timezone)}"
    return span if timezone == "UTC" else f"{span} ({timezone})"


def offset_s(utc_s: float, timezone: str) -> float:
    """How far the zone's clocks are ahead of UTC."""
    return (local(utc_s, timezone).utcoffset() or timedelta()).total_seconds()


def midnight_utc_s(day: date, timezone: str) -> float:
    return datetime.combine(day, time(), ZoneInfo(timezone)).timestamp()


def clock_changes(start_utc_s: float, end_utc_s: float, timezone: str) -> list[float]:
    """The moments within a span at which the clocks are set. That is always on a quarter hour of UTC."""
    changes = []
    for day_utc_s in range(int(start_utc_s // 900) * 900, math.ceil(end_utc_s), 86_400):
        before_s = offset_s(day_utc_s, timezone)
        if offset_s(day_utc_s + 86_400, timezone) != before_s:
            quarters = range(day_utc_s, day_utc_s + 86_401, 900)
            changes.append(float(next(at for at in quarters if offset_s(at, timezone) != before_s)))
    return [at for at in changes if start_utc_s < at <= end_utc_s]


def ticks(start_utc_s: float, end_utc_s: float, timezone: str) -> dict[float, str]:
    """Round local times within a span, and their labels."""
    least_step_s = (end_utc_s - start_utc_s) / _MOST_TICKS
    step_s = next((step_s for step_s in _TICK_STEPS_S if step_s >= least_step_s), None)
    if step_s is None:
        first, last = (local(utc_s, timezone).date() for utc_s in (start_utc_s, end_utc_s))
        counts = range(0, (last - first).days + 1, math.ceil(least_step_s / 86_400))
        moments = [midnight_utc_s(first + timedelta(days=count), timezone) for count in counts]
        form = "%d %b"
    else:
        grain_s = min(step_s, 900)
        candidates = range(int(start_utc_s // grain_s) * grain_s, int(end_utc_s) + 1, grain_s)
        moments = [float(at) for at in candidates if (at + offset_s(at, timezone)) % step_s == 0]
        form = "%H:%M:%S %Z" if step_s < 60 else "%H:%M %Z" if step_s < 6 * 3600 else "%d %b %H:%M"
    return {at: local(at, timezone).strftime(form) for at in moments if at >= start_utc_s}


def localised(text: str, timezone: str | tzinfo | None) -> str:
    """`text` with each time that `controller.clock.iso` wrote into it in local time."""

    def convert(found: re.Match[str]) -> str:
        try:
            return local_time(datetime.fromisoformat(found[0]).timestamp(), timezone)
        except (ValueError, OverflowError):  # A note may quote a file's bad cell.
            return found[0]

    return _ISO_TIME.sub(convert, text)
