"""The table `[drivers]`."""

import re
from typing import Self

from pydantic import Field, field_validator, model_validator

from drivers.config.base import Address, Settings


class DriverSettings(Settings):
    """Where drivers reach their phone page. Drivers themselves are managed with `fleetreserve drivers`."""

    listen: Address | None = None
    """An address that serves the phone page and nothing else. Default: `/me/` on `service.http`."""
    public_url: str | None = Field(default=None, max_length=200)
    """What drivers' links begin with, such as the address of a reverse proxy in front of `listen`."""

    @field_validator("public_url")
    @classmethod
    def _is_a_base(cls, url: str | None) -> str | None:
        if url is not None and not re.fullmatch(r"https?://[\w.:\[\]-]+(/[\w.~/-]*)?", url, re.ASCII):
            raise ValueError('must be an address such as "https://charge.example.org", without a query')
        return url and url.rstrip("/")

    @model_validator(mode="after")
    def _keeps_the_api_private(self) -> Self:
        if self.public_url is not None and self.listen is None:
            raise ValueError("public_url needs listen: whoever reaches service.http can read the whole fleet")
        return self
