"""The `[charger.emulate]` and `[meter.emulate]` tables: how an emulated device behaves and misbehaves."""

import math
from datetime import datetime
from typing import Annotated, Literal, Self, TypeAlias, get_args

from pydantic import Field, model_validator

from drivers.config.base import FilePath, Secret, Settings
from drivers.config.charger import Kilowatts, Share
from drivers.config.trace import TraceOptions

CarFault: TypeAlias = Literal[
    "slow_charge_ramp",
    "slow_discharge_ramp",
    "car_limits_charge",
    "car_limits_discharge",
    "car_needs_10_a",
    "car_starts_slowly",
    "car_falls_asleep",
    "car_gives_up_after_5_pauses",
    "one_phase_car",
    "two_phase_car_levels_off",
    "power_collapses_at_low_current",
    "pilot_three_amps_low",
    "start_at_6_a_waits_five_minutes",
]
AnyChargerFault: TypeAlias = Literal[
    "unplug", "stuck", "error", "hang", "silence", "disconnect", "reboot", "no_soc", "no_watchdog", CarFault
]
OcppFault: TypeAlias = Literal[
    "refuses_dynamic",
    "refuses_stack_level",
    "refuses_relative",
    "no_pong",
    "no_boot",
    "boot_loop",
    "off_schema_samples",
    "current_only",
    "unknown_stop",
    "zoneless_time",
    "local_time",
    "malformed_frames",
    "flood",
    "second_socket",
    "hex_key_as_bytes",
    "clock_ahead",
    "clock_behind",
    "relative_only",
    "default_profile_only",
    "refuses_all_profiles",
    "refuses_number_phases",
    "charging_only_modes",
    "strict_rate_limit",
    "reserved_profile_ids",
    "must_clear_before_set",
    "txprofile_stuck_after_pause",
    "txprofile_dropped_while_suspended",
    "drops_every_third_command",
    "ignores_profiles",
    "limits_read_as_amps",
    "single_phase",
    "drops_frequency_curve",
    "foreign_max_profile",
    "zero_ends_transaction",
    "resumes_at_full_power",
    "repeated_limit_jumps_to_maximum",
    "fractional_limit_jumps_to_maximum",
    "limit_at_start_is_the_ceiling",
    "watts_with_6_a_floor",
    "random_delay_on_every_change",
    "overcurrent_fault_on_step_down",
    "waits_for_remote_start",
    "already_charging",
    "finishing_until_reset",
    "rcd_tripped",
    "negative_discharge_limit",
    "suspended_while_delivering",
    "measurands_need_reboot",
    "samples_only_when_triggered",
    "slow_samples_no_trigger",
    "interval_fixed_at_start",
    "samples_sent_in_fours",
    "replays_backlog",
    "samples_name_transaction_0",
    "quiet_when_suspended",
    "power_vanishes_when_paused",
    "unsigned_discharge",
    "reversed_sign",
    "negative_power_at_start",
    "kw_labelled_w",
    "w_labelled_kw",
    "current_of_l1_only",
    "current_on_neutral",
    "charging_current_labelled_export",
    "register_kwh_labelled_wh",
    "register_drops_to_zero",
]
ModbusChargerFault: TypeAlias = Literal[
    "late_reply",
    "exception",
    "frozen",
    "soc_zero_when_idle",
    "error_code",
    "refuses_reads",
    "refuses_writes",
    "standby",
    "swapped_transaction_id",
]
MeterFault: TypeAlias = Literal["hang", "disconnect", "late_reply", "exception", "frozen", "dead_grid"]
FaultKind: TypeAlias = Literal[AnyChargerFault, OcppFault, ModbusChargerFault, MeterFault]

_Offset = Annotated[float, Field(ge=-100, le=100)]
_MAX_SECONDS = 1e9


class Fault(Settings):
    """A fault or quirk. Its bare name, such as `"no_pong"`, means from the start and for good."""

    kind: FaultKind
    """One of the kinds in docs/emulators.md."""
    at_s: float = Field(default=0, ge=0, le=_MAX_SECONDS)
    """Begins this long after the emulator starts."""
    for_s: float | None = Field(default=None, gt=0, le=_MAX_SECONDS)
    """Lasts this long. Default: for good. A `reboot` always takes two seconds."""

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: object) -> object:
        return {"kind": value} if isinstance(value, str) else value

    @property
    def until_s(self) -> float:
        return self.at_s + (self.for_s or math.inf)


class _Faulty(Settings):
    faults: tuple[Fault, ...] = ()
    """Faults to inject: names, or tables such as `{ kind = "hang", at_s = 60, for_s = 30 }`."""

    def active(self, kind: FaultKind, elapsed_s: float) -> bool:
        return any(fault.kind == kind and fault.at_s <= elapsed_s < fault.until_s for fault in self.faults)

    def only(self, device: str, *kinds: object) -> None:
        """Refuses faults outside these `Literal` types, since the emulator of `device` would ignore them."""
        known = [name for literal in kinds for name in get_args(literal)]
        for fault in self.faults:
            if fault.kind not in known:
                raise ValueError(f"{device} has no fault {fault.kind!r}; it has {', '.join(known)}")


class Emulation(_Faulty):
    """The true behaviour of an emulated charger and its car. The service never reads it."""

    soc: Share = 0.6
    """SOC of the car when it plugs in."""
    plugged: bool = True
    """Whether a car is there."""
    capacity_kwh: float | None = Field(default=None, gt=0, le=2000)
    """Battery capacity. Default: `vehicle.capacity_kwh`."""
    delay_s: float = Field(default=0.5, ge=0, le=120)
    """Time from a command until power starts to move."""
    ramp_kw_per_s: float = Field(default=20, gt=0, le=1e6)
    """Rate at which power then moves."""
    charge_ramp_kw_per_s: float | None = Field(default=None, gt=0, le=1e6)
    """A slower rate at which charging grows. Default: 0.1 with the fault `slow_charge_ramp`."""
    discharge_ramp_kw_per_s: float | None = Field(default=None, gt=0, le=1e6)
    """A slower rate at which discharge grows. Default: 0.037 with the fault `slow_discharge_ramp`."""
    car_max_charge_kw: Kilowatts | None = None
    """The most that the car takes, whatever it states. Default: 5.5 with the fault `car_limits_charge`."""
    car_max_discharge_kw: Kilowatts | None = None
    """The most that it gives. Default: 3.7 with the fault `car_limits_discharge`."""
    car_min_a: float | None = Field(default=None, ge=0, le=1000)
    """The car takes nothing of a lower offer. Default: 10 with the fault `car_needs_10_a`."""
    car_start_s: float | None = Field(default=None, ge=0, le=3600)
    """Time that the car takes to start, after each pause too. Default: 20 with `car_starts_slowly`."""
    car_sleeps_after_s: float | None = Field(default=None, gt=0, le=_MAX_SECONDS)
    """A pause this long puts the car to sleep. Default: 15 with the fault `car_falls_asleep`."""
    efficiency: float | None = Field(default=None, ge=0.5, le=1)
    """One-way efficiency. Default: the charger's `efficiency`."""
    step_kw: Kilowatts = 0
    """Setpoints are rounded to a multiple of this."""
    min_charge_kw: Kilowatts = 0
    """A lower charge setpoint gives no power."""
    min_discharge_kw: Kilowatts = 0
    """The same for discharge."""
    charge_offset_kw: _Offset = 0
    """Added to a setpoint above zero."""
    discharge_offset_kw: _Offset = 0
    """Added to a setpoint below zero; a positive offset means less discharge."""
    idle_offset_kw: _Offset = 0
    """Power at a setpoint of zero."""
    standby_kw: float = Field(default=0, ge=0, le=1)
    """Drawn from the grid while a car is there and at rest. None of it reaches the battery."""
    low_power_loss_kw: float = Field(default=0, ge=0, le=10)
    """A further loss while converting, which falls from this near zero power to none at the rating."""
    noise_kw: float = Field(default=0, ge=0, le=100)
    """Standard deviation of the power measurement."""
    taper_soc: Share | None = None
    """Above this the charge limit falls in a line, to a tenth at SOC 1. Default: `vehicle.taper_soc`."""
    sample_s: float = Field(default=1, ge=0.1, le=3600)
    """Shortest time between meter values that the charger agrees to."""
    min_interval_s: float = Field(default=0, ge=0, le=3600)
    """OCPP: a stored profile that follows the last one sooner than this is rejected."""
    rate_limit_s: int | None = Field(default=None, ge=0, le=3600)
    """OCPP: the same for all connectors together, and refusals count. Default: 5 with `strict_rate_limit`."""
    reserved_ids: int | None = Field(default=None, ge=0, lt=2**31)
    """OCPP: profile ids up to this are rejected. Default: 1000 with the fault `reserved_profile_ids`."""
    clock_error_s: float | None = Field(default=None, ge=-1e8, le=1e8)
    """OCPP: how far its clock is ahead. Default: 3600 with `clock_ahead`, -3600 with `clock_behind`."""
    version: Literal["1.6", "2.0.1", "2.1"] = "2.1"
    """OCPP version."""
    rate_units: tuple[Literal["W", "A"], ...] = Field(default=("W", "A"), min_length=1)
    """OCPP: the units it accepts in a charging profile."""
    negative_limits: bool | None = None
    """OCPP 1.6 and 2.0.1: a negative limit discharges. Default: if `max_discharge_kw` is above zero."""
    vendor: str = Field(default="fleetreserve", min_length=1, max_length=20)
    """OCPP: the vendor named at boot."""
    model: str = Field(default="emulator", min_length=1, max_length=20)
    """OCPP: the model named at boot."""
    serial_number: str | None = Field(default=None, min_length=1, max_length=25)
    """OCPP: the serial number named at boot. Default: it names none."""
    firmware: str | None = Field(default=None, min_length=1, max_length=50)
    """OCPP: the firmware version named at boot. Default: it names none."""
    id_tag: str = Field(default="EMULATED", min_length=1, max_length=20, repr=False)
    """OCPP: the tag that starts each transaction."""
    target_soc: Share | None = None
    """OCPP 2.1: the target that the car reports. Default: it reports none."""
    departure_in_s: float | None = Field(default=None, gt=0, le=_MAX_SECONDS)
    """OCPP 2.x: the car reports a departure this long after it plugs in. Default: it reports none."""
    url: str | None = Field(default=None, pattern=r"^wss?://[^\s/@]+(/\S*)?$")
    """OCPP: the central system, without the charger's id. Default: `ocpp.listen`."""
    password: Secret | None = None
    """OCPP: the password to log in with, needed where the charger's own is stored as a hash."""
    ca_file: FilePath | None = None
    """OCPP: the authority that signed the central system's certificate. Default: that certificate."""
    cert_file: FilePath | None = None
    """OCPP: the client certificate, for security profile 3."""
    key_file: FilePath | None = None
    """OCPP: its private key, unless `cert_file` holds it."""

    @model_validator(mode="after")
    def _faults_suit(self) -> Self:
        self.only("a charger", AnyChargerFault, OcppFault, ModbusChargerFault)
        return self


class MeterEmulation(TraceOptions, _Faulty):
    """What an emulated meter measures: synthetic frequency, unless `frequency_hz` or `file` is given."""

    frequency_hz: float | None = Field(default=None, ge=0, le=100)
    """A constant frequency."""
    file: FilePath | None = None
    """A frequency file to play, again and again."""
    start: datetime | None = None
    """Where in `file` to begin; in `timezone` if it names no zone. Default: its first sample."""
    seed: int = Field(default=0, ge=0)
    """Seed of the synthetic frequency. Meters with one seed see one grid."""

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.frequency_hz is not None and self.file is not None:
            raise ValueError("give frequency_hz or file, not both")
        if self.start is not None and self.file is None:
            raise ValueError("start needs a file")
        self.only("a meter", MeterFault)
        return self
