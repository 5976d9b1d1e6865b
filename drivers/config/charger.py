"""The keys that every `[[charger]]` has, whatever its driver."""

import re
from datetime import datetime, time, tzinfo
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from controller.fleet.interfaces import ConnectorSpec, VehicleDefaults
from drivers.config.base import Settings

MAX_CONNECTORS = 16
Share = Annotated[float, Field(ge=0, le=1)]
Kilowatts = Annotated[float, Field(ge=0, le=5000)]


def _printable_name(name: object) -> object:
    if isinstance(name, str) and not (
        name.isprintable() and name == name.strip() and not {"/", ":"} & set(name)
    ):
        raise ValueError("an id is printable text without '/', ':' or spaces at its ends")
    return name


def _one_line(text: str) -> str:
    if not " ".join(text.split()).isprintable() or len(text.splitlines()) > 1:
        raise ValueError("a name is one line of printable text")
    return text


def _parse_departure(value: object) -> object:
    if isinstance(value, str):
        if found := re.fullmatch(r"\s*([01]?\d|2[0-3])[:.]([0-5]\d)(?::([0-5]\d))?\s*", value):
            return time(int(found[1]), int(found[2]), int(found[3] or 0))
        try:
            return datetime.fromisoformat(value)
        except ValueError:
            pass
    if not isinstance(value, time | datetime | None):
        raise ValueError(f'{value!r} is neither a time of day such as "07:30" nor an ISO date and time')
    return value


Name = Annotated[str, Field(min_length=1, max_length=48), BeforeValidator(_printable_name)]


class VehicleSettings(Settings):
    """Used for whatever the car does not report."""

    capacity_kwh: float = Field(default=VehicleDefaults.capacity_kwh, gt=0, le=2000)
    """Usable battery capacity."""
    target_soc: Share = VehicleDefaults.target_soc
    """SOC to reach by departure."""
    departure: Annotated[time | datetime | None, BeforeValidator(_parse_departure)] = None
    """Time of day in `service.timezone`, or one date and time. Without it the car is kept at its target."""
    min_soc: Share = VehicleDefaults.min_soc
    """Never discharged below this."""
    guaranteed_soc: Share = 0
    """It is charged to this first, or to its target if that is lower, and is never discharged below it."""
    guaranteed_kwh: float = Field(default=0, ge=0, le=2000)
    """The same as an energy from the grid, counted from plug-in. This needs no SOC."""
    max_soc: Share = VehicleDefaults.max_soc
    """Never charged above this, unless the target is higher."""
    assumed_soc: Share = VehicleDefaults.assumed_soc
    """SOC assumed at plug-in of a car that reports none."""
    taper_soc: float = Field(default=VehicleDefaults.taper_soc, ge=0, lt=1)
    """Above this SOC, departures are planned with a falling charge power."""

    @model_validator(mode="after")
    def _window_is_open(self) -> Self:
        if self.min_soc >= self.max_soc:
            raise ValueError("min_soc must be below max_soc")
        return self

    def defaults(self, zone: tzinfo | None) -> VehicleDefaults:
        departure: time | datetime | float | None = self.departure
        if isinstance(departure, datetime):
            departure = departure.replace(tzinfo=departure.tzinfo or zone).timestamp()
        return VehicleDefaults(**self.model_dump(exclude={"departure"}), departure=departure, timezone=zone)


class ChargerSettings(Settings):
    id: Name
    """The charger's name in URLs, topics, metrics and the record."""
    name: Annotated[str, Field(min_length=1, max_length=100), AfterValidator(_one_line)] | None = None
    """What people call it, such as "Bay 7". The page shows it beside the id."""
    max_charge_kw: Kilowatts = Field(gt=0)
    """Rating of each connector."""
    max_discharge_kw: Kilowatts = 0
    """Discharge rating of each connector; 0 for a charge-only unit."""
    connectors: int = Field(default=1, ge=1, le=MAX_CONNECTORS)
    """Number of connectors. An OCPP station may report more."""
    min_charge_kw: Kilowatts | None = None
    """No setpoint lies between zero and this. Default: learnt, from 6 A up on an AC unit."""
    min_discharge_kw: Kilowatts | None = None
    """The same for discharge."""
    step_kw: Kilowatts | None = None
    """Setpoints are multiples of this. Default: the profile's."""
    min_interval_s: float | None = Field(default=None, ge=0, le=3600)
    """Least time between commands. Above 2 s the unit holds steady while faster ones can follow."""
    delay_s: float | None = Field(default=None, ge=0, le=120)
    """Longest time from a command until power starts to move. Default: learnt, else the profile's."""
    ramp_kw_per_s: float | None = Field(default=None, gt=0)
    """Slowest rate at which power then moves. Default: learnt, else the profile's."""
    may_pause: bool | None = None
    """If false, it gets its least power in place of a pause. Default: until a pause has done harm."""
    max_pauses: int | None = Field(default=None, ge=1, le=100_000)
    """Pauses of one car in a day. Default: 20 for a charge-only unit with a least power, else no limit."""
    min_on_s: float = Field(default=0, ge=0, le=3600)
    """Least time from a start until the reserve may stop or reverse the car."""
    min_off_s: float = Field(default=0, ge=0, le=3600)
    """Least time from a stop until the reserve may start it again."""
    power_scale: float | None = Field(default=None, ge=-1e6, le=1e6)
    """Its power readings are multiplied by this; -1 reverses them. Default: learnt, else 1."""
    efficient_kw: Kilowatts | None = None
    """Power below this is avoided where the fleet allows. Default: a tenth of `max_charge_kw`."""
    efficiency: float = Field(default=ConnectorSpec.efficiency, ge=0.5, le=1)
    """One-way efficiency between grid and battery."""
    watchdog_s: float = Field(default=ConnectorSpec.watchdog_s, ge=3, le=600)
    """A discharge command expires on the device after this time."""
    discharge_without_watchdog: bool = False
    """Allows discharge on a model that would keep discharging if the controller died."""
    fallback_kw: Kilowatts | None = None
    """Charge power with no controller. Default: the rating, or an equal share of the site's limits."""
    site: Name | None = None
    """The `[[site]]` whose limits apply."""
    phases: tuple[Literal[1, 2, 3], ...] = Field(default=(1, 2, 3), min_length=1, max_length=3)
    """The site's phases that the charger is wired to, in the order of its own L1, L2, L3."""
    voltage_v: float = Field(default=ConnectorSpec.voltage_v, ge=100, le=500)
    """Phase voltage, for converting between kW and A."""
    vehicle: VehicleSettings = Field(default_factory=VehicleSettings)

    @model_validator(mode="after")
    def _limits_agree(self) -> Self:
        if len(set(self.phases)) < len(self.phases):
            raise ValueError("phases names one phase twice")
        for name in ("min_charge_kw", "fallback_kw", "step_kw"):
            if (getattr(self, name) or 0) > self.max_charge_kw:
                raise ValueError(f"{name} is above max_charge_kw")
        if self.power_scale == 0:
            raise ValueError("power_scale cannot be zero")
        if self.max_discharge_kw and (self.min_interval_s or 0) > self.watchdog_s / 2:
            raise ValueError("watchdog_s must be at least twice min_interval_s, or discharge would lapse")
        return self

    def specs(self, zone: tzinfo | None = None) -> list[ConnectorSpec]:
        shared = {
            name: getattr(self, name)
            for name in ChargerSettings.model_fields.keys() - {"name", "connectors", "vehicle"}
        }
        vehicle = self.vehicle.defaults(zone)
        return [ConnectorSpec(**shared, connector=n, vehicle=vehicle) for n in range(1, self.connectors + 1)]
