"""`[telecontrol]`, and the `[signal]` that comes through it."""

import ipaddress
from collections import Counter
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from drivers.config.base import Address, Settings, Timezone
from drivers.telecontrol.names import PRESETS, SIGNALS, Preset
from drivers.telecontrol.point import Point

MAX_POINTS = 500


def _checked_network(text: str) -> str:
    try:
        interface = ipaddress.ip_interface(text.strip())
    except ValueError:
        raise ValueError(f'{text[:60]!r} is not an IP address or a network such as "192.0.2.0/24"') from None
    if interface.ip != interface.network.network_address:
        raise ValueError(f'{text!r} is unclear: write "{interface.ip}" or "{interface.network}"')
    if not interface.network.prefixlen:
        raise ValueError(f"{text!r} allows everyone; name the buyer's addresses")
    return str(interface.network)


class TelecontrolSignal(Settings):
    """A regulation signal that the buyer writes to a point of `[telecontrol]`."""

    driver: Literal["telecontrol"]
    """Selects this kind of signal."""


class TelecontrolSettings(Settings):
    """Serves one table of points to the reserve's buyer."""

    iec104: Address | None = None
    """Where the IEC 60870-5-104 server listens, such as `127.0.0.1:2404`. It needs `fleetreserve[iec104]`."""
    modbus: Address | None = None
    """Where the Modbus TCP server listens, such as `127.0.0.1:5502`."""
    allow: list[Annotated[str, AfterValidator(_checked_network)]] = Field(default=[], max_length=256)
    """The addresses or networks that may connect. Required unless both servers listen on loopback."""
    preset: Preset = "basic"
    """The points that are served beside those of `[[telecontrol.point]]`."""
    point: list[Point] = Field(default=[], max_length=MAX_POINTS)
    heartbeat_timeout_s: float = Field(default=15, ge=1, le=600)
    """The buyer's signal lapses when its heartbeat has stood still for this long."""
    capacity_lead_s: float = Field(default=60, ge=0, le=3600)
    """A capacity that is written this shortly before a market period begins also holds for that period."""
    max_connections: int = Field(default=8, ge=1, le=64)
    """To each server."""
    max_writes_per_s: float = Field(default=10, ge=0.1, le=100)
    """To each point."""
    common_address: int = Field(default=1, ge=1, le=65534)
    """IEC 104: the station's address."""
    cyclic_s: float = Field(default=5, ge=0, le=3600)
    """IEC 104: every point is sent this often, changed or not. 0 sends only changes."""
    time_tags: Literal["none", "changes", "all"] = "none"
    """IEC 104: which values carry their time. The standard has none in answers to an interrogation."""
    timezone: Timezone = "UTC"
    """IEC 104: the zone of time tags, in both directions."""
    command_age_s: float = Field(default=10, gt=0, le=600)
    """IEC 104: how far a command's time tag may lie from our clock, and how long a selection lasts."""
    t1_s: float = Field(default=15, gt=0, le=255)
    """IEC 104: a peer that does not acknowledge within this time is disconnected."""
    t2_s: float = Field(default=10, gt=0, le=255)
    """IEC 104: we acknowledge within this time."""
    t3_s: float = Field(default=20, gt=0, le=172800)
    """IEC 104: the time between test frames."""
    k: int = Field(default=12, ge=1, le=1000)
    """IEC 104: the most frames that we send without an acknowledgement."""
    w: int = Field(default=8, ge=1, le=1000)
    """IEC 104: we acknowledge after this many frames at the latest."""
    unit: int | None = Field(default=None, ge=0, le=255)
    """Modbus: the only unit id that is answered. Default: any."""
    word_order: Literal["high-first", "low-first"] = "high-first"
    """Modbus: the order of a value's two registers."""
    idle_s: float = Field(default=120, gt=0, le=86400)
    """Modbus: a peer that completes no request for this long is disconnected."""

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        if self.iec104 is None and self.modbus is None:
            raise ValueError('give iec104 or modbus, with an address such as "127.0.0.1:2404"')
        for key, address in (("iec104", self.iec104), ("modbus", self.modbus)):
            if address is not None and not (address.is_loopback or self.allow):
                raise ValueError(f"{key} = {address} is not loopback: list the buyer's addresses in allow")
        if self.t2_s >= self.t1_s:
            raise ValueError("t2_s must be less than t1_s")
        return self

    @model_validator(mode="after")
    def _nothing_overlaps(self) -> Self:
        if not (points := self.points()):
            raise ValueError('preset = "none" needs at least one [[telecontrol.point]]')
        taken: dict[str, Point] = {}
        for point in points:
            registers = point.registers if self.modbus else ()
            if registers and registers[-1] > 65535:
                raise ValueError(f"point {point.address} lies past register 65535; set its modbus_register")
            for place in (f"address {point.address}", *(f"Modbus register {n}" for n in registers)):
                if (other := taken.setdefault(place, point)) is not point:
                    own = any(other is each for each in self.point)
                    hint = "" if own else '; choose another, or set preset = "none"'
                    raise ValueError(f"{other.name} and {point.name} both use {place}{hint}")
        return self

    @model_validator(mode="after")
    def _each_write_has_one_point(self) -> Self:
        written = Counter(point.write for point in self.point if point.write)
        for name, count in written.items():
            if count > 1:
                raise ValueError(f"{name} is written at more than one point")
        for one, other in (SIGNALS, ("bid_kw", "bid_up_kw"), ("bid_kw", "bid_down_kw")):
            if one in written and other in written:
                raise ValueError(f"write either {one} or {other}")
        return self

    def points(self) -> list[Point]:
        """The whole table."""
        return [*(Point(address=n, read=name) for n, name in PRESETS[self.preset].items()), *self.point]

    @property
    def written(self) -> set[str]:
        return {point.write for point in self.point if point.write}
