"""The connection of a station that has a backend: ours and the backend's calls share its one line."""

import asyncio
import math
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import NamedTuple, Protocol, TypeAlias

import orjson

from drivers.ocpp.transport import messages
from drivers.ocpp.transport.messages import Message, Payload, table, text, whole
from drivers.ocpp.transport.rpc import CLOSED, Answered, Link, LinkContext, Peer, Version, is_accepted
from drivers.ocpp.upstream import frames

PassBack: TypeAlias = Callable[[Message, bytes], None]
"""Takes the station's answer, with the id that the backend has used."""
MAX_STATION_BYTES = 2**23
_LATE_ANSWERS = 8
_TRIGGER_LASTS_S = 10.0
# Our ids count up from a random number, and no connection lives to make this many calls.
_MOST_CALLS = 2**32


class Relay(Protocol):
    def station_called(self, link: "StationLink", message: Message, raw: bytes) -> None: ...
    def station_sent(self, link: "StationLink", message: Message, raw: bytes) -> None:
        """A message that is never answered."""

    def station_overflowed(self) -> None: ...
    def station_left(self, link: "StationLink") -> None: ...


class _Trigger(NamedTuple):
    action: str
    evse: int | None
    until_s: float


class Triggers:
    """The messages that one party has asked the station for, and that have yet to come."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._due: deque[_Trigger] = deque(maxlen=128)

    def expect(self, request: Payload) -> Callable[[Payload], None]:
        """Returns what is to be given the station's answer."""
        evse = whole(table(request.get("evse")).get("id", request.get("connectorId")))
        trigger = _Trigger(text(request.get("requestedMessage")), evse, self._now() + _TRIGGER_LASTS_S)
        self._due.append(trigger)

        def answered(answer: Payload) -> None:
            if not is_accepted(answer) and trigger in self._due:
                self._due.remove(trigger)

        return answered

    def expected(self, action: str, evse: int | None = None) -> _Trigger | None:
        while self._due and self._due[0].until_s < self._now():
            self._due.popleft()
        for trigger in self._due:
            if trigger.action == action and (evse is None or trigger.evse in (None, evse)):
                return trigger
        return None

    def take(self, action: str, evse: int | None = None) -> bool:
        if trigger := self.expected(action, evse):
            self._due.remove(trigger)
        return trigger is not None


class StationLink(Link):
    def __init__(
        self,
        transport: asyncio.Transport,
        version: Version,
        charger_id: str,
        peer: Peer,
        shared: LinkContext,
        *,
        relay: Relay,
    ) -> None:
        super().__init__(transport, version, charger_id, peer, shared)
        self.our_triggers, self.backends_triggers = Triggers(self.now), Triggers(self.now)
        self._relay, self._first_id = relay, self._last_id
        self._passed_on: dict[str, tuple[str | int, PassBack]] = {}
        """By the id on this line. An answer that comes after our own timeout still goes back."""
        self._last_passed_back: tuple[str | int | None, str] = (None, "")
        self._patience_s = math.inf  # A backend counts on one open call, so none of ours gives way either.
        if "max_frame_bytes" not in shared.settings.model_fields_set:
            self._max_bytes = MAX_STATION_BYTES  # A transaction's end may carry all its samples.

    def call(self, action: bytes, payload: bytes, answered: Answered) -> None:
        if action == b"TriggerMessage":
            answered = partial(
                self._trigger_answered, self.our_triggers.expect(orjson.loads(payload)), answered
            )
        super().call(action, payload, answered)

    def pass_on(self, message: Message, raw: bytes, back: PassBack, is_wanted: Callable[[], bool]) -> None:
        """Queues a call of the backend behind the setpoints."""

        def dropped(_: Payload, error: str) -> None:
            if error == CLOSED:
                raw = frames.error(message.id, "InternalError", "The station is not available")
                back(Message(messages.ERROR, message.id, "InternalError", {}, False), raw)

        self._enqueue(partial(self._send_backends, message, raw, back, is_wanted), dropped)

    def pass_unanswered(self, message: Message, raw: bytes) -> None:
        """An error about one of the station's answers goes on only if that answer was the station's."""
        backends_id, line_id = self._last_passed_back
        if message.kind == messages.SEND:
            self._send(raw)
        elif message.id == backends_id:
            self._send(raw if line_id == backends_id else frames.with_id(raw, line_id))

    def frame_too_long(self, why: str) -> None:
        super().frame_too_long(why)
        self._relay.station_overflowed()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self._relay.station_left(self)

    def _send_backends(
        self, message: Message, raw: bytes, back: PassBack, is_wanted: Callable[[], bool]
    ) -> None:
        if not is_wanted():
            return
        line_id = str(message.id)
        if line_id in self._passed_on or self._could_be_ours(line_id):
            self._last_id += 1
            line_id = str(self._last_id)
            raw = frames.with_id(raw, line_id)
        self._passed_on[line_id] = (message.id, back)
        if len(self._passed_on) > _LATE_ANSWERS:
            del self._passed_on[next(iter(self._passed_on))]
        self._open_call(line_id, raw, lambda payload, error: None)

    def _could_be_ours(self, message_id: str) -> bool:
        is_number = message_id.isascii() and message_id.isdigit() and len(message_id) < 20
        return is_number and 0 <= int(message_id) - self._first_id < _MOST_CALLS

    def _trigger_answered(
        self, note: Callable[[Payload], None], answered: Answered, payload: Payload, error: str
    ) -> None:
        note(payload)
        answered(payload, error)

    def _called(self, message: Message, raw: bytes) -> None:
        if message.payload is None:
            super()._called(message, raw)
        else:
            self._relay.station_called(self, message, frames.well_formed(message, raw))

    def _answered(self, message: Message, raw: bytes) -> None:
        line_id = str(message.id)
        if (passed := self._passed_on.pop(line_id, None)) is None:
            super()._answered(message, raw)
            return
        if line_id in self._open:
            self._settle(line_id, {}, "")
        backends_id, back = passed
        self._last_passed_back = (backends_id, line_id)
        raw = frames.well_formed(message, raw)
        back(
            message._replace(id=backends_id),
            raw if backends_id == message.id else frames.with_id(raw, backends_id),
        )

    def _told(self, message: Message, raw: bytes) -> None:
        self._relay.station_sent(self, message, frames.well_formed(message, raw))
