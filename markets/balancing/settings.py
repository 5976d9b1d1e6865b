"""The scenario file of `balance`. Sources are in docs/balancing.md."""

from typing import Any, Literal

from pydantic import Field, field_validator

from drivers.config.base import FilePath, Settings, Timezone
from drivers.config.table import TableOptions
from markets.scenario import Scenario
from simulators.fleets.settings import FleetSettings

Convention = Literal["usual", "thesis"]

THESIS_FLEET: dict[str, Any] = {
    "vehicles": 1000,
    "capacity_kwh": 24,
    "min_soc": 0.05,
    "max_soc": 0.95,
    "home_kw": 3,
    "work_kw": 3,
    "kwh_per_km": 0.2,
    # The thesis prints no distributions. This is the commuter preset's spread, at its mean of 5.5 kWh a day.
    "distance_km": {"mean": 2.35, "std": 0.736, "lognormal": True},
    "trip_minutes": {"mean": 30, "std": 10, "min": 5},
    "leave_home_h": {"mean": 8.25, "std": 0.5, "max": 24},
    "leave_work_h": {"mean": 17, "std": 0.5, "max": 24},
}


class BalancingSettings(Settings):
    """Downward balancing prices, and the terms on which drivers charge."""

    price_file: FilePath | None = None
    """RTE's table of activated energy by reserve type, or any table of times and prices in EUR/MWh."""
    reading: TableOptions = Field(default_factory=TableOptions)
    """How to read `price_file`, where the file does not show it."""
    reserves: tuple[Literal["fcr", "afrr", "mfrr", "rr"], ...] = Field(("mfrr", "rr"), min_length=1)
    """The downward series to take from RTE's table. Their prices are weighted by volume."""
    convention: Convention = "usual"
    """`usual`: the provider pays the price for the energy it absorbs. `thesis`: it is paid that price."""
    tariff: float = Field(104.3, ge=0, le=10_000)
    """What drivers otherwise pay for energy, in EUR/MWh."""
    owner_share: float = Field(0.5, ge=0, le=1)
    """The owner's part of the total gain; under `thesis`, of the balancing income."""
    safety: float = Field(1, ge=0, le=100)
    """Energy to have in hand each morning beyond the day's use, in days of use."""
    min_kw: float = Field(10_000, ge=0, le=10**7)
    """The market's smallest bid. Energy taken below it is reported, not refused."""
    timezone: Timezone = "Europe/Paris"
    """The clock that the drivers keep to."""

    @field_validator("reserves", mode="before")
    @classmethod
    def _from_text(cls, reserves: object) -> object:
        return reserves.lower().replace(",", " ").split() if isinstance(reserves, str) else reserves


class BalanceScenario(Scenario):
    """Input of `balance`."""

    fleet: FleetSettings = Field(default_factory=lambda: FleetSettings.model_validate(THESIS_FLEET))
    """The vehicles. Without a `preset`, the keys override 1,000 cars of 24 kWh with 3 kW chargers."""
    balance: BalancingSettings = Field(default_factory=BalancingSettings)
    """Prices and terms."""

    @field_validator("fleet", mode="before")
    @classmethod
    def _over_the_thesis_fleet(cls, data: object) -> object:
        if not isinstance(data, dict) or "preset" in data:
            return data
        fleet = THESIS_FLEET | data
        if "speed_kmh" in data and "trip_minutes" not in data:
            del fleet["trip_minutes"]
        return fleet

    @field_validator("fleet")
    @classmethod
    def _commutes(cls, fleet: FleetSettings) -> FleetSettings:
        if fleet.history:
            raise ValueError("the heuristic needs daily commutes, which a history does not give")
        return fleet
