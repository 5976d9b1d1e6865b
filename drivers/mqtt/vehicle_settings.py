"""The `[[vehicle_data]]` entries: where others publish what they know of a car."""

from typing import Any, Literal, Self

from pydantic import Field, model_validator

from controller.fleet.outside import Quantity
from drivers.config.base import Settings
from drivers.config.charger import MAX_CONNECTORS
from drivers.mqtt.settings import JsonPath, Topic

_PERCENT = 0.01
_PRESETS: dict[str, dict[str, Any]] = {
    "evcc": {
        "follows": "connector",
        # Between its polls evcc adds what is charged to the SOC, and would not see a discharge.
        "allows_discharge": False,
        "soc": {"topic": "vehicleSoc", "scale": _PERCENT},
        "target_soc": {"topic": "effectivePlanSoc", "scale": _PERCENT},
        "departure": {"topic": "effectivePlanTime"},
        "plugged": {"topic": "connected"},
    },
    "teslamate": {
        "soc": {"topic": "usable_battery_level", "scale": _PERCENT},
        "target_soc": {"topic": "charge_limit_soc", "scale": _PERCENT},
        "plugged": {"topic": "plugged_in"},
    },
}
_KEYS: dict[str, Quantity] = {
    "capacity_kwh": "capacity_kwh",
    "soc": "soc",
    "target_soc": "target_soc",
    "energy_kwh": "energy_kwh",
    "departure": "departure_utc_s",
}


class Published(Settings):
    topic: Topic
    """Under `base_topic`, if there is one."""
    field: JsonPath | None = None
    """The value's JSON key, with dots for nesting. Default: the message is the value."""


class PublishedValue(Published):
    """Where one value is published."""

    scale: float = Field(default=1, gt=0, le=1e6)
    """What a number is multiplied by, such as 0.01 for a SOC in percent."""
    max_age_s: float | None = Field(default=None, gt=0, le=1e8)
    """A value that came longer ago counts like a retained one. Default: 600 for `soc` and `energy_kwh`,
    and no limit for the others."""


class PublishedFlag(Published):
    """Where a yes or no is published."""

    one_of: tuple[str, ...] | None = Field(default=None, min_length=1, max_length=32)
    """The texts that mean yes, in any case; all others mean no. Default: true, on, 1 and the like."""


class VehicleData(Settings):
    """MQTT topics on which an app or a home system publishes what it knows of the car at one connector."""

    charger: str = Field(min_length=1, max_length=100)
    """The charger's id. That of a gateway's charger is written as `north:cp1`."""
    connector: int = Field(default=1, ge=1, le=MAX_CONNECTORS)
    """Its connector."""
    id: str | None = Field(default=None, min_length=1, max_length=255)
    """A name for the car. A registered driver who has it as a vehicle id is recognised by this entry."""
    preset: Literal["evcc", "teslamate"] | None = None
    """Fills in the keys below for that program. Any that you give take the place of its own."""
    base_topic: Topic | None = None
    """What all topics begin with, such as `evcc/loadpoints/1` or `teslamate/cars/1`."""
    follows: Literal["car", "connector"] = "car"
    """Whether the topics describe one car wherever it is, or whichever car is at this connector."""
    plug_within_s: float = Field(default=300, ge=1, le=7200)
    """One car is taken to be at this connector if `plugged` turns true this close to a session's start."""
    allows_discharge: bool = True
    """False if the SOC is an estimate that would not show a discharge."""
    soc: PublishedValue | None = None
    """The present SOC, from 0 to 1 after `scale`."""
    target_soc: PublishedValue | None = None
    """The SOC to reach by departure."""
    energy_kwh: PublishedValue | None = None
    """The energy that the battery still needs. A `target_soc` outranks it."""
    departure: PublishedValue | None = None
    """Seconds since 1970, an ISO time or a time of day. Without a zone it is in `service.timezone`."""
    capacity_kwh: PublishedValue | None = None
    """The usable capacity of the battery."""
    plugged: PublishedFlag | None = None
    """Whether the car is plugged in. Topics that follow a car need it."""
    at_site: PublishedFlag | None = None
    """Whether the car is here, such as by the name of a geofence."""

    @model_validator(mode="before")
    @classmethod
    def _with_preset(cls, table: object) -> object:
        if isinstance(table, dict) and isinstance(name := table.get("preset"), str):
            return _PRESETS.get(name, {}) | table
        return table

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.preset is not None and self.base_topic is None:
            raise ValueError("a preset needs base_topic")
        if not self.values():
            raise ValueError(f"give a preset, or at least one of {', '.join(_KEYS)}")
        if self.follows == "car" and self.plugged is None:
            raise ValueError(
                "plugged is needed to tell whether the car is here;"
                ' if no other car ever is, set follows = "connector"'
            )
        if self.follows == "connector" and self.id is not None:
            raise ValueError("id names one car, but these topics describe whichever is at the connector")
        return self

    def values(self) -> dict[Quantity, PublishedValue]:
        return {name: value for key, name in _KEYS.items() if (value := getattr(self, key)) is not None}

    def topic_of(self, published: Published) -> str:
        return f"{self.base_topic.rstrip('/')}/{published.topic}" if self.base_topic else published.topic
