"""Spaces a station's `SetChargingProfile` calls by its rate limit.

The limit holds for each profile purpose, and the EVSEs share it. A station may start its timer anew at a call
that it refuses as too soon, but not at one that it refuses for its content.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from controller.clock import Clock
from drivers.ocpp.transport.rpc import TIMEOUT, Answer, reason_code

log = logging.getLogger(__name__)
RATE_LIMIT_EXCEEDED = "RateLimitExceeded"
# Stations count whole seconds.
_MARGIN_S = 1.0
# A limit that the station enforces but does not state is sought by growing a guess.
_FIRST_GUESS_S, _GROWTH, _LAST_GUESS_S = 4.0, 1.5, 600.0


@dataclass(slots=True)
class _Timer:
    started_s: float = -math.inf
    asked_s: float = -math.inf
    """When the call that is still open was sent."""
    too_soon: int = 0
    """Such refusals in a row."""
    turns_s: dict[int, float] = field(default_factory=dict)


class Pacing:
    def __init__(
        self, charger_id: str, clock: Clock, on_change: Callable[[], None], guessed_s: float
    ) -> None:
        """`on_change` is called when `round_s` has changed."""
        self.round_s = 0.0
        """The time in which every EVSE with a car has had one turn."""
        self._id, self._now, self._on_change = charger_id, clock.monotonic, on_change
        self._stated_s, self.guessed_s = 0.0, guessed_s
        self._senders: set[int] = set()
        self._timers: defaultdict[str, _Timer] = defaultdict(_Timer)

    @property
    def limit_s(self) -> float:
        return max(self._stated_s, self.guessed_s)

    @property
    def _interval_s(self) -> float:
        return self.limit_s + _MARGIN_S if self.limit_s else 0.0

    def set_stated_limit(self, limit_s: float) -> None:
        self._stated_s = limit_s
        self._update()

    def forget_guess(self) -> None:
        self.guessed_s = 0.0
        self._update()

    def set_sending(self, evse: int, sending: bool) -> None:
        if sending != (evse in self._senders):
            self._senders ^= {evse}
            self._update()

    def turn_s(self, sender: int, purpose: str) -> float:
        """When this EVSE, or 0 for the fallback profile, may send. It keeps its place until it does."""
        if not self._interval_s:
            return -math.inf
        timer = self._timers[purpose]
        free_s, turns_s = max(timer.started_s, timer.asked_s) + self._interval_s, timer.turns_s
        if sender not in turns_s:
            turns_s[sender] = max(self._now(), free_s, *(s + self._interval_s for s in turns_s.values()))
        return max(turns_s[sender], free_s)

    def sent(self, purpose: str) -> None:
        self._timers[purpose].asked_s = self._now()

    def answered(self, sender: int, purpose: str, answer: Answer) -> None:
        """Timing from the answer allows for a call that was slow on its way."""
        timer, too_soon = self._timers[purpose], reason_code(answer.payload) == RATE_LIMIT_EXCEEDED
        timer.asked_s, timer.too_soon = -math.inf, (timer.too_soon + 1) * too_soon
        if too_soon or answer.accepted or answer.error == TIMEOUT:
            timer.started_s = self._now()
            timer.turns_s.pop(sender, None)
        # One such refusal may only follow a profile of the last run.
        if too_soon and (timer.too_soon > 1 or not self._interval_s):
            self.guessed_s = min(max(_GROWTH * self.limit_s, _FIRST_GUESS_S), _LAST_GUESS_S)
            log.info(
                "Charger %r refuses profiles as too frequent; trying %g s apart", self._id, self.guessed_s
            )
            self._update()

    def _update(self) -> None:
        round_s = self._interval_s * max(len(self._senders), 1)
        if round_s != self.round_s:
            self.round_s = round_s
            self._on_change()
