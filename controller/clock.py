"""The injected clock: real for the service, virtual for simulated days."""

import asyncio
import time
from datetime import UTC, datetime
from typing import Protocol

DAY_S = 86_400


class Clock(Protocol):
    def monotonic(self) -> float:
        """Seconds that never jump. Every age and deadline uses these."""

    def utc(self) -> float:
        """Seconds since 1970, for records, bids and departures."""

    async def sleep(self, seconds: float) -> None: ...


class SystemClock:
    monotonic = staticmethod(time.monotonic)
    utc = staticmethod(time.time)

    async def sleep(self, seconds: float) -> None:
        await asyncio.sleep(seconds)


class VirtualClock:
    """Stands still until it is advanced or slept on. Setting `epoch_s` makes the wall clock jump."""

    def __init__(self, start_utc_s: float = 0.0) -> None:
        self.epoch_s = start_utc_s
        self._elapsed_s = 0.0

    def monotonic(self) -> float:
        return self._elapsed_s

    def utc(self) -> float:
        return self.epoch_s + self._elapsed_s

    def advance(self, seconds: float) -> None:
        self._elapsed_s += seconds

    async def sleep(self, seconds: float) -> None:
        self.advance(max(seconds, 0.0))
        await asyncio.sleep(0)


def iso(utc_s: float) -> str:
    """ISO 8601 in UTC, with milliseconds only where there are any."""
    moment = datetime.fromtimestamp(round(utc_s, 3), UTC)
    return moment.isoformat(timespec="milliseconds" if moment.microsecond else "seconds")[:-6] + "Z"
