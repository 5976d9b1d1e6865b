"""Tells the samples that have waited in a station's queue from those of the present.

Every sample comes some time after its own stamp, by the error of the station's clock. One that comes later
than usual has waited. If all of them are later by the same amount, the clock has been set back instead.
"""

import math
from collections.abc import Callable

from controller.clock import Clock
from drivers.ocpp.transport.messages import timestamp

_LATE_S = 5.0
_STEADY_FOR_S, _STEADY_WITHIN_S = 10.0, 1.5
# Far more than any clock drifts, and far less than a queue grows.
_DRIFT = 0.01


class Backlog:
    """Lags are taken on the monotonic clock, so that a jump of our own makes no sample old."""

    def __init__(self, clock: Clock, clock_behind_s: float | None, on_shift: Callable[[], None]) -> None:
        """`on_shift` is called when the station's clock seems to have been set."""
        self._on_shift, self._shifted_to_s = on_shift, math.nan
        self.waited_s = 0.0
        """Of the latest sample; zero if it is of the present."""
        self.is_clear = False
        """The latest sample of this connection was of the present."""
        self._clock = clock
        self._usual_s = None if clock_behind_s is None else self._lag_of_a_true_clock_s() + clock_behind_s
        self._written: object = None
        self._next_is_fresh = False
        self._checked_s = clock.monotonic()
        self._steady = (math.inf, 0.0)
        """A lag, and since when it has held."""

    def reconnect(self) -> None:
        self.is_clear = self._next_is_fresh = False

    def note_event(self, written: object) -> None:
        """Until there is a better one, an event gives the first idea of the station's clock."""
        if self._usual_s is None and (stamp_s := timestamp(written)) is not None:
            self._usual_s = self._clock.monotonic() - stamp_s
        if written is not None and not self.waited_s:
            self._written = written

    def note_start(self, written: object) -> None:
        """No sample can be waiting behind the start of a transaction that has not waited itself."""
        stamp_s, usual_s = timestamp(written), self._usual_s
        prompt = (
            stamp_s is not None
            and usual_s is not None
            and self._clock.monotonic() - stamp_s <= usual_s + _LATE_S
        )
        self._next_is_fresh = prompt and not self.waited_s

    def is_old(self, written: object) -> bool:
        now_s = self._clock.monotonic()
        if written == self._written:
            # Some firmware writes only minutes, or one fixed time, which says nothing.
            if self.waited_s and now_s - self._checked_s >= _STEADY_FOR_S:
                self.waited_s = 0.0
            return self.waited_s > 0
        if (stamp_s := timestamp(written)) is None:
            return False
        lag_s, usual_s = (
            now_s - stamp_s,
            self._lag_of_a_true_clock_s() if self._usual_s is None else self._usual_s,
        )
        usual_s = min(lag_s, usual_s + _DRIFT * min(now_s - self._checked_s, 600.0))
        if self._next_is_fresh:
            usual_s, self._next_is_fresh = lag_s, False
        if lag_s - usual_s <= _LATE_S:
            self._steady = (math.inf, 0.0)
        elif abs(lag_s - self._steady[0]) > _STEADY_WITHIN_S:
            self._steady = (lag_s, now_s)
        elif now_s - self._steady[1] >= _STEADY_FOR_S:
            usual_s = lag_s
        if not abs(usual_s - self._shifted_to_s) <= _STEADY_WITHIN_S:
            self._shifted_to_s = usual_s
            self._on_shift()
        self._usual_s, self._written, self._checked_s = usual_s, written, now_s
        self.waited_s = lag_s - usual_s if lag_s - usual_s > _LATE_S else 0.0
        self.is_clear = not self.waited_s
        return self.waited_s > 0

    def _lag_of_a_true_clock_s(self) -> float:
        return self._clock.monotonic() - self._clock.utc()
