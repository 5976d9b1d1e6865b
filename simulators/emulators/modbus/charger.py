"""An emulated charger: a profile's registers in front of rows of the bank."""

import math
from collections import deque
from collections.abc import Mapping

from drivers.modbus.profile import CURRENTS, ChargerProfile, Profile
from drivers.modbus.registers import Table
from simulators.emulators.bank import REBOOT_S, Bank
from simulators.emulators.modbus.device import ILLEGAL_ADDRESS, EmulatedDevice, ModbusError, Values
from simulators.emulators.settings import FaultKind

_FLOWING_KW = 0.05
_FALLBACK_AFTER_REBOOT_A = 256
"""Seen on the ABB Terra AC."""


class _Outlet:
    """One connector's settings and session."""

    def __init__(self, profile: Profile, charger: ChargerProfile, bank: Bank, row: int) -> None:
        self._profile, self._charger, self._bank, self.row = profile, charger, bank, row
        self._spec = bank.specs[row]
        self.preset_kw = self._spec.unattended_kw
        """The fallback power of a model on which an installer sets it."""
        self._measured: Values = {}
        self._plugged = bool(bank.plugged[row])
        self._faulted = self._sent_to_standby = False
        self.reset()

    def reset(self) -> None:
        """As after power-up: the charger charges by itself."""
        self.settings = dict(self._charger.hand_back)
        self._running = True
        self._expired = self._standby = False
        self._deadline_s = math.inf
        self._bank.steer(self.row, self._spec.unattended_kw)

    def _holds(self, writes: Mapping[str, float]) -> bool:
        return bool(writes) and writes.items() <= self.settings.items()

    def _kw(self, name: str) -> float:
        return self.settings[name] * (self._spec.kw_per_amp if name.endswith("_a") else 1)

    @property
    def _controlled(self) -> bool:
        return self._profile.setpoint in self.settings and not self._holds(self._charger.hand_back)

    @property
    def _fallback_kw(self) -> float:
        if self._charger.watchdog and self._charger.watchdog.then == "stop":
            return 0.0
        names = self.settings.keys() & {"fallback_kw", "fallback_a"}
        return min(self._kw(names.pop()) if names else self.preset_kw, self._spec.max_charge_kw)

    @property
    def _power_kw(self) -> float:
        if self._standby or not self._running:
            return 0.0
        if self._expired:
            return self._fallback_kw
        if not self._controlled:
            return self._spec.unattended_kw
        setpoint = self._profile.setpoint
        too_few_amps = setpoint == "setpoint_a" and abs(self.settings[setpoint]) < self._charger.min_current_a
        # A setpoint that only keeps the session up moves no power.
        return 0.0 if too_few_amps or self.settings[setpoint] == self._charger.idle_kw else self._kw(setpoint)

    def _steer(self) -> None:
        """Follows the settings without touching the watchdog."""
        self._bank.steer(self.row, self._power_kw)
        self._bank.expires_at_s[self.row] = self._deadline_s

    def feed(self) -> None:
        watchdog, bank = self._charger.watchdog, self._bank
        life_s = (watchdog and (watchdog.fixed_s or self.settings.get("watchdog_s"))) or math.inf
        self._deadline_s = bank.expires_at_s[self.row] = bank.time_s + life_s
        bank.fallback_kw[self.row] = self._fallback_kw

    def advance(self) -> None:
        bank, row, charger = self._bank, self.row, self._charger
        if bank.time_s > self._deadline_s and not bank.has(row, "no_watchdog"):
            self._deadline_s, self._expired = math.inf, True
            if charger.watchdog and charger.watchdog.then == "stop":
                self._running = not charger.start
            self._steer()
        if bank.has(row, "standby") != self._sent_to_standby:
            self._sent_to_standby = not self._sent_to_standby
            self._standby = self._sent_to_standby and bool(charger.states.standby)
            self._steer()
        now = bool(bank.plugged[row]), bank.has(row, "error")
        if now != (self._plugged, self._faulted):
            self._plugged, self._faulted = now
            self._running = not (charger.start and self._controlled) or self._holds(charger.release)
            self._steer()

    def store(self, name: str, value: float) -> None:
        charger = self._charger
        self.settings[name] = value
        if name == self._profile.setpoint:
            self._expired = False
            self._bank.heard_at_s[self.row] = self._bank.time_s
        if charger.stop.get(name) == value:
            self._running = False
            self._bank.heard_at_s[self.row] = self._bank.time_s
        elif (name, value) in charger.wake.items() - charger.start.items():
            self._running, self._expired, self._standby = True, False, False
        elif charger.start.get(name) == value:
            self._running, self._expired = True, False
        elif charger.hand_back.get(name) == value:
            self.reset()
        if name == self._profile.setpoint or (charger.watchdog and charger.watchdog.fed_by == "traffic"):
            self.feed()
        self._steer()

    def _status(self) -> str:
        power_kw = self._bank.power_kw[self.row]
        if self._faulted or not self._plugged:
            return "faulted" if self._faulted else "unplugged"
        if abs(power_kw) > _FLOWING_KW:
            return "charging" if power_kw > 0 else "discharging"
        if self._standby:
            return "standby"
        return "waiting" if self._running else "stopped"

    def _measure(self) -> Values:
        bank, row, spec = self._bank, self.row, self._spec
        power_kw = bank.reading_kw(row)
        idle = not self._running or not self.settings.get(self._profile.setpoint, 1)
        hides_soc = bank.has(row, "no_soc") or (idle and bank.has(row, "soc_zero_when_idle"))
        return {
            "power_kw": power_kw,
            "soc": float(bank.soc[row]) if self._plugged and not hides_soc else 0,
            "energy_kwh": float(bank.import_kwh[row]),
            "capacity_kwh": float(bank.capacity_kwh[row]),
            **dict.fromkeys(CURRENTS[: len(spec.phases)], abs(power_kw) / spec.kw_per_amp),
        }

    def _presets(self) -> Values:
        watchdog, left_s = self._charger.watchdog, self._deadline_s - self._bank.time_s
        if watchdog is None:
            return {}
        shown = {
            watchdog.time_left_register: max(left_s, 0) if math.isfinite(left_s) else 0,
            watchdog.safe_current_register: self.preset_kw / self._spec.kw_per_amp,
        }
        return {name: value for name, value in shown.items() if name is not None}

    def values(self) -> Values:
        if not (self._measured and self._bank.has(self.row, "frozen")):
            self._measured = self._measure()
        profile, states = self._profile, self._charger.states
        values: Values = {
            "max_charge_kw": self._spec.max_charge_kw,
            "max_discharge_kw": self._spec.max_discharge_kw,
        }
        values |= {"vendor": profile.vendor} | self._measured
        for tables in (states.waiting or states.charging, getattr(states, self._status())):
            values |= {name: among[0] for table in tables[:1] for name, among in table.items()}
        if self._bank.has(self.row, "error_code") or (self._faulted and not states.faulted):
            values |= dict.fromkeys(states.error_registers[:1], 1)
        values |= self._presets()
        for name, value in self.settings.items():
            readback = profile.registers[name].readback
            values[readback if isinstance(readback, str) else name] = value
        return values


class EmulatedCharger(EmulatedDevice):
    """`rows` maps the device's own connectors, counted from 0, to rows of the bank."""

    def __init__(
        self, profile: Profile, charger: ChargerProfile, bank: Bank, rows: Mapping[int, int]
    ) -> None:
        super().__init__(profile, rows)
        self.writes: deque[tuple[str, float]] = deque(maxlen=200)
        """The newest writes, by register name."""
        self._charger = charger
        self._bank = bank
        self._outlets = {index: _Outlet(profile, charger, bank, row) for index, row in rows.items()}
        self._was_rebooting = False
        self._up_at_s = -math.inf

    def has(self, kind: FaultKind) -> bool:
        if kind == "disconnect" and self._bank.time_s < self._up_at_s:
            return True
        return any(self._bank.has(outlet.row, kind) for outlet in self._outlets.values())

    def advance(self) -> None:
        rebooting = self.has("reboot")
        if rebooting and not self._was_rebooting:
            self._up_at_s = self._bank.time_s + REBOOT_S
            for outlet in self._outlets.values():
                self._bank.halt(outlet.row)
        self._was_rebooting = rebooting
        if -math.inf < self._up_at_s <= self._bank.time_s:
            self._up_at_s = -math.inf
            for outlet in self._outlets.values():
                outlet.reset()
                if "fallback_a" in self.profile.registers:
                    outlet.settings["fallback_a"] = _FALLBACK_AFTER_REBOOT_A
        for outlet in self._outlets.values():
            outlet.advance()

    def heard(self) -> None:
        if self._charger.watchdog and self._charger.watchdog.fed_by == "traffic":
            for outlet in self._outlets.values():
                outlet.feed()

    def read(self, table: Table, start: int, count: int) -> bytes:
        try:
            return super().read(table, start, count)
        except ModbusError as error:
            if error.code != ILLEGAL_ADDRESS or not self._is_vacant(table, start):
                raise
            return bytes(2 * count)

    def _is_vacant(self, table: Table, address: int) -> bool:
        """Like the EVtec, a unit with room for more connectors shows zeros where it has none."""
        return any(
            register.table == table and address == register.address + index * register.stride
            for register in self.profile.registers.values()
            if register.stride and register.readback is True
            for index in range(self._charger.connectors)
        )

    def values(self, connector: int) -> Values:
        return self._outlets[connector].values()

    def preset_fallback(self, connector: int, power_kw: float) -> None:
        """As an installer does on the device, whatever the configuration says."""
        self._outlets[connector].preset_kw = power_kw

    def store(self, connector: int, name: str, value: float) -> None:
        self.writes.append((name, value))
        self._outlets[connector].store(name, value)
