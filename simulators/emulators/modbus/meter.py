"""An emulated frequency meter, site meter, or both."""

from controller.clock import Clock
from controller.fleet.interfaces import SiteMeter, Source
from drivers.modbus.profile import CURRENTS, PHASE_POWERS, Profile
from simulators.emulators.modbus.device import DEVICE_FAILURE, EmulatedDevice, ModbusError, Values
from simulators.emulators.settings import FaultKind, MeterEmulation

DEAD_GRID_HZ = 40.0
"""What a real meter recorded while its grid was dead."""
_VOLTS = 230.0


class EmulatedMeter(EmulatedDevice):
    def __init__(self, profile: Profile, emulation: MeterEmulation, clock: Clock) -> None:
        super().__init__(profile)
        self.frequency: Source | None = None
        self.site: SiteMeter | None = None
        self.site_sign = 1
        self.emulation = emulation
        self._clock = clock
        self._started_s = clock.monotonic()
        self._last: Values = {}

    def has(self, kind: FaultKind) -> bool:
        return self.emulation.active(kind, self._clock.monotonic() - self._started_s)

    def values(self, connector: int) -> Values:
        if self.has("dead_grid"):
            return {"frequency_hz": DEAD_GRID_HZ}
        if self.has("frozen") and self._last:
            return self._last
        values: Values = {}
        if self.frequency:
            if (reading := self.frequency.latest()) is None:
                raise ModbusError(DEVICE_FAILURE)
            values["frequency_hz"] = reading.value
        if self.site and (site := self.site.latest()):
            values["power_kw"] = self.site_sign * site.power_kw
            currents_a = site.currents_a or (site.power_kw * 1000 / 3 / _VOLTS,) * 3
            for current, power, current_a in zip(CURRENTS, PHASE_POWERS, currents_a, strict=True):
                values[current] = abs(current_a)
                values[power] = self.site_sign * current_a * _VOLTS / 1000
        self._last = values
        return values
