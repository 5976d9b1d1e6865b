"""The configuration file, put together from the tables of the drivers and simulators."""

import logging
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path
from typing import Annotated, ClassVar, Literal, Self, TypeAlias
from zoneinfo import ZoneInfo

from pydantic import Discriminator, Field, PrivateAttr, Tag, model_validator

from controller.dispatch.local_droop import MAX_POINTS, corner_frequencies_hz
from controller.errors import InputError
from controller.fleet.habits import DEFAULT_RISK, Caution
from controller.fleet.interfaces import ConnectorSpec, SiteMeter
from controller.inputs import HEADROOM
from controller.reserve.bids import (
    MAX_PRICE,
    PRICES,
    AutomaticBids,
    Bid,
    BidBook,
    Schedule,
    both_ways,
    check_bid,
    priced_like,
)
from controller.reserve.frequency import MAX_AGE_S
from controller.reserve.products import Product
from controller.sites.reservation import site_share
from controller.sites.site import Site
from drivers.config.base import (
    Address,
    FilePath,
    HostPort,
    Secret,
    Settings,
    Timezone,
    parse_settings,
    read_toml,
)
from drivers.config.charger import Name
from drivers.config.onboarded import with_onboarded
from drivers.config.product import ProductSettings
from drivers.config.provider import ProviderSettings
from drivers.config.table import TableOptions
from drivers.config.trace import SignalFile, TraceMeter
from drivers.config.webhook import WebhookSettings
from drivers.modbus.settings import ModbusCharger, ModbusMeter, ModbusSiteMeter
from drivers.mqtt.settings import MqttCharger, MqttMeter, MqttService, MqttSignal, MqttSiteMeter
from drivers.mqtt.vehicle_settings import VehicleData
from drivers.ocpp.settings import OcppCharger, OcppSettings
from drivers.telecontrol.settings import TelecontrolSettings, TelecontrolSignal
from fleetreserve.earnings.settings import EarningsSettings
from fleetreserve.gateway.protocol.settings import SEPARATOR, GatewaySettings, UplinkSettings
from fleetreserve.market.settings import MarketSettings
from fleetreserve.operations.auctions import laid_over, settling
from fleetreserve.people.settings import DriverSettings
from markets.documents.rules import reserves_of
from simulators.emulators.settings import Emulation, MeterEmulation

log = logging.getLogger(__name__)
_Power = Annotated[float, Field(ge=0, le=1e7)]
_Price = Annotated[float, Field(ge=0, le=MAX_PRICE)]


def _by_driver(default: str, *others: str) -> Discriminator:
    def driver(table: object) -> str:
        return str(
            table.get("driver", default) if isinstance(table, dict) else getattr(table, "driver", default)
        )

    choices = " or ".join(f'"{name}"' for name in (default, *others))
    return Discriminator(driver, custom_error_type="driver", custom_error_message=f"driver must be {choices}")


SiteMeterEntry: TypeAlias = Annotated[
    Annotated[ModbusSiteMeter, Tag("modbus")] | Annotated[MqttSiteMeter, Tag("mqtt")],
    _by_driver("modbus", "mqtt"),
]
SignalEntry: TypeAlias = Annotated[
    Annotated[SignalFile, Tag("trace")]
    | Annotated[MqttSignal, Tag("mqtt")]
    | Annotated[TelecontrolSignal, Tag("telecontrol")],
    _by_driver("trace", "mqtt", "telecontrol"),
]


class ServiceSettings(Settings):
    data_dir: FilePath = Field(default=Path("data"), validate_default=True)
    """Holds the record. One instance per folder."""
    http: Address = HostPort("127.0.0.1", 8080)
    """Serves the page, `/api/v1`, `/metrics`, `/healthz` and `/readyz`."""
    token: Secret | None = None
    """Bearer token with the role administer. Without it or a named token, only `control stop` can write."""
    public_reads: bool = False
    """Allows reads without a token on an address that is not loopback."""
    timezone: Timezone | None = None
    """The zone of departure times. Default: the machine's."""
    profile_dir: FilePath | None = None
    """A folder of your own device profiles."""
    metrics_connectors: int = Field(default=100, ge=0, le=1000)
    """This many connectors, the first configured, have Prometheus series of their own: up to eight each."""

    @model_validator(mode="after")
    def _guarded(self) -> Self:
        if not (self.http.is_loopback or self.token or self.public_reads):
            raise ValueError(f"http = {self.http} is not loopback: set a token, or public_reads = true")
        return self

    @property
    def zone(self) -> tzinfo | None:
        return ZoneInfo(self.timezone) if self.timezone else None


class ControlSettings(Settings):
    rate_hz: float = Field(default=1, ge=1, le=10)
    """Ticks per second."""
    dispatch: Literal["lowest-soc", "proportional"] = "lowest-soc"
    """How the request is shared among the vehicles."""
    headroom: float = Field(default=HEADROOM, ge=1, le=100)
    """Vehicles are charged or discharged beyond their needs only to keep this multiple of the bid ready."""
    local_droop: bool = False
    """OCPP 2.1 stations that measure frequency get a share of the bid as a curve, in place of setpoints."""
    delay_charging: bool = False
    """A car may wait on the departure and the energy that past sessions suggest, so that it can take more
    power when the grid asks. Without this, a car whose departure is unknown is charged at once."""
    departure_risk: float = Field(default=DEFAULT_RISK, ge=0.001, le=0.2)
    """The accepted share of sessions in which a driver leaves too early for a plan that rests on habits."""


class RecordSettings(Settings):
    retention_days: float = Field(default=400, gt=0, le=36500)
    """How long ticks, sessions and events are kept."""
    charger_retention_days: float = Field(default=30, ge=0, le=36500)
    """How long each charger's setpoints and measurements are kept; 0 records none."""


class AutomaticSettings(Settings):
    margin: float = Field(default=AutomaticBids.margin, ge=0, lt=1)
    """Share of the vehicles' offers that is held back."""
    min_kw: _Power = 0
    """A smaller bid becomes zero."""
    step_kw: _Power = 0
    """Bids are rounded down to a multiple of this."""
    max_kw: _Power = 1e7
    """Largest bid."""
    symmetric: bool = True
    """False sizes the up and down bids separately, if the product allows."""
    period_s: float | None = Field(default=None, ge=10, le=7 * 86400)
    """Default: the product's market period."""


class BidSettings(Settings):
    """With none of these keys the service only charges the vehicles, until a bid is submitted."""

    kw: _Power | None = None
    """Standing bid in each direction that the product has."""
    up_kw: _Power | None = None
    """Standing bid for lowering consumption, in place of `kw`."""
    down_kw: _Power | None = None
    """Standing bid for raising consumption, in place of `kw`."""
    fcr_d_up_kw: _Power = 0
    """Standing bid for FCR-D up, on top of `fcr-n`. An automatic bid sizes FCR-N from what it leaves."""
    fcr_d_down_kw: _Power = 0
    """The same for FCR-D down."""
    price_eur_mw_h: _Price | None = None
    """What a standing or automatic bid is paid, and a bid of `schedule` that states no price."""
    fcr_d_up_price_eur_mw_h: _Price | None = None
    """The same for FCR-D up."""
    fcr_d_down_price_eur_mw_h: _Price | None = None
    """The same for FCR-D down."""
    schedule: FilePath | None = None
    """A file of bids by period, as `bid` and `schedule` write it. It outranks a standing or automatic bid."""
    schedule_options: TableOptions | None = None
    """Settles what is ambiguous in that file."""
    automatic: bool | AutomaticSettings = False
    """Bids what the vehicles offer at the start of each period: `true`, or a table."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        separate = self.up_kw is not None or self.down_kw is not None
        if (self.kw is not None) + separate + bool(self.automatic) > 1:
            raise ValueError("give only one of kw, up_kw with down_kw, and automatic")
        return self

    def standing(self, product: Product) -> Bid:
        separate = Bid(up_kw=self.up_kw or 0.0, down_kw=self.down_kw or 0.0)
        main = separate if self.kw is None else both_ways(self.kw, product)
        prices = {name: getattr(self, name) for name in PRICES}
        return replace(main, fcr_d_up_kw=self.fcr_d_up_kw, fcr_d_down_kw=self.fcr_d_down_kw, **prices)

    def book(self, product: Product, warn: Callable[[str], None] = log.warning) -> BidBook:
        """Reads the schedule file, if there is one. `warn` is told what was assumed of it or left out."""
        rule = AutomaticSettings() if self.automatic is True else self.automatic
        automatic = AutomaticBids(**dict(rule)) if rule else None
        book = BidBook(standing=self.standing(product), automatic=automatic)
        if self.schedule is None:
            return book
        from drivers.files.bids import read_bid_file

        schedule, stated = read_bid_file(self.schedule, product, self.schedule_options, warn=warn)
        schedule = Schedule(priced_like(bid, book.standing) for bid in schedule.bids)
        schedule, on_top = laid_over(book, dict.fromkeys(settling(stated), schedule))
        return replace(book, schedule=schedule, on_top=on_top)


# Far beyond what a fuse lets through, since a limit may be set well below the connection's rating.
_PLAUSIBLE_OVERLOAD = 10


class SiteSettings(Settings):
    """Limits shared by the chargers that name this site."""

    id: Name
    """What a charger's `site` refers to."""
    former_id: Name | None = None
    """Its id before it was renamed. The imported and adopted chargers that name that one follow it."""
    import_kw: _Power | None = None
    """Most that the site may take from the grid."""
    export_kw: _Power | None = None
    """Most that it may feed in."""
    phase_a: float | None = Field(default=None, gt=0, le=1e5)
    """Most current on each phase, in either direction."""
    other_load_kw: _Power = 0
    """The rest of the site's load, taken as balanced. With a meter, it counts only while that is silent."""
    voltage_v: float = Field(default=230, ge=100, le=500)
    """Phase voltage."""
    meter: SiteMeterEntry | None = None
    """A meter at the grid connection, so that the rest of the load is measured."""

    def site(self, meter: SiteMeter | None = None) -> Site:
        return Site(**self.model_dump(exclude={"former_id", "meter"}, exclude_none=True), meter=meter)

    def bounded_meter(self) -> ModbusSiteMeter | MqttSiteMeter | None:
        """An MQTT meter has no profile that fixes its unit, so it is held to what the site can carry."""
        phases_kw = self.phase_a and 3 * self.phase_a * self.voltage_v / 1000
        size_kw = max(self.import_kw or 0, phases_kw or 0)
        if not isinstance(self.meter, MqttSiteMeter) or self.meter.max_kw or not size_kw:
            return self.meter
        largest_kw = max(size_kw, self.export_kw or 0, self.other_load_kw)
        return self.meter.model_copy(update={"max_kw": _PLAUSIBLE_OVERLOAD * largest_kw})


class _Watched(Settings):
    max_age_s: float = Field(default=MAX_AGE_S, gt=0, le=120)
    """An older reading is stale."""
    frozen_s: float = Field(default=120, ge=0, le=86400)
    """The longest that a value may stand still before it is taken as frozen. The meter's own history or a
    second meter can show a freeze sooner. 0 turns all of these checks off."""
    emulate: bool | MeterEmulation = True
    """For `emulate`: false for a real device, or a table."""


class ModbusMeterEntry(_Watched, ModbusMeter):
    pass


class MqttMeterEntry(_Watched, MqttMeter):
    pass


class OcppEntry(OcppCharger):
    emulate: bool | Emulation = True
    """For `emulate`: false for a real device, or a table."""


class ModbusEntry(ModbusCharger):
    emulate: bool | Emulation = True
    """For `emulate`: false for a real device, or a table."""


class MqttEntry(MqttCharger):
    emulate: bool | Emulation = True
    """For `emulate`: false for a real device, or a table."""


MeterEntry: TypeAlias = Annotated[
    ModbusMeterEntry | MqttMeterEntry | TraceMeter, Field(discriminator="driver")
]
ChargerEntry: TypeAlias = Annotated[OcppEntry | ModbusEntry | MqttEntry, Field(discriminator="driver")]


class Config(Settings):
    service: ServiceSettings = Field(default={}, validate_default=True)
    """Data folder, HTTP address and token."""
    control: ControlSettings = Field(default_factory=ControlSettings)
    """Tick rate and dispatch."""
    record: RecordSettings = Field(default_factory=RecordSettings)
    """How long the record keeps what."""
    provider: ProviderSettings = Field(default_factory=ProviderSettings)
    product: ProductSettings = Field(default_factory=ProductSettings)
    bid: BidSettings = Field(default_factory=BidSettings)
    earnings: EarningsSettings = Field(default_factory=EarningsSettings)
    meter: list[MeterEntry] = Field(default=[], max_length=16)
    """Frequency meters. The first healthy one is used."""
    signal: SignalEntry | None = None
    """The regulation signal of a product that follows one."""
    ocpp: OcppSettings = Field(default_factory=OcppSettings)
    mqtt: MqttService | None = None
    webhook: WebhookSettings | None = None
    site: list[SiteSettings] = Field(default_factory=list)
    charger: list[ChargerEntry] = Field(default_factory=list)
    """One entry for each charging station."""
    vehicle_data: list[VehicleData] = Field(default_factory=list)
    drivers: DriverSettings = Field(default_factory=DriverSettings)
    gateway: list[GatewaySettings] = Field(default=[], max_length=1000)
    uplink: UplinkSettings | None = None
    market: MarketSettings | None = None
    telecontrol: TelecontrolSettings | None = None

    needs_the_grid: ClassVar[bool] = True
    _onboarded: frozenset[str] = PrivateAttr(default=frozenset())

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        for table in ("charger", "site", "gateway"):
            for name, count in Counter(entry.id for entry in getattr(self, table)).items():
                if count > 1:
                    raise ValueError(f"{table}: the id {name!r} is used {count} times")
        sites = {site.id for site in self.site}
        for charger in self.charger:
            if charger.site is not None and charger.site not in sites:
                raise ValueError(f"charger {charger.id!r}: there is no [[site]] with id {charger.site!r}")
        product = self.product.product()
        try:
            check_bid(self.bid.standing(product), product)
        except InputError as error:
            raise ValueError(f"bid: {error}") from None
        if self.control.local_droop and not 2 <= corner_frequencies_hz(product).size <= MAX_POINTS:
            raise ValueError(
                f"control.local_droop: needs a product with a curve of at most {MAX_POINTS} corners"
            )
        # A gateway is told its product, and can do without a meter.
        if self.uplink is not None or not self.needs_the_grid:
            return self
        if product.follows_signal and self.signal is None:
            raise ValueError(f"signal: {product.name} follows an external signal, so it needs this table")
        if not product.follows_signal and not self.meter:
            raise ValueError(f"meter: {product.name} needs at least one [[meter]]")
        if not product.follows_signal and self.signal is not None:
            raise ValueError(f"signal: {product.name} follows the frequency, so it takes no signal")
        return self

    @model_validator(mode="after")
    def _mqtt_is_usable(self) -> Self:
        entries = [*self.charger, *self.meter, self.signal, *(site.meter for site in self.site)]
        if self.mqtt is None and any(entry and entry.driver == "mqtt" for entry in entries):
            raise ValueError('mqtt: driver = "mqtt" needs this table, with the broker')
        sources = [(meter.topic, meter.field) for meter in self.meter if isinstance(meter, MqttMeter)]
        if len(set(sources)) < len(sources):
            raise ValueError("meter: two MQTT meters read the same value; give each its own topic")
        return self

    @model_validator(mode="after")
    def _vehicle_data_has_its_chargers(self) -> Self:
        if self.vehicle_data and self.mqtt is None:
            raise ValueError("mqtt: [[vehicle_data]] needs this table, with the broker")
        chargers, gateways = {c.id: c for c in self.charger}, {gateway.id for gateway in self.gateway}
        for entry in self.vehicle_data:
            gateway, behind, _ = entry.charger.partition(SEPARATOR)
            if not (gateway in gateways if behind else entry.charger in chargers):
                raise ValueError(f"vehicle_data: there is no charger {entry.charger!r}")
            charger = chargers.get(entry.charger)
            if charger and not isinstance(charger, OcppEntry) and entry.connector > charger.connectors:
                raise ValueError(f"vehicle_data: charger {charger.id!r} has no connector {entry.connector}")
        return self

    @model_validator(mode="after")
    def _has_one_role(self) -> Self:
        if self.gateway and self.mqtt is None:
            raise ValueError("mqtt: a [[gateway]] needs this table, with the broker")
        if (uplink := self.uplink) is None:
            return self
        for table in sorted({"bid", "market", "earnings", "drivers", "gateway"} & self.model_fields_set):
            raise ValueError(f"{table}: belongs in the controller's file; [uplink] makes this a gateway's")
        if self.control.local_droop:
            raise ValueError("control.local_droop: on a gateway, set it in the controller's [[gateway]]")
        if self.mqtt is not None and (self.mqtt.broker, self.mqtt.prefix) == (uplink.broker, uplink.prefix):
            raise ValueError("mqtt: would publish on the controller's topics; give it a prefix of its own")
        return self

    @property
    def onboarded(self) -> frozenset[str]:
        """The ids of the chargers that were imported or adopted, and so are not in the file."""
        return self._onboarded

    def with_chargers(self, chargers: list[ChargerEntry], onboarded: frozenset[str]) -> Self:
        copy = self.model_copy(update={"charger": chargers})
        copy._onboarded = onboarded
        return copy

    @model_validator(mode="after")
    def _market_trades_the_product(self) -> Self:
        if self.market is not None:
            try:
                reserves_of(self.product.product())
            except InputError as error:
                raise ValueError(f"market: {error}") from None
        return self

    def caution(self) -> Caution:
        control = self.control
        return Caution(risk=control.departure_risk, delays=control.delay_charging, zone=self.service.zone)

    def specs(self) -> list[ConnectorSpec]:
        """Every configured connector."""
        return [spec for charger in self.charger for spec in charger.specs(self.service.zone)]

    def shared_specs(self) -> list[ConnectorSpec]:
        """The same with each fallback power cut to its site's share, for use outside the service."""
        specs = self.specs()
        members: dict[str | None, list[ConnectorSpec]] = {}
        for spec in specs:
            members.setdefault(spec.site, []).append(spec)
        shares = {site.id: site_share(site.site(), members.get(site.id, ())) for site in self.site}
        return [
            spec if spec.site is None else replace(spec, fallback_kw=spec.unattended_kw * shares[spec.site])
            for spec in specs
        ]


class BenchConfig(Config):
    """For commands that deliver no reserve, and so need neither a meter nor a signal."""

    needs_the_grid: ClassVar[bool] = False


class _ServiceAlone(Settings):
    service: ServiceSettings


def load_config(path: Path, model: type[Config] = Config) -> Config:
    """With the imported and adopted chargers."""
    data = read_toml(path)
    data, onboarded = with_onboarded(data, _data_dir(data, path))
    config = parse_settings(model, data, source=path)
    return config.with_chargers(config.charger, onboarded)


def data_dir_of(path: Path) -> Path:
    """The data folder alone, so that reading the record takes none of the configuration's secrets."""
    return _data_dir(read_toml(path), path)


def _data_dir(data: Mapping[str, object], path: Path) -> Path:
    table = data.get("service", {})
    only = {key: table[key] for key in table if key == "data_dir"} if isinstance(table, dict) else table
    return parse_settings(_ServiceAlone, {"service": only}, source=path).service.data_dir
