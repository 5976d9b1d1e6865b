"""The application messages (ASDUs) of IEC 60870-5-104 that an outstation sends and takes.

The encoder of `hat-drivers` is not used: it cannot mirror a request of an unknown type, nor refuse a read,
and it puts each value into a frame of its own.
"""

import math
import struct
from collections.abc import Iterable, Iterator
from datetime import datetime, tzinfo
from enum import IntEnum
from typing import NamedTuple

from drivers.telecontrol.point import Point, PointType, Raw

BROADCAST = 0xFFFF
INTERROGATION, COUNTER_INTERROGATION, READ, CLOCK_SYNC, TEST, TIMED_TEST = 100, 101, 102, 103, 104, 107
TIME_BYTES = 7
_HEADER = struct.Struct("<BBBBH")
_ADDRESS_BYTES = 3
_MAX_BYTES = 249
_TEST_BIT, _NEGATIVE_BIT = 0x80, 0x40
_INVALID_BIT, _OVERFLOW_BIT = 0x80, 0x01
_SELECT_BIT = _SUMMER_BIT = 0x80


class Cause(IntEnum):
    PERIODIC = 1
    BACKGROUND = 2
    SPONTANEOUS = 3
    REQUEST = 5
    ACTIVATION = 6
    CONFIRMATION = 7
    DEACTIVATION = 8
    DEACTIVATED = 9
    TERMINATION = 10
    INTERROGATED = 20
    UNKNOWN_TYPE = 44
    UNKNOWN_CAUSE = 45
    UNKNOWN_COMMON_ADDRESS = 46
    UNKNOWN_OBJECT_ADDRESS = 47


class _Form(NamedTuple):
    """The type numbers of one kind of value."""

    value: int
    timed_value: int
    command: int
    timed_command: int
    number: str
    """For `struct`. Empty where the value shares one byte with its quality or qualifier."""

    @property
    def size(self) -> int:
        return struct.calcsize(self.number) + 1


_FLOAT = _Form(13, 36, 50, 63, "<f")
_FORMS: dict[PointType, _Form] = {
    "single": _Form(1, 30, 45, 58, ""),
    "double": _Form(3, 31, 46, 59, ""),
    "normalized": _Form(9, 34, 48, 61, "<h"),
    "int16": _Form(11, 35, 49, 62, "<h"),
    # IEC 104 has no measured value of the other whole types, so the same number goes as a float.
    **dict.fromkeys(("float", "uint16", "int32", "uint32"), _FLOAT),
}
COMMAND_SIZES = {form.command: form.size for form in _FORMS.values()} | {
    form.timed_command: form.size + TIME_BYTES for form in _FORMS.values()
}
"""By type, the bytes after the object address."""


class Request(NamedTuple):
    type: int
    structure: int
    """The number of objects, and in the top bit whether their addresses run on."""
    cause_byte: int
    originator: int
    common_address: int
    objects: bytes

    @classmethod
    def parse(cls, data: bytes) -> "Request | None":
        if len(data) < _HEADER.size:
            return None
        return cls._make((*_HEADER.unpack_from(data), data[_HEADER.size :]))

    @property
    def cause(self) -> int:
        """With the negative bit, which no valid request has."""
        return self.cause_byte & ~_TEST_BIT

    @property
    def is_test(self) -> bool:
        return bool(self.cause_byte & _TEST_BIT)

    @property
    def address(self) -> int:
        return int.from_bytes(self.objects[:_ADDRESS_BYTES], "little")

    @property
    def element(self) -> bytes:
        return self.objects[_ADDRESS_BYTES:]

    def is_one_object_of(self, size: int) -> bool:
        return self.structure & 0x7F == 1 and len(self.objects) == _ADDRESS_BYTES + size

    def with_element(self, element: bytes) -> "Request":
        return self._replace(objects=self.objects[:_ADDRESS_BYTES] + element)

    def mirrored(self, cause: Cause, *, negative: bool = False) -> bytes:
        cause_byte = cause | negative * _NEGATIVE_BIT | self.cause_byte & _TEST_BIT
        header = _HEADER.pack(self.type, self.structure, cause_byte, self.originator, self.common_address)
        return (header + self.objects)[:_MAX_BYTES]


class Command(NamedTuple):
    value: float
    """In our sign and unit. NaN for a double command that is neither on nor off."""
    select: bool
    time: bytes
    """Empty without a time tag."""


def command_in(request: Request, point: Point) -> Command | None:
    """None if the point takes another type of command."""
    form, element = _FORMS[point.kind], request.element
    if request.type not in (form.command, form.timed_command):
        return None
    qualifier = element[form.size - 1]
    if form.number:
        value = point.from_wire(struct.unpack_from(form.number, element)[0])
    elif point.kind == "double":
        value = {1: 0.0, 2: 1.0}.get(qualifier & 3, math.nan)
    else:
        value = float(qualifier & 1)
    return Command(value, bool(qualifier & _SELECT_BIT), element[form.size :])


def _element(point: Point, raw: Raw) -> bytes:
    quality = raw.invalid * _INVALID_BIT
    if point.is_switch:
        # A double point is 1 for off, 2 for on, and 0 for undetermined.
        state = int(raw.number) + (point.kind == "double" and not raw.invalid)
        return bytes((quality | state,))
    return struct.pack(f"{_FORMS[point.kind].number}B", raw.number, quality | raw.overflow * _OVERFLOW_BIT)


def value_messages(
    values: Iterable[tuple[Point, Raw]], cause: Cause, common_address: int, originator: int, time: bytes
) -> Iterator[bytes]:
    """As few as will hold the values. They carry `time` unless that is empty."""
    by_type: dict[int, list[bytes]] = {}
    for point, raw in values:
        form = _FORMS[point.kind]
        objects = by_type.setdefault(form.timed_value if time else form.value, [])
        objects.append(point.address.to_bytes(_ADDRESS_BYTES, "little") + _element(point, raw) + time)
    for type_number, objects in by_type.items():
        room = (_MAX_BYTES - _HEADER.size) // len(objects[0])
        for at in range(0, len(objects), room):
            part = objects[at : at + room]
            yield _HEADER.pack(type_number, len(part), cause, originator, common_address) + b"".join(part)


def encode_time(utc_s: float, zone: tzinfo) -> bytes:
    """As CP56Time2a."""
    local = datetime.fromtimestamp(round(utc_s, 3), zone)
    return struct.pack(
        "<H5B",
        local.second * 1000 + local.microsecond // 1000,
        local.minute,
        local.hour | bool(local.dst()) * _SUMMER_BIT,
        local.day | local.isoweekday() << 5,
        local.month,
        local.year % 100,
    )


def decode_time(data: bytes, zone: tzinfo) -> float:
    """NaN for a time that is marked invalid or does not exist."""
    milliseconds, minute, hour, day, month, year = struct.unpack("<H5B", data)
    if minute & _INVALID_BIT or milliseconds >= 60_000:
        return math.nan
    fields = (2000 + (year & 0x7F), month & 0x0F, day & 0x1F, hour & 0x1F, minute & 0x3F)
    try:  # The hour that comes twice in autumn is summer time the first time.
        minute_began = datetime(*fields, tzinfo=zone, fold=0 if hour & _SUMMER_BIT else 1)
    except ValueError:
        return math.nan
    return minute_began.timestamp() + int(milliseconds) / 1000
