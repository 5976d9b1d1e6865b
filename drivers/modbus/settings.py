"""The configuration keys of devices on Modbus."""

from typing import Literal, Self

from pydantic import Field, model_validator

from drivers.config.base import Settings
from drivers.config.charger import MAX_CONNECTORS, ChargerSettings


class ModbusLink(Settings):
    """Where a device is: at `host` over TCP, or on `serial` over RTU."""

    profile: str = Field(min_length=1, max_length=100)
    """The device's register map; `fleetreserve profiles` lists them."""
    host: str | None = Field(default=None, max_length=253, pattern=r"^[A-Za-z0-9_.:%-]+$")
    """Name or IP address of the device or its gateway."""
    port: int | None = Field(default=None, ge=1, le=65535)
    """TCP port. Default: the profile's."""
    unit: int | None = Field(default=None, ge=0, le=255)
    """Modbus unit id. Several units may share a link. Default: the profile's."""
    rtu: bool = False
    """`host` is a transparent gateway that passes RTU frames over TCP."""
    serial: str | None = Field(default=None, max_length=255, pattern=r"^[^\x00-\x1f]+$")
    """Serial port for Modbus RTU, such as "/dev/ttyUSB0", in place of `host`."""
    baud: int = Field(default=9600, ge=1200, le=921600)
    """Speed of the serial port."""
    parity: Literal["none", "even", "odd"] = "none"
    """Parity of the serial port."""
    stop_bits: Literal[1, 2] = 1
    """Stop bits of the serial port."""
    timeout_s: float = Field(default=1.0, ge=0.05, le=30)
    """Longest wait for a connection or a reply."""

    @model_validator(mode="after")
    def _one_link(self) -> Self:
        if (self.host is None) == (self.serial is None):
            raise ValueError("give either host (Modbus TCP) or serial (Modbus RTU)")
        if self.serial is not None and self.port is not None:
            raise ValueError("port goes with host, not with serial")
        if self.host is not None:
            if self.host.count(":") == 1:
                raise ValueError("host is a name or an IP address alone; the port goes in port")
            if (self.baud, self.parity, self.stop_bits) != (9600, "none", 1):
                raise ValueError("baud, parity and stop_bits go with serial, not with host")
        return self


class ModbusMeter(ModbusLink):
    """A frequency meter."""

    driver: Literal["modbus"]
    """Read over Modbus."""


class ModbusSiteMeter(ModbusLink):
    """The meter at a site's grid connection."""

    driver: Literal["modbus"] = "modbus"
    """Read over Modbus."""
    reversed: bool = False
    """The meter or its current transformers are fitted so that import reads negative."""


class ModbusGridMeter(ModbusLink):
    """A meter between one charger and the grid. Its power is reported in place of the charger's own, so any
    other load or generation behind it counts as the charger's."""

    reversed: bool = False
    """The meter or its current transformers are fitted so that charging reads negative."""


class ModbusCharger(ModbusLink, ChargerSettings):
    driver: Literal["modbus"]
    """Controlled over Modbus."""
    first_connector: int = Field(default=1, ge=1, le=MAX_CONNECTORS)
    """The device's own number for connector 1."""
    grid_meter: ModbusGridMeter | None = None
