"""One connection to the broker that comes back by itself, and that nobody ever has to wait for."""

import asyncio
import contextlib
import itertools
import logging
import random
import secrets
import time
from collections import Counter, OrderedDict
from collections.abc import Callable
from typing import NamedTuple, Self, TypeAlias

import aiomqtt
from paho.mqtt.matcher import MQTTMatcher

from drivers.mqtt.connection import Connection
from drivers.mqtt.connection import Message as Message
from drivers.mqtt.settings import MqttSettings

ONLINE, OFFLINE = b"online", b"offline"
MAX_PACKET_BYTES = 4 * 2**20
MAX_WAITING_BYTES = 32 * 2**20
_ENTRY_BYTES = 300
_BATCH_BYTES = 16 * 2**10
_FILTERS_PER_REQUEST = 100
_RETRY_S = (0.1, 3.0)
_GOODBYE_S = 2.0

Handler: TypeAlias = Callable[[Message], None]
log = logging.getLogger(__name__)


class _Waiting(NamedTuple):
    topic: str
    payload: bytes
    qos: int
    retain: bool
    until_s: float

    @property
    def size(self) -> int:
        return len(self.payload) + _ENTRY_BYTES


class Link:
    """`async with Link(settings) as link`, or `start` and `stop`. Neither needs the broker to be there.

    `availability` is a topic that holds a retained `online`, and `offline` after a stop or as the last will.
    Sessions are clean: the broker keeps nothing for a link that is away. It also withholds packets larger
    than `max_packet_bytes`. All methods belong to the event loop's thread.
    """

    def __init__(
        self,
        settings: MqttSettings,
        *,
        availability: str | None = None,
        max_packet_bytes: int = MAX_PACKET_BYTES,
    ) -> None:
        self.settings = settings
        self.connected = False
        """True once the broker has confirmed the subscriptions."""
        self.watchers: list[Callable[[bool], None]] = []
        """Told of each change of `connected`."""
        self.counters = Counter(dict.fromkeys(("connections", "received", "sent", "dropped", "errors"), 0))
        self._availability = availability
        self._max_packet_bytes = max_packet_bytes
        self._client_id = settings.client_id or f"fleetreserve{secrets.token_hex(5)}"
        self._tls = settings.tls_context()
        self._handlers: dict[str, list[Handler]] = {}
        self._matcher = MQTTMatcher()  # type: ignore[no-untyped-call]
        self._qos: dict[str, int] = {}
        self._again: set[str] = set()
        self._outbox: OrderedDict[str | int, _Waiting] = OrderedDict()
        self._outbox_bytes = 0
        self._serial = itertools.count()
        self._write_due = False
        self._connection: Connection | None = None
        self._wake = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._stopping = False
        self._failed: set[str] = set()
        if availability is not None:
            self.subscribe(availability, self._deny_death)

    def subscribe(self, topic_filter: str, handler: Handler, *, qos: int = 0) -> None:
        """Holds across reconnections. The handler must not wait; if it raises, that is logged and counted."""
        self._matcher[topic_filter] = self._handlers.setdefault(topic_filter, [])
        self._handlers[topic_filter].append(handler)
        self._qos[topic_filter] = max(qos, self._qos.get(topic_filter, 0))
        self._wake.set()

    def ask_for_retained(self, topic_filter: str) -> None:
        """A handler that joins a subscription which is already held would otherwise never get them."""
        self._again.add(topic_filter)
        self._wake.set()

    def unsubscribe(self, topic_filter: str, handler: Handler) -> None:
        self._handlers[topic_filter].remove(handler)
        if not self._handlers[topic_filter]:
            del self._handlers[topic_filter], self._matcher[topic_filter], self._qos[topic_filter]
            self._wake.set()

    def publish(
        self,
        topic: str,
        payload: bytes,
        *,
        qos: int = 0,
        retain: bool = False,
        replace: bool = True,
        keep_s: float = 2.0,
    ) -> bool:
        """Returns at once; False if there is no room. True is no promise of delivery.

        While the broker is away or slow the message waits for at most `keep_s`. With `replace`, a newer one
        on its topic takes its place; without, each is sent, in order.
        """
        key = topic if replace else next(self._serial)
        message = _Waiting(topic, payload, qos, retain, time.monotonic() + keep_s)
        older = self._outbox.get(key)
        size = self._outbox_bytes + message.size - (older.size if older else 0)
        if size > MAX_WAITING_BYTES:
            self.counters["dropped"] += 1
            return False
        self._outbox[key], self._outbox_bytes = message, size
        if self.connected and not self._write_due:
            self._write_due = True
            asyncio.get_running_loop().call_soon(self._write)
        return True

    async def start(self) -> None:
        if self._task is None:
            self._stopping = False
            self._task = asyncio.create_task(self._run())

    async def stop(self) -> None:
        """Gives what is waiting a short time to reach the broker."""
        if self._task is None:
            return
        self._stopping = True
        try:
            if self.connected and (connection := self._connection):
                self._announce(OFFLINE)
                with contextlib.suppress(TimeoutError, aiomqtt.MqttError):
                    async with asyncio.timeout(_GOODBYE_S):
                        while self.connected and (self._outbox or not connection.idle):  # noqa: ASYNC110
                            await asyncio.sleep(0.01)
                        # Its answer shows that the broker has read all that went before.
                        await connection.unsubscribe(self.settings.root)
                        connection.say_goodbye()
        finally:
            task, self._task = self._task, None
            # aiomqtt waits with `wait_for`, which in Python 3.11 loses a cancellation that meets an answer.
            while task.cancel():
                await asyncio.wait([task], timeout=0.1)

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    async def _run(self) -> None:
        pause_s, reported = _RETRY_S[0], ""
        will = aiomqtt.Will(self._availability, OFFLINE, 1, True) if self._availability else None
        while not self._stopping:
            began_s = time.monotonic()
            connection = self._connection = Connection(
                self.settings,
                client_id=self._client_id,
                tls=self._tls,
                will=will,
                max_packet_bytes=self._max_packet_bytes,
                receive=self._receive,
                refill=self._refill,
                closed=self._wake.set,
            )
            try:
                await connection.open()
                await self._keep_subscribed(connection)
                cause = connection.cause
            except Exception as error:
                cause = str(error) or type(error).__name__
            finally:
                was_connected = self.connected
                connection.close()
                self._set_connected(False)
            if (was_connected or cause != reported) and not self._stopping:
                log.warning("MQTT broker %s: %s; trying again", self.settings.broker, cause)
            reported = cause
            self._drop_expired()
            lasted = was_connected and time.monotonic() - began_s > _RETRY_S[1]
            pause_s = _RETRY_S[0] if lasted else min(2 * pause_s, _RETRY_S[1])
            await asyncio.sleep(pause_s * random.uniform(0.5, 1))

    async def _keep_subscribed(self, connection: Connection) -> None:
        held: dict[str, int] = {}
        while not connection.is_closed:
            self._wake.clear()
            if gone := [name for name in held if name not in self._qos]:
                await connection.unsubscribe(gone)
            wanted, again, self._again = dict(self._qos), self._again, set()
            new = [(name, qos) for name, qos in wanted.items() if held.get(name) != qos or name in again]
            # All at once, or each request would wait behind the traffic that those before it have let in.
            batches = [new[n : n + _FILTERS_PER_REQUEST] for n in range(0, len(new), _FILTERS_PER_REQUEST)]
            answers = await asyncio.gather(*map(connection.subscribe, batches))
            for (name, _), answer in zip(new, itertools.chain(*answers), strict=False):
                if getattr(answer, "is_failure", False):
                    log.warning("the MQTT broker refuses the subscription to %r: %s", name, answer)
            held = wanted
            if not (self.connected or connection.is_closed):
                log.info("connected to the MQTT broker %s", self.settings.broker)
                self.counters["connections"] += 1
                self._announce(ONLINE)
                self._set_connected(True)
                self._write()
            await self._wake.wait()

    def _set_connected(self, connected: bool) -> None:
        if connected != self.connected:
            self.connected = connected
            for watcher in self.watchers:
                try:
                    watcher(connected)
                except Exception:
                    self._report(watcher)

    def _announce(self, state: bytes) -> None:
        if self._availability is not None:
            self.publish(self._availability, state, qos=1, retain=True, keep_s=60)

    def _deny_death(self, message: Message) -> None:
        # The will of a process that lost power can fire after its successor has said `online`.
        if message.payload == OFFLINE and not (message.retained or self._stopping):
            self._announce(ONLINE)

    def _receive(self, message: Message) -> None:
        self.counters["received"] += 1
        for handler in [*itertools.chain(*self._matcher.iter_match(message.topic))]:  # type: ignore[no-untyped-call]
            try:
                handler(message)
            except Exception:
                self._report(handler)

    def _report(self, callback: object) -> None:
        self.counters["errors"] += 1
        if (name := getattr(callback, "__qualname__", "a handler")) not in self._failed:
            self._failed.add(name)
            log.exception("%s failed; further failures of it are only counted", name)

    def _write(self) -> None:
        self._write_due = False
        if self.connected and self._connection is not None:
            self._connection.write()

    def _refill(self) -> bool:
        """Hands over a little at a time: what paho holds can no longer be replaced or expire."""
        if not (self.connected and self._connection and self._outbox):
            return False
        now_s, room = time.monotonic(), _BATCH_BYTES
        while self._outbox and room > 0:
            _, message = self._outbox.popitem(last=False)
            self._outbox_bytes -= message.size
            sent = now_s <= message.until_s and self._connection.send(*message[:4])
            self.counters["sent" if sent else "dropped"] += 1
            # One with a QoS may wait in paho for its turn, and so not lead to another write.
            room -= message.size if sent and not message.qos else 0
        return True

    def _drop_expired(self) -> None:
        now_s = time.monotonic()
        for key in [key for key, message in self._outbox.items() if now_s > message.until_s]:
            self._outbox_bytes -= self._outbox.pop(key).size
            self.counters["dropped"] += 1
