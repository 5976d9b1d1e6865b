"""The `[mqtt]` table, and the entries of devices that speak MQTT."""

import ssl
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from controller.errors import InputError
from drivers.config.base import Address, FilePath, HostPort, Secret, Settings
from drivers.config.charger import ChargerSettings
from drivers.mqtt.topics import VERSION


def _plain_topic(topic: str) -> str:
    if not topic.isprintable() or {"+", "#"} & set(topic) or topic != topic.strip():
        raise ValueError("a topic is printable text without '+', '#' or spaces at its ends")
    return topic


Topic = Annotated[str, Field(min_length=1, max_length=256), AfterValidator(_plain_topic)]
JsonPath = Annotated[str, Field(max_length=256, pattern=r"^[^.]+(\.[^.]+)*$")]


class MqttTls(Settings):
    ca: FilePath | None = None
    """Authorities (PEM) that may sign the broker's certificate. Default: the system's."""
    certificate: FilePath | None = None
    """A client certificate chain (PEM), if the broker asks for one."""
    key: FilePath | None = None
    """Its private key (PEM), unless that is in the same file."""
    key_password: Secret | None = None
    """For an encrypted key."""

    @model_validator(mode="after")
    def _key_has_certificate(self) -> Self:
        if self.certificate is None and (self.key or self.key_password):
            raise ValueError("a key needs its certificate")
        return self


class MqttSettings(Settings):
    """The connection to an MQTT 5 broker."""

    broker: Address = HostPort("127.0.0.1", 1883)
    """Host and port."""
    username: str | None = Field(default=None, min_length=1, max_length=256)
    """Default: anonymous."""
    password: Secret | None = None
    """The password of `username`."""
    tls: bool | MqttTls = False
    """`true` trusts the system's authorities; or a table. The broker's name is always checked."""
    prefix: Topic = "fleetreserve"
    """Topics lie under `<prefix>/v1/`. Give each service on a broker its own."""
    client_id: str | None = Field(default=None, pattern=r"^[!-~]{1,128}$")
    """Must be unique on the broker. Default: a random one."""
    keepalive_s: int = Field(default=5, ge=1, le=600)
    """A broker that is silent for twice this long counts as gone."""

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.password and not self.username:
            raise ValueError("a password needs a username")
        if self.broker.port == 0:
            raise ValueError("the broker's port cannot be 0")
        if self.prefix.startswith("$") or "" in self.prefix.split("/"):
            raise ValueError("prefix cannot begin with '$' or have an empty level")
        return self

    @property
    def root(self) -> str:
        return f"{self.prefix}/{VERSION}"

    def tls_context(self) -> ssl.SSLContext | None:
        """Reads the certificate files."""
        if not self.tls:
            return None
        tls = MqttTls() if self.tls is True else self.tls
        place = f"ca: {tls.ca}"
        try:
            context = ssl.create_default_context(cafile=tls.ca)
            if tls.certificate is not None:
                place = f"certificate: {tls.certificate}" + (f" with key {tls.key}" if tls.key else "")
                # Without a password OpenSSL would ask for one on the terminal.
                password = tls.key_password.get_secret_value() if tls.key_password else ""
                context.load_cert_chain(tls.certificate, tls.key, password)
        except OSError as error:
            raise InputError(f"mqtt.tls.{place}: cannot be loaded: {error.strerror}") from None
        return context


class MqttService(MqttSettings):
    """The service's connection to an MQTT 5 broker. With this table it publishes telemetry and events."""

    commands: tuple[Literal["bids", "vehicles"], ...] = ()
    """The kinds of command to obey. The broker's access rules are their only guard."""
    connector_interval_s: float = Field(default=10, ge=0, le=86400)
    """Time between two publications of each connector's state, at least a second; 0 publishes none."""


class _Measured(Settings):
    driver: Literal["mqtt"]
    """Read from the broker of `[mqtt]`."""
    topic: Topic | None = None
    """The whole topic. Default: `frequency`, `signal` or `sites/<id>/meter` under `<prefix>/v1/`."""
    field: JsonPath | None = None
    """The value's JSON key, with dots for nesting and a number for a place in a list, from 0. Default:
    `frequency_hz`, `signal` or `power_kw`."""
    scale: float = Field(default=1, gt=0, le=1e6)
    """What the value is multiplied by, such as 0.001 for a power in watts."""
    timestamps: bool = True
    """False takes messages without a `time`, and bare numbers. A delayed one then passes as fresh."""


class MqttMeter(_Measured):
    """A frequency meter that publishes its readings."""


class MqttSignal(_Measured):
    """A regulation signal from -1 to 1, published by the operator's system. Positive raises consumption."""

    max_age_s: float = Field(default=10, gt=0, le=120)
    """An older value is stale, so it must be repeated more often even if it has not changed."""


class MqttSiteMeter(_Measured):
    """The meter at a site's grid connection. Import is positive."""

    reversed: bool = False
    """The meter publishes import as a negative power."""
    current_fields: tuple[JsonPath, JsonPath, JsonPath] | None = None
    """The keys of the amps on L1 to L3. Default: the list `currents_a`, if there is one."""
    phase_power_fields: tuple[JsonPath, JsonPath, JsonPath] | None = None
    """The keys of the powers on L1 to L3. They give the currents their direction, and without `field` their
    sum is the site's power."""
    max_kw: float | None = Field(default=None, gt=0, le=1e7)
    """A larger power, in either direction, shows a wrong `scale`. Default: ten times the largest
    limit of a site whose import is limited."""


class MqttCharger(ChargerSettings):
    driver: Literal["mqtt"]
    """Controlled through the broker of `[mqtt]`."""
    watchdog: bool | None = None
    """Whether the device ends a setpoint that expires. Default: as it says. Its own "no" always counts."""
    sample_s: float = Field(default=1, ge=0.1, le=600)
    """Time between two of its state messages."""
