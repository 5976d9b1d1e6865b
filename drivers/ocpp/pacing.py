"""Spaces a station's `SetChargingProfile` calls by its rate limit, which all its EVSEs share.

A station may start its timer anew at every attempt, refused ones included, so each attempt counts.
"""

import math

from controller.clock import Clock

RATE_LIMIT_EXCEEDED = "RateLimitExceeded"
# Stations count whole seconds, and a call may be slower on its way than the next.
_MARGIN_S = 1.0
# A limit that the station enforces but does not state is sought by doubling from the first to the second.
_GUESS_S = (4.0, 512.0)


class Pacing:
    def __init__(self, clock: Clock) -> None:
        self.senders = 0
        """The number of EVSEs that take turns."""
        self._clock = clock
        self._limit_s = 0.0
        self._attempt_s = -math.inf
        self._follows_an_attempt = False
        self._turns_s: dict[int, float] = {}

    @property
    def interval_s(self) -> float:
        return self._limit_s + _MARGIN_S if self._limit_s else 0.0

    def add_sender(self) -> None:
        self.senders += 1

    def set_limit(self, limit_s: float) -> None:
        self._limit_s = limit_s

    def turn_s(self, sender: int) -> float:
        """When this EVSE, or 0 for the fallback profile, may send. It keeps its place until it does."""
        if not self._limit_s:
            return -math.inf
        now_s, free_s = self._clock.monotonic(), self._attempt_s + self.interval_s
        if sender not in self._turns_s:
            self._turns_s[sender] = max(now_s, free_s, *(s + self.interval_s for s in self._turns_s.values()))
        return max(self._turns_s[sender], free_s)

    def sent(self, sender: int) -> None:
        now_s = self._clock.monotonic()
        self._turns_s.pop(sender, None)
        self._follows_an_attempt, self._attempt_s = self._attempt_s > -math.inf, now_s

    def exceeded(self) -> None:
        """The station has refused the last attempt as too soon. The first may only follow another run's."""
        if self._follows_an_attempt or not self._limit_s:
            self._limit_s = min(max(2 * self._limit_s, _GUESS_S[0]), max(_GUESS_S[1], self._limit_s))
        self._attempt_s = self._clock.monotonic()
