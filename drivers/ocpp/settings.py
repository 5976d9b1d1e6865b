"""The `[ocpp]` table, and the keys of a `[[charger]]` whose driver is OCPP."""

from typing import Annotated, Literal, Self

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

    @model_validator(mode="after")
    def _one_password(self) -> Self:
        if self.password and self.password_hash:
            raise ValueError("give password or password_hash, not both")
        return self
