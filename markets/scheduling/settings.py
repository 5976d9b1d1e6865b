"""A scenario with a `[schedule]` table and, in place of the drawn fleet, `[[vehicle_type]]` tables."""

from datetime import date
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from drivers.config.base import FilePath, Settings
from drivers.config.table import TableOptions
from markets.scenario import Scenario
from markets.scheduling.problem import Mode, ReserveLimit
from simulators.fleets.settings import Share
from simulators.fleets.vehicle_types import MAX_SCHEDULED_VEHICLES, VehicleType

_Price = Annotated[float, Field(ge=-100_000, le=100_000)]
DayPrices = Annotated[
    tuple[_Price, ...],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else (value,)),
    Field(min_length=1, max_length=100),
]


class ScheduleSettings(Settings):
    """The day to plan. Energy prices are in EUR/MWh and reserve prices in EUR/MW/h."""

    day: date | None = Field(None, ge=date(1971, 1, 1), le=date(2200, 1, 1))
    """In the product's time zone. Default: the first whole day of `energy_price_file`, else tomorrow."""
    mode: Mode | None = None
    """`g2v`, `v2g`, `g2v-down` or `full`. Default: `full` if the fleet and the product suit it."""
    step_minutes: Literal[15, 30, 60] | None = None
    """Length of the plan's periods. Default: that of the energy prices or the market period, at most 60."""
    energy_price: DayPrices | None = None
    """One price, or one per hour, half hour or quarter hour of the day. Default: an invented example day."""
    energy_price_file: FilePath | None = None
    """Day-ahead prices, in place of `energy_price`."""
    reading: TableOptions = Field(default_factory=TableOptions)
    """How to read `energy_price_file`. Its zone, date order and decimal mark serve the imbalance file too."""
    buy_fee: float = Field(0, ge=0, le=100_000)
    """Added to the price of energy that is bought."""
    up_price: DayPrices | None = None
    """Price of up reserve, given like `energy_price`. Default: its share of the market's price."""
    down_price: DayPrices | None = None
    """The same for down reserve."""
    ratio: float | None = Field(None, ge=0.01, le=100)
    """Down reserve per kW of up reserve. Default: 1, or free if `market.symmetric` is false."""
    reserve_limit: ReserveLimit = "headroom"
    """`headroom`: from the planned power to each charger limit. `shared-rating`: up and down share one."""
    transfers: bool = True
    """The fleet trades its net power. False: every vehicle buys and sells on its own."""
    wear_eur_per_kwh: float = Field(0.02, ge=0, le=100)
    """Battery wear per kWh that goes in or out through the charger."""
    live: bool = True
    """Keeps the controller's safety margins, so that `run` and `simulate` can follow the plan."""
    deviation_share: Share = 0.1
    """Share of the hours in which a vehicle is absent or present against the plan. 0 skips balancing."""
    imbalance_price_file: FilePath | None = None
    """Imbalance prices: one column, or one for shortfall and one for surplus."""
    imbalance_spread: float = Field(0.2, ge=0, le=100)
    """Without that file, dual prices lie this share of the day-ahead price above and below it."""
    gap: float = Field(0.01, ge=0, le=1)
    """The search ends once no plan can be better by more than this share."""
    time_limit_s: float = Field(300, gt=0, le=86_400)
    """For each of the three searches: day-ahead, and balancing under dual and single prices."""

    @field_validator("mode", "reserve_limit", mode="before")
    @classmethod
    def _any_case(cls, word: object) -> object:
        return word.strip().lower() if isinstance(word, str) else word

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if self.energy_price and self.energy_price_file:
            raise ValueError("give energy_price or energy_price_file, not both")
        return self


class ScheduleScenario(Scenario):
    """Input of `schedule`. Every key has a default."""

    schedule: ScheduleSettings = Field(default_factory=ScheduleSettings)
    """The day, its prices and the search."""
    vehicle_type: tuple[VehicleType, ...] = ()
    """Vehicles with known trips, in place of `fleet`."""

    @model_validator(mode="after")
    def _one_fleet(self) -> Self:
        if self.vehicle_type and "fleet" in self.model_fields_set:
            raise ValueError("give vehicle_type tables, or a fleet table or its flags, not both")
        if len({kind.name for kind in self.vehicle_type}) < len(self.vehicle_type):
            raise ValueError("every vehicle_type needs a name of its own")
        if (sum(kind.count for kind in self.vehicle_type) or self.fleet.vehicles) > MAX_SCHEDULED_VEHICLES:
            raise ValueError(f"a schedule has a limit of {MAX_SCHEDULED_VEHICLES:,} vehicles")
        return self
