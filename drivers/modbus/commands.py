"""Turns a power into the register writes that a charger's profile asks for, and says what it can do."""

import math
from typing import NamedTuple

from controller.fleet.connector import Connector
from controller.fleet.interfaces import ConnectorSpec, Device
from drivers.modbus.profile import ChargerProfile
from drivers.modbus.unit import Unit

_ROUNDING = 1e-6


class Write(NamedTuple):
    name: str
    value: float


def _kw_per_count(name: str, spec: ConnectorSpec) -> float:
    return spec.kw_per_amp if name.endswith("_a") else 1.0


def _least_kw(unit: Unit, charger: ChargerProfile, spec: ConnectorSpec) -> tuple[float, float]:
    """The least charge and discharge power that the device takes."""
    name = unit.profile.setpoint
    by_current_kw = charger.min_current_a * spec.kw_per_amp if name == "setpoint_a" else 0.0
    by_register_kw = unit.profile.registers[name].bounds[0] * _kw_per_count(name, spec)
    return max(charger.min_charge_kw, by_current_kw, by_register_kw), max(
        charger.min_discharge_kw, by_current_kw
    )


def setpoint_writes(unit: Unit, charger: ChargerProfile, spec: ConnectorSpec, power_kw: float) -> list[Write]:
    """A power in the device's forbidden band becomes zero, and one beyond its range the end of that range."""
    name = unit.profile.setpoint
    least_charge_kw, least_discharge_kw = _least_kw(unit, charger, spec)
    # The operator may know better than the profile, but a current below the least one is never sent.
    if name == "setpoint_kw":
        least_charge_kw = least_charge_kw if spec.min_charge_kw is None else spec.min_charge_kw
        least_discharge_kw = least_discharge_kw if spec.min_discharge_kw is None else spec.min_discharge_kw
    lowest, highest = unit.profile.registers[name].bounds
    value = power_kw / _kw_per_count(name, spec)
    too_low = value < lowest - _ROUNDING and lowest >= 0
    if too_low or not power_kw or -least_discharge_kw + _ROUNDING < power_kw < least_charge_kw - _ROUNDING:
        return [Write(*item) for item in charger.stop.items()] or [Write(name, charger.idle_kw)]
    return [Write(name, min(max(value, lowest), highest))]


def standing_writes(unit: Unit, charger: ChargerProfile, spec: ConnectorSpec, share_kw: float) -> list[Write]:
    """What must hold while the charger is under our control, in the order to write it."""
    writes = [Write(*item) for item in charger.startup.items()]
    for name in ("fallback_kw", "fallback_a"):
        if name in unit:
            lowest, highest = unit.profile.registers[name].bounds
            value = min(share_kw / _kw_per_count(name, spec), highest)
            if step := unit.step(name):
                value = round(math.floor(value / step + _ROUNDING) * step, 9)
            enough = value * _kw_per_count(name, spec) >= _least_kw(unit, charger, spec)[0] - _ROUNDING
            writes.append(Write(name, max(value if enough else 0, lowest)))
    if "watchdog_s" in unit:
        lowest, highest = unit.profile.registers["watchdog_s"].bounds
        writes.append(Write("watchdog_s", min(max(math.floor(spec.watchdog_s), lowest), highest)))
    return [write for write in writes if write.name in unit]


def held_fallback_kw(
    charger: ChargerProfile, connector: Connector, armed: list[Write] | None, preset_kw: float
) -> float:
    """The most that the device draws once its last loan is over. `armed` are its settings, if it took all."""
    if charger.watchdog is not None and armed is None:
        return math.inf
    if charger.watchdog is None or charger.watchdog.then == "stop":
        return connector.share_kw  # It has nothing to fall back to, but may go on at this.
    for name, value in armed or ():
        if name in ("fallback_kw", "fallback_a"):
            return value * _kw_per_count(name, connector.spec)
    return preset_kw  # Set on the device itself, where no share reaches it.


def describe(
    unit: Unit,
    charger: ChargerProfile,
    spec: ConnectorSpec,
    timeout_s: float | None,
    fallback_kw: float,
    sample_s: float,
    *,
    metered: bool,
) -> Device:
    """`timeout_s` is that of the device's watchdog, if it is known to be armed.

    It is `metered` while its power comes from a meter on the grid side.
    """
    profile, name = unit.profile, unit.profile.setpoint
    per_count_kw = _kw_per_count(name, spec)
    lowest, highest = profile.registers[name].bounds
    min_charge_kw, min_discharge_kw = _least_kw(unit, charger, spec)
    expires = charger.watchdog is not None and charger.watchdog.fed_by == "setpoint"
    step = max(unit.step(name), charger.step_a if name == "setpoint_a" else 0)
    return Device(
        protocol="modbus",
        vendor=str(unit.values.get("vendor") or profile.vendor),
        model=str(unit.values.get("model") or profile.model),
        firmware=str(unit.values.get("firmware") or ""),
        serial=str(unit.values.get("serial") or ""),
        max_charge_kw=highest * per_count_kw,
        max_discharge_kw=max(-lowest, 0) * per_count_kw,
        min_charge_kw=min_charge_kw,
        min_discharge_kw=min_discharge_kw,
        step_kw=max(charger.step_kw, step * per_count_kw),
        min_interval_s=max(charger.min_interval_s, profile.write_gap_s),
        sample_s=sample_s,
        by_current=name == "setpoint_a",
        delay_s=charger.delay_s,
        ramp_kw_per_s=charger.ramp_kw_per_s,
        watchdog_s=timeout_s,
        loan_s=timeout_s,
        fallback_kw=fallback_kw,
        hold_s=(timeout_s or spec.watchdog_s) if expires else None,
        grid_side=charger.grid_side or metered,
    )
