"""The table as Modbus registers.

`pymodbus` does the framing. Its own server is not used, since that tells a register's owner neither who is
writing nor lets it turn a peer away.
"""

import asyncio
import math
import struct
from typing import Any

from pymodbus.constants import ExcCodes
from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU

from drivers.modbus.registers import MAX_READ_WORDS, Register
from drivers.telecontrol.listener import BrokenPeer, Peer
from drivers.telecontrol.outstation import BadValue, Outstation, Refused, TooOften, Write
from drivers.telecontrol.point import Point
from drivers.telecontrol.settings import TelecontrolSettings

_READ_HOLDING, _READ_INPUT, _WRITE_ONE, _WRITE_MANY = 3, 4, 6, 16
_WRITES = (_WRITE_ONE, _WRITE_MANY)
_HEADER = struct.Struct(">HHH")
_MAX_LENGTH = 254
_MAX_WRITE_WORDS = 123
_TYPES: dict[str, Any] = {"float": "float32", "normalized": "int16", "single": "uint16", "double": "uint16"}
# As in SunSpec. A register between two points has every bit set, so that two of them are NaN too.
_UNKNOWN = {
    "float32": math.nan,
    "int16": -(2**15),
    "uint16": 2**16 - 1,
    "int32": -(2**31),
    "uint32": 2**32 - 1,
}
_UNUSED = b"\xff\xff"
_CODES: dict[type[Refused], ExcCodes] = {BadValue: ExcCodes.ILLEGAL_VALUE, TooOften: ExcCodes.DEVICE_BUSY}


class _Illegal(Exception):
    def __init__(self, code: ExcCodes, cause: str) -> None:
        super().__init__(cause)
        self.code = code


class ModbusServer:
    def __init__(self, settings: TelecontrolSettings, station: Outstation) -> None:
        self._settings, self._station = settings, station
        self._framer = FramerSocket(DecodePDU(True))
        self._at: dict[int, tuple[Point, Register]] = {}
        """By each of its registers."""
        for point in settings.points():
            kind = _TYPES.get(point.kind, point.kind)
            form = Register(address=point.registers.start, type=kind, word_order=settings.word_order)
            self._at |= dict.fromkeys(point.registers, (point, form))
        self._padding = {form.address + 1 for _, form in self._at.values()}
        """A master may ask for two registers of every point."""

    async def serve(self, peer: Peer) -> None:
        try:
            while True:
                async with asyncio.timeout(self._settings.idle_s):
                    _, unit, transaction, request = self._framer.decode(await self._next_frame(peer))
                reply = await self._answer(unit, request, peer)
                async with asyncio.timeout(self._settings.idle_s):
                    await peer.write(self._framer.encode(reply, unit, transaction))
        except TimeoutError:
            raise BrokenPeer(f"no request was completed in {self._settings.idle_s:g} s") from None

    async def _next_frame(self, peer: Peer) -> bytes:
        header = await peer.readexactly(_HEADER.size)
        _, protocol, length = _HEADER.unpack(header)
        if protocol or not 2 <= length <= _MAX_LENGTH:
            raise BrokenPeer("it sent something other than Modbus TCP")
        return header + await peer.readexactly(length)

    async def _answer(self, unit: int, request: bytes, peer: Peer) -> bytes:
        function = request[0]
        try:
            if self._settings.unit not in (None, unit):
                raise _Illegal(ExcCodes.GATEWAY_NO_RESPONSE, f"there is no unit {unit}")
            if function in (_READ_HOLDING, _READ_INPUT):
                return self._read(request)
            if function in _WRITES:
                if not self._station.write(self._writes(*_written_words(request)), peer):
                    await self._station.until_saved()
                return request[:5]
            raise _Illegal(ExcCodes.ILLEGAL_FUNCTION, f"function {function} is not served")
        except _Illegal as error:
            code, cause = error.code, str(error)
        except Refused as error:
            code, cause = _CODES.get(type(error), ExcCodes.DEVICE_FAILURE), str(error)
        self._station.note_refusal(peer.who, "write" if function in _WRITES else "request", cause)
        return bytes((function | 0x80, code))

    def _read(self, request: bytes) -> bytes:
        start, count = struct.unpack(">HH", request[1:]) if len(request) == 5 else (0, 0)
        if not 1 <= count <= MAX_READ_WORDS:
            raise _Illegal(ExcCodes.ILLEGAL_VALUE, f"a read is of 1 to {MAX_READ_WORDS} registers")
        for end in (start, start + count - 1):
            if end not in self._at and end not in self._padding:
                raise _Illegal(ExcCodes.ILLEGAL_ADDRESS, f"there is no point at register {end}")
        data = b"".join(self._word(register) for register in range(start, start + count))
        return bytes((request[0], len(data))) + data

    def _word(self, register: int) -> bytes:
        if register not in self._at:
            return _UNUSED
        point, form = self._at[register]
        raw = point.to_wire(self._station.read(point))
        # Modbus has no flag for an overflow, and the nearest number that fits would pass for the value.
        data = form.encode(_UNKNOWN[form.type] if raw.invalid or raw.overflow else raw.number)
        at = 2 * (register - form.address)
        return data[at : at + 2]

    def _writes(self, register: int, data: bytes) -> list[Write]:
        writes = []
        while data:
            point, form = self._at.get(register, (None, None))
            if point is None or form is None or point.write is None:
                raise _Illegal(ExcCodes.ILLEGAL_ADDRESS, f"register {register} cannot be written")
            if register != form.address or len(data) < 2 * form.size:
                raise _Illegal(
                    ExcCodes.ILLEGAL_ADDRESS, f"both registers of {point.name} must be written at once"
                )
            number = form.decode(data[: 2 * form.size])
            writes.append(Write(point, math.nan if number is None else point.from_wire(float(number))))
            register, data = register + form.size, data[2 * form.size :]
        return writes


def _written_words(request: bytes) -> tuple[int, bytes]:
    """The first register, and the data."""
    start, count = int.from_bytes(request[1:3]), int.from_bytes(request[3:5])
    if request[0] == _WRITE_ONE and len(request) == 5:
        return start, request[3:]
    whole = 1 <= count <= _MAX_WRITE_WORDS and len(request) == 6 + 2 * count and request[5] == 2 * count
    if request[0] == _WRITE_MANY and whole:
        return start, request[6:]
    raise _Illegal(ExcCodes.ILLEGAL_VALUE, "the length of the write does not fit its count")
