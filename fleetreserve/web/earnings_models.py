"""The answers on earnings, as OpenAPI describes them. Null is unknown."""

from datetime import date, datetime

from pydantic import BaseModel, ConfigDict, Field


class _Answer(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, extra="forbid")


class _Marks(_Answer):
    provisional: bool
    """Not yet settled, so the figures may change."""
    emulated: bool


class _Money(_Answer):
    revenue_eur: float
    penalty_eur: float
    net_eur: float
    """Revenue less penalty, and the sum of the three that follow."""
    operator_eur: float
    unassigned_eur: float
    """The vehicles' share of the time in which none is known to have held capacity."""
    vehicles_eur: float
    sold_s: float
    unpriced_s: float
    """Sold time without a price, which is in none of the amounts."""


class _Figures(_Answer):
    earned_eur: float
    held_kw_h: float
    """The capacity that it held while reserve was sold, times the time."""
    charged_kwh: float | None
    discharged_kwh: float | None
    losses_kwh: float | None
    cycles: float | None
    plugged_h: float
    measured_share: float | None
    """The share of that time which its energy covers."""
    sessions: int
    """How many began."""


class EarningsOfDay(_Money, _Marks):
    day: date


class EarningsOfMonth(_Money, _Marks):
    month: str


class VehicleDay(_Figures, _Marks):
    day: date


class VehicleMonth(_Figures, _Marks):
    month: str


class Earner(_Figures):
    id: str
    """A driver's id, or `<charger>/<n>` for the cars at that connector which were not recognised."""
    name: str | None
    """The driver's, or the charger's."""


class Stretch(_Answer):
    product: str | None
    """Null is all that was sold."""
    start: datetime
    end: datetime


class FailedPeriod(Stretch):
    reason: str


class _Statement(_Marks):
    start: datetime | None = Field(alias="from")
    end: datetime | None = Field(alias="to")
    timezone: str
    as_of: datetime | None
    """When the provisional days were worked out."""
    vehicle: str | None
    unpriced: list[Stretch]
    failed: list[FailedPeriod]
    notes: list[str]
    vehicle_count: int
    vehicles: list[Earner] | None
    """The largest earner first."""


class Earnings(_Statement, _Money):
    months: list[EarningsOfMonth]
    days: list[EarningsOfDay]


class VehicleEarnings(_Statement, _Figures):
    months: list[VehicleMonth]
    days: list[VehicleDay]


class Session(_Answer):
    """Its figures are the part that lies in the span. One that changed hands comes once for each earner."""

    charger: str
    charger_name: str | None
    connector: int
    vehicle: str
    name: str | None
    plug_in: datetime
    plug_out: datetime | None
    energy_kwh: float
    """Net, from the grid. This alone is of the whole session."""
    charged_kwh: float | None
    discharged_kwh: float | None
    held_kw_h: float | None
    earned_eur: float | None
    provisional: bool
