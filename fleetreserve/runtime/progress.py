"""How the ticks are getting on: the latest one, whether they still come, and what has failed."""

import logging
from collections.abc import Callable

from controller.clock import Clock
from controller.tick import Tick

_STALLED_S = 5.0

log = logging.getLogger(__name__)


class Progress:
    def __init__(self, clock: Clock) -> None:
        self.latest: Tick | None = None
        self.errors = 0
        self._clock = clock
        self._ticked_s = clock.monotonic()
        self._listeners: list[Callable[[Tick], None]] = []
        self._failures: set[str] = set()

    @property
    def silent_s(self) -> float:
        return self._clock.monotonic() - self._ticked_s

    @property
    def alive(self) -> bool:
        """The loop is deciding."""
        return self.silent_s < _STALLED_S

    def listen(self, listener: Callable[[Tick], None]) -> None:
        """It is called after each tick's setpoints are out, and must not wait."""
        self._listeners.append(listener)

    def touch(self) -> None:
        """A sign of life that is no tick."""
        self._ticked_s = self._clock.monotonic()

    def publish(self, tick: Tick) -> None:
        self.latest = tick
        self.touch()
        for listener in self._listeners:
            try:
                listener(tick)
            except Exception:
                self.failed(listener.__qualname__)

    def failed(self, what: str) -> None:
        """Call while the exception is being handled."""
        self.errors += 1
        if what not in self._failures:
            self._failures.add(what)
            log.exception("%s failed; further failures of it are only counted", what)
