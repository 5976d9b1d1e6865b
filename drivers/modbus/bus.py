"""One TCP connection or serial line, shared by the units on it, with one request in flight.

pymodbus supplies the framing and the serial transport. Its client is not used, because it takes a reply with
transaction id 0 or of any length as the answer, and keeps the connection after a timeout.
"""

import asyncio
import math
import os
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple, Self

import orjson
from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU
from pymodbus.transport.serialtransport import create_serial_connection

from drivers.config.base import HostPort
from drivers.modbus.profile import Profile
from drivers.modbus.settings import ModbusLink

FrameLog = Callable[[str, str, bytes], None]
"""Takes the peer, "out" or "in", and the frame in hexadecimal as a JSON string, like the OCPP log's `add`."""

_TCP, _RTU = FramerSocket(DecodePDU(False)), FramerRTU(DecodePDU(False))
_MAX_BUFFER_BYTES = 1024
_LINGER_S = 0.1
_RECONNECT_S = 1.0
_CAUSES = {1: "illegal function", 2: "illegal address", 3: "illegal value", 4: "device failure", 6: "busy"}
_GATEWAY_CODES = (10, 11)
_CLOSED = "the connection was closed; is another Modbus client connected?"


class DeviceError(Exception):
    """The device gave no usable answer."""


class RefusedError(DeviceError):
    """The device answered with a Modbus exception."""


class IllegalAddressError(RefusedError):
    """The request covers a register that the device does not have."""


class Endpoint(NamedTuple):
    address: HostPort | str
    """A string is a serial port."""
    rtu: bool
    baud: int
    parity: str
    stop_bits: int

    @classmethod
    def of(cls, settings: ModbusLink, profile: Profile) -> Self:
        address = settings.serial or HostPort(str(settings.host).lower(), settings.port or profile.port)
        rtu = settings.rtu or settings.serial is not None
        return cls(address, rtu, settings.baud, settings.parity, settings.stop_bits)


def _reply_shape(request: bytes) -> tuple[bytes, int]:
    """How the answer to a request starts, and its length."""
    if request[0] in (3, 4):
        size = 2 * int.from_bytes(request[3:5])
        return bytes((request[0], size)), 2 + size
    # Devices that clamp a value echo what they took, so only the address must match.
    return request[:3], 5


def answers(request: bytes, reply: bytes) -> bool:
    start, size = _reply_shape(request)
    return (len(reply) == size and reply.startswith(start)) or (
        len(reply) == 2 and reply[0] == request[0] | 0x80
    )


def find_rtu_reply(data: bytes, unit: int, request: bytes) -> bytes | None:
    """The last frame in `data` that answers `request`, whatever noise or other frames surround it."""
    size = _reply_shape(request)[1]
    found, at = None, data.find(unit)
    while at >= 0:
        end = at + 1 + (2 if data[at + 1 : at + 2] >= b"\x80" else size)
        crc = data[end : end + 2]
        whole = len(crc) == 2 and answers(request, data[at + 1 : end])
        if whole and FramerRTU.check_CRC(data[at:end], int.from_bytes(crc)):
            found, at = data[at + 1 : end], end + 1
        at = data.find(unit, at + 1)
    return found


def find_tcp_reply(data: bytes, transaction: int, unit: int, request: bytes) -> bytes | None:
    """The answer to `request` among the frames in `data`. Raises DeviceError if they make no sense."""
    found = None
    while len(data) >= 8:
        end = 6 + int.from_bytes(data[4:6])
        if data[2:4] != b"\0\0" or not 9 <= end <= 260:
            if found:
                break
            raise DeviceError("the reply is not Modbus TCP; a transparent gateway needs rtu = true")
        if len(data) < end:
            break
        if int.from_bytes(data[:2]) == transaction:
            # Units 0 and 255 mean "whoever is at this address", which may answer under its own id.
            if (data[6] != unit and unit not in (0, 255)) or not answers(request, data[7:end]):
                raise DeviceError("the reply does not match the request")
            found = data[7:end]
        data = data[end:]
    return found


def _transaction_fault(frame: bytes, data: bytes) -> str:
    """The end of a message on why `data` was not taken. It has no ids, so that it is logged only once."""
    sent, received = frame[:2], data[:2]
    if len(data) < 8 or received == sent:
        return ""
    if received == sent[::-1]:
        return ": the device swaps the bytes of the transaction id"
    return ": the device or its gateway answers with another transaction id"


class _Wire(asyncio.Protocol):
    """One connection's inbox. A new connection gets a new one, so that nothing old can reach it."""

    def __init__(self) -> None:
        self.data = b""
        self.closed = False
        self.changed = asyncio.Event()

    def data_received(self, data: bytes) -> None:
        self.data = (self.data + data)[-_MAX_BUFFER_BYTES:]
        self.changed.set()

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed = True
        self.changed.set()


class Link:
    def __init__(self, endpoint: Endpoint, counters: Counter[str], frame_log: FrameLog | None = None) -> None:
        self.endpoint = endpoint
        self.counters = counters
        self._frame_log = frame_log
        self._lock = asyncio.Lock()
        self._transport: asyncio.Transport | None = None
        self._wire = _Wire()
        self._in_flight: asyncio.Task[bytes | DeviceError] | None = None
        self._transaction = 0
        self._echoes = False
        self._opened_at_s = -math.inf
        self._open_error = ""
        self._line_free_at_s = 0.0
        self._unit_free_at_s: dict[int, float] = {}
        self._unanswered: set[int] = set()

    def close(self) -> None:
        if self._transport:
            self._transport.abort()
            self._transport = None
            self._wire.connection_lost(None)

    async def request(self, unit: int, request: bytes, timeout_s: float, gap_s: float = 0.0) -> bytes:
        """The reply's function code and data. The unit is then left alone for `gap_s`."""
        now = asyncio.get_running_loop().time
        while True:
            # A unit's pause is spent off the lock, so that it does not hold up its neighbours.
            if (wait_s := self._unit_free_at_s.get(unit, 0) - now()) > 0:
                await asyncio.sleep(wait_s)
            async with self._lock:
                if self._in_flight and not self._in_flight.done():
                    await asyncio.wait([self._in_flight])
                if self._unit_free_at_s.get(unit, 0) > now() + 0.002:
                    continue
                await self._open(timeout_s)
                # A task of its own, so that a cancelled caller leaves no half-done exchange on the line.
                task = self._in_flight = asyncio.create_task(self._transact(unit, request, timeout_s, gap_s))
                await asyncio.wait([task])
                break
        if isinstance(reply := task.result(), DeviceError):
            raise reply
        if reply[0] & 0x80:
            self.counters["exceptions"] += 1
            if reply[1] in _GATEWAY_CODES:
                raise DeviceError(f"the gateway cannot reach unit {unit}")
            cause = _CAUSES.get(reply[1], f"exception {reply[1]}")
            refusal = IllegalAddressError if reply[1] == 2 else RefusedError
            raise refusal(f"function {request[0]} at address {int.from_bytes(request[1:3])}: {cause}")
        return reply

    async def _transact(
        self, unit: int, request: bytes, timeout_s: float, gap_s: float
    ) -> bytes | DeviceError:
        try:
            return await self._exchange(unit, request, timeout_s)
        except DeviceError as error:
            # The answer may yet come. TCP is rid of it by reconnecting; RTU has to let it pass.
            self._unanswered.add(unit)
            if self.endpoint.rtu:
                gap_s = max(gap_s, timeout_s)
            if not isinstance(self.endpoint.address, str):
                self.close()
            return error
        finally:
            self._unit_free_at_s[unit] = asyncio.get_running_loop().time() + gap_s

    async def _open(self, timeout_s: float) -> None:
        if self._transport and not self._wire.closed:
            return
        self.close()
        loop = asyncio.get_running_loop()
        # Small TCP stacks fall over when they are connected to in quick succession.
        if (wait_s := self._opened_at_s + min(timeout_s, _RECONNECT_S) - loop.time()) > 0:
            if self._open_error:
                raise DeviceError(self._open_error)
            await asyncio.sleep(wait_s)
        address, _, baud, parity, stop_bits = self.endpoint
        wire = self._wire = _Wire()
        try:
            async with asyncio.timeout(timeout_s):
                if isinstance(address, str):
                    opening = create_serial_connection(
                        loop, lambda: wire, address, baud, 8, parity[0].upper(), stop_bits, 0
                    )
                    self._transport = (await opening)[0]
                else:
                    self._transport = (await loop.create_connection(lambda: wire, *address))[0]
        except Exception as error:  # Besides OSError, pyserial raises ValueError and termios.error.
            self.counters["connect_failures"] += 1
            code = getattr(error, "errno", None) or 0
            self._open_error = (
                f"cannot connect: {os.strerror(code) if code > 0 else str(error) or 'timed out'}"
            )
            raise DeviceError(self._open_error) from None
        finally:
            self._opened_at_s = loop.time()
        self._open_error = ""
        self.counters["connects"] += 1

    async def _exchange(self, unit: int, request: bytes, timeout_s: float) -> bytes:
        now, wire, rtu = asyncio.get_running_loop().time, self._wire, self.endpoint.rtu
        character_s = 11 / self.endpoint.baud if isinstance(self.endpoint.address, str) else 0
        if character_s:
            await asyncio.sleep(max(self._line_free_at_s - now(), 0))
        self._transaction = _TCP.next_transaction_id(self._transaction)
        frame = (_RTU if rtu else _TCP).encode(request, unit, self._transaction)
        if self._transport is None or wire.closed:
            raise DeviceError(_CLOSED)
        wire.data = b""
        self._transport.write(frame)
        self.counters["requests"] += 1
        self._log(unit, "out", frame)
        try:
            async with asyncio.timeout(timeout_s + character_s * (len(frame) + _reply_shape(request)[1])):
                while (reply := self._find(unit, request, frame)) is None:
                    if wire.closed:
                        raise DeviceError(_CLOSED)
                    wire.changed.clear()
                    await wire.changed.wait()
            if rtu and unit in self._unanswered:
                # RTU has no ids. If that was the overdue reply, the true one is right behind it.
                await asyncio.sleep(_LINGER_S + character_s * len(reply))
                reply = self._find(unit, request, frame) or reply
        except TimeoutError:
            # A stalled event loop can deliver the reply and the timeout together.
            if (reply := self._find(unit, request, frame)) is None:
                self.counters["bad_frames" if wire.data else "timeouts"] += 1
                cause = "" if rtu else _transaction_fault(frame, wire.data)
                valid = "valid " * bool(wire.data)
                raise DeviceError(f"no {valid}reply within {timeout_s:g} s{cause}") from None
        finally:
            self._log(unit, "in", wire.data)
            # Frames on a serial line are told apart by 3.5 characters of silence, and at least 1.75 ms.
            self._line_free_at_s = now() + max(3.5 * character_s, 0.00175)
        self._unanswered.discard(unit)
        return reply

    def _find(self, unit: int, request: bytes, frame: bytes) -> bytes | None:
        data = self._wire.data
        if not self.endpoint.rtu:
            try:
                return find_tcp_reply(data, self._transaction, unit, request)
            except DeviceError:
                self.counters["bad_frames"] += 1
                raise
        # Some RS-485 adapters hear themselves. Reads show it; the echo of a write would pass for its reply.
        if request[0] in (3, 4) and len(data) >= len(frame):
            self._echoes = frame in data
        return find_rtu_reply(data.replace(frame, b"", 1) if self._echoes else data, unit, request)

    def _log(self, unit: int, direction: str, frame: bytes) -> None:
        if self._frame_log and frame:
            self._frame_log(f"{self.endpoint.address}/{unit}", direction, orjson.dumps(frame.hex(" ")))
