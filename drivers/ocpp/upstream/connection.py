"""One charger's WebSocket to its backend, opened again and again for as long as it is wanted."""

import asyncio
import contextlib
import logging
import os
import random
import ssl
import time
from collections.abc import Sequence
from typing import Protocol, cast

from websockets.asyncio.client import ClientConnection, connect
from websockets.asyncio.connection import broadcast
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException
from websockets.frames import CloseCode
from websockets.typing import Subprotocol

from drivers.ocpp.transport.rpc import Version
from drivers.ocpp.transport.websocket import Turn
from drivers.token_bucket import TokenBucket

log = logging.getLogger(__name__)
MAX_MESSAGE_BYTES = 2**20
OPEN_TIMEOUT_S = 10.0
_RETRY_S = (0.25, 15.0)
_STABLE_S = 10.0
_PING_S = 20.0
_STAND_BACK_S = 0.1
_MESSAGES_PER_S = 200.0
# The library's debug lines hold the password and every frame.
_QUIET = logging.Logger("upstream", logging.CRITICAL)


class Owner(Protocol):
    def offers(self) -> Sequence[Version]:
        """The versions that may be spoken now, the best first."""

    def login(self) -> dict[str, str]: ...
    def opened(self, version: Version) -> None: ...
    def received(self, raw: bytes) -> None: ...
    def failed(self, *, too_long: bool) -> None:
        """The connection is lost, perhaps over a message's size, or an attempt has come to nothing."""


class _Connect(connect):
    def process_redirect(self, exc: Exception) -> Exception:
        """Billing data goes to the configured address, or nowhere."""
        return exc


def _in_words(error: Exception) -> str:
    """Never with text of the backend's choosing."""
    if isinstance(error, InvalidStatus):
        code = error.response.status_code
        advice = "; check the upstream url, id and password" if code in (401, 403, 404) else ""
        return f"it answers the login with HTTP {code}{advice}"
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message}"
    if isinstance(error, ConnectionClosed):
        return "the connection was closed"
    if isinstance(error, EOFError) or isinstance(error.__cause__, EOFError | ConnectionError):
        return "it closes the connection without answering"  # As a load balancer with nothing behind it does.
    if isinstance(error, TimeoutError):
        return "it does not answer"
    if isinstance(error, OSError) and not isinstance(error, ssl.SSLError):
        code = error.errno or 0
        return f"it cannot be reached: {os.strerror(code).lower() if code > 0 else 'no address answers'}"
    return "it does not speak this version of OCPP over a WebSocket, or TLS has failed"


class Connection:
    def __init__(self, name: str, address: str, tls: ssl.SSLContext | None, turn: Turn, owner: Owner) -> None:
        self.version: Version | None = None
        """None while it is not open."""
        self.trouble = ""
        """Why the latest connection or attempt has failed, until one opens."""
        self._name, self._address, self._tls, self._owner = name, address, tls, owner
        self._turn = turn
        self._socket: ClientConnection | None = None
        self._task: asyncio.Task[None] | None = None
        self._hurried, self._attempted = asyncio.Event(), asyncio.Event()
        self._dropped_for = ""

    def open(self) -> None:
        if self._task is None:
            self._task = asyncio.create_task(self._keep_open())

    def hurry(self) -> None:
        """Somebody is waiting, so the next attempt is made at once."""
        self.open()
        self._hurried.set()

    async def attempt(self, patience_s: float) -> None:
        """Returns once it is open or has failed to. The attempt goes on after `patience_s`."""
        if self.version is None:
            self._attempted.clear()
            self.hurry()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._attempted.wait(), patience_s)

    def close(self) -> asyncio.Task[None] | None:
        """Returns the task that is still saying goodbye."""
        task, self._task, self._socket, self.version = self._task, None, None, None
        if task is not None:
            task.cancel()
        return task

    def drop(self, why: str) -> None:
        """Gives up a connection that seems open, and tries another."""
        if self._socket is not None:
            self._socket.transport.abort()
            self._socket, self.version, self._dropped_for = None, None, why

    def send(self, raw: bytes) -> None:
        """Never waits. Little can pile up, since the next call waits for this one's answer."""
        if self._socket is not None:
            broadcast([self._socket], raw.decode(errors="replace"))

    async def _keep_open(self) -> None:
        wait_s = _RETRY_S[0]
        while True:
            began_s, was_open, too_long = time.monotonic(), False, False
            try:
                async with self._connect() as socket:
                    was_open = self._take(socket)
                    trouble = await self._read(socket) if was_open else "it chose another version of OCPP"
            except (OSError, WebSocketException, EOFError, UnicodeError) as error:
                trouble = _in_words(error)
                goodbye = error.rcvd if isinstance(error, ConnectionClosed) and error.rcvd_then_sent else None
                too_long = goodbye is not None and goodbye.code == CloseCode.MESSAGE_TOO_BIG
            self._fail(self._dropped_for or trouble)
            self._owner.failed(too_long=too_long)
            if was_open and time.monotonic() - began_s > _STABLE_S:
                wait_s = _RETRY_S[0]
            self._hurried.clear()
            with contextlib.suppress(TimeoutError):
                # Spread out, or a whole fleet would knock at a restarting backend at once.
                await asyncio.wait_for(self._hurried.wait(), wait_s * random.uniform(0.5, 1.0))
            wait_s = min(2 * wait_s, _RETRY_S[1])

    def _connect(self) -> connect:
        return _Connect(
            self._address,
            subprotocols=[Subprotocol(version) for version in self._owner.offers()],
            additional_headers=self._owner.login(),
            user_agent_header="fleetreserve",
            compression=None,
            proxy=None,
            open_timeout=OPEN_TIMEOUT_S,
            ping_interval=_PING_S,
            ping_timeout=_PING_S,
            close_timeout=0.5,
            max_size=MAX_MESSAGE_BYTES,
            logger=_QUIET,
            ssl=self._tls,
        )

    def _take(self, socket: ClientConnection) -> bool:
        version = cast(Version, socket.subprotocol or "ocpp1.6")  # Old backends name none.
        if version not in self._owner.offers():
            return False
        if self.trouble:
            log.info("Charger %r: its backend is back", self._name)
        self._socket, self.version, self.trouble = socket, version, ""
        self._attempted.set()
        self._owner.opened(version)
        return True

    async def _read(self, socket: ClientConnection) -> str:
        rate = TokenBucket(time.monotonic, _MESSAGES_PER_S, _MESSAGES_PER_S)
        while True:
            raw = await socket.recv(decode=False)
            while time.monotonic() > self._turn.ends_s:  # noqa: ASYNC110 - the next sweep moves it on
                await asyncio.sleep(_STAND_BACK_S)
            try:
                self._owner.received(raw)
            except Exception:
                log.exception("Charger %r: failed on a message of its backend", self._name)
                return "one of its messages could not be handled"
            if not rate.take():
                await asyncio.sleep(1 / _MESSAGES_PER_S)

    def _fail(self, trouble: str) -> None:
        if not self.trouble:
            log.info("Charger %r: its backend is away: %s", self._name, trouble)
        self._socket, self.version, self.trouble, self._dropped_for = None, None, trouble, ""
        self._attempted.set()
