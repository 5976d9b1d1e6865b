"""One point of the table, and the conversion between our value and the number on the wire."""

import difflib
import math
from typing import Literal, NamedTuple, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from drivers.config.base import Settings
from drivers.telecontrol.names import CAPACITIES, FLAGS, READABLE, WRITABLE

PointType: TypeAlias = Literal[
    "float", "int16", "uint16", "int32", "uint32", "normalized", "single", "double"
]

_FULL_SCALE = 2**15
# Each whole type leaves out one pattern, which on Modbus stands for an unknown value.
_LIMITS: dict[PointType, tuple[float, float]] = {
    "float": (-3.4e38, 3.4e38),
    "int16": (1 - 2**15, 2**15 - 1),
    "uint16": (0, 2**16 - 2),
    "int32": (1 - 2**31, 2**31 - 1),
    "uint32": (0, 2**32 - 2),
    "normalized": (1 - 2**15, 2**15 - 1),
    "single": (0, 1),
    "double": (0, 1),
}


class Raw(NamedTuple):
    """A value as it is sent."""

    number: float
    invalid: bool = False
    overflow: bool = False
    """The value does not fit the type, and `number` is the nearest that does."""


class Point(Settings):
    """A value that the buyer reads or writes. Ours = `sign` × `scale` × the number sent + `offset`."""

    address: int = Field(ge=1, le=2**24 - 1)
    """The information object address."""
    read: str | None = None
    """What the buyer reads here, such as `power_kw` or `InsAcPow`."""
    write: str | None = None
    """What the buyer may write here, in place of `read`: `signal`, `signal_kw`, `bid_kw`, `bid_up_kw`,
    `bid_down_kw`, `fcr_d_up_kw`, `fcr_d_down_kw`, `enable` or `heartbeat`."""
    type: PointType | None = None
    """Default: `single` for what is on or off, and otherwise `float`."""
    modbus_register: int | None = Field(default=None, ge=0, le=65535)
    """Its first register, counted from zero. Default: 2 × (`address` − 1)."""
    scale: float = Field(default=1, ge=1e-9, le=1e9)
    """What a 1 on the wire is worth: 1000 sends kW as MW. For `normalized`, the full scale."""
    sign: Literal[1, -1] = 1
    """-1 makes export positive."""
    offset: float = Field(default=0, ge=-1e9, le=1e9)
    """Our value when the wire has 0: 50 sends the frequency as a deviation."""
    deadband: float = Field(default=0, ge=0, le=1e9)
    """IEC 104 sends a change at once only if it is larger than this, in our unit."""
    min: float | None = Field(default=None, ge=-1e7, le=1e7)
    """The least that may be written, in our sign and unit. Default: -1 for `signal`, minus `max` for
    `signal_kw`, and 0 for a capacity. A capacity of 0 is taken whatever this is."""
    max: float | None = Field(default=None, ge=-1e7, le=1e7)
    """The most that may be written. It is required for whatever is in kW."""
    needs_select: bool = False
    """An IEC 104 command must be selected before it is executed."""
    needs_time: bool = False
    """An IEC 104 command must carry a time tag."""

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if (self.read is None) == (self.write is None):
            raise ValueError("give either read or write")
        key, choices = ("read", READABLE) if self.write is None else ("write", WRITABLE)
        if self.name not in choices:
            close = difflib.get_close_matches(self.name, choices, 1)
            hint = f"did you mean {close[0]}?" if close else f"choose one of {', '.join(choices)}"
            raise ValueError(f"{key} = {self.name[:60]!r} is unknown; {hint}")
        others = ("min", "max", "needs_select", "needs_time") if self.write is None else ("deadband",)
        if misplaced := self.model_fields_set.intersection(others):
            raise ValueError(f"{min(misplaced)} does not go with {key}")
        if self.is_switch and self.name not in FLAGS and self.write != "heartbeat":
            raise ValueError(f"type {self.kind} is for what is on or off, which {self.name} is not")
        if self.is_switch and (self.scale, self.sign, self.offset, self.deadband) != (1, 1, 0, 0):
            raise ValueError(f"type {self.kind} takes no scale, sign, offset or deadband")
        return self

    @model_validator(mode="after")
    def _has_a_range(self) -> Self:
        if self.write is None:
            return self
        if self.write.endswith("_kw") and self.max is None:
            raise ValueError(f"writing {self.write} needs max, the most kW that the buyer may ask for")
        if self.write == "enable" and (self.min, self.max) != (None, None):
            raise ValueError("enable is 0 or 1, and takes no min or max")
        least, most = self.bounds
        if least > most:
            raise ValueError("min is above max")
        if self.write == "signal" and (least < -1 or most > 1):
            raise ValueError("signal lies from -1 to 1; use scale for percent, or signal_kw for a power")
        if self.write in CAPACITIES and least < 0:
            raise ValueError("a capacity is zero or more kW")
        return self

    @property
    def name(self) -> str:
        return self.read or self.write or ""

    @property
    def kind(self) -> PointType:
        return self.type or ("single" if self.name in FLAGS else "float")

    @property
    def is_switch(self) -> bool:
        return self.kind in ("single", "double")

    @property
    def registers(self) -> range:
        first = 2 * (self.address - 1) if self.modbus_register is None else self.modbus_register
        return range(first, first + (2 if self.kind in ("float", "int32", "uint32") else 1))

    @property
    def bounds(self) -> tuple[float, float]:
        """Of what may be written."""
        widest = math.inf if self.write == "heartbeat" else 1.0
        most = widest if self.max is None else self.max
        if self.min is not None:
            return self.min, most
        if self.write == "signal_kw":
            return -most, most
        return (-widest if self.write in ("signal", "heartbeat") else 0.0), most

    def to_wire(self, value: float) -> Raw:
        if not math.isfinite(value):
            return Raw(0, invalid=True)
        number = (value - self.offset) * self.sign / self.scale + 0.0
        least, most = _LIMITS[self.kind]
        if self.kind == "normalized":  # The full scale itself is one step beyond the type, and no overflow.
            return Raw(round(min(max(number * _FULL_SCALE, least), most)), overflow=abs(number) > 1)
        if self.kind != "float":
            number = round(number)
        return Raw(min(max(number, least), most), overflow=not least <= number <= most)

    def from_wire(self, number: float) -> float:
        if self.kind == "normalized":
            number /= _FULL_SCALE
        elif self.kind == "float":
            # The shortest decimal of these 32 bits, so that 0.3 MW is not above a limit of 300 kW.
            number = float(str(np.float32(number)))
        return round(number * self.sign * self.scale + self.offset, 9) + 0.0
