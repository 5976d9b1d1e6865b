"""Gives the backend a station's samples and events as if it sampled only as the backend has asked."""

from collections.abc import Callable

from drivers.ocpp.station import Station
from drivers.ocpp.transport.messages import Message, table, text, whole
from drivers.ocpp.upstream import frames
from drivers.ocpp.upstream.call import Call
from drivers.ocpp.upstream.numbering import Numbering
from drivers.ocpp.upstream.outbox import Outbox
from drivers.ocpp.upstream.station_link import StationLink
from drivers.ocpp.upstream.store import Notes
from drivers.ocpp.upstream.thinning import Thinning, plain_sample, thinned_stop
from drivers.ocpp.upstream.wishes import Wishes

_TOPIC = "numbers"
# For a backend that cannot keep up with our samples, and has never said how many it wants.
_USUAL_SAMPLE_S = 60
_MOST_TRANSACTIONS = 64


def _place_in_transaction(message: Message) -> tuple[str, int] | None:
    payload = message.payload or {}
    if message.name != "TransactionEvent" or (number := whole(payload.get("seqNo"))) is None:
        return None
    return text(table(payload.get("transactionInfo")).get("transactionId")), number


class Samples:
    def __init__(self, station: Station, outbox: Outbox, wishes: Wishes, notes: Notes) -> None:
        self._station, self._outbox, self._wishes, self._notes = station, outbox, wishes, notes
        self._thinning = Thinning(2 * _MOST_TRANSACTIONS)
        self._numbering = Numbering(notes.get(_TOPIC), _MOST_TRANSACTIONS)

    def leave_out(self, link: StationLink, message: Message) -> bool:
        """Whether this is one that only we have asked for."""
        if message.name not in ("MeterValues", "TransactionEvent") or self._is_wanted(link, message):
            return False
        if (place := _place_in_transaction(message)) is not None and self._numbering.skip(*place):
            self._notes.put(_TOPIC, self._numbering.as_json())
        return True

    def adjust(self, call: Call, message: Message) -> None:
        """One that goes on is to show nothing of those that were left out."""
        if message.name == "StopTransaction":
            if stop := thinned_stop(message.payload or {}, *self._intervals_s()):
                call.raw = frames.call(message.id, message.name, stop)
        elif (place := _place_in_transaction(message)) is not None:
            number, unblock = self._numbering.take(*place), None
            if number != place[1]:
                # After a crash, a number that is given twice would make the backend drop an event.
                call.raw, call.blocked = frames.with_sequence_number(message, call.raw, number), True
                unblock = self._unblocking(call)
            self._notes.put(_TOPIC, self._numbering.as_json(), unblock)

    def _unblocking(self, call: Call) -> Callable[[object], None]:
        return lambda _: self._outbox.unblock(call)

    def _is_wanted(self, link: StationLink, message: Message) -> bool:
        sample, place = plain_sample(message.name, message.payload or {}), _place_in_transaction(message)
        if sample is None or (place is not None and self._numbering.is_owed(*place)):
            return True
        if link.backends_triggers.take(message.name, sample.evse):
            return True
        if sample.triggered:
            if not link.our_triggers.take(message.name, sample.evse):
                return True
            # A station that has to be polled sends no periodic samples, so ours must stand in for them.
            is_polled = any(evse.sampling.polled for evse in self._station.evses.values())
            if not is_polled or self._wishes.sample_s is None:
                return False
        return self._thinning.is_due(sample, link.now(), *self._intervals_s())

    def _intervals_s(self) -> tuple[float | None, float]:
        """The backend's between two samples, if it is known, and the station's."""
        asked_s = self._wishes.sample_s
        if asked_s is None and self._outbox.is_slow and self._outbox.held:
            asked_s = _USUAL_SAMPLE_S
        return asked_s, self._station.capabilities.sample_s or 1.0
