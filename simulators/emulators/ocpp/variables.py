"""A station's configuration, under both its 1.6 keys and its 2.x component and variable names."""

from dataclasses import dataclass
from typing import Literal

from controller.fleet.interfaces import ConnectorSpec
from simulators.emulators.ocpp.profiles import MAX_PROFILES, MAX_STACK_LEVEL, MODES
from simulators.emulators.ocpp.samples import measurands
from simulators.emulators.settings import Emulation

HEARTBEAT = "OCPPCommCtrlr.HeartbeatInterval"
SAMPLE_INTERVAL = "SampledDataCtrlr.TxUpdatedInterval"
MEASURANDS = "SampledDataCtrlr.TxUpdatedMeasurands"
DYNAMIC = "SmartChargingCtrlr.SupportsFeature.DynamicProfiles"
V2X_ENABLED = "V2XChargingCtrlr.Enabled"
_FACTORY_MEASURANDS = "Energy.Active.Import.Register,Power.Active.Import,SoC"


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


def factory_variables(spec: ConnectorSpec, emulation: Emulation, evses: int) -> dict[str, Variable]:
    """By `Component.Variable[.Instance]`. Fast samples and exported power must be asked for."""
    known = measurands(emulation.version)
    unit_names = {"W": "Power", "A": "Current"} if emulation.version == "1.6" else {"W": "W", "A": "A"}
    units = ",".join(unit_names[unit] for unit in emulation.rate_units)
    variables = {
        HEARTBEAT: Variable(value="300", key="HeartbeatInterval", writable=True),
        SAMPLE_INTERVAL: Variable(
            value="60", key="MeterValueSampleInterval", writable=True, least=emulation.sample_s
        ),
        MEASURANDS: Variable(
            value=_FACTORY_MEASURANDS,
            key="MeterValuesSampledData",
            kind="MemberList",
            writable=True,
            members=known,
        ),
        "SampledDataCtrlr.Enabled": Variable(value="true", kind="boolean"),
        "SmartChargingCtrlr.Enabled": Variable(value="true", kind="boolean"),
        "SmartChargingCtrlr.Available": Variable(value="true", kind="boolean"),
        "SmartChargingCtrlr.RateUnit": Variable(
            value=units, key="ChargingScheduleAllowedChargingRateUnit", kind="MemberList"
        ),
        "SmartChargingCtrlr.ProfileStackLevel": Variable(
            value=str(MAX_STACK_LEVEL), key="ChargeProfileMaxStackLevel"
        ),
        "SmartChargingCtrlr.PeriodsPerSchedule": Variable(value="1024", key="ChargingScheduleMaxPeriods"),
        "SmartChargingCtrlr.Entries.ChargingProfiles": Variable(
            value=str(MAX_PROFILES), key="MaxChargingProfilesInstalled"
        ),
        "ChargingStation.SupplyPhases": Variable(value=str(len(spec.phases))),
    }
    if emulation.version == "1.6":
        variables["Outlets"] = Variable(value=str(evses), key="NumberOfConnectors")
        variables["Features"] = Variable(
            value="Core,SmartCharging,RemoteTrigger", key="SupportedFeatureProfiles", kind="MemberList"
        )
    if emulation.version == "2.1":
        variables[DYNAMIC] = Variable(value="true", kind="boolean")
        variables["SmartChargingCtrlr.UpdateRateLimit"] = Variable(value=f"{emulation.min_interval_s:.0f}")
        variables[V2X_ENABLED] = Variable(value=str(spec.max_discharge_kw > 0).lower(), kind="boolean")
        variables["V2XChargingCtrlr.SupportedOperationModes"] = Variable(
            value=",".join(MODES), kind="MemberList"
        )
        variables["V2XChargingCtrlr.SupportedEnergyTransferModes"] = Variable(
            value="DC,DC_BPT" if spec.max_discharge_kw else "DC", kind="MemberList"
        )
    return variables
