"""What requests carry, and its translation into the controller's terms."""

import re
from datetime import datetime, tzinfo
from typing import Annotated, Literal, Self

from fastapi import Query, Request
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PlainValidator,
    WithJsonSchema,
    model_validator,
)

from controller.errors import InputError
from controller.reserve.bids import MAX_PRICE, Bid, both_ways
from controller.reserve.periods import period_edges
from controller.reserve.products import Product
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.operations.auctions import Entry, settling
from fleetreserve.operations.submitted_bids import MAX_BID_KW, MAX_BIDS
from fleetreserve.runtime.spans import NAMES_IN_WORDS, is_name, named_span

_YEARS = range(1971, 2200)


async def nothing_ignored(request: Request) -> None:
    """A misspelt or misplaced `from` would otherwise withdraw every bid, or report on another day."""
    route = request.scope["route"]
    if route.name == "emergency_stop":  # It must work however it is asked for.
        return
    known = [field.alias for field in route.dependant.query_params]
    takes = f"the query takes {', '.join(known) or 'nothing'}"
    for key in request.query_params:
        if key not in known:
            raise InputError(f"{key[:64]!r}: unknown parameter; {takes}")
        if len(request.query_params.getlist(key)) > 1:
            raise InputError(f"{key}: is given more than once")
    takes_no_body = request.method != "GET" and not route.dependant.body_params
    if takes_no_body and (await request.body()).strip() not in (b"", b"{}", b"null"):
        raise InputError(f"body: this route takes none; {takes}")


def _parse_moment(value: object) -> datetime:
    try:
        # An unescaped + in a query arrives as a space.
        moment = datetime.fromisoformat(re.sub(r"(:\d\d|\.\d+) (\d\d:?\d\d)$", r"\1+\2", str(value)[:64]))
    except ValueError:
        moment = None
    if not isinstance(value, str) or moment is None or moment.tzinfo is None or moment.year not in _YEARS:
        raise ValueError("must be an ISO 8601 time with its zone, such as 2030-01-31T08:00:00Z")
    return moment


def _parse_edge(value: object) -> float | str:
    if isinstance(value, str) and is_name(value):
        return value
    try:
        return _parse_moment(value).timestamp()
    except ValueError as error:
        raise ValueError(f"{error}, or one of {NAMES_IN_WORDS}") from None


Edge = Annotated[float | str, PlainValidator(_parse_edge), WithJsonSchema({"type": "string"})]
"""The start or the end of a span: UTC seconds, or a name such as `yesterday`. `utc_span` settles it."""
From = Annotated[
    Edge | None,
    Query(alias="from", description=f"First time, with its zone, or the start of {NAMES_IN_WORDS}."),
]
To = Annotated[Edge | None, Query(alias="to", description="End, not included, or the end of such a name.")]


def utc_span(
    start: float | str | None, end: float | str | None, utc_s: float, zone: tzinfo | None
) -> tuple[float | None, float | None]:
    """Of two `Edge`s, at the time `utc_s` in the service's zone. None stays None."""
    return (
        named_span(start, utc_s, zone)[0] if isinstance(start, str) else start,
        named_span(end, utc_s, zone)[1] if isinstance(end, str) else end,
    )


_Power = Annotated[float, Field(ge=0, le=MAX_BID_KW)]
_Price = Annotated[float, Field(ge=0, le=MAX_PRICE)]


class _Input(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True)


class NewBid(_Input):
    """A product that it gives no size for stays as it is."""

    start: Edge | None = None
    """Default: now."""
    end: Edge | None = None
    """Default: the end of the market period in which the bid starts."""
    kw: _Power | None = None
    """In each direction that the product has."""
    up_kw: _Power | None = None
    """For lowering consumption, in place of `kw`."""
    down_kw: _Power | None = None
    """For raising consumption, in place of `kw`."""
    baseline_kw: float | None = None
    """A planned energy position for the baseline to follow."""
    fcr_d_up_kw: _Power | None = None
    """FCR-D up, on top of `fcr-n`."""
    fcr_d_down_kw: _Power | None = None
    """FCR-D down, on top of `fcr-n`."""
    price_eur_mw_h: _Price | None = None
    """What the main product's capacity is paid. Without it, the bid is unpriced."""
    fcr_d_up_price_eur_mw_h: _Price | None = None
    """The same for `fcr_d_up_kw`."""
    fcr_d_down_price_eur_mw_h: _Price | None = None
    """The same for `fcr_d_down_kw`."""

    @model_validator(mode="after")
    def _sized_once(self) -> Self:
        ways = (self.kw is not None) + (self.up_kw is not None or self.down_kw is not None)
        stacked = self.fcr_d_up_kw is not None or self.fcr_d_down_kw is not None
        if ways > 1 or not (ways or stacked):
            raise ValueError("give either kw, or up_kw and down_kw")
        if not ways and self.baseline_kw is not None:
            raise ValueError("baseline_kw goes with the main product's bid, so give kw too")
        if not ways and self.price_eur_mw_h is not None:
            raise ValueError("price_eur_mw_h goes with the main product's bid, so give kw too")
        for stem in ("fcr_d_up", "fcr_d_down"):
            if getattr(self, f"{stem}_kw") is None and getattr(self, f"{stem}_price_eur_mw_h") is not None:
                raise ValueError(f"{stem}_price_eur_mw_h goes with {stem}_kw, so give that too")
        return self

    def entry(self, product: Product, utc_s: float, zone: tzinfo | None = None) -> Entry:
        start_s, end_s = utc_span(self.start, self.end, utc_s, zone)
        if start_s is None:
            start_s = float(int(utc_s))
        if end_s is None:
            edges = period_edges(start_s, start_s, product.period_s, product.timezone, product.day_start_s)
            end_s = float(edges[1])
        sizes = both_ways(self.kw or 0.0, product)
        bid = Bid(
            up_kw=self.up_kw or sizes.up_kw,
            down_kw=self.down_kw or sizes.down_kw,
            start_utc_s=start_s,
            end_utc_s=end_s,
            baseline_kw=self.baseline_kw,
            fcr_d_up_kw=self.fcr_d_up_kw or 0.0,
            fcr_d_down_kw=self.fcr_d_down_kw or 0.0,
            price_eur_mw_h=self.price_eur_mw_h,
            fcr_d_up_price_eur_mw_h=self.fcr_d_up_price_eur_mw_h,
            fcr_d_down_price_eur_mw_h=self.fcr_d_down_price_eur_mw_h,
        )
        given = ["up_kw" if name == "kw" else name for name, value in self if value is not None]
        return Entry(bid, settling(given))


class NewBids(_Input):
    bids: list[NewBid] = Field(min_length=1, max_length=MAX_BIDS)

    def entries(self, service: ServiceView) -> list[Entry]:
        utc_s, zone = service.clock.utc(), service.settings().zone
        return [bid.entry(service.product, utc_s, zone) for bid in self.bids]


class Restoration(_Input):
    withdrawal: int | None = Field(default=None, ge=1, le=2**53)
    """Its number. Default: the latest."""
    newer: Literal["keep", "replace"] | None = None
    """What becomes of other bids that have been submitted for that time since. Needed if there are any."""


class VehicleChange(_Input):
    """What is left out stays as it is."""

    departure: str | None = Field(default=None, max_length=64, examples=["07:30"])
    """A time of day, meaning its next occurrence, or an ISO time. Without a zone, `service.timezone`."""
    target_soc: float | None = Field(default=None, examples=[0.8])
    """SOC to reach by departure, from 0 to 1."""
    charge_now: bool | None = None
    """True leaves the reserve and charges at full power."""
    soc: float | None = Field(default=None, examples=[0.35])
    """The present SOC, from 0 to 1, for a charger that reports none. Metered energy carries it forward."""
    energy_kwh: float | None = None
    """What the battery needs from now until departure, in place of `target_soc`."""
    capacity_kwh: float | None = None
    """The usable capacity of the battery."""


class ServiceChange(_Input):
    in_service: bool


class RemoteStart(_Input):
    tag: str | None = Field(default=None, repr=False)
    """The id tag to charge under. Default: the charger's `auto_start`, or else the last one used."""
