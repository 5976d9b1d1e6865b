"""The rate limit on what a peer may send."""

from collections.abc import Callable


class TokenBucket:
    """Starts full, holds up to `burst` tokens and gains `per_s` each second. `now` is a monotonic clock.

    `take` refuses what it cannot pay for. A caller that learns the cost only by doing the work calls `refill`
    and then lowers `tokens` itself. That may leave a debt, which later refills pay off first.
    """

    __slots__ = ("_burst", "_now", "_per_s", "_refilled_s", "tokens")

    def __init__(self, now: Callable[[], float], per_s: float, burst: float) -> None:
        self._now, self._per_s, self._burst = now, per_s, burst
        self.tokens, self._refilled_s = burst, now()

    def refill(self, now_s: float) -> float:
        """Adds the tokens gained until `now_s`, and returns how many there are."""
        tokens = self.tokens + (now_s - self._refilled_s) * self._per_s
        # This runs for each read of each charger's socket, and a comparison is quicker than `min`.
        if tokens > self._burst:
            tokens = self._burst
        self.tokens, self._refilled_s = tokens, now_s
        return tokens

    def take(self, cost: float = 1.0) -> bool:
        if self.refill(self._now()) < cost:
            return False
        self.tokens -= cost
        return True
