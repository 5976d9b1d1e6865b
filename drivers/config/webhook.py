"""The `[webhook]` table."""

import re
import ssl
from typing import Literal, Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from drivers.config.base import FilePath, Secret, Settings

_OWN_HEADERS = {"host", "connection", "content-length", "content-type", "transfer-encoding"}


class WebhookSettings(Settings):
    """An address that is told of each alarm when it is raised and when it has cleared."""

    url: Secret
    """Where to POST, by http or https. It is treated as a secret, since a chat hook's address is one."""
    headers: dict[str, Secret] = Field(default={}, max_length=16)
    """Further request headers, such as `Authorization`. Each value is a secret."""
    name: str = Field(default="fleetreserve", min_length=1, max_length=64)
    """What the messages call this fleet."""
    severity: Literal["warning", "critical"] = "warning"
    """The least severity that is sent."""
    text_only: bool = False
    """Sends the field `text` alone, for a receiver that refuses fields that it does not know."""
    timeout_s: float = Field(default=10, gt=0, le=120)
    """The longest that one attempt may take, from looking up the host to the answer."""
    ca: FilePath | None = None
    """Authorities (PEM) that may sign the receiver's certificate. Default: the system's."""

    @field_validator("url")
    @classmethod
    def _is_a_url(cls, url: SecretStr) -> SecretStr:
        text = url.get_secret_value()
        try:
            parts = urlsplit(text)
            usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
            (parts.hostname or "").encode("idna")
        except ValueError:  # Its message would quote the secret.
            usable = False
        if not usable or not text.isprintable() or " " in text:
            raise ValueError("must be an address such as https://chat.example.org/hooks/KEY, without spaces")
        return url

    @field_validator("headers")
    @classmethod
    def _can_be_sent(cls, headers: dict[str, SecretStr]) -> dict[str, SecretStr]:
        for name, value in headers.items():
            if not re.fullmatch(r"[A-Za-z0-9_-]{1,64}", name):
                raise ValueError("a header's name has only letters, digits, - and _")
            if name.lower() in _OWN_HEADERS:
                raise ValueError(f"{name} is set by the service")
            if not value.get_secret_value().isprintable():
                raise ValueError(f"{name}: must be one line of text")
        return headers

    @model_validator(mode="after")
    def _has_authorities(self) -> Self:
        if self.ca is not None:
            try:
                ssl.create_default_context(cafile=self.ca)
            except OSError:
                raise ValueError(f"ca: {self.ca} cannot be read as PEM certificates") from None
        return self
