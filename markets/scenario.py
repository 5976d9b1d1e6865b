"""A scenario file: a fleet, the product it sells, the market's rules and how to bid."""

import math
from dataclasses import replace
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from controller.reserve.products import Product
from drivers.config.base import FilePath, Settings, Timezone
from drivers.config.product import ProductSettings
from drivers.config.table import DateOrder, DecimalMark, TableOptions
from simulators.fleets.chargers import ChargerDynamics
from simulators.fleets.settings import FleetSettings, under_preset

MAX_RUNS = 20_000
_MAX_KW = 10**7
_MAX_PRICE = 10**6
_SPEED_BONUS = 0.3
DEFAULT_RISK = 0.002

# Sources are in docs/bidding.md. A rule that a source does not state keeps its default.
HISTORICAL_RULES: dict[str, dict[str, Any]] = {
    "caiso-2014": {
        "min_kw": 500,
        "pools_grids": False,
        "aggregation": "financial",
        "speed_bonus": _SPEED_BONUS,
    },
    "ercot-2014": {"min_kw": 100, "pools_grids": False, "aggregation": "financial"},
    "pjm-2014": {"min_kw": 100, "pools_grids": False, "speed_bonus": _SPEED_BONUS},
    "national-grid-2014": {"min_kw": 10_000},
    "rte-2014": {"min_kw": 1000, "payment": "regulated", "tariff": 16.96, "admits_fleets": False},
    "energinet-2014": {"min_kw": 300},
}
RULE_PRESETS: dict[str, dict[str, Any]] = {
    "fcr-cooperation": {"product_hours": 4, "min_kw": 1000, "step_kw": 1000, "lead_hours": 16},
    **HISTORICAL_RULES,
}


class MarketSettings(Settings):
    """What may be sold, and what it pays. Prices are in EUR per MW and hour."""

    rules: str | None = None
    """A rule set, such as `fcr-cooperation` (see docs/bidding.md). The table's other keys override it."""
    product_hours: float | None = None
    """Length of a market period: 0.25, 0.5, hours that divide a day, or 168. Default: the product's."""
    min_kw: float = Field(0, ge=0, le=_MAX_KW)
    """The smallest bid."""
    step_kw: float = Field(0, ge=0, le=_MAX_KW)
    """Bids are multiples of this; 0 means no steps."""
    max_kw: float = Field(150_000, gt=0, le=_MAX_KW)
    """The largest bid."""
    symmetric: bool = True
    """False sells up and down apart, each at half the price. Ignored for a product with one direction."""
    lead_hours: float = Field(0, ge=0, le=24 * 366)
    """How long before the delivery day the auction closes."""
    admits_fleets: bool = True
    """False if pooled small units may not take part."""
    pools_grids: bool = True
    """False if a bid must come from one distribution grid."""
    aggregation: Literal["operational", "financial"] = "operational"
    """`financial` binds each vehicle to its own offer for the whole period."""
    payment: Literal["uniform", "pay-as-bid", "regulated"] = "uniform"
    """Paid is the clearing price, the `offer_price` or the `tariff`."""
    price: float = Field(12, ge=0, le=_MAX_PRICE)
    """The clearing price, unless there is a `price_file`."""
    price_file: FilePath | None = None
    """Clearing prices over time."""
    offer_price: float | None = Field(None, ge=0, le=_MAX_PRICE)
    """Periods that clear below this are not won. Default: 0; under pay-as-bid, the best one in hindsight."""
    tariff: float | None = Field(None, ge=0, le=_MAX_PRICE)
    """The regulated price. Default: `price`."""
    speed_bonus: float = Field(0, ge=0, le=10)
    """Extra pay for fast units, as a share of the price."""

    @model_validator(mode="before")
    @classmethod
    def _preset(cls, data: object) -> object:
        return under_preset(data, "rules", RULE_PRESETS)

    @field_validator("product_hours")
    @classmethod
    def _fits_the_calendar(cls, hours: float | None) -> float | None:
        if hours not in (None, 0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24, 168):
            raise ValueError("must be 0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24 or 168")
        return hours

    @model_validator(mode="after")
    def _leaves_room(self) -> Self:
        if max(self.min_kw, self.step_kw) > self.max_kw:
            raise ValueError(f"min_kw and step_kw cannot exceed max_kw, which is {self.max_kw:g}")
        return self


class BiddingSettings(Settings):
    """How simulated fleets become a bid."""

    method: Literal["minimum", "risk"] = "minimum"
    """`minimum`: the worst run, less a margin. `risk`: the most that keeps to `risk`."""
    margin: float | None = Field(None, ge=0, lt=1)
    """Share held back. Default: 0.2 for `minimum`, 0 for `risk`."""
    risk: float | None = Field(None, ge=0.0002, le=0.5)
    """For `risk`: chance of a shortfall at any time in a period. Default: 0.002, or what `runs` can show."""
    forecast_error: bool = True
    """For `risk`: the fleet's habits are themselves uncertain."""
    plan_baseline: bool | None = None
    """Bids come with a baseline that recharges the fleet. Default: for `risk`. Without one they are lower."""
    runs: int | None = Field(None, ge=1, le=MAX_RUNS)
    """Fleets to simulate. Default: 100 for `minimum`, 500 or 1 / `risk` for `risk`."""

    @property
    def held_back(self) -> float:
        return {"minimum": 0.2, "risk": 0.0}[self.method] if self.margin is None else self.margin

    @property
    def with_baseline(self) -> bool:
        return self.method == "risk" if self.plan_baseline is None else self.plan_baseline

    @property
    def run_count(self) -> int:
        return self.runs or (100 if self.method == "minimum" else max(500, math.ceil(1 / (self.risk or 1))))

    @property
    def risk_level(self) -> float:
        return self.risk or max(DEFAULT_RISK, 1 / (self.run_count + 1))


class Scenario(Settings):
    """What all scenario commands share. Every key has a default."""

    seed: int = Field(0, ge=0, lt=2**63)
    """The same seed gives the same result."""
    trace: FilePath | None = None
    """A frequency file. Default: synthetic frequency."""
    trace_timezone: Timezone | None = None
    """The zone of the trace's times, if the file does not say."""
    date_order: DateOrder | None = None
    """Order of day, month and year in the scenario's files, where they do not show it."""
    decimal: DecimalMark | None = None
    """The decimal mark in the scenario's files, where they do not show it."""
    country: str | None = None
    """A name or two-letter code, for price files that have several countries; or a price column's name."""
    config: FilePath | None = None
    """A service's configuration. Its chargers, sites, product and record take the place of the scenario's."""
    fleet: FleetSettings = Field(default_factory=FleetSettings)
    """The vehicles. Their drivers keep to the clock of the product's time zone."""
    product: ProductSettings = Field(default_factory=ProductSettings)
    """The reserve product, as in the service's configuration."""
    market: MarketSettings = Field(default_factory=MarketSettings)
    """The market's rules and prices."""
    bid: BiddingSettings = Field(default_factory=BiddingSettings)
    """The bidding method."""
    chargers: ChargerDynamics = Field(default_factory=ChargerDynamics)
    """How the chargers behave, for `simulate` and `bid`."""

    def reading(self, own: TableOptions | None = None, **options: str | None) -> TableOptions:
        """How to read one of its files: `options`, over the file's `own`, over what all files share."""
        shared = {"date_order": self.date_order, "decimal": self.decimal}
        return TableOptions.model_validate(
            shared | (own.model_dump(exclude_none=True) if own else {}) | options
        )

    def sold_product(self) -> Product:
        """The product, with the market's period."""
        product, hours = self.product.product(), self.market.product_hours
        return product if hours is None else replace(product, period_s=3600 * hours)
