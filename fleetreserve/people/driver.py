"""One registered driver with their vehicle, as it is stored and as gateways are told of it."""

from functools import cached_property
from typing import Annotated, Any, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field

from controller.fleet.outside import MAX_KWH, MIN_CAPACITY_KWH
from controller.fleet.session import NO_OVERRIDE, Override, Wishes
from controller.fleet.timetable import LATE_DRIVER_S, Leaving

MAX_DRIVERS = 20_000
MAX_IDENTIFIERS = 10
"""Tags, vehicle ids and places, each."""
MAX_LEAVINGS = 28
MAX_NAME = 80
_EARLY_DRIVER_S = 2 * 3600

Soc = Annotated[float, Field(ge=0, le=1)]
Capacity = Annotated[float, Field(ge=MIN_CAPACITY_KWH, le=MAX_KWH)]
Hash = Annotated[str, Field(max_length=64)]
Identifier = Annotated[tuple[Hash, ...], Field(min_length=1, max_length=16)]
"""The keyed hashes of the ways in which chargers may spell one tag or vehicle id."""
_Utc = Annotated[float, Field(ge=0, le=2**36)]
_Leaving = tuple[Annotated[int, Field(ge=0, le=6)], Annotated[int, Field(ge=0, lt=1440)], Soc | None]


class Place(NamedTuple):
    charger: Annotated[str, Field(max_length=100)]
    connector: int

    def __str__(self) -> str:
        return f"{self.charger}/{self.connector}"


class _Stored(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, hide_input_in_errors=True)


class Trip(_Stored):
    """The driver's word on one departure. Without a time, it is for the present session or else the next."""

    departure_utc_s: _Utc | None = None
    target_soc: Soc | None = None
    charge_now: bool = False
    lapses_utc_s: _Utc
    """A session that begins after this does not get it."""

    def at(self, utc_s: float) -> Self | None:
        """What is left of it for a car that is still there. Its target ends with its departure."""
        if self.departure_utc_s is None or utc_s < self.departure_utc_s + LATE_DRIVER_S:
            return self
        return (
            self.model_copy(update={"departure_utc_s": None, "target_soc": None}) if self.charge_now else None
        )

    def after_leaving(self, left_s: float) -> Self | None:
        """A car that leaves long before the trip is on another."""
        if self.departure_utc_s is None or self.departure_utc_s - left_s <= _EARLY_DRIVER_S:
            return None
        return self.model_copy(update={"charge_now": False})


class Driver(_Stored):
    id: Annotated[str, Field(max_length=40)]
    """Random, so that it says nothing of the person. Sessions and earnings carry it as the vehicle's id."""
    name: str = Field(default="", max_length=MAX_NAME)
    vehicle: str = Field(default="", max_length=MAX_NAME)
    link: Hash | None = None
    """The hash of the secret in the driver's link."""
    tags: tuple[Identifier, ...] = Field(default=(), max_length=MAX_IDENTIFIERS)
    vehicle_ids: tuple[Identifier, ...] = Field(default=(), max_length=MAX_IDENTIFIERS)
    places: tuple[Place, ...] = Field(default=(), max_length=MAX_IDENTIFIERS)
    week: tuple[_Leaving, ...] = Field(default=(), max_length=MAX_LEAVINGS)
    target_soc: Soc | None = None
    capacity_kwh: Capacity | None = None
    allow_discharge: bool = True
    trip: Trip | None = None

    @cached_property
    def hashes(self) -> frozenset[str]:
        """Every name that a session of this driver may carry."""
        return frozenset(name for spellings in (*self.tags, *self.vehicle_ids) for name in spellings)

    @cached_property
    def leavings(self) -> tuple[Leaving, ...]:
        return tuple(Leaving(*each) for each in self.week)

    def changed(self, **values: Any) -> Self:
        return self.model_validate({name: getattr(self, name) for name in Driver.model_fields} | values)

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_defaults=True)

    def for_gateways(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_defaults=True, exclude={"name", "vehicle", "link"})

    def trip_for(self, arrival_utc_s: float) -> Override:
        trip = self.trip
        if trip is None or arrival_utc_s >= trip.lapses_utc_s:
            return NO_OVERRIDE
        return Override(
            departure_utc_s=trip.departure_utc_s, target_soc=trip.target_soc, charge_now=trip.charge_now
        )

    def wishes(self, arrival_utc_s: float, zone: str | None) -> Wishes:
        return Wishes(
            trip=self.trip_for(arrival_utc_s),
            week=self.leavings,
            zone=zone,
            target_soc=self.target_soc,
            capacity_kwh=self.capacity_kwh,
            allows_discharge=self.allow_discharge,
        )
