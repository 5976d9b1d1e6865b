"""A TCP port or a pseudo-terminal on which emulated units answer, in order and with their faults."""

import asyncio
import os
import struct
from collections.abc import Callable
from pathlib import Path
from typing import cast

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from controller.errors import InputError
from drivers.modbus.bus import Endpoint
from simulators.emulators.modbus.device import (
    DEVICE_FAILURE,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    EmulatedDevice,
    ModbusError,
)
from simulators.emulators.settings import FaultKind

_READS = (3, 4)
_NO_SUCH_UNIT = 11
_MAX_BUFFER_BYTES = 4096


def _carry_out(device: EmulatedDevice, request: bytes) -> bytes:
    function = request[0]
    if function not in (3, 4, 6, 16):
        raise ModbusError(ILLEGAL_FUNCTION)
    if len(request) < 5:
        raise ModbusError(ILLEGAL_VALUE)
    start, count = struct.unpack_from(">HH", request, 1)
    if function in _READS:
        data = device.read("holding" if function == 3 else "input", start, count)
        return bytes((function, len(data))) + data
    if function == 6 and device.profile.write_function != 6:
        raise ModbusError(ILLEGAL_FUNCTION)
    device.write(start, request[3:] if function == 6 else request[6:])
    return request[:5]


class _Session(asyncio.Protocol):
    """One client's stream of requests."""

    def __init__(self, line: "Line") -> None:
        self._line = line
        self._framer = (FramerRTU if line.endpoint.rtu else FramerSocket)(DecodePDU(True))
        self._buffer = b""
        self.send: Callable[[bytes], object] = lambda _: None
        self.hang_up: Callable[[], None] = lambda: None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        stream = cast(asyncio.Transport, transport)
        self.send = lambda frame: None if stream.is_closing() else stream.write(frame)
        self.hang_up = stream.abort
        self._line.sessions.add(self)

    def connection_lost(self, exc: Exception | None) -> None:
        self._line.sessions.discard(self)

    def data_received(self, data: bytes) -> None:
        self._buffer = (self._buffer + data)[-_MAX_BUFFER_BYTES:]
        while self._buffer:
            used, unit, transaction, request = self._framer.decode(self._buffer)
            if not used:
                return
            self._buffer = self._buffer[used:]
            if request:
                self._serve(unit, transaction, request)

    def _serve(self, unit: int, transaction: int, request: bytes) -> None:
        line, device = self._line, self._line.units.get(unit)
        if device is None:
            # On a bus an absent unit is silent; a TCP gateway says so.
            if not line.endpoint.rtu:
                self.send(self._framer.encode(bytes((request[0] | 0x80, _NO_SUCH_UNIT)), unit, transaction))
            return
        device.advance()
        if device.has("disconnect"):
            self.hang_up()
            return
        if device.has("hang"):
            return
        device.heard()
        try:
            refusal: FaultKind = "refuses_reads" if request[0] in _READS else "refuses_writes"
            if device.has("exception") or device.has(refusal):
                raise ModbusError(DEVICE_FAILURE)
            reply = _carry_out(device, request)
        except ModbusError as error:
            reply = bytes((request[0] | 0x80, error.code))
        if device.has("swapped_transaction_id"):
            transaction = int.from_bytes(transaction.to_bytes(2), "little")
        frame = self._framer.encode(reply, unit, transaction)
        if device.has("late_reply"):
            asyncio.get_running_loop().call_later(line.late_s, lambda: self.send(frame))
        elif not device.has("silence"):
            self.send(frame)


class Line:
    def __init__(self, endpoint: Endpoint, late_s: float) -> None:
        self.endpoint = endpoint
        self.late_s = late_s
        """How long the `late_reply` fault holds a reply back."""
        self.units: dict[int, EmulatedDevice] = {}
        self.sessions: set[_Session] = set()
        self._close: Callable[[], None] = lambda: None

    async def start(self) -> None:
        address = self.endpoint.address
        try:
            if isinstance(address, str):
                self._open_terminal(Path(address))
            else:
                server = await asyncio.get_running_loop().create_server(lambda: _Session(self), *address)
                self._close = server.close
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
            raise InputError(f"cannot emulate a Modbus device at {address}: {cause}") from None

    def stop(self) -> None:
        self._close()
        self._close = lambda: None
        for session in list(self.sessions):
            session.hang_up()

    def _open_terminal(self, path: Path) -> None:
        """Makes `path` a link to a new pseudo-terminal. A real port or any other file is never replaced."""
        import tty  # Not on Windows, where the TCP emulators still work.

        if path.is_symlink() and not path.exists() and path.readlink().parent == Path("/dev/pts"):
            path.unlink()  # Left by an emulator that was killed.
        ours, theirs = os.openpty()
        try:
            path.symlink_to(os.ttyname(theirs))
        except OSError:
            os.close(ours)
            os.close(theirs)
            raise
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        loop, session = asyncio.get_running_loop(), _Session(self)
        session.send = lambda frame: os.write(ours, frame)
        loop.add_reader(ours, lambda: session.data_received(os.read(ours, _MAX_BUFFER_BYTES)))

        def close() -> None:
            session.send = lambda _: None
            loop.remove_reader(ours)
            path.unlink(missing_ok=True)
            os.close(ours)
            os.close(theirs)

        self._close = close
