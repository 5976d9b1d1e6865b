"""Local clock readings to UTC, across both clock changes."""

from typing import Literal

import numpy as np
import polars as pl

from controller.arrays import Floats


def both_readings(wall_s: Floats, zone: str) -> tuple[Floats, Floats]:
    """The earlier and the later UTC time of each reading: equal on most days, NaN in the skipped hour."""
    # Clocks change on the quarter-hour, so a long series needs few look-ups.
    quarters = np.floor(wall_s / 900)
    firsts = np.flatnonzero(np.append(len(wall_s) > 0, quarters[1:] != quarters[:-1]))
    lengths, quarters = np.diff(firsts, append=len(wall_s)), quarters[firsts] * 900
    local = pl.Series(quarters * 1000, nan_to_null=True).cast(pl.Int64).cast(pl.Datetime("ms"))

    def reading(which: Literal["earliest", "latest"]) -> Floats:
        utc = local.dt.replace_time_zone(zone, ambiguous=which, non_existent="null")
        shifted_s: Floats = np.repeat(utc.dt.epoch("ms").to_numpy() / 1000 - quarters, lengths)
        shifted_s += wall_s
        return shifted_s

    return reading("earliest"), reading("latest")


def series_to_utc(wall_s: Floats, zone: str) -> tuple[Floats, list[int]]:
    """For rows in order of time: the repeated hour is its second pass from where the clock steps back.

    Also returns the first row of each repeated hour in which nothing shows which pass is meant.
    """
    falling, rising = (wall_s[1:] < wall_s[:-1]).sum(), (wall_s[1:] > wall_s[:-1]).sum()
    if falling > max(1, rising):  # Newest first.
        utc_s, unsure = series_to_utc(wall_s[::-1], zone)
        return utc_s[::-1].copy(), [len(wall_s) - 1 - row for row in unsure]
    utc_s, later_s = both_readings(wall_s, zone)
    twice, unsure = np.flatnonzero(later_s > utc_s), []
    if not twice.size:
        return utc_s, []
    for rows in np.split(twice, np.flatnonzero(np.abs(np.diff(wall_s[twice])) > 7200) + 1):
        steps = np.diff(wall_s[rows])
        stride = np.median(np.abs(steps)) if steps.size else 0
        if steps.size and (steps.min() <= -900 or (steps.size == 1 and steps[0] == 0)):
            second = rows[steps.argmin() + 1 :]
        elif steps.size % 2 and not steps[::2].any() and steps[1::2].all():  # Sorted by local time.
            second = rows[1::2]
        elif rows[0] == 0 and rows[-1] < len(wall_s) - 1:  # The file starts in the second pass.
            second = rows
        else:
            second = rows[:0]
            if rows[0] == 0 or rows[-1] < len(wall_s) - 1 or not stride:
                unsure.append(int(rows[0]))
        utc_s[second] = later_s[second]
    return utc_s, unsure


def events_to_utc(wall_s: Floats, zone: str) -> Floats:
    """For times in no order: the repeated hour is its first pass, and the skipped one is winter time."""
    utc_s = both_readings(wall_s, zone)[0]
    skipped = np.isnan(utc_s) & ~np.isnan(wall_s)
    utc_s[skipped] = both_readings(wall_s[skipped] + 3600, zone)[0]
    return utc_s


def ends_to_utc(start_utc_s: Floats, start_wall_s: Floats, end_wall_s: Floats, zone: str) -> Floats:
    """Ends of spans. Publishers label the hour before a clock change 01:00-02:00 or 01:00-03:00 alike."""
    earlier, later = both_readings(end_wall_s, zone)
    by_clock = np.where(earlier > start_utc_s, earlier, later)
    length_s = end_wall_s - start_wall_s
    short = (length_s > 0) & (length_s <= 3600)
    return np.where(short | np.isnan(by_clock), np.fmin(by_clock, start_utc_s + length_s), by_clock)
