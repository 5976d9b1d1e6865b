"""A station's clock, as far as the times in its messages show it. Its schedules run by that clock."""

from collections import deque
from itertools import combinations
from typing import TypeAlias

from controller.clock import Clock
from drivers.ocpp.transport.messages import timestamp

# A station's clock that is ahead by this much shows local time as UTC.
_ZONE_AHEAD_S = (1500.0, 14.5 * 3600)
# An older message may date from before its clock was set back.
_RECENT_S = 10.0
_AGREES_S = 2.0

_Stamp: TypeAlias = tuple[object, float, bool]
"""A time as it was written, when it arrived, and whether it is that of a sample rather than an event."""


class StationClock:
    def __init__(self, clock: Clock) -> None:
        self.zone_ahead_s = 0.0
        """Departure times come from the station's clock, and would be late by as much."""
        self._clock, self._queued = clock, False
        self._stamps: deque[_Stamp] = deque(maxlen=3)
        self._event_and_sample: tuple[_Stamp, _Stamp] | None = None
        """The latest two that came close together."""

    def note(self, written: object, *, sampled: bool, queued: bool = False) -> None:
        """This is on the path of every meter value, so the time is parsed only when it is needed."""
        if written is None:
            return
        now_s, stamps = self._clock.monotonic(), self._stamps
        stamp = (written, now_s, sampled)
        if (
            stamps
            and (last := stamps[-1])[2] != sampled
            and now_s - last[1] <= _RECENT_S
            and not (queued or self._queued)
        ):
            self._event_and_sample = (last, stamp) if sampled else (stamp, last)
        stamps.append(stamp)
        self._queued = queued

    def forget(self) -> None:
        self._stamps.clear()
        self._event_and_sample = None

    def compare_zone(self, written: object) -> None:
        """A time in the past proves nothing, as messages may have been queued."""
        if (stamp_s := timestamp(written)) is not None:
            ahead_s = stamp_s - self._clock.utc()
            in_zone = _ZONE_AHEAD_S[0] < ahead_s < _ZONE_AHEAD_S[1]
            self.zone_ahead_s = 900.0 * round(ahead_s / 900) if in_zone else 0.0

    def behind_s(self) -> float | None:
        """How far it is behind ours at most, negative if it is ahead; None if that is not known.

        A message that was queued makes it seem further behind, which only ends a schedule sooner.
        """
        stamps, lag_s = self._stamps, self._sample_lag_s()
        ages_s = [
            age_s - lag_s * stamp[2]
            for stamp in stamps
            if stamps[-1][1] - stamp[1] <= _RECENT_S and (age_s := self._age_s(stamp)) is not None
        ]
        if not ages_s:
            return None
        # Some firmware writes one fixed time into every message, which says nothing of its clock.
        runs = any(one[2] == other[2] and one[0] != other[0] for one, other in combinations(stamps, 2))
        return min(ages_s) if runs or abs(min(ages_s)) <= _AGREES_S else None

    def _sample_lag_s(self) -> float:
        """A sample may carry the start of its interval or its meter's own time, whereas an event does not."""
        if self._event_and_sample is None:
            return 0.0
        event_s, sample_s = map(self._age_s, self._event_and_sample)
        if event_s is None or sample_s is None or sample_s - event_s <= _AGREES_S:
            return 0.0
        return sample_s - event_s

    def _age_s(self, stamp: _Stamp) -> float | None:
        """A time without a zone may be local time, so it says nothing of how schedules are read."""
        written, at_s, _ = stamp
        stamp_s = timestamp(written, needs_zone=True)
        return None if stamp_s is None else self._clock.utc() - (self._clock.monotonic() - at_s) - stamp_s
