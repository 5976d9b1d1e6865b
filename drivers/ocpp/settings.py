"""The `[ocpp]` table, and the keys of a `[[charger]]` whose driver is OCPP."""

from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, SecretStr, model_validator

from drivers.config.base import Address, FilePath, HostPort, Secret, Settings
from drivers.config.charger import ChargerSettings
from drivers.config.passwords import PasswordHash


def _is_hash(secret: SecretStr) -> SecretStr:
    PasswordHash.parse(secret.get_secret_value())
    return secret


class OcppTls(Settings):
    """With this table chargers connect to `wss://`."""

    certificate: FilePath
    """The server's certificate chain (PEM)."""
    key: FilePath
    """Its private key (PEM)."""
    key_password: Secret | None = None
    """For an encrypted key."""
    client_ca: FilePath | None = None
    """Authorities (PEM) that sign the certificates of chargers with `certificate_name`."""


def _is_websocket_url(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("ws", "wss") or not parts.hostname or parts.port == 0 or parts.fragment:
        raise ValueError('is not an address such as "wss://backend.example/ocpp"')
    if parts.username is not None:
        raise ValueError("must hold no login; give id and password beside it")
    if not url.isprintable() or " " in url:
        raise ValueError("must hold no space or control character")
    return url


_Url = Annotated[str, Field(max_length=2000), AfterValidator(_is_websocket_url)]


class Upstream(Settings):
    """A billing backend, to which the charger's messages are relayed."""

    url: _Url | None = None
    """`/` and the id are added to it. Without it, a charger's table adds to `ocpp.upstream`."""
    former_url: _Url | None = None
    """Where the same backend used to be. What was held and noted for that address then goes to `url`."""
    id: str | None = Field(default=None, pattern=r"^[^:\x00-\x1f]{1,100}$")
    """The charger's id at the backend. Default: its own."""
    password: Secret | None = None
    """HTTP Basic password at the backend."""
    forward_password: bool = False
    """Logs in with the password that the charger has used, in place of `password`."""
    ca: FilePath | None = None
    """Authorities (PEM) by which a `wss://` backend is trusted. Default: the system's."""
    certificate: FilePath | None = None
    """A client certificate chain (PEM), for a backend that asks for one."""
    key: FilePath | None = None
    """Its private key (PEM), unless that is in the same file."""
    on_outage: Literal["hold", "disconnect"] = "hold"
    """While the backend is away, keep control and hold billing messages, or disconnect the charger."""
    timeout_s: float = Field(default=15, ge=1, le=120)
    """A backend that leaves a call unanswered for this long is taken to be away."""
    max_held_messages: int = Field(default=10_000, ge=1, le=1_000_000)
    """With this many held for it, the charger is disconnected and queues its own."""
    sample_s: int | None = Field(default=None, ge=0, le=86400)
    """The backend's sample interval until it sets one; 0 is none. Default: what the charger was set to."""

    @model_validator(mode="after")
    def _one_password(self) -> Self:
        if self.password and self.forward_password:
            raise ValueError("give password or forward_password, not both")
        return self


class OcppSettings(Settings):
    """The central system."""

    listen: Address = HostPort("127.0.0.1", 9000)
    """Chargers connect to `ws://host:port/<id>`; any path prefix is accepted."""
    tls: OcppTls | None = None
    allow_unauthenticated: bool = False
    """Allows chargers with neither password nor certificate on an address that is not loopback."""
    id_tags: tuple[Annotated[str, Field(min_length=1, max_length=255)], ...] | None = None
    """Only these id tags may charge, in any letter case. Default: every tag."""
    heartbeat_s: int = Field(default=60, ge=1, le=86400)
    """Heartbeat interval given to chargers. One that is silent for three of them is disconnected."""
    ping_s: float = Field(default=30, ge=0, le=3600)
    """A charger silent this long gets a WebSocket ping; 0 sends none. It need not answer."""
    call_timeout_s: float = Field(default=10, gt=0, le=120)
    """Time a charger has to answer a command."""
    max_frame_bytes: int = Field(default=65536, ge=1024, le=2**20)
    """A longer message is skipped unread."""
    max_messages_per_s: float = Field(default=50, ge=1, le=100_000)
    """Per charger, after a burst of ten seconds' worth. A faster one is read more slowly."""
    max_pending_handshakes: int = Field(default=1024, ge=1, le=65536)
    """Connections not yet logged in. At the limit, further ones wait in the listen queue."""
    frame_log: FilePath | None = None
    """Appends every OCPP message to this file as JSON lines, without passwords, keys and id tags."""
    upstream: Upstream | None = None
    """The billing backend of every OCPP charger that names no other."""

    @model_validator(mode="after")
    def _upstream_suits_all(self) -> Self:
        if self.upstream is not None and (self.upstream.url is None or self.upstream.id is not None):
            raise ValueError("upstream: needs a url, and takes no id, since that is each charger's own")
        return self


class OcppCharger(ChargerSettings):
    """A charger that connects to the central system. The OCPP version is negotiated."""

    driver: Literal["ocpp"]
    """Controlled over OCPP."""
    password: Secret | None = None
    """HTTP Basic password; the user name is the id."""
    password_hash: Annotated[Secret, AfterValidator(_is_hash)] | None = None
    """In place of `password`: the output of `fleetreserve hash-password`."""
    certificate_name: str | None = Field(default=None, min_length=1)
    """The charger must show a certificate with this common name, signed by `ocpp.tls.client_ca`."""
    profile: str = "generic"
    """The model's data file; `fleetreserve profiles` lists them. If not set, it is chosen at boot."""
    auto_start: str | None = Field(default=None, min_length=1, max_length=20, repr=False)
    """Starts a plugged-in car's transaction remotely with this id tag."""
    unit: Literal["W", "A"] | None = None
    """Unit of limits. Default: the profile's, else found out."""
    negative_limits: bool | None = None
    """On 1.6 and 2.0.1, discharge by a negative limit, which is not standard. Default: the profile's."""
    upstream: Upstream | Literal[False] | None = None
    """Its billing backend: a table like `ocpp.upstream`, which is the default, or `false` for none."""

    @model_validator(mode="after")
    def _one_password(self) -> Self:
        if self.password and self.password_hash:
            raise ValueError("give password or password_hash, not both")
        return self
