"""Frequency meters and site meters, each polled by a task of its own."""

import asyncio
import math
from abc import ABC, abstractmethod

from controller.clock import Clock
from controller.fleet.interfaces import Reading, SiteReading
from drivers.modbus.bus import DeviceError
from drivers.modbus.health import Health
from drivers.modbus.profile import CURRENTS, PHASE_POWERS
from drivers.modbus.unit import Block, Unit


class Meter(ABC):
    names: tuple[str, ...]
    """The registers to poll. The first must exist on the device if the profile has it."""

    def __init__(self, unit: Unit, clock: Clock, poll_s: float) -> None:
        self.unit = unit
        self._clock = clock
        self._poll_s = poll_s

    @abstractmethod
    def _take(self) -> None:
        """Turns the unit's values into a reading, or raises DeviceError."""

    async def run(self) -> None:
        now = asyncio.get_running_loop().time
        health = Health(f"meter at {self.unit}", self._poll_s, self.unit.timeout_s)
        blocks: list[Block] = []
        while True:
            due_s = now() + self._poll_s
            try:
                if not blocks or health.offline:
                    await self.unit.locate(self.names[0])
                    blocks = self.unit.plan(self.names)
                await self.unit.read(blocks)
                self._take()
                health.succeeded()
            except Exception as error:
                due_s = now() + health.failed(error)
            await asyncio.sleep(max(due_s - now(), 0))


class FrequencyMeter(Meter):
    names = ("frequency_hz",)

    def __init__(self, unit: Unit, clock: Clock, poll_s: float, resolution_hz: float) -> None:
        super().__init__(unit, clock, poll_s)
        self._resolution_hz = resolution_hz
        self._reading: Reading | None = None

    def latest(self) -> Reading | None:
        return self._reading

    def _take(self) -> None:
        frequency_hz = self.unit.number("frequency_hz")
        if frequency_hz is None:
            raise DeviceError("it reports no frequency")
        if (step_hz := self.unit.step("frequency_hz")) > self._resolution_hz * 1.001:
            raise DeviceError(f"its step of {1000 * step_hz:g} mHz is too coarse for the product")
        self._reading = Reading(float(frequency_hz), self._clock.monotonic())


class GridMeter(Meter):
    names = ("power_kw", *CURRENTS, *PHASE_POWERS)

    def __init__(self, unit: Unit, clock: Clock, poll_s: float, *, reverse: bool) -> None:
        super().__init__(unit, clock, poll_s)
        self._sign = -1 if reverse else 1
        self._reading: SiteReading | None = None

    def latest(self) -> SiteReading | None:
        return self._reading

    def _current_a(self, phase: int) -> float | None:
        """Most meters give a magnitude, so the direction comes from that phase's power."""
        current_a, power_kw = self.unit.number(CURRENTS[phase]), self.unit.number(PHASE_POWERS[phase])
        if current_a is None or power_kw is None:
            return current_a
        return math.copysign(current_a, self._sign * power_kw or 1)

    def _take(self) -> None:
        power_kw = self.unit.number("power_kw")
        l1, l2, l3 = (self._current_a(phase) for phase in range(3))
        currents_a = None if l1 is None or l2 is None or l3 is None else (l1, l2, l3)
        if power_kw is None and ("power_kw" in self.unit or currents_a is None):
            raise DeviceError("it reports no power")
        power_kw = math.nan if power_kw is None else self._sign * power_kw
        self._reading = SiteReading(power_kw, currents_a, self._clock.monotonic())
