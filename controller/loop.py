"""Calls the tick on absolute deadlines."""

import asyncio
import math
from collections.abc import Callable

from controller.clock import Clock


class Loop:
    """Deadlines are multiples of the period, so lateness never adds up and a late loop never bursts."""

    def __init__(self, clock: Clock, rate_hz: float, on_tick: Callable[[], None]) -> None:
        self.period_s = 1 / rate_hz
        self.ticks = 0
        self.missed = 0
        """Deadlines whose whole period passed without a tick."""
        self.lateness_s = 0.0
        """Of the latest tick's start."""
        self._clock = clock
        self._on_tick = on_tick

    async def run(self, duration_s: float = math.inf, on_start: Callable[[], None] = lambda: None) -> None:
        """`on_start` is called just before the first tick."""
        clock, period_s = self._clock, self.period_s
        # Starting on a whole period of UTC gives the record round times.
        start_s = clock.monotonic() + -clock.utc() % period_s
        slots, slot = math.ceil(duration_s / period_s - 1e-9) if duration_s < math.inf else math.inf, 0
        while slot < slots:
            await asyncio.sleep(0)  # Even a loop that is behind lets the drivers run.
            while (wait_s := start_s + slot * period_s - clock.monotonic()) > 1e-9:
                await clock.sleep(max(wait_s, 0.001))
            late_s = max(-wait_s, 0.0)
            skipped = int(min(late_s // period_s, slots - slot))
            self.missed += skipped
            slot += skipped
            if slot < slots:
                self.lateness_s = late_s - skipped * period_s
                if not self.ticks:
                    on_start()
                self._on_tick()
                self.ticks += 1
                slot += 1
