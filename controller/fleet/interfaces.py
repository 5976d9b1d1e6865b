"""What drivers and the controller tell each other. Positive power is charging; limits are magnitudes."""

import math
from dataclasses import dataclass
from datetime import time, tzinfo
from enum import Enum, auto
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

LEAST_PILOT_A = 6.0
"""The least current that an AC charger can offer (IEC 61851-1)."""
MOST_ON_ONE_PHASE_KW, MOST_AC_KW = 7.7, 44.0
"""32 A on one phase, and 63 A on three. A charger rated above the second is DC."""
FLOWING_A = 4.0
"""Above this a vehicle is really charging, as opposed to standing by."""


class GivenPlan(NamedTuple):
    """The fleet's columns of these names, as the process that learns the habits has worked them out."""

    ready_utc_s: float = math.inf
    """Infinity is the departure."""
    waits_until_utc_s: float = -math.inf
    room_share: float = 1.0


@dataclass(frozen=True, kw_only=True)
class VehicleDefaults:
    """The operator's word on the vehicle at a connector, used for whatever the car does not report."""

    capacity_kwh: float = 60.0
    target_soc: float = 0.8
    min_soc: float = 0.2
    max_soc: float = 0.9
    guaranteed_soc: float = 0.0
    guaranteed_kwh: float = 0.0
    """It is charged to this SOC, and by this energy from the grid, before anything else."""
    assumed_soc: float = 0.2
    """SOC at plug-in of a car that reports none."""
    taper_soc: float = 0.8
    """Above this the car is expected to take less than full power."""
    departure: time | float | None = None
    """A time of every day in `timezone`, or UTC seconds. None: the car may leave at any moment."""
    timezone: tzinfo | None = None
    """None is the machine's own zone."""
    learns: bool = True
    """False where another process learns the habits at this connector."""
    plan: GivenPlan | None = None


@dataclass(frozen=True, kw_only=True)
class ConnectorSpec:
    """One connector as configured. A None is left to what is learnt and to the driver's `Device`."""

    id: str
    connector: int = 1
    max_charge_kw: float
    max_discharge_kw: float = 0.0
    min_charge_kw: float | None = None
    min_discharge_kw: float | None = None
    step_kw: float | None = None
    min_interval_s: float | None = None
    delay_s: float | None = None
    ramp_kw_per_s: float | None = None
    may_pause: bool | None = None
    max_pauses: float | None = None
    """In a day."""
    min_on_s: float = 0.0
    min_off_s: float = 0.0
    power_scale: float | None = None
    efficient_kw: float | None = None
    """Below this power, conversion losses are high."""
    efficiency: float = 0.9
    watchdog_s: float = 30.0
    """The life that the driver is to give each discharge command on the device."""
    discharge_without_watchdog: bool = False
    fallback_kw: float | None = None
    """What it may charge at with no controller, before a site cuts that. None is `max_charge_kw`."""
    site: str | None = None
    phases: tuple[int, ...] = (1, 2, 3)
    """The site's phases that the connector is wired to, in the order of its own L1, L2, L3."""
    voltage_v: float = 230.0
    vehicle: VehicleDefaults = VehicleDefaults()

    @property
    def kw_per_amp(self) -> float:
        return self.voltage_v * len(self.phases) / 1000

    @property
    def unattended_kw(self) -> float:
        return self.max_charge_kw if self.fallback_kw is None else self.fallback_kw


class Curtailment(NamedTuple):
    """A coming time in which a charger will be allowed only a share of the power that it is allowed now."""

    start_utc_s: float
    end_utc_s: float
    share: float


@dataclass(frozen=True, kw_only=True)
class Device:
    """What the driver knows of the hardware behind a connector. It can only tighten the spec."""

    protocol: str = ""
    vendor: str = ""
    model: str = ""
    firmware: str = ""
    serial: str = ""
    max_charge_kw: float = math.inf
    max_discharge_kw: float = 0.0
    """Zero until the driver has a way to command discharge; then the device's limit, or infinity."""
    curtailments: tuple[Curtailment, ...] = ()
    min_charge_kw: float = 0.0
    """Setpoints between zero and this are forbidden; likewise `min_discharge_kw`."""
    min_discharge_kw: float = 0.0
    step_kw: float = 0.0
    min_interval_s: float = 0.0
    """Least time between two commands."""
    sample_s: float = 1.0
    """Time between two power measurements."""
    delay_s: float | None = None
    ramp_kw_per_s: float | None = None
    """Of its model, until the unit has shown its own."""
    allowed_delay_s: float = 7.0
    allowed_ramp_kw_per_s: float = 3.0
    """What it is given time for if its model's are unknown: the slowest measured ones (docs/control.md)."""
    may_pause: bool = True
    phases: int | None = None
    """How many phases the charger itself has, if it says."""
    learnt: tuple[tuple[str, str | float | bool], ...] = ()
    """What the driver has found out about commanding and reading it, to be shown."""
    watchdog_s: float | None = None
    """Life of a discharge command on the device. None: it never expires."""
    hold_s: float | None = None
    """Life of a command of zero or more, after which the device charges at its fallback power."""
    loan_s: float | None = None
    """The longest that a command above the connector's share of its site lasts unrenewed. None: for ever."""
    fallback_kw: float | None = None
    """The fallback power that the device really holds; infinity if none. None: not found out in this run."""
    by_current: bool = False
    """Commands are amps on each phase, so a vehicle on fewer phases than are wired takes less."""
    local_droop: bool = False
    """The device measures frequency, and its actuator is a `CurveActuator`."""
    grid_side: bool = True
    """Its power is measured where the grid sees it. If not, a change of it is no proof of delivery."""


@dataclass(frozen=True, kw_only=True)
class Vehicle:
    """What a car reports of the present session. None is "not said"."""

    capacity_kwh: float | None = None
    target_soc: float | None = None
    min_soc: float | None = None
    max_soc: float | None = None
    departure_utc_s: float | None = None
    energy_request_kwh: float | None = None
    """Energy wanted from now until departure; stands in for `target_soc`."""
    max_charge_kw: float | None = None
    max_discharge_kw: float | None = None
    min_charge_kw: float | None = None
    min_discharge_kw: float | None = None
    phases: int | None = None
    """How many phases it charges on."""


class Actuator(Protocol):
    """The writing half of a driver, one per connector."""

    def set_power(self, power_kw: float) -> None:
        """Puts a setpoint in the connector's one slot and returns at once; a newer one replaces it.

        The controller repeats an unchanged setpoint well within `Device.watchdog_s` or `hold_s`, and the
        driver passes each repeat on. It never renews a discharge by itself, so a hung loop ends it too.
        """

    def share_changed(self) -> None:
        """`Connector.share_kw` has changed, and is to become the device's fallback power."""


class CurveActuator(Actuator, Protocol):
    def set_curve(self, baseline_kw: float, points: tuple[tuple[float, float], ...]) -> None:
        """Has the device add a (Hz, kW) curve to a baseline, until its watchdog or the next command."""


class Symptom(Enum):
    """What the controller has seen of a charger, for a driver that may know a cure."""

    UNANSWERED = auto()
    """The last command is about to be repeated, since it has had no effect."""
    TAKES_LESS = auto()
    WITHDRAWN = auto()
    IGNORES = auto()
    """It draws too much, or holds power back, whatever it is told. Comes again while that lasts."""
    ASLEEP = auto()
    """Its car has not resumed after a pause."""
    FOLLOWS = auto()
    """It has proved itself again."""


Operation: TypeAlias = Literal[
    "start", "stop", "reset", "unlock", "available", "unavailable", "clear_profiles"
]


class Outcome(NamedTuple):
    accepted: bool
    text: str
    """A sentence for the operator. It may quote the charger."""


class RemoteControl(Protocol):
    """What some drivers can do to a connector besides setting its power."""

    def notice(self, symptom: Symptom) -> None: ...

    async def operate(self, operation: Operation, id_tag: str | None = None) -> Outcome:
        """Asks the charger, and waits for its answer. `id_tag` is for a start."""

    def forget(self) -> None:
        """Drops all that the driver has learnt of the charger."""


class Reading(NamedTuple):
    value: float
    at_s: float
    """When it arrived, on the monotonic clock."""


class Source(Protocol):
    """A frequency meter (Hz) or an external regulation signal (-1 to 1, positive raises consumption)."""

    def latest(self) -> Reading | None:
        """The newest reading, however old, without waiting. The controller judges age and plausibility."""


class SiteReading(NamedTuple):
    power_kw: float
    """Import at the grid connection, chargers included; NaN if only currents are measured."""
    currents_a: tuple[float, float, float] | None
    """Positive is import."""
    at_s: float


class SiteMeter(Protocol):
    def latest(self) -> SiteReading | None: ...


class Store(Protocol):
    """Small JSON values that outlive a restart, such as running transactions. Never blocks."""

    def get(self, key: str) -> Any: ...

    def put(self, key: str, value: Any) -> None:
        """None deletes the key."""


class MemoryStore(dict[str, Any]):
    """A `Store` that forgets at exit, for benches and tests."""

    def put(self, key: str, value: Any) -> None:
        if value is None:
            self.pop(key, None)
        else:
            self[key] = value
