"""The server's side of WebSocket framing (RFC 6455), with a size limit and a rate limit.

The libraries close the connection on an oversized frame or bad UTF-8 and parse all they have read. Here such
a frame costs only itself, and parsing stops in mid-buffer when a charger has used up its rate.
"""

import asyncio
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from drivers.token_bucket import TokenBucket

try:
    from websockets.speedups import apply_mask
except ImportError:
    from websockets.utils import apply_mask

CONTINUATION, TEXT, BINARY, CLOSE, PING, PONG = 0, 1, 2, 8, 9, 10
CAUGHT_UP_S = 2.0
"""A charger that has kept to its rate for this long has no backlog."""
_FINAL = 0x80
_BURST_S = 10
# What counts as one message against the rate, besides a frame: this many bytes, or ten reads.
_BYTES_PER_MESSAGE = 4096
_READ_COST = 0.1
_MAX_UNSENT_BYTES = 2**18


def frame(opcode: int, payload: bytes) -> bytes:
    size = len(payload)
    if size < 126:
        return b"%c%c%b" % (_FINAL | opcode, size, payload)
    if size < 2**16:
        return b"%c\x7e%b%b" % (_FINAL | opcode, size.to_bytes(2), payload)
    return b"%c\x7f%b%b" % (_FINAL | opcode, size.to_bytes(8), payload)


@dataclass(slots=True)
class Turn:
    """The event loop runs no timer while sockets keep it busy, so under overload they must stand back."""

    ends_s: float = math.inf
    """On the real monotonic clock. After it, a socket handles one more frame and waits to be resumed."""


class WebSocket(asyncio.Protocol):
    """Takes over a transport whose opening handshake is done."""

    def __init__(
        self,
        transport: asyncio.Transport,
        now: Callable[[], float],
        turn: Turn,
        *,
        max_bytes: int,
        messages_per_s: float,
    ) -> None:
        self._turn = turn
        self.transport = transport
        self.now = now
        self.heard_s = now()
        self.throttled = False
        self.starved_s = -math.inf
        """When it last used up its rate."""
        self.backlog_since_s = math.inf
        """Since when the rate has kept messages waiting without a break."""
        self.closed = False
        self._max_bytes = max_bytes
        self._bucket = TokenBucket(now, messages_per_s, _BURST_S * messages_per_s)
        self._unparsed = b""
        self._skip_bytes = 0
        self._fragments: bytearray | None = None
        transport.set_write_buffer_limits(_MAX_UNSENT_BYTES)
        transport.set_protocol(self)

    def message_received(self, message: bytes) -> None:
        raise NotImplementedError

    def frame_dropped(self, why: str) -> None:
        raise NotImplementedError

    def frame_too_long(self, why: str) -> None:
        self.frame_dropped(why)

    def write(self, opcode: int, payload: bytes) -> None:
        if not self.transport.is_closing():
            self.transport.write(frame(opcode, payload))

    def close(self, code: int = 1000) -> None:
        if not self.closed:
            self.write(CLOSE, code.to_bytes(2))
            self.closed = True
            # A graceful close would wait for ever on a peer that is gone.
            self.transport.abort()

    def pause_writing(self) -> None:
        """The charger has stopped reading; what is piling up for it is stale anyway."""
        self.closed = True
        self.transport.abort()

    def data_received(self, data: bytes) -> None:
        """While `throttled`, the owner calls this with no data now and then to carry on."""
        late = time.monotonic() > self._turn.ends_s
        now_s = self.now()
        credit = self._bucket.refill(now_s) - _READ_COST
        self.heard_s = now_s
        if self._unparsed:
            data = self._unparsed + data
        at, end = 0, len(data)
        while at < end and credit > 0 and not (self.closed or (late and at)):
            if self._skip_bytes:
                skipped = min(self._skip_bytes, end - at)
                self._skip_bytes -= skipped
                at += skipped
                credit -= skipped / _BYTES_PER_MESSAGE
                continue
            if end - at < 2:
                break
            head, masked, size, start = data[at], data[at + 1] & 0x80, data[at + 1] & 0x7F, at + 2
            if size > 125:
                start += 2 if size == 126 else 8
                size = int.from_bytes(data[at + 2 : start])
            if masked:
                start += 4
            if start > end:
                break
            if size > self._max_bytes:
                at, self._skip_bytes, self._fragments = start, size, None
                self.frame_too_long(f"a frame of {size} bytes")
                continue
            if start + size > end:
                break
            at = start + size
            payload = apply_mask(data[start:at], data[start - 4 : start]) if masked else data[start:at]
            credit -= 1 + size / _BYTES_PER_MESSAGE
            if head == _FINAL | TEXT:
                self.message_received(payload)
            else:
                self._other_frame(head, payload)
        self._unparsed = data[at:]
        self._bucket.tokens = credit
        if credit <= 0:
            if now_s - self.starved_s > CAUGHT_UP_S:
                self.backlog_since_s = math.inf
            self.starved_s = now_s
            if end - at > _BYTES_PER_MESSAGE:
                self.backlog_since_s = min(self.backlog_since_s, now_s)
        # One that has handled nothing goes on, or the last in line would never be read again.
        if (credit <= 0 or (late and at > 0)) != self.throttled and not self.transport.is_closing():
            self.throttled = not self.throttled
            if self.throttled:
                self.transport.pause_reading()
            else:
                self.transport.resume_reading()

    def _other_frame(self, head: int, payload: bytes) -> None:
        opcode = head & ~_FINAL  # Keeps the reserved bits: no extension is negotiated.
        if opcode == PING:
            self.write(PONG, payload[:125])
        elif opcode == CLOSE:
            self.close()
        elif opcode in (TEXT, BINARY) or (opcode == CONTINUATION and self._fragments is not None):
            if opcode != CONTINUATION or self._fragments is None:
                self._fragments = bytearray()
            self._fragments += payload
            if len(self._fragments) > self._max_bytes:
                self._fragments = None
                self.frame_too_long("fragments of too long a message")
            elif head & _FINAL:
                message, self._fragments = bytes(self._fragments), None
                self.message_received(message)
        elif opcode != PONG:
            self.frame_dropped(f"a frame that starts with {head:#04x}")
