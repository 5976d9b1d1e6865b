"""An emulated station's WebSocket: logging in, staying connected, and failing on request."""

import asyncio
import base64
import contextlib
import logging
import ssl
from dataclasses import dataclass, field
from urllib.parse import quote

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import WebSocketException
from websockets.frames import Frame, Opcode
from websockets.typing import Subprotocol

from simulators.emulators.ocpp.session import POLL_S, Session
from simulators.emulators.ocpp.station import Station
from simulators.emulators.ocpp.v2 import Session21, Session201
from simulators.emulators.ocpp.v16 import Session16

log = logging.getLogger(__name__)

_SESSIONS: dict[str, type[Session]] = {"1.6": Session16, "2.0.1": Session201, "2.1": Session21}
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.2, 2.0
_SECOND_SOCKET_AFTER_S, _BOTH_SOCKETS_S = 60, 10


@dataclass(frozen=True, kw_only=True)
class Login:
    url: str
    """The central system, without the station's id."""
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None


def _headers(station: Station, login: Login) -> dict[str, str]:
    if login.password is None:
        return {}
    secret = login.password.encode()
    if station.has("hex_key_as_bytes"):
        # A key that is not hexadecimal can only be sent as text.
        with contextlib.suppress(ValueError):
            secret = bytes.fromhex(login.password)
    return {"Authorization": "Basic " + base64.b64encode(station.spec.id.encode() + b":" + secret).decode()}


async def stay_connected(station: Station, login: Login) -> None:
    """Runs until cancelled. Transactions and profiles outlive each connection."""
    with contextlib.ExitStack() as lingering:
        await _keep_dialling(station, login, lingering)


async def _keep_dialling(station: Station, login: Login, lingering: contextlib.ExitStack) -> None:
    name, version = station.spec.id, station.emulation.version
    retry_s, last_trouble = _FIRST_RETRY_S, ""
    while True:
        while station.is_down:  # noqa: ASYNC110 - faults are polled, they raise no event.
            await asyncio.sleep(POLL_S)
        try:
            connection = await connect(
                f"{login.url.rstrip('/')}/{quote(name, safe='')}",
                subprotocols=[Subprotocol(f"ocpp{version}")],
                additional_headers=_headers(station, login),
                ssl=login.tls,
                compression=None,
                ping_interval=None,
                proxy=None,
            )
        except (OSError, EOFError, WebSocketException) as error:
            trouble = str(error) or type(error).__name__
            if trouble != last_trouble:
                # Starting before the central system is normal; being turned away by it is not.
                level = logging.INFO if isinstance(error, ConnectionRefusedError) else logging.WARNING
                log.log(level, "%r cannot connect to %s: %r", name, login.url, trouble)
            last_trouble, retry_s = trouble, min(1.5 * retry_s, _LONGEST_RETRY_S)
        else:
            last_trouble, retry_s = "", _FIRST_RETRY_S
            if await _hold(station, connection):
                lingering.close()
                lingering.callback(connection.transport.abort)
                asyncio.get_running_loop().call_later(_BOTH_SOCKETS_S, connection.transport.abort)
                _raise_if_cancelled()
                continue
        _raise_if_cancelled()
        await asyncio.sleep(retry_s * station.dice.uniform(0.5, 1))


def _raise_if_cancelled() -> None:
    """Brings back a cancellation that an error of the connection has displaced.

    A task group that is cancelled while one of its tasks fails raises only the failure. That is just what
    happens when the central system stops together with the emulators, and the station would retry for ever.
    """
    task = asyncio.current_task()
    if task is not None and task.cancelling():
        raise asyncio.CancelledError


async def _hold(station: Station, connection: ClientConnection) -> bool:
    """True if the station has left the socket open, to dial a second one."""
    send_frame = connection.protocol.send_frame

    def send_unless_mute(frame: Frame) -> None:
        # websockets answers pings by itself and has no setting to stop that.
        if frame.opcode is not Opcode.PONG or not (station.has("no_pong") or station.has("hang")):
            send_frame(frame)

    connection.protocol.send_frame = send_unless_mute  # type: ignore[method-assign]
    session = _SESSIONS[station.emulation.version](station, connection)
    station.set_online(True)
    doubles_s, doubles = station.clock.monotonic() + _SECOND_SOCKET_AFTER_S, False
    try:
        async with asyncio.TaskGroup() as tasks:
            work = [tasks.create_task(session.start()), tasks.create_task(session.converse())]
            while not doubles:
                if station.is_down:
                    raise ConnectionAbortedError
                await session.make_noise()
                await asyncio.sleep(POLL_S)
                if station.has("second_socket") and not session.awaits_reply:
                    doubles = station.clock.monotonic() >= doubles_s
            for task in work:
                task.cancel()
    except* (OSError, WebSocketException):
        log.info("%r is disconnected", station.spec.id)
    finally:
        station.set_online(False)
        if not doubles:
            connection.transport.abort()
    return doubles
