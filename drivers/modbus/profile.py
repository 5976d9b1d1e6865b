"""What a profile file says of a device: its registers and, for a charger, how to drive it."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from drivers.config.base import Settings
from drivers.config.charger import MAX_CONNECTORS, Kilowatts
from drivers.modbus.registers import MAX_READ_WORDS, Number, Range, Register, Table, Value

CURRENTS = ("l1_a", "l2_a", "l3_a")
PHASE_POWERS = ("l1_kw", "l2_kw", "l3_kw")
LIMITS = ("max_charge_kw", "max_discharge_kw", "min_charge_kw", "min_discharge_kw")
CHARGER_READINGS = ("power_kw", "soc", "energy_kwh", "capacity_kwh", *CURRENTS, *LIMITS)
IDENTITY = ("vendor", "model", "firmware", "serial")
_WRITTEN = ("setpoint_kw", "setpoint_a", "fallback_kw", "fallback_a", "watchdog_s", "heartbeat")
_NUMBERS = ("frequency_hz", *PHASE_POWERS, *CHARGER_READINGS, *_WRITTEN)

Writes = dict[str, Number]
Condition = Annotated[
    tuple[
        Annotated[dict[str, Annotated[tuple[int | str, ...], Field(min_length=1)]], Field(min_length=1)], ...
    ],
    BeforeValidator(lambda value: [value] if isinstance(value, dict) else value),
]
Seconds = Annotated[float, Field(ge=0, le=3600)]


class States(Settings):
    """Each is a table of registers that must all hold one of the listed values, or a list of such tables."""

    faulted: Condition = ()
    """The charger is in error."""
    error_registers: tuple[str, ...] = ()
    """A list of registers in which any non-zero value means that too, whatever the state reads."""
    unplugged: Condition = Field(min_length=1)
    """No car is ready for commands."""
    stopped: Condition = ()
    """The session needs the `start` writes before power flows."""
    standby: Condition = ()
    """It needs the `wake` writes instead."""
    discharging: Condition = ()
    """Shown by `bench probe` and used by the emulator, like the next two."""
    charging: Condition = ()
    """Power flows into the car."""
    waiting: Condition = ()
    """A car is there and takes no power."""
    charge_only: Condition = ()
    """This session does not allow discharge."""

    def holds(self, state: str, values: Mapping[str, Value]) -> bool:
        tables: Condition = getattr(self, state)
        return any(all(values.get(name) in among for name, among in table.items()) for table in tables)

    def errors(self, values: Mapping[str, Value]) -> dict[str, Value]:
        """The error registers that are not zero. One that the device does not implement reports no error."""
        return {name: values[name] for name in self.error_registers if values.get(name)}

    def fault(self, values: Mapping[str, Value]) -> str:
        """The registers that show an error, with their values. Empty if none does."""
        in_error = self.faulted if self.holds("faulted", values) else ()
        shown = {name: values[name] for t in in_error for name in t if values.get(name) in t[name]}
        return ", ".join(f"{name} = {value}" for name, value in (self.errors(values) | shown).items())

    def status(self, values: Mapping[str, Value]) -> str:
        if self.errors(values):
            return "faulted"
        order = ("faulted", "unplugged", "standby", "stopped", "discharging", "charging")
        return next((state for state in order if self.holds(state, values)), "waiting")

    @property
    def registers(self) -> set[str]:
        conditions = (tables for key, tables in self if key != "error_registers")
        return {*self.error_registers, *(name for tables in conditions for table in tables for name in table)}


class Watchdog(Settings):
    fed_by: Literal["traffic", "setpoint"]
    """Whether any request restarts the timer, or only a write of the setpoint."""
    then: Literal["stop", "fallback"]
    """What the charger does when the time is up."""
    fixed_s: float | None = Field(default=None, gt=0, le=3600)
    """The timeout, if it is set on the device. Otherwise a `watchdog_s` register is written."""
    time_left_register: str | None = None
    """With `fed_by = "setpoint"`: shows the seconds left, from which `fixed_s` is corrected."""
    safe_current_register: str | None = None
    """Shows the fallback current, in A, if that is set on the device."""

    @property
    def registers(self) -> set[str]:
        return {name for name in (self.time_left_register, self.safe_current_register) if name is not None}


class ChargerProfile(Settings):
    discharge: bool = False
    """A negative setpoint discharges."""
    grid_side: bool = True
    """False if `power_kw` is not what the grid sees, as behind a hybrid inverter. The charger then takes
    part in the reserve only with a `grid_meter`."""
    connectors: int = Field(default=1, ge=1, le=MAX_CONNECTORS)
    """Most connectors on one device."""
    unit_per_connector: bool = False
    """Each further connector answers on the next unit id."""
    min_charge_kw: Kilowatts = 0
    """No setpoint lies between zero and this."""
    min_discharge_kw: Kilowatts = 0
    """The same for discharge."""
    step_kw: Kilowatts = 0
    """Step of the setpoint, if coarser than its register."""
    min_current_a: float = Field(default=6, ge=0, le=1000)
    """The least current of a charger commanded in amps."""
    step_a: float = Field(default=0.1, gt=0, le=100)
    """Its step."""
    idle_kw: float = Field(default=0, ge=0, le=0.1)
    """Written in place of zero, to keep the session up."""
    min_interval_s: Seconds = 0
    """Least time between two setpoints."""
    delay_s: Seconds | None = None
    """Longest time from a command until power starts to move."""
    ramp_kw_per_s: float | None = Field(default=None, gt=0)
    """Slowest rate at which it then moves."""
    startup: Writes = Field(default_factory=dict)
    """Written in order on connecting, and put right whenever one reads back changed."""
    start: Writes = Field(default_factory=dict)
    """Written after the setpoint to start or wake a session."""
    wake: Writes = Field(default_factory=dict)
    """Written in place of `start` in the state `standby`."""
    stop: Writes = Field(default_factory=dict)
    """Written in place of a zero setpoint."""
    release: Writes = Field(default_factory=dict)
    """Written at shutdown, once the charger has taken its fallback setpoint."""
    hand_back: Writes = Field(default_factory=dict)
    """Written after those to return it to its own control, unless `fallback_kw` is below its rating."""
    states: States
    watchdog: Watchdog | None = None
    """Leave out for a model that has none."""

    def is_halted(self, values: Mapping[str, Value]) -> bool:
        """No power flows until it is started."""
        return self.states.holds("stopped", values) or self.states.holds("standby", values)

    def starting_writes(self, values: Mapping[str, Value]) -> Writes:
        return self.wake if self.states.holds("standby", values) else self.start


class Profile(Settings):
    vendor: str
    """Shown in lists and on the status page, with `model`."""
    model: str
    """The device, or the family that shares the map."""
    status: Literal["cross-checked", "one-source", "unconfirmed"] = "unconfirmed"
    """Two independent sources agree, one source was read, or an essential point is in doubt."""
    sources: tuple[str, ...] = ()
    """Where the map was read."""
    unconfirmed: tuple[str, ...] = ()
    """What those sources leave open."""
    port: int = Field(default=502, ge=1, le=65535)
    """Default TCP port."""
    unit: int = Field(default=1, ge=0, le=255)
    """Default unit id."""
    table: Table = "holding"
    """Default for registers that are not writable."""
    word_order: Literal["high-first", "low-first"] = "high-first"
    """Default for all registers."""
    write_function: Literal[6, 16] = 6
    """Function for writing one word; longer values always use 16."""
    max_read_words: int = Field(default=MAX_READ_WORDS, ge=1, le=MAX_READ_WORDS)
    """Most words in one read."""
    max_gap_words: int = Field(default=0, ge=0, le=MAX_READ_WORDS)
    """Most unlisted words that a read may span between two registers. Skipped if the device refuses."""
    request_gap_s: float = Field(default=0, ge=0, le=10)
    """Least time between two requests."""
    write_gap_s: float = Field(default=0, ge=0, le=60)
    """Least time between two writes."""
    resolution_hz: float = Field(default=0, ge=0, le=1)
    """The instrument's frequency step, if coarser than its register."""
    registers: dict[str, Register] = Field(min_length=1, max_length=500)
    """The register map. A register's name gives it its role."""
    charger: ChargerProfile | None = None
    """Leave out for a meter."""

    @model_validator(mode="before")
    @classmethod
    def _hand_down_defaults(cls, data: Any) -> Any:
        if not isinstance(data, dict) or not isinstance(data.get("registers"), dict):
            return data
        registers = dict(data["registers"])
        for name, keys in registers.items():
            if isinstance(keys, dict):
                shared = ("word_order",) if "writable" in keys else ("word_order", "table")
                registers[name] = {key: data[key] for key in shared if key in data} | keys
        return data | {"registers": registers}

    @model_validator(mode="after")
    def _registers_agree(self) -> Self:
        last = self.charger.connectors - 1 if self.charger else 0
        for name, register in self.registers.items():
            for other in (register.scale_factor, register.readback):
                if isinstance(other, str) and (other == name or other not in self.registers):
                    raise ValueError(f"registers.{name}: {other!r} is not another register")
            factor = self.registers.get(register.scale_factor or "")
            if factor and (factor.type != "int16" or factor.scale != 1 or factor.scale_factor):
                raise ValueError(f"registers.{name}: a scale factor is a plain int16")
            if register.address + last * register.stride + register.size > 65536:
                raise ValueError(f"registers.{name}: ends beyond address 65535")
            if register.size > self.max_read_words:
                raise ValueError(f"registers.{name}: is longer than max_read_words")
            if name in _NUMBERS and register.type == "string":
                raise ValueError(f"registers.{name}: must be a number")
            if name in _WRITTEN and not isinstance(register.writable, Range):
                raise ValueError(f"registers.{name}: needs writable = {{ min = ..., max = ... }}")
            if register.writable is not None and not self.charger:
                raise ValueError(f"registers.{name}: nothing on a meter is writable")
        for names in (CURRENTS, PHASE_POWERS):
            if 0 < len(self.registers.keys() & names) < 3:
                raise ValueError(f"registers: give all of {', '.join(names)}, or none")
        if self.charger:
            self._check_charger(self.charger)
        elif not self.uses:
            raise ValueError("registers: a meter needs frequency_hz, power_kw or l1_a to l3_a")
        return self

    def _check_charger(self, charger: ChargerProfile) -> None:
        registers = self.registers
        if "power_kw" not in registers or ("setpoint_kw" in registers) == ("setpoint_a" in registers):
            raise ValueError("registers: a charger needs power_kw, and either setpoint_kw or setpoint_a")
        setpoint = registers[self.setpoint]
        if charger.discharge != (setpoint.bounds[0] < 0):
            raise ValueError(f"charger.discharge goes with a {self.setpoint} that is writable below zero")
        if not charger.stop and not setpoint.allows(charger.idle_kw):
            raise ValueError(f"charger.stop: is required, as {self.setpoint} cannot be set to zero")
        if charger.connectors > 1 and not (charger.unit_per_connector or setpoint.stride):
            raise ValueError("charger.connectors: needs unit_per_connector, or registers with a stride")
        for step in ("startup", "start", "wake", "stop", "release", "hand_back"):
            for name, value in getattr(charger, step).items():
                if name not in registers or not registers[name].allows(value):
                    raise ValueError(f"charger.{step}.{name}: {value:g} is not declared writable")
        if charger.states.standby and not charger.wake:
            raise ValueError("charger.wake: is required, as states.standby is given")
        for name in sorted(charger.states.registers - registers.keys()):
            raise ValueError(f"charger.states: {name!r} is not a register")
        shown = charger.watchdog.registers if charger.watchdog else set()
        for name in sorted(shown - registers.keys()):
            raise ValueError(f"charger.watchdog: {name!r} is not a register")
        for name in sorted({*charger.states.error_registers, *shown}):
            if registers[name].type == "string":
                raise ValueError(f"registers.{name}: must be a number")
        for name in sorted({*CHARGER_READINGS, *charger.states.registers, *shown} & registers.keys()):
            if registers[name].readback is not True:
                raise ValueError(f"registers.{name}: must be readable")
            if registers[name].slow and name in ("power_kw", *charger.states.registers):
                raise ValueError(f"registers.{name}: cannot be slow, as it is read with every poll")
        if ("watchdog_s" in registers) != (charger.watchdog is not None and charger.watchdog.fixed_s is None):
            raise ValueError("charger.watchdog: goes with either fixed_s or a watchdog_s register")

    @property
    def uses(self) -> tuple[str, ...]:
        """Which of `charger`, `frequency` and `site` the profile can serve as."""
        if self.charger:
            return ("charger",)
        needs = {"frequency": {"frequency_hz"}, "site": {"power_kw", "l1_a"}}
        return tuple(use for use, names in needs.items() if names & self.registers.keys())

    @property
    def setpoint(self) -> str:
        return "setpoint_a" if "setpoint_a" in self.registers else "setpoint_kw"

    @property
    def step_hz(self) -> float:
        """The frequency step as far as it is known without asking the device."""
        register = self.registers["frequency_hz"]
        return max(self.resolution_hz, 0 if register.scale_factor else register.step())
