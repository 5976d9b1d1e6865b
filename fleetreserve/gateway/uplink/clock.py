"""The controller's time on a gateway, so that shares end and records line up whatever its own clock says."""

from controller.clock import Clock

_TOLERANCE_S = 0.1


class ControllerClock:
    """Once set, it runs on the monotonic clock, which no correction of the machine's time can move."""

    def __init__(self, machine: Clock) -> None:
        self._machine = machine
        self._epoch_s: float | None = None
        self.assumed_skew_s = 0.0
        """How far the machine's clock is taken to be ahead until the controller has been heard."""

    def monotonic(self) -> float:
        return self._machine.monotonic()

    def utc(self) -> float:
        if self._epoch_s is None:
            return self._machine.utc() - self.assumed_skew_s
        return self._machine.monotonic() + self._epoch_s

    async def sleep(self, seconds: float) -> None:
        await self._machine.sleep(seconds)

    @property
    def skew_s(self) -> float:
        return self._machine.utc() - self.utc()

    def synchronise(self, sent_utc_s: float, round_trip_s: float) -> None:
        """Changes the time only if a message that has just come proves it wrong."""
        utc_s = self.utc()
        if not -_TOLERANCE_S <= utc_s - sent_utc_s <= round_trip_s + _TOLERANCE_S:
            utc_s = sent_utc_s + round_trip_s / 2
        self._epoch_s = utc_s - self._machine.monotonic()


class Leading:
    """A clock that runs ahead, for a loop whose ticks are to come before the controller's."""

    def __init__(self, clock: Clock, lead_s: float) -> None:
        self._clock, self._lead_s = clock, lead_s

    def monotonic(self) -> float:
        return self._clock.monotonic()

    def utc(self) -> float:
        return self._clock.utc() + self._lead_s

    async def sleep(self, seconds: float) -> None:
        await self._clock.sleep(seconds)
