"""The scenario files of `npv` and `share`. Sources are in docs/business-case.md."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drivers.config.base import Settings
from markets.scenario import MarketSettings, Scenario
from simulators.fleets.settings import MAX_VEHICLES

Euros = Annotated[float, Field(ge=0, le=10**6)]
Rate = Annotated[float, Field(ge=0, le=1)]
Years = Annotated[float, Field(ge=1, le=100)]
Vehicles = Annotated[int, Field(ge=1, le=MAX_VEHICLES)]

_DESIGN_KEYS = {"product_hours", "min_kw", "step_kw"}
_SIMULATION_KEYS = {"fleet", "product", "market", "bid", "trace"}


class Design(Settings):
    """A market design: these keys in place of those of `[market]`."""

    product_hours: float
    """Length of a market period."""
    min_kw: float = 0
    """The smallest bid."""
    step_kw: float = 0
    """The bid step; 0 means none."""

    @model_validator(mode="after")
    def _is_a_market(self) -> Self:
        MarketSettings.model_validate(self.model_dump())
        return self


class NpvSettings(Settings):
    """Costs per vehicle, and what to compare."""

    investment_eur: Euros = 500
    """Cost of equipping the first vehicle."""
    investment_fall: float = Field(0.1, ge=0, le=0.8)
    """Share by which that cost falls with every 10,000 vehicles."""
    yearly_cost_eur: Euros = 200
    """Running cost of the first vehicle."""
    mature_cost_share: Rate = 0.75
    """The running cost falls along a parabola to this share of itself."""
    mature_vehicles: float = Field(25_000, ge=1, le=10**7)
    """The fleet size at which it stops falling."""
    years: Years = 10
    """Life of the equipment."""
    discount_rate: Rate = 0.08
    """A year; 0.08 is 8 %."""
    inflation: float = Field(0.01, ge=-0.5, le=1)
    """Of the running cost, a year. Revenue stays level."""
    max_vehicles: Vehicles = 50_000
    """The largest fleet to consider."""
    sizes: tuple[Vehicles, ...] = Field((250, 2500, 25_000), min_length=1, max_length=10)
    """Fleet sizes for the tables and the boundary. Default: `fleet.vehicles`, if that is set."""
    designs: tuple[Design, ...] = Field(
        default_factory=lambda: tuple(
            Design(product_hours=hours, min_kw=kw, step_kw=kw)
            for hours, kw in ((168, 1000), (4, 1000), (4, 100), (1, 100))
        ),
        max_length=10,
    )
    """Designs to compare with that of `[market]`. Default: 1 week and 4 h at 1 MW, 4 h and 1 h at 0.1 MW."""


class NpvScenario(Scenario):
    """Input of `npv`."""

    npv: NpvSettings = Field(default_factory=NpvSettings)
    """Costs and market designs."""

    def markets(self) -> list[MarketSettings]:
        """The scenario's own design, if it has one, and then those to compare."""
        own = [self.market] if self.market.model_fields_set & _DESIGN_KEYS or not self.npv.designs else []
        return own + [self.market.model_copy(update=design.model_dump()) for design in self.npv.designs]

    def sizes(self) -> list[int]:
        named = {self.fleet.vehicles} if "vehicles" in self.fleet.model_fields_set else set()
        if "sizes" in self.npv.model_fields_set:
            return sorted(named.union(self.npv.sizes))
        return sorted(named or {min(size, self.npv.max_vehicles) for size in self.npv.sizes})

    def largest(self) -> int:
        return max(self.npv.max_vehicles, *self.sizes())


class SharingSettings(Settings):
    """The drivers' demand for the V2G option, and the two firms' costs per vehicle."""

    curve: Literal["linear", "simulated"] | None = None
    """Revenue against fleet size. Default: `simulated` if the scenario has a fleet or a market."""
    revenue_eur: Euros = 280
    """On the linear curve: yearly revenue of a vehicle."""
    max_vehicles: Vehicles | None = None
    """Vehicles beyond this earn nothing. Default: 35,000 on the linear curve, 100,000 on the simulated."""
    demand: float = Field(1, ge=1e-6, le=10**6)
    """Options sold are (`demand` × a driver's net present value in EUR) to the power of `elasticity`."""
    elasticity: float = Field(2, ge=0.1, le=20)
    """Of sales to a driver's net present value."""
    maker_power: Rate = 0.5
    """The car maker's bargaining power: 0 leaves all gains of cooperation to the aggregator, 1 takes them."""
    investment_eur: Euros = 300
    """The maker's cost of the option."""
    yearly_cost_eur: Euros = 150
    """The aggregator's running cost."""
    years: Years = 10
    """Life of the contract."""
    discount_rate: Rate = 0.08
    """Of both firms; 0.08 is 8 %."""
    driver_discount_rate: Rate = 0.12
    """Of the drivers; no lower than that of the firms."""

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if self.driver_discount_rate < self.discount_rate:
            raise ValueError(
                f"discount_rate cannot exceed driver_discount_rate, which is {self.driver_discount_rate:g}: "
                "the firms would gain without limit by borrowing from drivers"
            )
        return self


class SharingScenario(Scenario):
    """Input of `share`."""

    share: SharingSettings = Field(default_factory=SharingSettings)
    """The game."""

    @property
    def curve(self) -> str:
        return self.share.curve or ("simulated" if self.model_fields_set & _SIMULATION_KEYS else "linear")

    @property
    def max_vehicles(self) -> int:
        return self.share.max_vehicles or {"linear": 35_000, "simulated": 100_000}[self.curve]
