"""The station's calls. We learn from each, and pass on all but the answers to our own questions."""

import hashlib
import logging
import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import orjson

from drivers.ocpp import v2, v16
from drivers.ocpp.station import Station
from drivers.ocpp.transport import messages
from drivers.ocpp.transport.messages import Message, Payload, text, whole
from drivers.ocpp.transport.rpc import is_accepted
from drivers.ocpp.upstream import counters, frames
from drivers.ocpp.upstream.call import PATIENCE_AT_THE_END_S, SAMPLE_PATIENCE_S, Call, Caller
from drivers.ocpp.upstream.kinds import Kind, kind_of
from drivers.ocpp.upstream.outbox import Outbox
from drivers.ocpp.upstream.samples import Samples
from drivers.ocpp.upstream.station_link import StationLink
from drivers.ocpp.upstream.store import LAST_HELD, Notes
from drivers.ocpp.upstream.wishes import HEARTBEAT, Wishes

log = logging.getLogger(__name__)
# The station holds no profile but ours.
_OURS = ("ReportChargingProfiles", "PullDynamicScheduleUpdate")
# Smart charging is ours to answer. The backend gets a copy, and may send a cap.
_COPIED = ("NotifyEVChargingNeeds", "NotifyEVChargingSchedule")
_MOST_STATUSES = 128


def _fingerprint(message: Message) -> str:
    """A station may mark as offline what it sends again."""
    payload = {name: value for name, value in (message.payload or {}).items() if name != "offline"}
    return hashlib.sha256(orjson.dumps((message.name, payload), option=orjson.OPT_SORT_KEYS)).hexdigest()


@dataclass(slots=True, eq=False)
class _Waiting(Caller):
    """A station that waits for an answer."""

    upward: "Upward"
    link: StationLink
    message: Message
    kind: Kind
    awaits_ruling: bool
    """What the call means to us depends on its answer."""
    repeats: list[str | int] = field(default_factory=list)
    """The ids under which the station has asked again meanwhile."""

    def answered(self, answer: Message, raw: bytes) -> None:
        self.upward.pass_back(self, answer, raw)

    def stand_in(self) -> None:
        self.upward.stand_in(self)

    def given_up(self, why: str) -> None:
        self.upward.give_up(self, why)


class Upward:
    def __init__(
        self,
        station: Station,
        outbox: Outbox,
        wishes: Wishes,
        notes: Notes,
        counted: Counter[str],
        disconnect: Callable[[str, str], None],
    ) -> None:
        """`disconnect` takes the action that could not be answered, and why."""
        self._station, self._outbox, self._wishes, self._notes = station, outbox, wishes, notes
        self._counted, self._disconnect = counted, disconnect
        self._samples = Samples(station, outbox, wishes, notes)
        self._statuses: dict[str, str] = dict(notes.get("statuses") or {})
        self._ruling: _Waiting | None = None
        self._may_repeat = False
        self.passed_back_id: str | int | None = None
        """Of the latest call that the backend itself has answered."""

    def connected(self) -> None:
        self._ruling, self._may_repeat = None, True

    def report(self, action: str, payload: Payload) -> None:
        """A call of our own in the station's name."""
        self._copy(message_id := str(uuid.uuid4()), action, frames.call(message_id, action, payload))

    def called(self, link: StationLink, message: Message, raw: bytes) -> None:
        action, payload = message.name, message.payload or {}
        if action in _OURS or action in _COPIED or self._is_ours_to_answer(link, action, payload):
            link.answer_with(lambda: frames.result(message.id, self._own_answer(action, payload)))
            if action in _COPIED:
                self._copy(message.id, action, raw)
            self._keep_the_heartbeat()
            return
        kind = self._kind(action, payload)
        awaits_ruling = kind is Kind.RULING or action == "BootNotification"
        waiting = _Waiting(self, link, message, kind, awaits_ruling)
        if awaits_ruling:
            self._ask_for_a_ruling(waiting, raw)
            return
        self._learn(action, payload)
        is_surplus = self._samples.leave_out(link, message)
        self._counted[counters.THINNED] += is_surplus
        if is_surplus or self._is_held(message):
            link.answer_with(lambda: frames.result(message.id, {}))
            self._keep_the_heartbeat()
        else:
            self._send(waiting, raw)

    def _ask_for_a_ruling(self, waiting: _Waiting, raw: bytes) -> None:
        message, first = waiting.message, self._ruling
        self._station.hear(message.name, message.payload or {})
        if message.name == "BootNotification":
            self._station.set_registered(False)
        if first is not None and (first.message.name, first.message.payload) == (
            message.name,
            message.payload,
        ):
            first.repeats.append(message.id)  # A second start would become a second bill.
        else:
            self._ruling = waiting
            self._send(waiting, raw)

    def pass_back(self, waiting: _Waiting, answer: Message, raw: bytes) -> None:
        action, result = waiting.message.name, answer.payload or {}
        is_result = answer.kind == messages.RESULT
        if is_result and (action == "BootNotification" or self._notes.get("known") is None):
            # One that came to us without a reboot was accepted before, if its backend deals with it.
            self._note_known(action != "BootNotification" or is_accepted(result))
        if is_result and action == "BootNotification" and is_accepted(result):
            self._wishes.ask(HEARTBEAT, result.get("interval"))
        self.passed_back_id = waiting.message.id
        self._answer(waiting, raw, result if is_result else None)

    def stand_in(self, waiting: _Waiting) -> None:
        """With nothing in it that only the backend could say."""
        action, result = waiting.message.name, {}
        if action == "Heartbeat":
            result = v16.heartbeat(self._station, {})
        elif action == "BootNotification":
            result = v16.accept_boot(self._station, {}) | {"interval": self._wishes.heartbeat_s}
        self._answer(waiting, frames.result(waiting.message.id, result), result)

    def give_up(self, waiting: _Waiting, why: str) -> None:
        if waiting.link is not self._station.link:
            return
        if waiting.kind is Kind.OTHER:
            self._answer(
                waiting, frames.error(waiting.message.id, "InternalError", "The backend is away"), None
            )
        else:
            self._disconnect(waiting.message.name, why)

    def _answer(self, waiting: _Waiting, raw: bytes, ruling: Payload | None) -> None:
        link, message = waiting.link, waiting.message
        if message.name == "StatusNotification" and ruling is not None:
            self._note_status(message.payload or {})
        if waiting is self._ruling:
            self._ruling = None
        if link is not self._station.link:
            return

        def follow() -> bytes:
            if waiting.awaits_ruling and ruling is not None:
                self._follow(message.name, message.payload or {}, ruling)
            return raw

        link.answer_with(follow)
        for message_id in waiting.repeats:
            link.answer_with(partial(frames.with_id, raw, message_id))

    def _send(self, waiting: _Waiting, raw: bytes) -> None:
        message, payload = waiting.message, waiting.message.payload or {}
        call = Call(id=message.id, action=message.name, raw=raw, kind=waiting.kind, caller=waiting)
        if not waiting.awaits_ruling and waiting.kind is not Kind.OTHER:
            ends = message.name == "StopTransaction" or payload.get("eventType") == "Ended"
            call.patience_s = PATIENCE_AT_THE_END_S if ends else SAMPLE_PATIENCE_S
        if waiting.kind is Kind.BILLING:
            call.fingerprint = partial(_fingerprint, message)
        if message.name == "NotifyReport" and self._wishes.disguise(payload):
            call.raw = frames.call(message.id, message.name, payload)
        self._samples.adjust(call, message)
        self._outbox.add(call)

    def _keep_the_heartbeat(self) -> None:
        """A station sends none while it is busy with us."""
        silent_s = self._station.shared.clock.monotonic() - self._outbox.sent_s
        if silent_s >= self._wishes.heartbeat_s and self._outbox.is_empty:
            self.report("Heartbeat", {})

    def _copy(self, message_id: str | int, action: str, raw: bytes) -> None:
        self._outbox.add(Call(id=message_id, action=action, raw=raw, kind=Kind.FLEETING, caller=Caller()))

    def _kind(self, action: str, payload: Payload) -> Kind:
        if action == "BootNotification" and self._notes.get("known"):
            return Kind.NOTICE  # The backend has accepted this station before.
        if action == "TransactionEvent" and v2.needs_authorisation(self._station, payload):
            return Kind.RULING
        return kind_of(action)

    def _note_known(self, known: bool) -> None:
        if known != self._notes.get("known"):
            self._notes.put("known", known)

    def _is_ours_to_answer(self, link: StationLink, action: str, payload: Payload) -> bool:
        """Whether we have asked for a message that tells the backend nothing new."""
        if action not in ("BootNotification", "Heartbeat", "StatusNotification"):
            return False
        is_news = action == "StatusNotification" and _status_of(payload) not in self._statuses.items()
        if action == "BootNotification" and not link.our_triggers.expected(action):
            self._statuses.clear()  # After a real boot the backend expects them all again.
        if is_news or link.backends_triggers.take(action):
            return False
        return link.our_triggers.take(action)

    def _note_status(self, payload: Payload) -> None:
        """Only once the backend has it, or will get it."""
        place, status = _status_of(payload)
        has_room = place in self._statuses or len(self._statuses) < _MOST_STATUSES
        if has_room and self._statuses.get(place) != status:
            self._statuses[place] = status
            self._notes.put("statuses", self._statuses)

    def _is_held(self, message: Message) -> bool:
        """Our answer to the last held message may have been lost with the connection, or in a crash."""
        if not self._may_repeat or kind_of(message.name) is not Kind.BILLING:
            return False
        self._may_repeat = False
        return bool(self._notes.get(LAST_HELD) == _fingerprint(message))

    def _own_answer(self, action: str, payload: Payload) -> Payload:
        result = self._station.answer(action, payload) or {}
        return result | {"interval": self._wishes.heartbeat_s} if action == "BootNotification" else result

    def _learn(self, action: str, payload: Payload) -> None:
        """A fault of ours must not cost the backend the message."""
        try:
            if action == "TransactionEvent":
                self._station.hear(action, payload)
                v2.follow_event(self._station, payload, {})
            else:
                self._station.answer(action, payload)
        except Exception:
            log.exception("Charger %r: failed on its %r", self._station.id, action)

    def _follow(self, action: str, payload: Payload, ruling: Payload) -> None:
        if action != "BootNotification":  # A backend that deals with a station has accepted it.
            self._station.set_registered(True)
        if action == "TransactionEvent":  # Where the backend says nothing, the station's own verdict stands.
            ruling = {"idTokenInfo": {"status": "Accepted"}} | ruling
        followers = v16.FOLLOWERS if self._station.version == "ocpp1.6" else v2.FOLLOWERS
        try:
            if action in followers:
                followers[action](self._station, payload, ruling)
        except Exception:
            log.exception("Charger %r: failed on the answer to its %r", self._station.id, action)


def _status_of(payload: Payload) -> tuple[str, str]:
    place = f"{whole(payload.get('evseId'))}/{whole(payload.get('connectorId'))}"
    return place, " ".join(text(payload.get(name), 50) for name in ("status", "connectorStatus", "errorCode"))
