"""The products, bid sizes, market days and gate times of Fingrid's hourly FCR market."""

from datetime import date, datetime, time, timedelta
from typing import Literal, NamedTuple, TypeAlias
from zoneinfo import ZoneInfo

from controller.errors import InputError
from controller.reserve.products import Product

FINGRID = "10X1001A1001A264"
FINLAND = "10YFI-1--------U"
HOUR_S = 3600
STEP_KW = 100
DAYS_AHEAD = 30
_MARKET_ZONE, _FINNISH_ZONE = ZoneInfo("Europe/Stockholm"), ZoneInfo("Europe/Helsinki")
_GATE_CLOSURE = time(18, 30)

Reserve: TypeAlias = Literal["fcr-n", "fcr-d-up", "fcr-d-down"]


class Terms(NamedTuple):
    business_type: str
    daily_business_type: str
    """What the daily result calls it."""
    direction: str
    min_kw: int
    max_kw: int
    """Of one bid. An hour may have several."""


TERMS: dict[Reserve, Terms] = {
    "fcr-n": Terms("C26", "Z03", "A03", 100, 5000),
    "fcr-d-up": Terms("C27", "Z06", "A01", 1000, 10_000),
    "fcr-d-down": Terms("C27", "Z06", "A02", 1000, 10_000),
}


class Slot(NamedTuple):
    """One hour of one reserve, which is what is auctioned."""

    start_utc_s: int
    reserve: Reserve

    @property
    def end_utc_s(self) -> int:
        return self.start_utc_s + HOUR_S


def reserves_of(product: Product) -> dict[Reserve, Product]:
    """What a service with this product can sell here: the main product, then any on top of it."""
    parts = {part.name.removesuffix("-static"): part for part in (product, *product.stacked)}
    if not parts.keys() <= TERMS.keys():
        raise InputError(f"Fingrid's hourly market trades {', '.join(TERMS)}, and not {product.name}")
    return {reserve: parts[reserve] for reserve in TERMS if reserve in parts}


def market_day(utc_s: float) -> date:
    """A market day follows CET and CEST, so it starts at 01:00 in Finland."""
    return datetime.fromtimestamp(utc_s, _MARKET_ZONE).date()


def finnish_day(utc_s: float) -> date:
    return datetime.fromtimestamp(utc_s, _FINNISH_ZONE).date()


def hours_of(day: date) -> range:
    """The starts of its 23, 24 or 25 hours."""
    start, end = (datetime.combine(day + timedelta(days), time(), _MARKET_ZONE) for days in (0, 1))
    return range(int(start.timestamp()), int(end.timestamp()), HOUR_S)


def gate_opening_utc_s(day: date) -> float:
    return hours_of(day - timedelta(DAYS_AHEAD)).start


def gate_closure_utc_s(day: date) -> float:
    return datetime.combine(day - timedelta(1), _GATE_CLOSURE, _FINNISH_ZONE).timestamp()
