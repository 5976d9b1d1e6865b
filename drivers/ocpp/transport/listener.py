"""Accepts connections at a bounded pace and reads their opening request."""

import asyncio
import contextlib
import errno
import logging
import os
import re
import socket
import ssl
import time
from collections import Counter
from collections.abc import Awaitable, Callable

from controller.errors import InputError
from drivers.config.base import HostPort
from drivers.ocpp.transport import counters as names
from drivers.ocpp.transport.handshake import MAX_REQUEST_BYTES

log = logging.getLogger(__name__)
HANDSHAKE_TIMEOUT_S = 30.0
# With every place taken, a handshake this old gives way, so idle connections cannot lock chargers out.
# No shorter: small controllers take seconds over TLS, and a crowd of them must not evict each other.
CROWDED_TIMEOUT_S = 10.0
_BACKLOG = 8192
_ACCEPTS_PER_TURN = 32
# A login and the set-up after it take about a millisecond, so a crowd of them leaves most time to the tick.
ACCEPTS_PER_S = 400
_END_OF_HEAD = re.compile(rb"\r?\n\r?\n")


class Handshake(asyncio.Protocol):
    """Holds a connection until it is refused or handed on."""

    def __init__(self) -> None:
        self.head: asyncio.Future[bytes | None] = asyncio.get_running_loop().create_future()
        self.rest = b""
        """What has arrived after the request."""
        self.overflowed = False

    def data_received(self, data: bytes) -> None:
        if len(self.rest) + len(data) > MAX_REQUEST_BYTES:
            self.overflowed = True
            self.connection_lost(None)
            return
        self.rest += data
        if not self.head.done() and (end := _END_OF_HEAD.search(self.rest)):
            self.head.set_result(self.rest[: end.start()])
            self.rest = self.rest[end.end() :]

    def connection_lost(self, exc: Exception | None) -> None:
        if not self.head.done():
            self.head.set_result(None)


Admit = Callable[[asyncio.Transport, bytes, Handshake], Awaitable[None]]


def _bind(address: HostPort) -> socket.socket:
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
        family, *_, where = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        both = address.host == "::" and socket.has_dualstack_ipv6()
        listening = socket.create_server(where, family=family, backlog=_BACKLOG, dualstack_ipv6=both)
    except (OSError, UnicodeError) as error:
        code = getattr(error, "errno", None) or 0
        cause = os.strerror(code) if code > 0 else "the host is unknown"
        cause = "the port is already in use" if code == errno.EADDRINUSE else cause
        raise InputError(f"ocpp.listen: cannot listen on {address}: {cause}") from None
    listening.setblocking(False)
    return listening


class Listener:
    def __init__(
        self,
        address: HostPort,
        tls: ssl.SSLContext | None,
        max_pending: int,
        admit: Admit,
        counters: Counter[str],
    ) -> None:
        self._socket = _bind(address)
        self.address = HostPort(address.host, self._socket.getsockname()[1])
        self._tls, self._max_pending, self._admit, self._counters = tls, max_pending, admit, counters
        self._pending: dict[asyncio.Task[None], float] = {}
        self._accepting = asyncio.create_task(self._accept())

    async def close(self) -> None:
        tasks = [self._accepting, *self._pending]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        self._socket.close()

    async def _next_connection(self) -> socket.socket:
        try:
            # uvloop's own accept takes a turn of the loop each, which is long when thousands are sending.
            return self._socket.accept()[0]
        except BlockingIOError:
            return (await asyncio.get_running_loop().sock_accept(self._socket))[0]

    async def _accept(self) -> None:
        while True:
            for _ in range(_ACCEPTS_PER_TURN):
                try:
                    connection = await self._next_connection()
                except ConnectionError:
                    continue
                except OSError as error:
                    log.error("Cannot accept chargers: %s (see `ulimit -n`)", error.strerror)
                    await asyncio.sleep(1)
                    continue
                try:
                    await self._make_room()
                except asyncio.CancelledError:
                    connection.close()
                    raise
                task = asyncio.create_task(self._greet(connection))
                self._pending[task] = time.monotonic()
                task.add_done_callback(self._pending.pop)
            await asyncio.sleep(_ACCEPTS_PER_TURN / ACCEPTS_PER_S)

    async def _make_room(self) -> None:
        while len(self._pending) >= self._max_pending:
            oldest, since_s = next(iter(self._pending.items()))
            if time.monotonic() - since_s > CROWDED_TIMEOUT_S:
                self._counters[names.DROPPED_HANDSHAKES] += 1
                oldest.cancel()
                await asyncio.wait([oldest])
            else:
                await asyncio.sleep(0.01)

    async def _greet(self, connection: socket.socket) -> None:
        opening, transport = Handshake(), None
        try:
            connection.setblocking(False)
            with contextlib.suppress(OSError):
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            async with asyncio.timeout(HANDSHAKE_TIMEOUT_S):
                transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
                    lambda: opening, connection, ssl=self._tls
                )
                if (head := await opening.head) is None:
                    raise ConnectionAbortedError("no request, or too long a one")
                await self._admit(transport, head, opening)
        except OSError as error:
            self._counters[names.DROPPED_HANDSHAKES] += 1
            log.debug("A handshake failed: %r", error)
        finally:
            # The loop owns the socket from the moment it is given it, and closes it if TLS fails.
            if transport and not transport.is_closing() and transport.get_protocol() is opening:
                transport.abort()
