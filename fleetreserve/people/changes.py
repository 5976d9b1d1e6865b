"""What may be asked of a driver's entry, and the entry that results. Nothing here changes any state."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import time, tzinfo
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from controller.clock import DAY_S
from controller.errors import InputError
from controller.fleet.session import next_time_of_day
from drivers.config.charger import MAX_CONNECTORS, VehicleSettings
from drivers.id_tags import DriverNames
from fleetreserve.operations.needs import check_departure
from fleetreserve.people.driver import MAX_IDENTIFIERS, MAX_NAME, Capacity, Driver, Place, Soc, Trip
from fleetreserve.people.spellings import spellings
from fleetreserve.people.week import parse_week

_MAX_TOKEN = 255
"""That of OCPP 2.1."""
# Invisible, but part of names in Persian and in Indian scripts.
_JOINERS = re.compile("[\u200c\u200d]")


def _one_line(text: str) -> str:
    line = " ".join(unicodedata.normalize("NFC", text).split())
    if not _JOINERS.sub("", line).isprintable():
        raise ValueError("must be printable text")
    return line


def _not_blank(text: str) -> str:
    if not text.strip() or not text.strip().isprintable():
        raise ValueError("must be printable text, and not empty")
    return text.strip()


_Label = Annotated[str, Field(max_length=MAX_NAME), AfterValidator(_one_line)]
_Text = Annotated[str, Field(max_length=_MAX_TOKEN), AfterValidator(_not_blank)]
_Texts = Annotated[list[_Text], Field(max_length=MAX_IDENTIFIERS)]


class Asked(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        strict=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        hide_input_in_errors=True,
    )


class DriverChange(Asked):
    """What is left out stays as it is. A list replaces the one before, and null clears a value."""

    name: _Label | None = None
    """No two drivers may have the same."""
    vehicle: _Label | None = None
    """What the car is called, such as its model or its plate."""
    tags: _Texts | None = Field(default=None, repr=False)
    """The id tags of the driver's cards. They are stored only as hashes."""
    add_tags: _Texts | None = Field(default=None, repr=False)
    vehicle_ids: _Texts | None = Field(default=None, repr=False)
    """MAC addresses, eMAIDs, or the `id` of a `[[vehicle_data]]` entry. They are stored only as hashes."""
    add_vehicle_ids: _Texts | None = Field(default=None, repr=False)
    places: _Texts | None = Field(default=None, examples=[["cp1", "cp2/2"]])
    """Connectors that only this car uses."""
    week: str | None = Field(default=None, max_length=1000, examples=["mon-fri 07:30 80%; sat 10:00"])
    """Weekly departures in `service.timezone`, each with a target if it has one of its own."""
    target_soc: Soc | None = None
    """The usual target, from 0 to 1."""
    capacity_kwh: Capacity | None = None
    allow_discharge: bool | None = None

    def applied_to(self, driver: Driver, names: DriverNames) -> Driver:
        given = self.model_fields_set
        values: dict[str, Any] = {
            "name": self.name or "",
            "vehicle": self.vehicle or "",
            "places": tuple(dict.fromkeys(map(parse_place, self.places or ()))),
            "week": parse_week(self.week or ""),
            "target_soc": self.target_soc,
            "capacity_kwh": self.capacity_kwh,
        }
        values = {field: value for field, value in values.items() if field in given}
        if self.allow_discharge is not None:
            values["allow_discharge"] = self.allow_discharge
        for field in ("tags", "vehicle_ids"):
            kept = () if field in given else getattr(driver, field)
            written = [*(getattr(self, field) or ()), *(getattr(self, f"add_{field}") or ())]
            values[field] = _with_identifiers(field, kept, written, names)
        if not values.get("name", driver.name):
            raise InputError("name: is required")
        return driver.changed(**values)


def _with_identifiers(
    field: str, kept: Sequence[tuple[str, ...]], written: Sequence[str], names: DriverNames
) -> tuple[tuple[str, ...], ...]:
    identifiers = list(kept)
    for text in written:
        hashes = tuple(map(names.of, spellings(text)))
        if not any(hashes[0] in known for known in identifiers):
            identifiers.append(hashes)
    if len(identifiers) > MAX_IDENTIFIERS:
        raise InputError(f"{field}: a driver can have at most {MAX_IDENTIFIERS}")
    return tuple(identifiers)


def parse_place(text: str) -> Place:
    found = re.fullmatch(r"([^/]{1,100}?)(?: ?/ ?([0-9]{1,2}))?", text)
    if found is None or not 1 <= int(found[2] or 1) <= MAX_CONNECTORS:
        raise InputError(f"places: {text[:60]!r} is not a charger such as cp1, or a connector such as cp1/2")
    return Place(found[1], int(found[2] or 1))


class TripChange(Asked):
    """For one trip. What is left out stays as it is, and null clears it."""

    departure: str | None = Field(default=None, max_length=64, examples=["07:30"])
    """A time of day, meaning its next occurrence, or an ISO time. Without a zone, `service.timezone`."""
    target_soc: Soc | None = None
    charge_now: bool | None = None

    def applied_to(self, trip: Trip | None, utc_s: float, zone: tzinfo | None) -> Trip | None:
        if not self.model_fields_set:
            raise InputError("give a departure, a target_soc or charge_now")
        before, given = trip or Trip(lapses_utc_s=0), self.model_fields_set
        departure_s = before.departure_utc_s
        if "departure" in given:
            departure_s = read_departure(self.departure, utc_s, zone)
            check_departure(departure_s, utc_s)
        target_soc = self.target_soc if "target_soc" in given else before.target_soc
        charge_now = bool(self.charge_now) if "charge_now" in given else before.charge_now
        if departure_s is None and target_soc is None and not charge_now:
            return None
        return Trip(
            departure_utc_s=departure_s,
            target_soc=target_soc,
            charge_now=charge_now,
            lapses_utc_s=departure_s if departure_s is not None and departure_s > utc_s else utc_s + DAY_S,
        )


def read_departure(text: str | None, utc_s: float, zone: tzinfo | None) -> float | None:
    """A time of day is its next occurrence."""
    try:
        departure = VehicleSettings.model_validate({"departure": text}).defaults(zone).departure
    except (ValueError, OverflowError):
        raise InputError("departure: must be a time of day such as 07:30, or an ISO 8601 time") from None
    return next_time_of_day(departure, zone, utc_s) if isinstance(departure, time) else departure
