"""One value in a device's register map, and its conversion to and from the bytes on the wire."""

import math
import struct
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from drivers.config.base import Settings

MAX_READ_WORDS = 125
Table = Literal["holding", "input"]
Value = float | int | str | None
Number = Annotated[float, Field(ge=-1e12, le=1e12)]

_FORMATS = {
    "int16": ">h",
    "uint16": ">H",
    "int32": ">i",
    "uint32": ">I",
    "int64": ">q",
    "uint64": ">Q",
    "float32": ">f",
    "float64": ">d",
}
_MAX_EXPONENT = 10


class Range(Settings):
    min: Number
    """Least value, after scaling."""
    max: Number
    """Greatest value, after scaling."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min > self.max:
            raise ValueError("min is above max")
        return self

    def __contains__(self, value: float) -> bool:
        return self.min <= value <= self.max


class Register(Settings):
    address: int = Field(ge=0, le=65535)
    """Zero-based address on the wire; with `model`, the offset from that model's id."""
    type: Literal[
        "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64", "decade", "string"
    ] = "uint16"
    """`decade` is a signed byte of exponent and 24 signed bits of mantissa."""
    words: int | None = Field(default=None, ge=1, le=MAX_READ_WORDS)
    """Length of a string."""
    table: Table = "holding"
    """Holding registers are read with function 3, input registers with 4. Default: the profile's."""
    word_order: Literal["high-first", "low-first"] = "high-first"
    """Default: the profile's."""
    scale: Number = 1
    """Value = raw × scale. A negative scale turns the device's sign into ours."""
    scale_factor: str | None = None
    """The register that holds a further power of ten."""
    mask: int | None = Field(default=None, gt=0, lt=2**64)
    """Only these bits count, shifted down."""
    valid: Range | None = None
    """A value outside this counts as not reported."""
    expect: str | None = None
    """Text that a string must contain. If it does not, this is another device and is left alone."""
    model: int | None = Field(default=None, ge=1, le=65534)
    """SunSpec model, found by walking the device's model chain."""
    stride: int = Field(default=0, ge=0, le=65535)
    """Added to the address for each further connector."""
    slow: bool = False
    """Read with the periodic check of settings instead of with every poll."""
    writable: Range | tuple[Number, ...] | None = None
    """The values that may be written, as a list or a range. Without it nothing is ever written here."""
    readback: bool | str = True
    """False if the register cannot be read, or the register that shows what was written."""

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if (self.type == "string") != (self.words is not None):
            raise ValueError("a string, and only a string, needs words")
        if self.expect is not None and self.type != "string":
            raise ValueError("expect is for strings")
        if abs(self.scale) < 1e-12:
            raise ValueError("scale cannot be 0")
        if self.mask and not self.type.startswith("uint"):
            raise ValueError("mask needs an unsigned type")
        if self.mask and self.mask.bit_length() > 16 * self.size:
            raise ValueError(f"mask is wider than {self.type}")
        if self.writable is not None:
            if self.table == "input" or self.mask or self.type not in _FORMATS or self.writable == ():
                raise ValueError("writable needs values, and a whole number or float in the holding table")
            limits = self.writable if isinstance(self.writable, tuple) else self.bounds
            for value in () if self.scale_factor else limits:
                self.encode(value)
        return self

    @property
    def size(self) -> int:
        """Length in 16-bit words."""
        return self.words or struct.calcsize(_FORMATS.get(self.type, ">i")) // 2

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the greatest value that may be written."""
        if isinstance(self.writable, Range):
            return self.writable.min, self.writable.max
        return min(self.writable or (0,)), max(self.writable or (0,))

    def allows(self, value: float) -> bool:
        return self.writable is not None and value in self.writable

    def step(self, exponent: int = 0) -> float:
        """What one count is worth; zero for the types that have no fixed step."""
        return abs(self.scale) * 10.0**exponent if "int" in self.type else 0.0

    def _ordered(self, data: bytes) -> bytes:
        if self.word_order == "high-first":
            return data
        return b"".join(data[at : at + 2] for at in range(len(data) - 2, -1, -2))

    def _not_implemented(self, data: bytes) -> bool:
        """SunSpec marks a point that a device lacks with the type's most extreme pattern."""
        rest = len(data) - 1
        pattern = b"\xff" + b"\xff" * rest if self.type.startswith("u") else b"\x80" + b"\0" * rest
        return self.model is not None and "int" in self.type and data == pattern

    def decode(self, data: bytes, exponent: Value = 0) -> Value:
        """None if the device has no believable value. `exponent` is the value of `scale_factor`."""
        if self.type == "string":
            return data.partition(b"\0")[0].decode("ascii", "replace").strip()
        data = self._ordered(data)
        if not isinstance(exponent, int) or self._not_implemented(data):
            return None
        raw: float
        if self.type == "decade":
            exponent += int.from_bytes(data[:1], signed=True)
            raw = int.from_bytes(data[1:], signed=True)
        else:
            (raw,) = struct.unpack(_FORMATS[self.type], data)
        if self.mask:
            raw = (int(raw) & self.mask) // (self.mask & -self.mask)
        if abs(exponent) > _MAX_EXPONENT:
            return None
        if self.scale != 1 or exponent:
            # Rounded so that 5001 × 0.01 is 50.01; adding zero turns -0.0 into 0.0.
            raw = round(raw * self.scale * 10.0**exponent, 12) + 0.0
        return raw if math.isfinite(raw) and (self.valid is None or raw in self.valid) else None

    def encode(self, value: float | str, exponent: int = 0) -> bytes:
        """Raises ValueError if the value does not fit, so that it can never wrap round to the other sign."""
        if isinstance(value, str):
            return value.encode("ascii", "replace")[: 2 * self.size].ljust(2 * self.size, b"\0")
        raw = value / self.scale / 10.0**exponent + 0.0
        try:
            if self.type == "decade":
                power = next(power for power in range(-3, 12) if abs(raw) / 10.0**power < 2**23 - 1)
                data = power.to_bytes(signed=True) + round(raw / 10.0**power).to_bytes(3, signed=True)
            elif self.type.startswith("float"):
                data = struct.pack(_FORMATS[self.type], raw)
            else:
                data = struct.pack(
                    _FORMATS[self.type], round(raw) * (self.mask & -self.mask if self.mask else 1)
                )
        except (struct.error, OverflowError, StopIteration, ValueError):
            raise ValueError(f"{value:g} does not fit {self.type} at this scale") from None
        return self._ordered(data)
