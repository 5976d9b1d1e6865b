"""The forms in which a station may take commands, best first, and the charging profile of each."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Literal

from controller.clock import iso
from controller.fleet.interfaces import LEAST_PILOT_A, ConnectorSpec
from drivers.ocpp.models import ModelProfile
from drivers.ocpp.transport.messages import Payload
from drivers.ocpp.transport.rpc import Version

_FIRST_ID = 100
MAX_CURVE_POINTS = 20
Unit = Literal["W", "A"]
Mode = Literal["setpoint", "signed limit", "limit"]


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What the station says of itself. None is "not said"."""

    units: tuple[Unit, ...] | None = None
    max_stack_level: int | None = None
    dynamic: bool | None = None
    setpoints: bool | None = None
    local_frequency: bool = False
    update_interval_s: float = 0.0
    last_reserved_id: int = 0
    """Profile ids up to this one are the station's own."""
    sample_s: float | None = None


@dataclass(frozen=True, kw_only=True)
class Form:
    mode: Mode
    dynamic: bool
    unit: Unit
    stack_level: int
    purpose: Literal["TxProfile", "TxDefaultProfile"] = "TxProfile"
    first_id: int = _FIRST_ID
    """The fallback profile's. Connector n's commands all have this id plus n, so each replaces the last."""
    omits_phases: bool = False
    """A DC EVSE refuses `numberPhases`."""

    def __str__(self) -> str:
        kind = "Dynamic" if self.dynamic else "Absolute"
        phases = ", without phases" if self.omits_phases else ""
        return f"{self.mode} in {self.unit}, {kind} {self.purpose} at stack level {self.stack_level}{phases}"


@lru_cache(maxsize=256)
def forms(
    version: Version,
    capabilities: Capabilities,
    profile: ModelProfile,
    unit: Unit | None,
    negative_limits: bool,
    omits_phases: bool,
) -> tuple[Form, ...]:
    """A refusal seldom says why, so each thing that stations are known to refuse is given up in turn."""
    units: tuple[Unit, ...] = (unit,) if unit else capabilities.units or ("W", "A")
    highest = profile.stack_level if capabilities.max_stack_level is None else capabilities.max_stack_level
    levels = dict.fromkeys((min(profile.stack_level, highest), 0))
    modes: list[Mode] = ["limit"]
    kinds = [False]
    if version == "ocpp2.1":
        if capabilities.setpoints is not False:
            modes.insert(0, "setpoint")
        if profile.dynamic and capabilities.dynamic is not False:
            kinds.insert(0, True)
    elif negative_limits:
        modes.insert(0, "signed limit")
    form = partial(
        Form, first_id=max(_FIRST_ID, capabilities.last_reserved_id + 1), omits_phases=omits_phases
    )
    return (
        *(
            form(mode=mode, dynamic=dynamic, unit=each, stack_level=level)
            for mode in modes
            for each in units
            for dynamic in kinds
            for level in levels
        ),
        *(
            form(mode="limit", dynamic=False, unit=each, stack_level=1, purpose="TxDefaultProfile")
            for each in units
        ),
    )


def shows_a_dc_evse(form: Form, reason: str) -> bool:
    """Whether a profile with `numberPhases` was refused for that. 2.0.1 has no code of its own for it."""
    plain = form.mode == "limit" and form.unit == "W" and not form.dynamic
    return reason == "NoPhaseForDC" or (reason == "InvalidSchedule" and plain)


def fallback_forms(command_forms: tuple[Form, ...]) -> list[Form]:
    """The profile that lies under our commands, in each of their units."""
    plain = (
        replace(form, mode="limit", dynamic=False, stack_level=0, purpose="TxDefaultProfile")
        for form in command_forms
    )
    return list(dict.fromkeys(plain))


def least_current_a(unit: Unit, profile: ModelProfile) -> float:
    if profile.min_current_a is not None:
        return profile.min_current_a
    return LEAST_PILOT_A if unit == "A" else 0.0


def in_unit(power_kw: float, unit: Unit, spec: ConnectorSpec, profile: ModelProfile) -> float:
    """Whole watts, or amps rounded towards zero to what the station can signal."""
    if unit == "W":
        return round(power_kw * 1000)
    # The allowance keeps 5.9999 A, the product of rounded kilowatts, from becoming 5.9 A and so nothing.
    amps = round(math.floor(abs(power_kw) / spec.kw_per_amp / profile.step_a + 0.02) * profile.step_a, 1)
    least_a = least_current_a(unit, profile)
    if spec.min_charge_kw is not None:
        least_a = min(least_a, spec.min_charge_kw / spec.kw_per_amp)
    if amps < least_a or amps == 0:
        return 0
    amps = int(amps) if amps.is_integer() else amps
    return amps if power_kw > 0 else -amps


def power_period(form: Form, value: float, spec: ConnectorSpec, profile: ModelProfile) -> Payload:
    period: Payload = {"startPeriod": 0}
    if form.mode == "setpoint":
        period |= {"operationMode": "CentralSetpoint", "setpoint": value}
        period["limit"] = in_unit(spec.max_charge_kw, form.unit, spec, profile)
        if spec.max_discharge_kw:
            period["dischargeLimit"] = in_unit(-spec.max_discharge_kw, form.unit, spec, profile)
    else:
        period["limit"] = value
    if len(spec.phases) < 3 and not form.omits_phases:  # Three is the default.
        period["numberPhases"] = len(spec.phases)
    return period


def curve_period(baseline_kw: float, points: tuple[tuple[float, float], ...]) -> Payload:
    return {
        "startPeriod": 0,
        "operationMode": "LocalFrequency",
        "v2xBaseline": round(baseline_kw * 1000),
        "v2xFreqWattCurve": [
            {"frequency": round(float(hz), 4), "power": round(kw * 1000)} for hz, kw in points
        ],
    }


def set_charging_profile(
    version: Version,
    form: Form,
    connector: int,
    period: Payload,
    *,
    start_utc_s: int,
    duration_s: int | None,
    transaction_id: str | int | None = None,
) -> Payload:
    """The request. Connector 0 is for the fallback profile. A Dynamic profile has no start."""
    profile_id = form.first_id + connector
    schedule: Payload = {"chargingRateUnit": form.unit, "chargingSchedulePeriod": [period]}
    if not form.dynamic:
        schedule["startSchedule"] = iso(start_utc_s)
    if duration_s is not None:
        schedule["duration"] = duration_s
    profile: Payload = {
        "stackLevel": form.stack_level,
        "chargingProfilePurpose": form.purpose,
        "chargingProfileKind": "Dynamic" if form.dynamic else "Absolute",
    }
    if form.purpose == "TxProfile" and transaction_id is not None:
        profile["transactionId"] = transaction_id
    if version == "ocpp1.6":
        profile |= {"chargingProfileId": profile_id, "chargingSchedule": schedule}
        return {"connectorId": connector, "csChargingProfiles": profile}
    profile |= {"id": profile_id, "chargingSchedule": [{"id": profile_id, **schedule}]}
    return {"evseId": connector, "chargingProfile": profile}
