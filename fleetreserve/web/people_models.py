"""What the routes for drivers take and give."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field

from controller.clock import iso
from fleetreserve.people.changes import Asked, DriverChange
from fleetreserve.people.driver import MAX_DRIVERS, Driver
from fleetreserve.people.operations import DriverOperations
from fleetreserve.people.week import week_text
from fleetreserve.web.models import Done


class DriverList(Asked):
    drivers: list[DriverChange] = Field(min_length=1, max_length=MAX_DRIVERS)


class TripShown(BaseModel):
    departure: str | None
    target_soc: float | None
    charge_now: bool


class DriverShown(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    id: str
    """Also the vehicle's id in sessions and earnings."""
    name: str
    vehicle: str
    tags: int
    """How many there are. Tags and vehicle ids cannot be read back."""
    vehicle_ids: int
    places: list[str]
    week: str
    target_soc: float | None
    capacity_kwh: float | None
    allow_discharge: bool
    trip: TripShown | None
    """The driver's word on one trip."""
    has_link: bool
    charger: str | None
    """Where the car is plugged in, if it is."""
    connector: int | None
    also_at: list[str]
    """Further connectors whose sessions are this driver's, as when one card has started several."""


class DriverAdded(Done):
    id: str


class LinkMade(Done):
    url: str
    """It is shown only this once."""
    qr_svg: str
    qr: list[str]
    """The rows of the QR code with its quiet zone; 1 is dark."""


def shown(drivers: DriverOperations, driver: Driver) -> dict[str, Any]:
    connectors, trip = drivers.people.recogniser.connectors_of(driver.id), drivers.trip_of(driver)
    connector = connectors[0] if connectors else None
    return {
        "id": driver.id,
        "name": driver.name,
        "vehicle": driver.vehicle,
        "tags": len(driver.tags),
        "vehicle_ids": len(driver.vehicle_ids),
        "places": [str(place) for place in driver.places],
        "week": week_text(driver.leavings),
        "target_soc": driver.target_soc,
        "capacity_kwh": driver.capacity_kwh,
        "allow_discharge": driver.allow_discharge,
        "trip": trip
        and {
            "departure": trip.departure_utc_s and iso(trip.departure_utc_s),
            "target_soc": trip.target_soc,
            "charge_now": trip.charge_now,
        },
        "has_link": driver.link is not None,
        "charger": connector and connector.spec.id,
        "connector": connector and connector.spec.connector,
        "also_at": [f"{other.spec.id}/{other.spec.connector}" for other in connectors[1:]],
    }
