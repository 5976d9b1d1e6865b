"""A TCP port for the buyer: who may connect, how many at once, and how fast they may talk."""

import asyncio
import ipaddress
import logging
import os
import time
from collections.abc import Awaitable, Callable
from typing import Self

from controller.errors import InputError
from drivers.config.base import HostPort
from drivers.telecontrol.outstation import Connection, Outstation
from drivers.telecontrol.settings import TelecontrolSettings
from drivers.token_bucket import TokenBucket

# Both protocols read a frame in two parts, so this is 200 frames a second. The tick shares the event loop.
_READS_PER_S = 400
_READS_AT_ONCE = 50

log = logging.getLogger(__name__)


class BrokenPeer(Exception):
    """It does not keep to the protocol, so the connection ends. The message says how."""


class Peer(Connection):
    """A connection with its socket."""

    def __init__(self, protocol: str, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.address = HostPort(*writer.get_extra_info("peername")[:2])
        super().__init__(f"{protocol} {self.address.host}")
        self.has_left = False
        self._reader, self._writer = reader, writer
        self._reads = TokenBucket(time.monotonic, _READS_PER_S, _READS_AT_ONCE)

    async def readexactly(self, size: int) -> bytes:
        """Raises ConnectionError when the peer has left, as `write` does."""
        tokens = self._reads.refill(time.monotonic())
        self._reads.tokens -= 1
        if tokens < 1:
            await asyncio.sleep((1 - tokens) / _READS_PER_S)
        try:
            return await self._reader.readexactly(size)
        except (asyncio.IncompleteReadError, OSError):
            self.has_left = True
            raise ConnectionError from None

    async def write(self, data: bytes) -> None:
        try:
            if self._writer.is_closing():
                raise ConnectionError
            self._writer.write(data)
            await self._writer.drain()
        except OSError:
            self.has_left = True
            raise ConnectionError from None


class Listener:
    """Serves each admitted peer with `serve`, for as long as it is entered."""

    def __init__(
        self,
        protocol: str,
        address: HostPort,
        settings: TelecontrolSettings,
        station: Outstation,
        serve: Callable[[Peer], Awaitable[None]],
    ) -> None:
        self.protocol = protocol
        self.address = address
        """Once entered, with the port that was chosen if the configured one is 0."""
        self._allowed = [ipaddress.ip_network(network) for network in settings.allow]
        self._max_connections = settings.max_connections
        self._station, self._serve = station, serve
        self._tasks: set[asyncio.Task[None]] = set()

    @property
    def connections(self) -> int:
        return len(self._tasks)

    async def __aenter__(self) -> Self:
        try:
            self._server = await asyncio.start_server(self._admit, *self.address)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise InputError(
                f"telecontrol.{self.protocol}: cannot listen on {self.address}: {cause}"
            ) from None
        self.address = HostPort(self.address.host, self._server.sockets[0].getsockname()[1])
        log.info("the buyer connects by %s to %s", self.protocol, self.address)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _admit(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # A connection that was reset at once has no address any more.
        if not (self._server.is_serving() and writer.get_extra_info("peername")):
            writer.transport.abort()
            return
        peer = Peer(self.protocol, reader, writer)
        if cause := self._objection(peer):
            self._station.note_refusal(peer.who, "connection", cause)
            writer.transport.abort()
            return

        def forget(task: asyncio.Task[None]) -> None:
            self._tasks.remove(task)
            writer.transport.abort()  # An orderly close would wait for a peer that has stopped reading.

        task = asyncio.create_task(self._attend(peer))
        self._tasks.add(task)
        task.add_done_callback(forget)

    def _is_allowed(self, host: str) -> bool:
        address = ipaddress.ip_address(host)
        address = getattr(address, "ipv4_mapped", None) or address
        if not self._allowed:
            return address.is_loopback
        return any(address in network for network in self._allowed)

    def _objection(self, peer: Peer) -> str | None:
        if not self._is_allowed(peer.address.host):
            return "the address is not in telecontrol.allow"
        if self.connections >= self._max_connections:
            return f"the limit of {self._max_connections} connections is reached"
        return None

    async def _attend(self, peer: Peer) -> None:
        try:
            await self._serve(peer)
        except ConnectionError:
            pass
        except BrokenPeer as error:
            self._station.note_refusal(peer.who, "connection", str(error))
        except Exception:
            log.exception("the connection of %s has failed", peer.who)
