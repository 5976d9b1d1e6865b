"""The answers, as OpenAPI describes them. Routes write plain data for speed; tests hold it to these."""

from datetime import datetime
from enum import StrEnum
from typing import Any, Literal, TypeAlias

from pydantic import BaseModel, ConfigDict

from controller.estimation.snapshot import State
from controller.fleet.causes import Cause
from controller.inputs import Mode
from controller.reserve.frequency import Health
from drivers.ocpp.backend_state import State as BackendState
from fleetreserve.market.status import MarketStatus
from fleetreserve.monitoring.alarms import Severity
from fleetreserve.operations.remote import Command
from fleetreserve.telecontrol.status import TelecontrolStatus

_Series: TypeAlias = list[float | None]
ConnectorState = StrEnum("ConnectorState", [state.label for state in State])  # type: ignore[misc]
Reason = StrEnum("Reason", [cause.label for cause in Cause])  # type: ignore[misc]


class _Answer(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Problem(_Answer):
    detail: str


class Done(_Answer):
    message: str
    warnings: list[str]
    saved: bool
    """False if a pause, resume, stop or command to a charger could not be recorded."""


class Answered(Done):
    accepted: bool
    outcome: str
    """What came of the command. It may quote the charger: untrusted text."""


class Declined(Answered, Problem):
    pass


class Attention(_Answer):
    id: str
    connector: int
    reason: Reason
    advice: str


class Alarm(_Answer):
    kind: str
    severity: Severity
    text: str
    since: datetime


class Meter(_Answer):
    name: str
    health: Health
    frequency_hz: float | None


class _Link(_Answer):
    id: str
    share_up_kw: float
    share_down_kw: float
    share_fcr_d_up_kw: float = 0.0
    share_fcr_d_down_kw: float = 0.0
    """What the gateway delivers on its own if the link is lost, until `share_end`."""
    share_end: datetime | None
    silent_s: float | None
    clock_skew_s: float | None


class Gateway(_Link):
    state: str
    connectors: int
    backfill_due: bool


class Uplink(_Link):
    role: str
    mode: Mode


class ProductStatus(_Answer):
    product: str
    up_kw: float
    down_kw: float
    """The capacity being delivered. An FCR-D response keeps that of a period which has just ended."""
    request_kw: float
    available: bool
    energy_managed: bool
    """The product has NEM and AEM, and the fleet has a vehicle that can discharge."""
    nem: bool
    nem_kw: float
    """It ramps in and out, and so outlasts `nem`."""
    aem: bool
    left_up_min: float | None
    left_down_min: float | None
    """Of full activation. Null without energy management, or if nothing is sold in that direction."""


class DeclaredBaseline(_Answer):
    start: datetime
    end: datetime
    baseline_kw: float
    declared_at: datetime
    late: bool
    """It was fixed less than `product.declare_ahead_s` before its start."""


class WebhookStatus(_Answer):
    waiting: int
    delivered: int
    dropped: int
    last_delivered: datetime | None
    failure: str | None
    """Why the latest attempt failed, if it did."""


class UpstreamTrouble(_Answer):
    id: str
    held: int
    trouble: str


class Upstreams(_Answer):
    chargers: int
    connected: int
    away: int
    idle: int
    """The charger is not connected either, and nothing is held for it."""
    held: int
    """Messages that are stored until a backend takes them."""
    held_without_backend: int
    """Those of them whose charger has no upstream now."""
    set_aside: int
    """Held messages that a backend has refused for good."""
    troubles: list[UpstreamTrouble]
    """The first few."""


class Upstream(_Answer):
    state: BackendState
    held: int
    trouble: str | None


class Status(_Answer):
    """The latest tick. Positive power is charging, and null is unknown."""

    time: datetime | None
    timezone: str | None
    """The IANA name of the service's zone; null if that is the machine's, and has no known name."""
    alive: bool
    """False if the control loop has stalled, so that these figures are old."""
    product: str
    nominal_hz: float
    follows_signal: bool
    mode: Mode
    available: bool
    """The input is trustworthy, and the reserve neither paused nor stopped."""
    alert: bool
    """The grid is in alert state."""
    injected: bool
    """A test sequence stands in for the meter."""
    frequency_hz: float | None
    signal: float | None
    bid_up_kw: float | None
    bid_down_kw: float | None
    fcr_d_up_kw: float | None
    fcr_d_down_kw: float | None
    """Sold on top of FCR-N, which the two above then are."""
    stacks_fcr_d: bool
    """FCR-D can be sold on top of this product."""
    products: list[ProductStatus]
    """The main product, then any that can be sold on top of it."""
    baseline: Literal["moving", "declared"]
    declared: DeclaredBaseline | None
    """The one being followed."""
    nem_kw: float | None
    """The part of the baseline that is normal state energy management."""
    p_reg_kw: float | None
    """The requested change from the baseline."""
    baseline_kw: float | None
    power_kw: float | None
    """Measured."""
    shortfall_kw: float | None
    """The part of the request that the fleet cannot deliver."""
    available_up_kw: float | None
    available_down_kw: float | None
    meter: str | None
    """The one in use."""
    meters: list[Meter]
    chargers_online: int
    connectors: dict[ConnectorState, int]
    reasons: dict[Reason, int]
    """Connectors by reason. Those under `none` give all that is configured."""
    attention_count: int
    """How many connectors have a reason that needs a person."""
    attention: list[Attention]
    """The first few of them."""
    ticks: int
    missed_ticks: int
    alarms: list[Alarm]
    gateways: list[Gateway] | None = None
    """Only on a controller that has gateways."""
    uplink: Uplink | None = None
    """Only on a gateway."""
    upstream: Upstreams | None = None
    """Only if a charger has a billing backend, or messages are held for one."""
    market: MarketStatus | None = None
    """Only with `[market]`."""
    telecontrol: TelecontrolStatus | None = None
    """Only with `[telecontrol]`."""
    webhook: WebhookStatus | None = None
    """Only with `[webhook]`."""


class Charger(_Answer):
    """One connector."""

    id: str
    connector: int
    name: str | None
    """Its display name."""
    online: bool
    plugged: bool
    state: ConnectorState
    """`active`, or the reason that it is not taking part."""
    soc: float | None
    soc_trusted: bool
    """False for an estimate, on which the vehicle is never discharged."""
    soc_source: Literal["charger", "outside", "assumed"] | None
    """`outside` is the API or an MQTT topic. Null without a vehicle."""
    setpoint_kw: float | None
    power_kw: float | None
    target_soc: float | None
    departure: datetime | None
    ready: datetime | None
    """When it is to be at its target: the departure, or sooner if the driver tends to leave early."""
    waits_until: datetime | None
    """With no departure, it may rest until then on its driver's habits. Then it is charged at once."""
    departure_at_risk: bool
    in_service: bool
    charge_now: bool
    site: str | None
    protocol: str
    vendor: str
    """As the charger reports it, like `model`: untrusted text."""
    model: str
    firmware: str
    serial: str
    fault: str | None
    """The charger's own code and text: untrusted, like `firmware` and `serial`."""
    reason: Reason | None
    """Why it gives less than its configuration promises. Null if it gives all."""
    advice: str | None
    """Cause and remedy. It may quote the charger."""
    learnt: dict[str, Any]
    """What has been learnt of the charger and its car."""
    upstream: Upstream | None
    """Its billing backend."""
    commands: list[Command]
    """Those that its driver takes, each as `POST /chargers/{id}/<command>`."""


class _History(_Answer):
    step_s: int
    time: list[datetime]
    """The start of each step. Every other list has an entry for each; null where nothing was recorded."""


class History(_History):
    """Means over each step, but for the extremes of frequency and the least available capacity."""

    frequency_hz: _Series
    frequency_min_hz: _Series
    frequency_max_hz: _Series
    signal: _Series
    p_reg_kw: _Series
    delivered_kw: _Series
    """Measured power less the baseline."""
    baseline_kw: _Series
    power_kw: _Series
    shortfall_kw: _Series
    bid_up_kw: _Series
    bid_down_kw: _Series
    fcr_d_up_kw: _Series
    fcr_d_down_kw: _Series
    """On top of FCR-N. Null for other products."""
    available_up_kw: _Series
    available_down_kw: _Series


class ChargerHistory(_History):
    """The first sample of each step."""

    setpoint_kw: _Series
    power_kw: _Series
    soc: _Series
    state: list[ConnectorState | None]


class SubmittedBid(_Answer):
    start: datetime
    end: datetime
    up_kw: float | None
    down_kw: float | None
    """Null if this entry is for FCR-D alone."""
    baseline_kw: float | None
    fcr_d_up_kw: float | None = None
    fcr_d_down_kw: float | None = None
    """Absent if this entry leaves that product as it is."""
    price_eur_mw_h: float | None = None
    fcr_d_up_price_eur_mw_h: float | None = None
    fcr_d_down_price_eur_mw_h: float | None = None
    """Absent if the bid is unpriced."""


class Period(_Answer):
    start: datetime
    end: datetime
    source: Literal["submitted", "schedule", "automatic", "standing", "none"]
    bid_up_kw: float | None
    """Null for an automatic bid that is yet to be sized."""
    bid_down_kw: float | None
    fcr_d_up_kw: float
    fcr_d_down_kw: float
    price_eur_mw_h: float | None
    """Null if the bid is unpriced."""
    fcr_d_up_price_eur_mw_h: float | None
    fcr_d_down_price_eur_mw_h: float | None
    forecast_up_kw: float | None
    forecast_down_kw: float | None
    forecast_basis: Literal["vehicles", "history"] | None
    above_forecast: bool


class Event(_Answer):
    id: int
    time: datetime
    kind: str
    subject: str
    detail: dict[str, Any]


class JudgedPeriod(_Answer):
    """With all further figures that `fleetreserve validate` gives for a period."""

    model_config = ConfigDict(extra="allow")

    start: datetime
    end: datetime
    verdict: Literal["pass", "fail", "not judged"]
    reasons: list[str]


class Report(_Answer):
    """What `fleetreserve validate --json` prints."""

    model_config = ConfigDict(extra="allow")

    verdict: Literal["pass", "fail"]
    reasons: list[str]
    notes: list[str]
    product: str
    start: datetime
    end: datetime
    availability: float | None
    in_band: float | None
    energy_up_kwh: float | None
    energy_down_kwh: float | None
    periods: list[JudgedPeriod]
