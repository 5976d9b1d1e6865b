"""The bodies of the two messages: a line of JSON, then one column of float64 after another.

Each holds the whole state, or repeats a part until it is confirmed, so a lost message costs nothing. A column
has one value for each connector, in the order of the roster, which only grows while a gateway runs.
"""

import contextlib
import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeAlias, TypeVar

import numpy as np
from pydantic import Field, ValidationError, computed_field, field_serializer, model_validator

from controller.arrays import Floats
from controller.clock import iso
from controller.fleet.session import Override
from controller.inputs import Mode
from controller.reserve.bids import Bid
from drivers.config.charger import Name
from drivers.config.product import ProductSettings
from fleetreserve.gateway.protocol.channel import Refused, Wire
from fleetreserve.gateway.protocol.drivers import DriversOrder, DriversReport
from fleetreserve.gateway.protocol.errands import MAX_ERRANDS, Answer, Errand
from fleetreserve.gateway.protocol.notes import Notes, Number
from fleetreserve.gateway.protocol.plans import Plans
from fleetreserve.gateway.protocol.product import in_first_terms

MAX_CONNECTORS = 10_000
MAX_BACKFILL_TICKS = 600
MAX_TEXT = 40

Table: TypeAlias = dict[str, Floats]
Steering: TypeAlias = Literal["setpoints", "droop", "none"]
_Kw = Annotated[float, Field(ge=-1e8, le=1e8)]
_Size = Annotated[float, Field(ge=0, le=1e8)]
_Utc = Annotated[float, Field(ge=0, le=2**37)]
_Ms = Annotated[int, Field(ge=0, le=2**47)]
_Row = Annotated[int, Field(ge=0, lt=MAX_CONNECTORS)]
_Text = Annotated[str, Field(max_length=MAX_TEXT)]
_Volts = Annotated[float, Field(ge=100, le=500)]
_Hertz = Annotated[float, Field(ge=0, le=1000)]
_Signal = Annotated[float, Field(ge=-2, le=2)]

# Name -> least and greatest value. The sender clips to these, and the receiver refuses anything else.
LIMITS = {
    **dict.fromkeys(("max_charge_kw", "max_discharge_kw", "min_charge_kw", "min_discharge_kw"), (0, 1e4)),
    **dict.fromkeys(("step_kw", "efficient_kw", "fallback_kw"), (0, 1e4)),
    **dict.fromkeys(("min_interval_s", "sample_s", "delay_s", "watchdog_s"), (0, 1e4)),
    "ramp_kw_per_s": (1e-3, 1e6),
    "efficiency": (0.5, 1),
    "phase_share": (0.25, 1),
    "capacity_kwh": (1e-3, 1e4),
    **dict.fromkeys(("target_soc", "min_soc", "max_soc", "assumed_soc"), (0, 1)),
    "taper_soc": (0, 0.9999),
    "departure_utc_s": (0, 2**36),
}
REPORT_COLUMNS = {
    **LIMITS,
    **dict.fromkeys(("online", "plugged", "faulted"), (0, 1)),
    "session": (0, 2**40),
    **dict.fromkeys(("power_at_s", "soc_at_s"), (-1e12, 2**37)),
    "metered_kwh": (0, 1e7),
    **dict.fromkeys(("power_kw", "setpoint_kw"), (-1e5, 1e5)),
    "soc": (0, 1),
    **dict.fromkeys(("l1_a", "l2_a", "l3_a"), (0, 2000)),
}
ORDER_COLUMNS = {"session": (0, 2**40), "setpoint_kw": (-1e5, 1e5)}
_MAY_BE_UNKNOWN = {"power_kw", "setpoint_kw", "soc", "l1_a", "l2_a", "l3_a"}


class Share(Wire):
    """What a gateway delivers whenever it gets no setpoints."""

    up_kw: _Size
    down_kw: _Size
    start_utc_s: _Utc
    end_utc_s: _Utc
    baseline_kw: _Kw | None = None
    """Its part of a planned energy position, or of a declared baseline."""
    firm: bool = False
    """That baseline is held exactly, whatever vehicles come and go."""
    fcr_d_up_kw: _Size = 0.0
    fcr_d_down_kw: _Size = 0.0

    def bid(self) -> Bid:
        return Bid(**{name: value for name, value in self if name != "firm"})

    def holds_at(self, utc_s: float) -> bool:
        return self.start_utc_s <= utc_s < self.end_utc_s


def share_status(share: Share | None) -> dict[str, Any]:
    return {
        "share_up_kw": share.up_kw if share else 0.0,
        "share_down_kw": share.down_kw if share else 0.0,
        "share_fcr_d_up_kw": share.fcr_d_up_kw if share else 0.0,
        "share_fcr_d_down_kw": share.fcr_d_down_kw if share else 0.0,
        "share_end": share and iso(share.end_utc_s),
    }


class Entry(NamedTuple):
    id: Name
    connector: Annotated[int, Field(ge=1, le=1000)]
    retired: bool
    site: Name | None
    phases: Annotated[tuple[Annotated[int, Field(ge=1, le=3)], ...], Field(min_length=1, max_length=3)]
    voltage_v: _Volts
    protocol: _Text
    vendor: _Text
    model: _Text


class SiteEntry(NamedTuple):
    """A limit of None is no limit."""

    id: Name
    import_kw: _Size | None
    export_kw: _Size | None
    phase_a: _Size | None
    other_load_kw: _Size
    voltage_v: _Volts
    metered: bool


class Roster(Wire):
    connectors: list[Entry] = Field(max_length=MAX_CONNECTORS)
    sites: list[SiteEntry] = Field(max_length=MAX_CONNECTORS)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({entry[:2] for entry in self.connectors}) < len(self.connectors):
            raise ValueError("a connector is named twice")
        return self


class SiteValue(NamedTuple):
    power_kw: _Kw | None
    currents_a: tuple[_Kw, _Kw, _Kw] | None
    age_s: _Size


class Measured(NamedTuple):
    """One tick of a gateway's record."""

    frequency_hz: _Hertz | None
    signal: _Signal | None
    baseline_kw: _Kw
    power_kw: _Kw | None
    shortfall_kw: _Size


Backfill: TypeAlias = list[tuple[_Ms, Measured | None]]
"""Answers to `Order.wanted`; None for a time at which the gateway was not running."""


class NeedEntry(NamedTuple):
    """An operator's word on the vehicle of one session."""

    row: _Row
    session: int
    departure_utc_s: _Utc | None
    target_soc: Annotated[float, Field(ge=0, le=1)] | None
    charge_now: bool

    def override(self) -> Override:
        return Override(
            departure_utc_s=self.departure_utc_s, target_soc=self.target_soc, charge_now=self.charge_now
        )

    @classmethod
    def of(cls, row: int, session: int, word: Override) -> "NeedEntry":
        return cls(row, session, word.departure_utc_s, word.target_soc, word.charge_now)


class Report(Wire):
    digest: _Text
    """Of the roster."""
    roster: Roster | None = None
    """Sent until an order names its digest."""
    lasting_sessions: bool = False
    """A session keeps its id when the gateway restarts. Otherwise the ids count from 1 in each run."""
    withholding: list[_Row] = Field(default=[], max_length=MAX_CONNECTORS)
    """Chargers that say that they hold back the power they are offered."""
    needs: list[NeedEntry] = Field(default=[], max_length=MAX_CONNECTORS)
    """The overrides that it holds. A session that it has begun in doubt may have inherited one."""
    unpausable: list[_Row] | None = Field(default=None, max_length=MAX_CONNECTORS)
    """Those held at their least power in place of a pause. None: the gateway's release cannot tell."""
    off_the_grid_side: list[_Row] = Field(default=[], max_length=MAX_CONNECTORS)
    """Those whose measured power proves no delivery."""
    unmetered: list[_Row] = Field(default=[], max_length=MAX_CONNECTORS)
    """Those with a vehicle that `latest` lacks, for want of a recent measurement."""
    plans_digest: _Text | None = None
    """None: the gateway's release makes no plans of its own."""
    plans: Plans | None = None
    notes: Notes | None = None
    answers: list[Answer] | None = Field(default=None, max_length=MAX_ERRANDS)
    """None: the gateway's release has neither errands nor notes."""
    drivers: DriversReport | None = None
    """None: the gateway's release knows no registered drivers."""
    knows_all_terms: bool = False
    """Its release reads `whole_product`, a share's FCR-D, and `firm`."""
    linked: bool
    """It hears the controller, and is heard by it."""
    withdrawn: bool
    """Shutting down, or paused or stopped on the spot: it holds no share and takes no setpoints."""
    metering: bool
    """Its own frequency meter, or signal, is trustworthy."""
    share: Share | None = None
    skew_s: Annotated[float, Field(ge=-(2**38), le=2**38)]
    """How far its machine's clock is ahead of the controller's."""
    latest: Measured
    sites: list[SiteValue | None] = Field(max_length=MAX_CONNECTORS)
    backfill: Backfill = Field(max_length=MAX_BACKFILL_TICKS)


class Order(Wire):
    mode: Mode
    product: ProductSettings
    steering: Steering
    """`none` while the controller is not counting on this gateway's connectors."""
    share: Share | None = None
    baseline_kw: _Kw = 0.0
    """The sum of its operating points. On local droop, its part of the baseline, with that of NEM."""
    firm: bool = False
    """On local droop that baseline is held exactly."""
    frequency_hz: _Hertz | None = None
    signal: _Signal | None = None
    digest: _Text
    needs: list[NeedEntry] = Field(default=[], max_length=MAX_CONNECTORS)
    out_of_service: list[_Row] = Field(default=[], max_length=MAX_CONNECTORS)
    wanted: list[_Ms] = Field(default=[], max_length=MAX_BACKFILL_TICKS)
    """Times of the controller's record, in UTC milliseconds, that lack this gateway."""
    noted: Number | None = None
    """The controller has every note up to this number. None: its release takes no notes."""
    plans_digest: _Text | None = None
    """Of the plans that the controller has. None: its release takes none."""
    may_wait: bool = False
    """There is reserve to hold within a day, so a car may wait on its driver's habits."""
    errands: list[Errand] = Field(default=[], max_length=MAX_ERRANDS)
    drivers: DriversOrder | None = None

    # The product travels twice, since a gateway refuses one that it does not understand in every key.
    @field_serializer("product")
    def _for_any_release(self, product: ProductSettings) -> dict[str, Any]:
        return in_first_terms(product)

    @computed_field
    def whole_product(self) -> ProductSettings:
        return self.product

    @model_validator(mode="before")
    @classmethod
    def _whole_if_understood(cls, fields: Any) -> Any:
        if isinstance(fields, dict) and "whole_product" in fields:
            with contextlib.suppress(ValidationError):
                return fields | {"product": ProductSettings.model_validate(fields["whole_product"])}
        return fields


Body = TypeVar("Body", Report, Order)


def _columns(kind: type[Body]) -> Mapping[str, tuple[float, float]]:
    return REPORT_COLUMNS if kind is Report else ORDER_COLUMNS


def or_none(value: float) -> float | None:
    return value if math.isfinite(value) else None


def encode(body: Body, table: Table | None) -> bytes:
    parts = [body.model_dump_json(exclude_none=True).encode(), b"\n"]
    if table is not None:
        columns = _columns(type(body))
        parts += [np.clip(table[name], *span).astype("<f8").tobytes() for name, span in columns.items()]
    return b"".join(parts)


def decode(kind: type[Body], data: bytes) -> tuple[Body, Table]:
    line, _, raw = data.partition(b"\n")
    columns = _columns(kind)
    try:
        body = kind.model_validate_json(line)
        block = np.frombuffer(raw, "<f8").reshape(len(columns), len(raw) // (8 * len(columns)))
    except ValueError:
        raise Refused("malformed") from None
    if block.shape[1] > MAX_CONNECTORS:
        raise Refused("oversized")
    for (name, (least, most)), column in zip(columns.items(), block, strict=True):
        good = (column >= least) & (column <= most)
        if not (good.all() or (name in _MAY_BE_UNKNOWN and (good | np.isnan(column)).all())):
            raise Refused("malformed")
    return body, dict(zip(columns, block, strict=True))
