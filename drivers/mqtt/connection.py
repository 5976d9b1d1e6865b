"""One attempt to be connected: an aiomqtt client made safe for a crowded event loop.

Everything that touches the private parts of aiomqtt and paho is here. As it comes, aiomqtt reads one packet
per turn of the loop and starts a task for each, watches descriptor numbers that may by then belong to another
socket, and leaves its socket open when the broker hangs.
"""

import asyncio
import contextlib
import socket
import ssl
import struct
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import aiomqtt
from paho.mqtt.client import MQTT_ERR_SUCCESS, MQTTMessage
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from drivers.mqtt.settings import MqttSettings

_READ_BURST = 200
_WRITE_BURST = 8
_MAX_UNACKNOWLEDGED = 10_000
_ANSWER_S = 5.0


class Message(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    """From the broker's store, so of unknown age. A message passed on as it was published is not."""


class Connection(aiomqtt.Client):
    """Used once: `open`, and in every case `close`.

    `refill` is called whenever all that was sent is in the socket, and says whether it has sent more.
    """

    def __init__(
        self,
        settings: MqttSettings,
        *,
        client_id: str,
        tls: ssl.SSLContext | None,
        will: aiomqtt.Will | None,
        max_packet_bytes: int,
        receive: Callable[[Message], None],
        refill: Callable[[], bool],
        closed: Callable[[], None],
    ) -> None:
        limits = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        limits.MaximumPacketSize = max_packet_bytes
        super().__init__(
            *settings.broker,
            username=settings.username,
            password=settings.password.get_secret_value() if settings.password else None,
            identifier=client_id,
            protocol=aiomqtt.ProtocolVersion.V5,
            will=will,
            clean_start=True,
            timeout=max(settings.keepalive_s, _ANSWER_S),
            keepalive=settings.keepalive_s,
            max_queued_outgoing_messages=_MAX_UNACKNOWLEDGED,
            properties=limits,
            tls_context=tls,
            socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        )
        self._client.on_publish = None
        self._client.disable_logger()
        self.pending_calls_threshold = sys.maxsize
        self.is_closed = False
        self._receive, self._refill, self._closed = receive, refill, closed
        self._received = 0

    async def open(self) -> None:
        await self.__aenter__()

    def send(self, topic: str, payload: bytes, qos: int, retain: bool) -> bool:
        return self._client.publish(topic, payload, qos, retain).rc == MQTT_ERR_SUCCESS

    def write(self) -> None:
        """Writes until there is nothing left, the socket is full, or others deserve a turn."""
        paho = self._client
        try:
            # After the last refill paho has asked to be called again once the socket is writable.
            for _ in range(_WRITE_BURST):
                if paho.loop_write() != MQTT_ERR_SUCCESS or paho.want_write() or not self._refill():
                    break
        except Exception as error:
            self._fail(error)

    @property
    def idle(self) -> bool:
        """All is written, and acknowledged where that was asked for."""
        return not (self._client.want_write() or self._client._out_messages)

    @property
    def cause(self) -> str:
        error = self._disconnected.exception() if self._disconnected.done() else None
        return str(error or "the connection was closed")

    def say_goodbye(self) -> None:
        self._client.disconnect()
        self._client.loop_write()

    def close(self) -> None:
        """Drops the socket and what it still holds, which would be stale by the time it arrived."""
        self.is_closed = True
        if isinstance(sock := self._client.socket(), socket.socket):
            with contextlib.suppress(OSError):
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self._client._sock_close()
        for future in (self._connected, self._disconnected):
            if future.done() and not future.cancelled():
                future.exception()  # Marks it as seen, or asyncio would log it.

    def _fail(self, error: Exception) -> None:
        if not self._disconnected.done():
            self._disconnected.set_exception(error)
        self.close()

    def _read(self) -> None:
        paho = self._client
        try:
            for _ in range(_READ_BURST):
                before = self._received
                paho.loop_read()
                if self._received == before:
                    break
        except Exception as error:
            self._fail(error)
        # Bytes that TLS has already decrypted do not make the socket readable.
        if isinstance(sock := paho.socket(), ssl.SSLSocket) and sock.pending():
            self._loop.call_soon(self._read)

    def _on_message(self, client: Any, userdata: Any, message: MQTTMessage) -> None:
        self._received += 1
        self._receive(Message(message.topic, bytes(message.payload), bool(message.retain)))

    def _on_socket_open(self, client: Any, userdata: Any, sock: Any) -> None:
        def watch() -> None:
            if self.is_closed:  # Given up while the connecting thread was still at work.
                self.close()
            else:
                self._loop.add_reader(sock.fileno(), self._read)
                self._misc_task = asyncio.create_task(self._misc_loop())

        self._loop.call_soon_threadsafe(watch)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        def watch() -> None:
            if not self.is_closed and client.want_write():
                self._loop.add_writer(sock.fileno(), self.write)

        self._loop.call_soon_threadsafe(watch)

    def _on_socket_close(self, client: Any, userdata: Any, sock: Any) -> None:
        super()._on_socket_close(client, userdata, sock)
        self.is_closed = True
        for waiting in self._pending_subscribes.values():
            if not waiting.done():
                waiting.set_result([])
        self._closed()
