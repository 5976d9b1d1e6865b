"""The backend's calls. Most go to the station as they are; those that touch our control end here."""

import logging
from collections import Counter
from collections.abc import Callable
from typing import Protocol

from drivers.ocpp import variables
from drivers.ocpp.evse import Evse
from drivers.ocpp.station import Station
from drivers.ocpp.transport import messages
from drivers.ocpp.transport.messages import Message, Payload, table, tables, text, whole
from drivers.ocpp.transport.rpc import is_accepted
from drivers.ocpp.upstream import counters, frames, guard
from drivers.ocpp.upstream.kinds import SIGNED
from drivers.ocpp.upstream.profile_calls import ProfileCalls
from drivers.ocpp.upstream.station_link import StationLink
from drivers.ocpp.upstream.wishes import Wishes, key_of

log = logging.getLogger(__name__)
_STARTS = ("RemoteStartTransaction", "RequestStartTransaction")
_STOPS = ("RemoteStopTransaction", "RequestStopTransaction")
_SETTINGS = ("ChangeConfiguration", "SetVariables")
_INSPECTED = {"SetNetworkProfile", "DeleteCertificate", *_SETTINGS, *_STARTS, *ProfileCalls.ACTIONS}
_LOGGED_REFUSALS = 5


class Backend(Protocol):
    """The connection that a call has come by. Once that is lost, nothing is sent."""

    def is_open(self) -> bool: ...
    def send(self, raw: bytes) -> None: ...


class Downward:
    def __init__(
        self, station: Station, profiles: ProfileCalls, wishes: Wishes, counted: Counter[str]
    ) -> None:
        self._station, self._profiles, self._wishes, self._counted = station, profiles, wishes, counted
        self._refusals = 0

    def called(self, link: StationLink, backend: Backend, message: Message, raw: bytes) -> None:
        action, payload = message.name, message.payload or {}

        def answer(result: Payload) -> None:
            backend.send(frames.result(message.id, result))

        has_certificate = self._station.charger.certificate_name is not None
        over_tls = self._station.shared.settings.tls is not None
        if action.endswith(SIGNED) and action.removesuffix(SIGNED) in _INSPECTED:
            self._note_refusal(action)
            backend.send(frames.error(message.id, "NotSupported", "Send this call unsigned"))
        elif refusal := guard.refusal(action, payload, over_tls=over_tls, has_certificate=has_certificate):
            self._note_refusal(action)
            answer(refusal)
        elif action in _SETTINGS:
            self._change_settings(link, backend, message, raw)
        elif action in _STARTS and "chargingProfile" in payload:
            self._start_with_profile(link, backend, message)
        elif not self._profiles.take(action, payload, answer):
            self._pass_on(link, backend, message, raw, self._watch(link, action, payload))

    def _pass_on(
        self,
        link: StationLink,
        backend: Backend,
        message: Message,
        raw: bytes,
        watch: Callable[[Payload], Payload | None],
    ) -> None:
        """`watch` sees the station's result, which is empty after an error, and may give another."""

        def back(answer: Message, answer_raw: bytes) -> None:
            other = watch(answer.payload or {})
            self._counted[counters.RELAYED_DOWN] += 1
            is_result = answer.kind == messages.RESULT
            backend.send(frames.result(answer.id, other) if other is not None and is_result else answer_raw)

        link.pass_on(message, raw, back, backend.is_open)

    def _watch(self, link: StationLink, action: str, payload: Payload) -> Callable[[Payload], Payload | None]:
        if action in ("TriggerMessage", "ExtendedTriggerMessage"):
            return link.backends_triggers.expect(payload)
        if action in ("GetConfiguration", "GetVariables"):
            return lambda result: result if self._wishes.disguise(result) else None
        undo = [evse.starter.expect_stop() for evse in self._stopped_by(action, payload)]

        def stop_answered(result: Payload) -> None:
            if text(result.get("status")) not in ("Accepted", "Unlocked", "Scheduled"):
                for each in undo:
                    each()

        return stop_answered

    def _stopped_by(self, action: str, payload: Payload) -> list[Evse]:
        """What the backend ends must not be taken for a pause's doing, and be started again."""
        evses = self._station.evses.values()
        if action in _STOPS:
            named = text(payload.get("transactionId"))
            return [e for e in evses if named == text(e.transaction_id or e.last_transaction_id)]
        number = whole(
            payload.get("evseId", table(payload.get("evse")).get("id", payload.get("connectorId")))
        )
        if action == "UnlockConnector":
            return [evse for evse in evses if evse.number == number]
        if action == "ChangeAvailability" and "Inoperative" in payload.values():
            return [evse for evse in evses if evse.starter.resuming and number in (None, 0, evse.number)]
        return []

    def _start_with_profile(self, link: StationLink, backend: Backend, message: Message) -> None:
        rest = dict(message.payload or {})
        number = whole(rest.get("evseId", rest.get("connectorId"))) or 0
        profile = table(rest.pop("chargingProfile"))

        def watch(result: Payload) -> None:
            if is_accepted(result):
                self._profiles.for_next_transaction(profile, number)

        self._pass_on(link, backend, message, frames.call(message.id, message.name, rest), watch)

    def _change_settings(self, link: StationLink, backend: Backend, message: Message, raw: bytes) -> None:
        """2.x changes several at once, of which only some may go on."""
        payload, is_list = message.payload or {}, message.name == "SetVariables"
        items = tables(payload.get("setVariableData")) if is_list else [payload]
        verdicts = [self._own_verdict(item) for item in items]
        rest = [item for item, verdict in zip(items, verdicts, strict=True) if verdict is None]
        ours = [
            _variable_result(item, verdict) for item, verdict in zip(items, verdicts, strict=True) if verdict
        ]
        if ours and not rest:
            result: Payload = {"setVariableResult": ours} if is_list else {"status": verdicts[0]}
            backend.send(frames.result(message.id, result))
            return

        def watch(result: Payload) -> Payload | None:
            results = tables(result.get("setVariableResult"))
            statuses = {guard.name_of(each): each.get("attributeStatus") for each in results}
            for item in rest:
                status = statuses.get(guard.name_of(item)) if is_list else result.get("status")
                if status in ("Accepted", "RebootRequired") and (key := key_of(item)):
                    self._wish(key, item)
            if not ours:
                return None
            order = [guard.name_of(item) for item in items]
            place = {name: index for index, name in enumerate(order)}
            merged = sorted([*ours, *results], key=lambda each: place.get(guard.name_of(each), len(order)))
            return result | {"setVariableResult": merged}

        if ours:
            raw = frames.call(message.id, message.name, payload | {"setVariableData": rest})
        self._pass_on(link, backend, message, raw, watch)

    def _own_verdict(self, item: Payload) -> str | None:
        """None leaves the change to the station."""
        name, value = guard.name_of(item), item.get("value", item.get("attributeValue"))
        if guard.is_guarded(name, value):
            self._note_refusal(name)
            return "Rejected"
        if key_of(item) != variables.SAMPLE_INTERVAL:
            return None
        if (interval_s := whole(value)) is None or interval_s < 0:
            return "Rejected"
        self._wish(variables.SAMPLE_INTERVAL, item)
        return "Accepted"

    def _wish(self, key: str, item: Payload) -> None:
        self._wishes.ask(key, item.get("value", item.get("attributeValue")))
        if key in (variables.SAMPLE_INTERVAL, variables.MEASURANDS):
            self._station.provisioning.ask_for_samples_again()

    def _note_refusal(self, what: str) -> None:
        self._counted[counters.REFUSED_CHANGES] += 1
        self._refusals += 1
        if self._refusals <= _LOGGED_REFUSALS:
            log.warning(
                "Charger %r: refused its backend's %r, which could lock us out", self._station.id, what
            )


def _variable_result(item: Payload, status: str) -> Payload:
    named: Payload = {name: item[name] for name in ("attributeType", "component", "variable") if name in item}
    return {"attributeStatus": status, **named}
