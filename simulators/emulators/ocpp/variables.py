"""A station's configuration, under both its 1.6 keys and its 2.x component and variable names."""

import math
from collections.abc import Set
from dataclasses import dataclass
from typing import Literal

from controller.fleet.interfaces import ConnectorSpec
from simulators.emulators.ocpp.profiles import MAX_PROFILES, MAX_STACK_LEVEL, MODES
from simulators.emulators.settings import Emulation, FaultKind

HEARTBEAT = "OCPPCommCtrlr.HeartbeatInterval"
SAMPLE_INTERVAL = "SampledDataCtrlr.TxUpdatedInterval"
ALIGNED_INTERVAL = "AlignedDataCtrlr.Interval"
MEASURANDS = "SampledDataCtrlr.TxUpdatedMeasurands"
DYNAMIC = "SmartChargingCtrlr.SupportsFeature.DynamicProfiles"
V2X_ENABLED = "V2XChargingCtrlr.Enabled"
UNITS = {
    "Power.Active.Import": "W",
    "Power.Active.Export": "W",
    "Energy.Active.Import.Register": "Wh",
    "Energy.Active.Export.Register": "Wh",
    "Current.Import": "A",
    "Current.Export": "A",
    "Voltage": "V",
    "SoC": "Percent",
    "Frequency": "Hz",
}
Outcome = Literal["Accepted", "Rejected", "RebootRequired"]
_RATE_UNIT = "SmartChargingCtrlr.RateUnit"
_FORCED_RATE_UNITS: dict[FaultKind, tuple[str, ...]] = {
    "limits_read_as_amps": ("W", "A"),
    "watts_with_6_a_floor": ("W",),
    "fractional_limit_jumps_to_maximum": ("A",),
}


@dataclass(kw_only=True)
class Variable:
    value: str
    key: str | None = None
    """Its name in 1.6, if it has one."""
    kind: Literal["integer", "boolean", "MemberList"] = "integer"
    writable: bool = False
    least: float = 0
    members: tuple[str, ...] = ()

    def accepts(self, text: str) -> bool:
        if not self.writable:
            return False
        if self.kind == "integer":
            return text.isascii() and text.isdigit() and len(text) < 10 and not 0 < int(text) < self.least
        if self.kind == "boolean":
            return text.lower() in ("true", "false")
        return set(members_of(text)) <= set(self.members)


def members_of(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip()]


def rate_limit_s(emulation: Emulation, kinds: Set[FaultKind]) -> int:
    return 5 * ("strict_rate_limit" in kinds) if emulation.rate_limit_s is None else emulation.rate_limit_s


def reserved_ids(emulation: Emulation, kinds: Set[FaultKind]) -> int:
    given = emulation.reserved_ids
    return 1000 * ("reserved_profile_ids" in kinds) if given is None else given


def is_ac(spec: ConnectorSpec, kinds: Set[FaultKind]) -> bool:
    """A plain AC outlet has only a pilot signal, so it learns nothing from the car."""
    return "no_soc" in kinds and not spec.max_discharge_kw


def transfer_modes(spec: ConnectorSpec, kinds: Set[FaultKind]) -> list[str]:
    if is_ac(spec, kinds):
        return ["AC_single_phase" if "single_phase" in kinds or len(spec.phases) == 1 else "AC_three_phase"]
    return ["DC", "DC_BPT"] if spec.max_discharge_kw else ["DC"]


class Configuration:
    """The factory's variables, and over them what the central system has written."""

    variables: dict[str, Variable]
    rate_units: tuple[str, ...]

    def __init__(self, spec: ConnectorSpec, emulation: Emulation, evses: int, kinds: Set[FaultKind]) -> None:
        self._spec, self._emulation, self._evses = spec, emulation, evses
        self._written: dict[str, str] = {}
        self._after_restart: dict[str, str] = {}
        self.refit(kinds)

    def refit(self, kinds: Set[FaultKind]) -> None:
        self._kinds = kinds
        self.rate_units = _rate_units(self._emulation, kinds)
        self.variables = _factory_variables(self._spec, self._emulation, self._evses, kinds)
        for name, text in self._written.items():
            self.variables[name].value = text

    def interval_s(self, name: str) -> float:
        return int(self.variables[name].value) or math.inf

    def store(self, name: str, text: str) -> None:
        self.variables[name].value = self._written[name] = text

    def write(self, name: str, text: str) -> Outcome:
        variable = self.variables[name]
        if not variable.accepts(text):
            return "Rejected"
        if name == MEASURANDS and "measurands_need_reboot" in self._kinds and text != variable.value:
            self._after_restart[name] = text
            return "RebootRequired"
        self.store(name, text)
        return "Accepted"

    def restart(self) -> None:
        while self._after_restart:
            self.store(*self._after_restart.popitem())

    def forget(self) -> None:
        self._written, self._after_restart = {}, {}
        self.refit(self._kinds)


def _rate_units(emulation: Emulation, kinds: Set[FaultKind]) -> tuple[str, ...]:
    return next((units for kind, units in _FORCED_RATE_UNITS.items() if kind in kinds), emulation.rate_units)


def _factory_measurands(spec: ConnectorSpec, kinds: Set[FaultKind]) -> str:
    if "measurands_need_reboot" in kinds:
        return "Energy.Active.Import.Register"
    return "Energy.Active.Import.Register,Power.Active.Import," + (
        "Current.Import" if is_ac(spec, kinds) else "SoC"
    )


def _factory_variables(
    spec: ConnectorSpec, emulation: Emulation, evses: int, kinds: Set[FaultKind]
) -> dict[str, Variable]:
    """By `Component.Variable[.Instance]`. Fast samples and exported power must be asked for."""
    # 1.6 has the measurand Frequency but no unit for it.
    known = tuple(name for name in UNITS if name != "Frequency" or emulation.version != "1.6")
    unit_names = {"W": "Power", "A": "Current"} if emulation.version == "1.6" else {"W": "W", "A": "A"}
    units = ",".join(unit_names[unit] for unit in _rate_units(emulation, kinds))
    phases = 1 if "single_phase" in kinds else len(spec.phases)
    variables = {
        HEARTBEAT: Variable(value="300", key="HeartbeatInterval", writable=True),
        SAMPLE_INTERVAL: Variable(
            value="120" if "interval_fixed_at_start" in kinds else "60",
            key="MeterValueSampleInterval",
            writable=True,
            least=max(emulation.sample_s, 60 * ("slow_samples_no_trigger" in kinds)),
        ),
        ALIGNED_INTERVAL: Variable(value="0", key="ClockAlignedDataInterval", writable=True),
        MEASURANDS: Variable(
            value=_factory_measurands(spec, kinds),
            key="MeterValuesSampledData",
            kind="MemberList",
            writable=True,
            members=known,
        ),
        "SampledDataCtrlr.Enabled": Variable(value="true", kind="boolean"),
        "SmartChargingCtrlr.Enabled": Variable(value="true", kind="boolean"),
        "SmartChargingCtrlr.Available": Variable(value="true", kind="boolean"),
        _RATE_UNIT: Variable(value=units, key="ChargingScheduleAllowedChargingRateUnit", kind="MemberList"),
        "SmartChargingCtrlr.ProfileStackLevel": Variable(
            value=str(MAX_STACK_LEVEL), key="ChargeProfileMaxStackLevel"
        ),
        "SmartChargingCtrlr.PeriodsPerSchedule": Variable(value="1024", key="ChargingScheduleMaxPeriods"),
        "SmartChargingCtrlr.Entries.ChargingProfiles": Variable(
            value=str(MAX_PROFILES), key="MaxChargingProfilesInstalled"
        ),
        "ChargingStation.SupplyPhases": Variable(value=str(phases)),
        # No phases means DC.
        "EVSE.SupplyPhases": Variable(value="0" if "refuses_number_phases" in kinds else str(phases)),
    }
    if "limits_read_as_amps" in kinds:
        del variables[_RATE_UNIT]
    if emulation.version == "1.6":
        variables["Outlets"] = Variable(value=str(evses), key="NumberOfConnectors")
        variables["Features"] = Variable(
            value="Core,SmartCharging,RemoteTrigger", key="SupportedFeatureProfiles", kind="MemberList"
        )
    if emulation.version == "2.1":
        stock = "charging_only_modes" in kinds
        limit_s = max(emulation.min_interval_s, rate_limit_s(emulation, kinds))
        variables[DYNAMIC] = Variable(value=str(not stock).lower(), kind="boolean")
        variables["SmartChargingCtrlr.UpdateRateLimit"] = Variable(value=f"{limit_s:.0f}")
        if highest := reserved_ids(emulation, kinds):
            variables["SmartChargingCtrlr.MaxExternalConstraintsId"] = Variable(value=str(highest))
        variables[V2X_ENABLED] = Variable(value=str(spec.max_discharge_kw > 0).lower(), kind="boolean")
        variables["V2XChargingCtrlr.SupportedOperationModes"] = Variable(
            value="ChargingOnly,Idle" if stock else ",".join(MODES), kind="MemberList"
        )
        variables["V2XChargingCtrlr.SupportedEnergyTransferModes"] = Variable(
            value=",".join(transfer_modes(spec, kinds)), kind="MemberList"
        )
    return variables
