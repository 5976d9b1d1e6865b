"""A weekly plan as people write it: `mon-fri 07:30 80%; sat 10:00`."""

import re
from collections import defaultdict
from itertools import groupby

from controller.errors import InputError
from controller.fleet.timetable import Leaving
from fleetreserve.people.driver import MAX_LEAVINGS

DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_GROUPS = {"daily": range(7), "weekdays": range(5), "weekend": range(5, 7), "weekends": range(5, 7)}
_EXAMPLE = 'such as "mon-fri 07:30 80%; sat 10:00"'
_ENTRY = re.compile(
    r"(?P<days>[a-z][a-z ,-]*?)?:? ?(?P<hour>\d{1,2})[:.h](?P<minute>\d\d)(?::00)? ?(?P<half>[ap]m)?"
    r"(?: (?P<percent>\d{1,3}(?:[.,]\d+)?) ?%)?",
    re.ASCII,
)
_DAYS_OFF = re.compile(r"(?P<days>[a-z][a-z ,-]*?):? (?:off|free|frei|no|nein|none)")
# A comma also separates days, but then it follows no time or target.
_BETWEEN_ENTRIES = re.compile(r"[;\n]|(?:(?<=[\d%])|(?<=[ap]m)|(?<= off)) ?,(?= ?(?:[a-z]|\d\d?[:.h]\d\d))")


def parse_week(text: str) -> tuple[Leaving, ...]:
    """Sorted. Of two entries for the same day and time, the later counts.

    An entry without days has those of the entry before it, and the first is daily.
    """
    targets: dict[tuple[int, int], float | None] = {}
    days: list[int] | None = _days("daily")
    for written in _BETWEEN_ENTRIES.split(text.lower().replace("–", "-")):
        if not (entry := " ".join(written.split())):
            continue
        if off := _DAYS_OFF.fullmatch(entry):
            days, days_off = None, _days(off["days"])
            targets = {when: soc for when, soc in targets.items() if when[0] not in days_off}
            continue
        found = _ENTRY.fullmatch(entry)
        if found is None or (days := _days(found["days"]) if found["days"] else days) is None:
            raise InputError(f"week: {entry[:60]!r} is not days, a time and perhaps a target, {_EXAMPLE}")
        percent = found["percent"] and float(found["percent"].replace(",", "."))
        if percent and percent > 100:
            raise InputError(f"week: {entry!r} has a target above 100%")
        for day in days:
            targets[day, _minute_of_day(found)] = None if percent is None else round(float(percent) / 100, 4)
    if len(targets) > MAX_LEAVINGS:
        raise InputError(f"week: has more than {MAX_LEAVINGS} departures")
    return tuple(Leaving(*when, targets[when]) for when in sorted(targets))


def _minute_of_day(found: re.Match[str]) -> int:
    hour, minute, half = int(found["hour"]), int(found["minute"]), found["half"]
    if minute > 59 or hour > (12 if half else 23):
        raise InputError(f"week: {found[0]!r} has no possible time of day")
    return 60 * (hour % 12 + 12 * (half == "pm") if half else hour) + minute


def _days(text: str) -> list[int]:
    days: list[int] = []
    for part in re.sub(r" ?- ?", "-", text).replace(",", " ").split():
        first, _, last = part.partition("-")
        if part in _GROUPS:
            days += _GROUPS[part]
        else:
            start, end = _day(first), _day(last or first)
            days += [(start + step) % 7 for step in range((end - start) % 7 + 1)]
    return days


def _day(word: str) -> int:
    for number, name in enumerate(DAY_NAMES):
        if len(word) >= 2 and name.startswith(word):
            return number
    raise InputError(f"week: {word[:20]!r} is no day; write a plan {_EXAMPLE}")


def week_text(week: tuple[Leaving, ...]) -> str:
    """What `parse_week` reads as the same plan."""
    days_of: dict[tuple[int, float | None], list[int]] = defaultdict(list)
    for leaving in week:
        days_of[leaving.minute_of_day, leaving.target_soc].append(leaving.weekday)
    entries = []
    for (minute, target_soc), days in days_of.items():
        target = "" if target_soc is None else f" {round(target_soc * 100, 2):g}%"
        entries.append(f"{_days_text(days)} {minute // 60:02}:{minute % 60:02}{target}")
    return "; ".join(entries)


def _days_text(days: list[int]) -> str:
    runs = []
    for _, run in groupby(enumerate(days), key=lambda pair: pair[1] - pair[0]):
        first, *later = (DAY_NAMES[day][:3] for _, day in run)
        runs.append(f"{first}-{later[-1]}" if later else first)
    return ",".join(runs)
