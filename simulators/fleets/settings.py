"""The `[fleet]` table of a scenario, and its presets. Sources are in docs/fleets.md."""

import math
from collections.abc import Mapping
from datetime import date
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from controller.fleet.habits import DEFAULT_RISK
from controller.fleet.interfaces import VehicleDefaults
from drivers.config.base import FilePath, Settings, Timezone

MAX_VEHICLES = 200_000
Share = Annotated[float, Field(ge=0, le=1)]


def _as_mix(value: object) -> object:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return ((value, 1.0),)
    if not isinstance(value, list | tuple) or not value:
        raise ValueError("is a number, or [value, share] pairs such as [[3, 0.95], [7, 0.05]]")
    return value


Chargers = Annotated[
    tuple[tuple[Annotated[float, Field(ge=0, le=1000)], Share], ...], BeforeValidator(_as_mix)
]
CarLimits = Annotated[
    tuple[tuple[Annotated[float, Field(ge=1, le=1000)], Share], ...], BeforeValidator(_as_mix)
]
Batteries = Annotated[
    tuple[tuple[Annotated[float, Field(ge=5, le=2000)], Share], ...], BeforeValidator(_as_mix)
]


def under_preset(data: object, key: str, presets: Mapping[str, Mapping[str, Any]]) -> object:
    """A table's own keys laid over those of the preset that it names in `key`."""
    if not isinstance(data, dict) or data.get(key) is None:
        return data
    name = str(data[key]).strip().lower()
    if name not in presets:
        raise ValueError(f"unknown {key} {data[key]!r}; choose one of {', '.join(presets)}")
    return {**presets[name], **data, key: name}


class Spread(Settings):
    """A normal distribution, cut off at `min` and `max`."""

    mean: float = Field(ge=-10, le=10_000)
    """The mean before cutting off."""
    std: float = Field(0, ge=0, le=10_000)
    """The standard deviation before cutting off."""
    min: float = Field(0, ge=0, le=10_000)
    """The lowest value."""
    max: float = Field(10_000, gt=0, le=10_000)
    """The highest value."""
    lognormal: bool = False
    """`mean` and `std` are those of the value's natural logarithm."""

    @model_validator(mode="after")
    def _centred(self) -> Self:
        if self.lognormal and (self.mean > 9 or self.std > 5):
            raise ValueError("a lognormal mean and std are those of the logarithm, such as 2.75 and 0.7")
        if not self.min <= (math.exp(self.mean) if self.lognormal else self.mean) <= self.max:
            raise ValueError("the mean must lie between min and max")
        return self


FLEET_PRESETS: dict[str, dict[str, Any]] = {
    "commuter": {},
    "company": {
        "depot": True,
        "home_kw": 22,
        "distance_km": {"mean": 40, "std": 5},
        "speed_kmh": {"mean": 15, "std": 5, "min": 5},
        "leave_home_h": {"mean": 8, "std": 1, "max": 24},
        "leave_work_h": {"mean": 14, "std": 1, "max": 24},
        "weekend_share": 0,
    },
    "22kwh": {
        "capacity_kwh": 22,
        "kwh_per_km": 0.1565,
        "home_kw": [[3, 0.95], [7, 0.05]],
        "work_kw": [[3, 0.35], [7, 0.34], [22, 0.29], [43, 0.02]],
        # The survey gives a day's distance and driving time; each of the two trips has half.
        "distance_km": {"mean": 18, "std": 11.5, "min": 0.5, "max": 49.5},
        "trip_minutes": {"mean": 29.5, "std": 17, "min": 9, "max": 765},
        "leave_home_h": {"mean": 8 + 13 / 60, "std": 127 / 60, "min": 4, "max": 18 + 20 / 60},
        "leave_work_h": {"mean": 17 + 49 / 60, "std": 171 / 60, "min": 3 + 35 / 60, "max": 24},
        "ready_for_longest_trip": True,
        "weekend_share": 0,
    },
}


class FleetSettings(Settings):
    """The vehicles and how they are used. The defaults are the `commuter` preset."""

    preset: str = "commuter"
    """`commuter`, `company` or `22kwh`. The table's other keys override it."""
    vehicles: int = Field(100, ge=1, le=MAX_VEHICLES)
    """Size of the fleet."""
    capacity_kwh: Batteries = ((50.0, 1.0),)
    """Battery size: a number, or [kWh, share] pairs."""
    min_soc: Share = 0.2
    """Bottom of the SOC window."""
    max_soc: Share = 0.9
    """Top of the SOC window."""
    start_soc: Share = 0.5
    """SOC when a simulation starts, kept within the window. A history sets its own."""
    departure_soc: Share | None = None
    """The least SOC that drivers want at departure. Default: enough for the trip; 0.8 with a history."""
    ready_for_longest_trip: bool = False
    """Drivers want the energy of their longest trip at every departure."""
    efficiency: float = Field(0.9, ge=0.5, le=1)
    """Of the charger, each way."""
    bidirectional: bool = True
    """False if the vehicles can only charge."""
    home_kw: Chargers = ((3.0, 1.0),)
    """Charger at home, at the depot or in the history: a number, or [kW, share] pairs. 0 is none."""
    work_kw: Chargers = ((7.0, 1.0),)
    """Charger at work: a number, or [kW, share] pairs. 0 is none."""
    work_share: Share = 1.0
    """Share of the vehicles that have a charger at work."""
    depot: bool = False
    """Both of a day's trips are round trips from the home charger."""
    distribution_grids: int = Field(1, ge=1, le=1000)
    """Number of distribution grids that the fleet is evenly spread over."""
    kwh_per_km: float = Field(0.18, gt=0, le=5)
    """Consumption on the road."""
    distance_km: Spread = Spread.model_construct(mean=2.75, std=0.736, lognormal=True)
    """Length of one trip, drawn for each day."""
    speed_kmh: Spread | None = None
    """Mean speed of a trip. Default: 20 km/h plus 1.2 for each km, at most 70."""
    trip_minutes: Spread | None = None
    """Duration of one trip, in place of a speed."""
    leave_home_h: Spread = Spread.model_construct(mean=8, std=2, max=24)
    """Local hour at which the day's first trip starts."""
    leave_work_h: Spread = Spread.model_construct(mean=17.5, std=2, max=30)
    """Local hour at which the second trip starts."""
    weekend_share: Share = 1.0
    """Share of the vehicles that make their trips on a Saturday or Sunday; the others stay at home."""
    history: FilePath | None = None
    """Charging sessions to resample in place of trips: a table, or the service's record."""
    history_timezone: Timezone | None = None
    """Where the history was recorded. Default: the file's time zone column, else the scenario's zone."""
    history_from: date | None = None
    """The first day of the history to draw from. Earlier ones still teach the drivers' habits."""
    history_until: date | None = None
    """The last day to draw from."""
    known_soc: bool = True
    """Whether cars report their SOC, their need and their own power limit."""
    known_departure: Literal["exact", "stated", "none"] = "exact"
    """`stated` is the history's own stated time, or the true one with a drawn error."""
    stated_error_h: float = Field(1, ge=0, le=24)
    """Standard deviation of that error."""
    delay_charging: bool = True
    """A car may wait on its driver's habits, as with `control.delay_charging` in the service."""
    departure_risk: float = Field(DEFAULT_RISK, ge=0.001, le=0.2)
    """The accepted share of short departures, where habits are relied on."""
    guaranteed_soc: Share = 0
    """Each car is charged to this first, or to its target if that is lower."""
    guaranteed_kwh: float = Field(0, ge=0, le=2000)
    """The same as an energy, which needs no SOC."""
    full_soc: Share | None = None
    """Cars stop by themselves here. Default: `max_soc`; in a history, the target of one that only charges."""
    full_share: Share = 0
    """Share of the sessions in which the car arrives full, having charged elsewhere."""
    car_kw: CarLimits = ((1000.0, 1.0),)
    """The most that a car takes or gives: a number, or [kW, share] pairs."""
    single_phase_share: Share = 0
    """Share of the cars that use one phase of a three-phase charger."""
    site_kw: float | None = Field(None, gt=0, le=1e7)
    """Import limit of each site. Default: none."""
    site_export_kw: float | None = Field(None, ge=0, le=1e7)
    """Its export limit. Default: `site_kw`."""
    site_chargers: int | None = Field(None, ge=1, le=MAX_VEHICLES)
    """Vehicles at each site. Default: all."""

    @model_validator(mode="before")
    @classmethod
    def _preset(cls, data: object) -> object:
        return under_preset(data, "preset", FLEET_PRESETS)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_soc >= self.max_soc:
            raise ValueError("min_soc must be below max_soc")
        if self.departure_soc is not None and not self.min_soc <= self.departure_soc <= self.max_soc:
            raise ValueError("departure_soc must lie between min_soc and max_soc")
        for name in ("capacity_kwh", "home_kw", "work_kw", "car_kw"):
            if abs(sum(share for _, share in getattr(self, name)) - 1) > 0.011:
                raise ValueError(f"the shares of {name} must add up to 1")
        if self.site_kw is None and (self.site_chargers or self.site_export_kw is not None):
            raise ValueError("site_chargers and site_export_kw need site_kw")
        if self.full_soc is not None and self.full_soc <= self.min_soc:
            raise ValueError("full_soc must be above min_soc")
        if self.history_from and self.history_until and self.history_until < self.history_from:
            raise ValueError("history_until is before history_from")
        for name in ("leave_home_h", "leave_work_h"):
            hour: Spread = getattr(self, name)
            if hour.lognormal or hour.mean > 30 or hour.std > 12:
                raise ValueError(f"{name} is a normal distribution of hours after midnight")
        return self

    @property
    def own_home_kw(self) -> bool:
        """`home_kw` has been set, and not just by the preset."""
        of_preset = _as_mix(FLEET_PRESETS[self.preset].get("home_kw", math.nan))
        return "home_kw" in self.model_fields_set and not np.array_equal(self.home_kw, np.array(of_preset))

    @property
    def history_soc(self) -> float:
        """The SOC at which the sessions of a history end."""
        return min(max(self.departure_soc or VehicleDefaults.target_soc, self.min_soc), self.max_soc)
