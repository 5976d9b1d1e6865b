"""The charging profile of a command, in each form and version."""

import math
from dataclasses import dataclass, replace

from controller.clock import iso
from controller.fleet.interfaces import LEAST_PILOT_A, ConnectorSpec
from drivers.ocpp.backend_caps import Cap
from drivers.ocpp.forms import Form
from drivers.ocpp.models import ModelProfile
from drivers.ocpp.transport.messages import Payload
from drivers.ocpp.transport.rpc import Version

MAX_CURVE_POINTS = 20
_NOMINAL_SHARE = 0.995


@dataclass(frozen=True, slots=True)
class Supply:
    """How power and current are converted for one connector."""

    spec: ConnectorSpec
    profile: ModelProfile
    phases: int
    """Those of the station, as far as it is wired to them."""
    pilot_phases: int
    """On how many it surely needs the least current of a pilot signal; zero if it may be a DC unit."""

    def under(self, cap: Cap) -> "Supply":
        """On no more phases than the cap allows."""
        if (phases := int(cap.phases)) >= self.phases:
            return self
        return replace(self, phases=phases, pilot_phases=min(self.pilot_phases, phases))

    def allowed_kw(self, form: Form, amps: float, watts: float) -> float:
        """The largest command within these limits. Like any in amps, it is then on all the wired phases."""
        phases = len(self.spec.phases) if form.unit == "A" else self.phases
        power_kw = min(watts, amps * phases * self.spec.voltage_v) / 1000
        return power_kw if power_kw >= self.least_kw(form) - 1e-9 else 0.0

    def step_a(self, form: Form) -> float:
        return max(self.profile.step_a, 1.0) if form.whole_amps else self.profile.step_a

    def step_kw(self, form: Form) -> float:
        return self.step_a(form) * self._kw_per_amp(form) if form.unit == "A" else 0.0

    def _kw_per_amp(self, form: Form) -> float:
        """A rating such as 11 kW is the name of 16 A, which whole amps should not fall short of for 40 W."""
        spec = self.spec
        rated_a = spec.max_charge_kw / spec.kw_per_amp
        nominal = form.whole_amps and spec.site is None and rated_a > _NOMINAL_SHARE * math.ceil(rated_a)
        return spec.max_charge_kw / math.ceil(rated_a) if nominal else spec.kw_per_amp

    def least_kw(self, form: Form) -> float:
        """In amps, that is on all the wired phases, like any command in amps."""
        stated_a, spec = self.profile.min_current_a, self.spec
        if form.unit == "A":
            return (LEAST_PILOT_A if stated_a is None else stated_a) * self._kw_per_amp(form)
        phases = 1 if form.one_phase else self.phases if stated_a is not None else self.pilot_phases
        return (LEAST_PILOT_A if stated_a is None else stated_a) * phases * spec.voltage_v / 1000

    def in_unit(self, power_kw: float, form: Form) -> float:
        """Whole watts, or amps rounded towards zero to what the station can signal."""
        if form.unit == "W":
            return round(power_kw * 1000)
        spec, step_a, kw_per_amp = self.spec, self.step_a(form), self._kw_per_amp(form)
        # The allowance keeps 5.9999 A, the product of rounded kilowatts, from becoming 5.9 A and so nothing.
        amps = round(math.floor(abs(power_kw) / kw_per_amp / step_a + 0.02) * step_a, 1)
        least_kw = min(self.least_kw(form), math.inf if spec.min_charge_kw is None else spec.min_charge_kw)
        if amps < round(least_kw / kw_per_amp, 6) or amps == 0:
            return 0
        amps = int(amps) if amps.is_integer() else amps
        return amps if power_kw > 0 else -amps

    def power_period(self, form: Form, value: float) -> Payload:
        spec, phases = self.spec, 1 if form.one_phase else self.phases
        period: Payload = {"startPeriod": 0}
        if form.mode == "setpoint":
            on_all_phases = len(spec.phases) / self.phases if form.unit == "A" else 1.0
            period |= {"operationMode": "CentralSetpoint", "setpoint": value}
            period["limit"] = self.in_unit(on_all_phases * spec.max_charge_kw, form)
            if spec.max_discharge_kw:
                period["dischargeLimit"] = self.in_unit(-on_all_phases * spec.max_discharge_kw, form)
        else:
            period["limit"] = value
        if phases < 3 and not form.omits_phases:  # Three is the default.
            period["numberPhases"] = phases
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
    *periods: Payload,
    start_utc_s: int,
    duration_s: int | None,
    transaction_id: str | int | None = None,
) -> Payload:
    """The request. Connector 0 is for the fallback profile. Only an Absolute profile has a start."""
    profile_id = form.first_id + connector
    schedule: Payload = {"chargingRateUnit": form.unit, "chargingSchedulePeriod": list(periods)}
    if form.kind == "Absolute":
        schedule["startSchedule"] = iso(start_utc_s)
    if duration_s is not None and not form.endless:
        schedule["duration"] = duration_s
    profile: Payload = {
        "stackLevel": form.stack_level,
        "chargingProfilePurpose": form.purpose,
        "chargingProfileKind": form.kind,
    }
    if form.purpose == "TxProfile" and transaction_id is not None:
        profile["transactionId"] = transaction_id
    if form.purpose == "ChargePointMaxProfile":
        connector = 0
        if version != "ocpp1.6":
            profile["chargingProfilePurpose"] = "ChargingStationMaxProfile"
    if version == "ocpp1.6":
        profile |= {"chargingProfileId": profile_id, "chargingSchedule": schedule}
        return {"connectorId": connector, "csChargingProfiles": profile}
    profile |= {"id": profile_id, "chargingSchedule": [{"id": profile_id, **schedule}]}
    return {"evseId": connector, "chargingProfile": profile}
