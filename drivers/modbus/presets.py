"""Reads the part of a charger's watchdog that is set on the device itself, and that we cannot write."""

import logging
import math

from controller.fleet.connector import Connector
from drivers.modbus.bus import RefusedError
from drivers.modbus.profile import Watchdog
from drivers.modbus.unit import Unit

log = logging.getLogger(__name__)

# The countdown is in whole seconds, and both the write and the read take time.
_JITTER_S = 2.0
_ROUNDING_KW = 0.05


class Presets:
    """What cannot be read stays as it was last known."""

    def __init__(self, unit: Unit, watchdog: Watchdog | None, connector: Connector, name: str) -> None:
        self.timeout_s = watchdog.fixed_s if watchdog else None
        self._unit = unit
        self._connector = connector
        self._name = name
        self._now = connector.fleet.clock.monotonic
        self._safe_current = watchdog.safe_current_register if watchdog else None
        counts_down = watchdog is not None and watchdog.fed_by == "setpoint"
        self._time_left = watchdog.time_left_register if watchdog and counts_down else None
        self._safe_a = math.inf
        self._excess: tuple[float, float] | None = None
        self._commanded_at_s: float | None = None

    @property
    def fallback_kw(self) -> float:
        """With no register to show it, the operator's word for it."""
        spec = self._connector.spec
        return spec.unattended_kw if self._safe_current is None else self._safe_a * spec.kw_per_amp

    def forget_setpoint(self) -> None:
        """A charger that has been out of touch may have restarted, or taken a write that seemed lost."""
        self._commanded_at_s = None

    def note_setpoint(self) -> bool:
        """A setpoint has been written. Returns whether the timeout can now be read for the first time."""
        first, self._commanded_at_s = self._commanded_at_s is None, self._now()
        return first and self._time_left is not None

    async def read(self) -> None:
        if self._time_left and self._commanded_at_s is not None:
            await self._read_timeout(self._time_left, self._commanded_at_s)
        if self._safe_current:
            await self._read_safe_current(self._safe_current)

    async def _read_timeout(self, name: str, commanded_at_s: float) -> None:
        if not (left_s := await self._number(name)):
            return  # A setpoint that has expired does not tell when it did.
        timeout_s = math.ceil(left_s + self._now() - commanded_at_s)
        if self.timeout_s is None or abs(timeout_s - self.timeout_s) > _JITTER_S:
            log.info("%s keeps a setpoint for %d s", self._name, timeout_s)
            self.timeout_s = timeout_s

    async def _read_safe_current(self, name: str) -> None:
        if (safe_a := await self._number(name)) is not None:
            self._safe_a = safe_a
        held_kw = min(self.fallback_kw, self._connector.spec.max_charge_kw)
        share_kw = self._connector.share_kw
        excess = (held_kw, share_kw) if held_kw > share_kw + _ROUNDING_KW else None
        if excess and excess != self._excess:
            log.warning(
                "%s may fall back to %.2f kW, above the %.2f kW that it is allowed; check its safe current",
                self._name,
                *excess,
            )
        self._excess = excess

    async def _number(self, name: str) -> float | None:
        try:
            value = await self._unit.get(name)
        except RefusedError:
            return None
        return value if isinstance(value, int | float) and value >= 0 else None
