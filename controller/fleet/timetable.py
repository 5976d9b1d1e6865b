"""A registered driver's departures in order: those of the weekly plan, and one trip among them."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, tzinfo
from itertools import takewhile
from typing import NamedTuple

from controller.clock import DAY_S

LATE_DRIVER_S = 2 * 3600
"""A car still there after its departure time is kept at its target this long, for a late driver."""
_REPLACES_WITHIN_S = 6 * 3600
# A car may state any departure, and calendars end.
_LAST_UTC_S = 2.0**36


class Leaving(NamedTuple):
    """One departure of a weekly plan. Monday is day 0."""

    weekday: int
    minute_of_day: int
    target_soc: float | None = None

    @property
    def time_of_day(self) -> time:
        return time(*divmod(self.minute_of_day, 60))


class Due(NamedTuple):
    """The departure that a car is planned for."""

    utc_s: float
    target_soc: float
    is_trip: bool
    until_s: float
    """When to look again."""
    kept_soc: float = 0.0
    """The target of an earlier departure, for which the driver may just be late."""


def next_departure(week: tuple[Leaving, ...], zone: tzinfo | None, since_s: float) -> float:
    """A time that the clocks repeat is its first occurrence, and one that they skip is an hour later."""
    first_day = datetime.fromtimestamp(since_s, zone).date()
    moments = (
        datetime.combine(
            first_day + timedelta((leaving.weekday - first_day.weekday()) % 7 + days),
            leaving.time_of_day,
            zone,
        ).timestamp()
        for leaving in week
        for days in (0, 7)
    )
    return min((moment_s for moment_s in moments if moment_s > since_s), default=math.inf)


def _highest(leavings: Iterable[Leaving], otherwise: float) -> float:
    return max((each.target_soc for each in leavings if each.target_soc is not None), default=otherwise)


@dataclass(frozen=True, kw_only=True)
class Timetable:
    week: tuple[Leaving, ...]
    zone: tzinfo | None
    trip_s: float | None
    trip_soc: float | None
    own_soc: float | None
    """The driver's target, where a departure has none."""
    default_soc: float
    """The connector's. It is NaN while the car is at none."""

    def due(self, since_s: float, utc_s: float) -> Due | None:
        """A departure between `since_s` and `utc_s` is one for which the driver may be late."""
        passed, departures = [], self._all_after(since_s)
        while (coming := next(departures, None)) is not None and coming.utc_s <= utc_s:
            passed.append(coming)
        if not passed:
            return coming
        kept_soc, kept_until_s = max(each.target_soc for each in passed), passed[0].utc_s + LATE_DRIVER_S
        if coming is None or not self._is_pressing(coming, passed[-1].utc_s, kept_soc):
            return passed[-1]._replace(target_soc=kept_soc, until_s=kept_until_s)
        return coming._replace(
            target_soc=max(coming.target_soc, kept_soc),
            until_s=min(coming.utc_s, kept_until_s),
            kept_soc=kept_soc,
        )

    def higher_after(self, due: Due) -> tuple[Due, ...]:
        """The departures within a day of it that need more. Nobody stays on after a trip of their own."""
        if due.is_trip:
            return ()
        soon = takewhile(lambda later: later.utc_s <= due.utc_s + DAY_S, self._all_after(due.utc_s))
        return tuple(later for later in soon if later.target_soc > due.target_soc)

    def usual_soc(self, departure_s: float) -> float:
        if not (self.week and 0 < departure_s < _LAST_UTC_S):
            return self._plain_soc
        local = datetime.fromtimestamp(departure_s, self.zone)
        return self.usual_soc_on(local.weekday(), local.time())

    def usual_soc_on(self, weekday: int, time_of_day: time | None = None) -> float:
        """The plan's for that departure or else that day. On other days the driver's, or else the plan's."""
        that_day = [leaving for leaving in self.week if leaving.weekday == weekday]
        that_time = [leaving for leaving in that_day if leaving.time_of_day == time_of_day]
        other_days = self.week if self.own_soc is None else ()
        return _highest(that_time or that_day or other_days, self._plain_soc)

    @property
    def _plain_soc(self) -> float:
        return self.default_soc if self.own_soc is None else self.own_soc

    def _all_after(self, since_s: float) -> Iterator[Due]:
        while (due := self._after(since_s)) is not None:
            yield due
            since_s = due.utc_s

    def _after(self, since_s: float) -> Due | None:
        weekly_s = next_departure(self.week, self.zone, since_s) if self.week else math.inf
        trip_s = self.trip_s
        if (
            trip_s is not None
            and since_s < trip_s
            and (trip_s <= weekly_s or self._puts_off(weekly_s, trip_s))
        ):
            target_soc = self.usual_soc(trip_s) if self.trip_soc is None else self.trip_soc
            return Due(trip_s, target_soc, is_trip=True, until_s=trip_s)
        return Due(weekly_s, self.usual_soc(weekly_s), is_trip=False, until_s=weekly_s) if self.week else None

    def _puts_off(self, weekly_s: float, trip_s: float) -> bool:
        """Whether the trip is plainly that departure made later. In doubt, the car is ready for both."""
        later_s = trip_s - weekly_s
        is_nearest = later_s < next_departure(self.week, self.zone, weekly_s) - trip_s
        return is_nearest and later_s <= _REPLACES_WITHIN_S and self._day(weekly_s) == self._day(trip_s)

    def _is_pressing(self, coming: Due, passed_s: float, kept_soc: float) -> bool:
        """Whether waiting for a late driver would hide the next departure, or take time that it needs."""
        is_trip_today = coming.is_trip and self._day(coming.utc_s) == self._day(passed_s)
        return is_trip_today or coming.target_soc > kept_soc or coming.utc_s < passed_s + LATE_DRIVER_S

    def _day(self, utc_s: float) -> date:
        return datetime.fromtimestamp(utc_s, self.zone).date()
