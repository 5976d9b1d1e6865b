"""OCPP-J calls over one connection: one in flight, setpoints first, and no task or timer per message."""

import asyncio
import logging
import math
import secrets
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, NamedTuple, Protocol

import orjson

from controller.clock import Clock
from drivers.ocpp.settings import OcppSettings
from drivers.ocpp.transport import counters, messages
from drivers.ocpp.transport.frame_log import FrameLog
from drivers.ocpp.transport.messages import Message, Payload
from drivers.ocpp.transport.websocket import CAUGHT_UP_S, PING, TEXT, Turn, WebSocket

log = logging.getLogger(__name__)
Version = Literal["ocpp1.6", "ocpp2.0.1", "ocpp2.1"]
TIMEOUT, CLOSED = "(no answer)", "(connection closed)"
# A call that is not a setpoint stops holding up setpoints after this long. Its late answer still counts.
BACKGROUND_PATIENCE_S = 1.0
_MAX_BACKGROUND_CALLS = 64
_LOGGED_DEVIATIONS = 5

Answered = Callable[[Payload, str], None]
"""Takes the payload of a result and "", or an empty payload and an error code."""


class Answer(NamedTuple):
    payload: Payload
    error: str

    @property
    def accepted(self) -> bool:
        return is_accepted(self.payload)


def is_accepted(payload: Payload) -> bool:
    status = payload.get("status")
    return status == "Accepted" or messages.text(status).lower() == "accepted"


def reason_code(payload: Payload) -> str:
    """Why a 2.x station has refused, if it says."""
    return messages.text(messages.table(payload.get("statusInfo")).get("reasonCode"))


@dataclass(kw_only=True)
class LinkContext:
    """What all connections of one central system have in common."""

    settings: OcppSettings
    clock: Clock
    counters: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(counters.ALL, 0)))
    turn: Turn = field(default_factory=Turn)
    frame_log: FrameLog | None = None


class Peer(Protocol):
    def answer(self, action: str, payload: Payload) -> Payload | None:
        """None for an unknown action."""

    def link_lost(self, link: "Link") -> None: ...


class Link(WebSocket):
    def __init__(
        self, transport: asyncio.Transport, version: Version, charger_id: str, peer: Peer, shared: LinkContext
    ) -> None:
        settings = shared.settings
        super().__init__(
            transport,
            shared.clock.monotonic,
            shared.turn,
            max_bytes=settings.max_frame_bytes,
            messages_per_s=settings.max_messages_per_s,
        )
        self.version = version
        self.pings = True
        self.setpoints_per_background_call: float = 4
        """A slow station always has a setpoint waiting, and must still be set up."""
        self.timeout_s = settings.call_timeout_s
        self._id, self._peer, self._shared = charger_id, peer, shared
        self._log = shared.frame_log
        # Message ids must not repeat on a station's later connections.
        self._last_id = secrets.randbits(48)
        self._open: dict[str | int, tuple[float, Answered]] = {}
        self._in_flight: str | None = None
        self._yields_s = math.inf
        self._setpoints: deque[Callable[[], None]] = deque()
        self._background: deque[tuple[Callable[[], None], Answered]] = deque()
        self._patience_s = BACKGROUND_PATIENCE_S
        self._setpoints_in_a_row = 0
        self._pinged_s = self._nudged_s = -math.inf
        self._deviations = 0

    def offer(self, write_setpoint: Callable[[], None]) -> None:
        """Calls the function once the line is free, so that it can `call` with its newest value."""
        self._setpoints.append(write_setpoint)
        self._pump()

    def call(self, action: bytes, payload: bytes, answered: Answered) -> None:
        """Only for a function given to `offer`."""
        self._last_id += 1
        self._open_call(str(self._last_id), b'[2,"%d","%b",%b]' % (self._last_id, action, payload), answered)

    def _open_call(self, message_id: str, raw: bytes, answered: Answered) -> None:
        self._in_flight, self._yields_s = message_id, math.inf
        self._open[message_id] = (self.now(), answered)
        self._send(raw)

    def tell(self, action: str, payload: Payload, answered: Answered = lambda payload, error: None) -> None:
        """Queues a call behind the setpoints."""
        self._enqueue(partial(self.call, action.encode(), orjson.dumps(payload), answered), answered)

    def _enqueue(self, send: Callable[[], None], answered: Answered) -> None:
        if self.closed or len(self._background) >= _MAX_BACKGROUND_CALLS:
            answered({}, CLOSED)
            return
        self._background.append((send, answered))
        self._pump()

    async def ask(self, action: str, payload: Payload) -> Answer:
        future: asyncio.Future[Answer] = asyncio.get_running_loop().create_future()

        def answered(result: Payload, error: str) -> None:
            if not future.done():
                future.set_result(Answer(result, error))

        self.tell(action, payload, answered)
        return await future

    def drop_background_calls(self) -> None:
        while self._background:
            self._background.popleft()[1]({}, CLOSED)

    @property
    def idle(self) -> bool:
        return self.closed or not (self._in_flight or self._setpoints or self._background)

    @property
    def behind(self) -> bool:
        """What is read now may have waited for any length of time."""
        return self.now() - self.starved_s <= CAUGHT_UP_S

    def _pump(self) -> None:
        while self._in_flight is None and not self.closed:
            if self._background and (
                not self._setpoints or self._setpoints_in_a_row >= self.setpoints_per_background_call
            ):
                self._setpoints_in_a_row = 0
                self._background.popleft()[0]()
                self._yields_s = self.now() + self._patience_s
            elif self._setpoints:
                self._setpoints_in_a_row += bool(self._background)
                self._setpoints.popleft()()
            else:
                return

    def _send(self, raw: bytes) -> None:
        if self._log:
            self._log.add(self._id, "out", raw)
        self.write(TEXT, raw)

    def message_received(self, message: bytes) -> None:
        if self._log:
            self._log.add(self._id, "in", message)
        parsed = messages.parse(message)
        if parsed is None:
            self.deviation(f"{len(message)} bytes that are no OCPP message")
            return
        if parsed.flawed:
            self.deviation("a malformed message")
        if parsed.kind == messages.CALL:
            self._called(parsed, message)
        elif parsed.kind in (messages.RESULT, messages.ERROR):
            self._answered(parsed, message)
        else:
            self._told(parsed, message)
        if self._setpoints or self._background:
            self._pump()

    def answer_with(self, make_answer: Callable[[], bytes]) -> None:
        """Calls that the function makes follow the answer on the wire."""
        in_flight, self._in_flight = self._in_flight, "answering"
        try:
            self._send(make_answer())
        finally:
            self._in_flight = in_flight
        if self._setpoints or self._background:
            self._pump()

    def _called(self, message: Message, raw: bytes) -> None:
        self.answer_with(lambda: orjson.dumps(self._reply(message.id, message.name, message.payload)))

    def _answered(self, message: Message, raw: bytes) -> None:
        payload = message.payload
        self._settle(str(message.id), payload or {}, "FormatViolation" if payload is None else message.name)

    def _told(self, message: Message, raw: bytes) -> None:
        if message.kind == messages.RESULT_ERROR:
            self.deviation(f"the error {message.name!r} for one of our answers")

    def _reply(self, message_id: str | int, action: str, payload: Payload | None) -> tuple[object, ...]:
        if payload is None:
            code = "FormationViolation" if self.version == "ocpp1.6" else "RpcFrameworkError"
            return messages.ERROR, message_id, code, "Not valid JSON", {}
        try:
            result = self._peer.answer(action, payload)
        except Exception:
            log.exception("Charger %r: failed on its %r", self._id, action)
            return messages.ERROR, message_id, "InternalError", "", {}
        if result is None:
            self.deviation(f"the unknown action {action!r}")
            return messages.ERROR, message_id, "NotImplemented", "Unknown action", {}
        return messages.RESULT, message_id, result

    def _settle(self, message_id: str | int, payload: Payload, error: str) -> None:
        if message_id == self._in_flight:
            self._in_flight = None
        if waiting := self._open.pop(message_id, None):
            waiting[1](payload, error)
        else:
            self.deviation("an answer to no open call")

    def deviation(self, what: str) -> None:
        self._shared.counters[counters.DEVIATIONS] += 1
        self._deviations += 1
        if self._deviations <= _LOGGED_DEVIATIONS:
            log.info("Charger %r sent %s", self._id, what)

    def frame_dropped(self, why: str) -> None:
        self.deviation(why)

    def sweep(self, now_s: float) -> None:
        """Does all that depends on time. Called a few times a second."""
        if self.throttled:
            self._shared.counters[counters.THROTTLED] += 1
            self.data_received(b"")
            if self.behind and now_s - self.backlog_since_s > self.timeout_s:
                # Its answers come too late by now, and the backlog of a short flood would last for minutes.
                log.warning("Charger %r keeps sending faster than it may; disconnecting it", self._id)
                self.close(1008)
        if self._open:
            for message_id, (sent_s, _) in list(self._open.items()):
                if now_s - sent_s > self.timeout_s:
                    self._shared.counters[counters.TIMEOUTS] += 1
                    self._settle(message_id, {}, TIMEOUT)
            if self._setpoints and now_s >= self._yields_s:
                self._in_flight = None
            self._pump()
        if now_s - self.heard_s > 1:
            self._check_life(now_s)

    def _check_life(self, now_s: float) -> None:
        settings, silent_s = self._shared.settings, now_s - self.heard_s
        if silent_s > 3 * settings.heartbeat_s:
            log.warning("Charger %r has been silent for %.0f s; disconnecting it", self._id, silent_s)
            self.close(1001)
        elif silent_s > 2 * settings.heartbeat_s and self._nudged_s < self.heard_s:
            # It may ignore pings and still have another system's heartbeat interval. Any answer will do.
            self._nudged_s = now_s
            self.tell("TriggerMessage", {"requestedMessage": "Heartbeat"})
        elif self.pings and 0 < settings.ping_s < now_s - max(self.heard_s, self._pinged_s):
            self._pinged_s = now_s
            self.write(PING, b"")

    def connection_lost(self, exc: Exception | None) -> None:
        self.closed = True
        self._peer.link_lost(self)
        self._setpoints.clear()
        self.drop_background_calls()
        for message_id in list(self._open):
            self._settle(message_id, {}, CLOSED)
