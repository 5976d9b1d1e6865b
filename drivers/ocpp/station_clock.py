"""A station's clock, as far as the times in its messages show it. Its schedules run by that clock."""

from collections import deque

from controller.clock import Clock
from drivers.ocpp.transport.messages import timestamp

# A station's clock that is ahead by this much shows local time as UTC.
_ZONE_AHEAD_S = (1500.0, 14.5 * 3600)
# An older message may date from before its clock was set back.
_RECENT_S = 10.0
_AGREES_S = 2.0


class StationClock:
    def __init__(self, clock: Clock) -> None:
        self.zone_ahead_s = 0.0
        """Departure times come from the station's clock, and would be late by as much."""
        self._clock = clock
        self._stamps: deque[tuple[object, float]] = deque(maxlen=3)

    def note(self, written: object) -> None:
        """This is on the path of every meter value, so the time is parsed only when it is needed."""
        if written is not None:
            self._stamps.append((written, self._clock.monotonic()))

    def forget(self) -> None:
        self._stamps.clear()

    def compare_zone(self, written: object) -> None:
        """A time in the past proves nothing, as messages may have been queued."""
        if (stamp_s := timestamp(written)) is not None:
            ahead_s = stamp_s - self._clock.utc()
            in_zone = _ZONE_AHEAD_S[0] < ahead_s < _ZONE_AHEAD_S[1]
            self.zone_ahead_s = 900.0 * round(ahead_s / 900) if in_zone else 0.0

    def behind_s(self) -> float | None:
        """How far it is behind ours at most; None if that is not known.

        A message that was queued makes it seem further behind, which only ends a schedule sooner.
        """
        stamps = [
            (stamp_s, at_s) for written, at_s in self._stamps if (stamp_s := timestamp(written)) is not None
        ]
        if not stamps:
            return None
        epoch_s, newest_s = self._clock.utc() - self._clock.monotonic(), stamps[-1][1]
        behind_s = min(epoch_s + at_s - stamp_s for stamp_s, at_s in stamps if newest_s - at_s <= _RECENT_S)
        # Some firmware writes one fixed time into every message, which says nothing of its clock.
        runs = stamps[0][0] != stamps[-1][0]
        return max(behind_s, 0.0) if runs or behind_s <= _AGREES_S else None
