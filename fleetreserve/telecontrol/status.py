"""`telecontrol` in `/api/v1/status`."""

from typing import Literal

from pydantic import BaseModel, ConfigDict


class _Part(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, defer_build=True)


class TelecontrolServer(_Part):
    protocol: str
    """`iec104` or `modbus`."""
    listen: str
    connections: int


class TelecontrolStatus(_Part):
    """The link to the reserve's buyer."""

    servers: list[TelecontrolServer]
    connected: bool
    """A peer is connected, or was in the last minute."""
    points: int
    writable: list[str]
    heartbeat: Literal["ok", "waiting", "lapsed"] | None
    """`waiting` until the first. Null if neither a heartbeat nor a signal is written."""
    heartbeat_age_s: float | None
    enabled: bool | None
    """False while the buyer holds the reserve paused. Null without such a point."""
    refused: int
    """Connections, writes and other requests, since the start."""
    last_refusal: str | None
