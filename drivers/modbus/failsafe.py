"""Keeps a charger's standing settings in place: remote control, fallback power and the watchdog."""

import asyncio
import logging
import math

from controller.fleet.connector import Connector
from drivers.modbus.bus import IllegalAddressError, RefusedError
from drivers.modbus.commands import Write, held_fallback_kw, standing_writes
from drivers.modbus.presets import Presets
from drivers.modbus.profile import ChargerProfile
from drivers.modbus.unit import ForbiddenWriteError, Unit

log = logging.getLogger(__name__)


class Failsafe:
    """Settings are often kept in flash, so each is read first and written only if it differs."""

    def __init__(
        self, unit: Unit, charger: ChargerProfile, connector: Connector, name: str, *, passive: bool
    ) -> None:
        self.timeout_s: float | None = None
        """That of the device's watchdog, if it is known to be armed; when passive, as it would be armed."""
        self.fallback_kw = math.inf
        self.presets = Presets(unit, charger.watchdog, connector, name)
        self._unit = unit
        self._connector = connector
        self._charger = charger
        self._name = name
        self._passive = passive
        self._written: set[Write] = set()
        self._refused: set[Write] = set()

    async def enforce(self, *, connecting: bool) -> bool:
        """Returns whether a setting had to be put right, which means that the setpoint may be gone too."""
        connector, presets = self._connector, self.presets
        if connecting:
            presets.forget_setpoint()
            self._written.clear()
            self._refused.clear()
        writes = standing_writes(self._unit, self._charger, connector.spec, connector.share_kw)
        self._written.intersection_update(writes)
        self._refused.intersection_update(writes)
        restored = False
        for write in () if self._passive else writes:
            try:
                holds = await self._holds(write)
            except RefusedError:
                if write in self._written:
                    continue  # Its value is unknown, which is no sign that it has changed.
                holds = False
            if holds:
                self._written.add(write)
                self._refused.discard(write)
            elif write not in self._refused:
                if write in self._written:
                    log.warning("%s: %s has changed; setting it to %g again", self._name, *write)
                    self._unit.link.counters["restored_settings"] += 1
                    restored = True
                await self._put(write)
        await presets.read()
        # A watchdog is only as good as the settings that go with it, such as the power it falls back to.
        self.timeout_s = None if self._refused else dict(writes).get("watchdog_s", presets.timeout_s)
        armed = None if self._refused else writes
        self.fallback_kw = held_fallback_kw(self._charger, connector, armed, presets.fallback_kw)
        return restored

    def forget_refusals(self) -> None:
        """The next `enforce` tries again what the device did not take."""
        self._written -= self._refused
        self._refused.clear()

    async def _put(self, write: Write) -> None:
        await asyncio.sleep(self._unit.write_wait_s)
        try:
            await self._unit.write(*write)
            self._written.add(write)
            if await self._holds(write):
                return
            cause = "it reads back otherwise"
        except IllegalAddressError as error:
            cause = f"{error}; is its firmware too old?"
        except (RefusedError, ForbiddenWriteError) as error:
            cause = str(error)
        self._refused.add(write)
        log.warning("%s does not take %s = %g (%s); its watchdog is not relied on", self._name, *write, cause)

    async def _holds(self, write: Write) -> bool:
        holds = await self._unit.holds(*write)
        return write in self._written if holds is None else holds
