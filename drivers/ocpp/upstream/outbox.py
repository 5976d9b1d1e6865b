"""One station's calls on their way to its backend: one at a time, in order, and held if need be.

A call that is relayed at once never touches the disk, since the station repeats what has had no answer.
"""

import math
from collections import Counter, deque
from collections.abc import Callable
from itertools import takewhile

from controller.clock import Clock
from drivers.ocpp.settings import Upstream
from drivers.ocpp.transport.messages import Message
from drivers.ocpp.upstream import counters
from drivers.ocpp.upstream.call import SAMPLE_PATIENCE_S, Call
from drivers.ocpp.upstream.connection import Connection
from drivers.ocpp.upstream.held import HeldCalls
from drivers.ocpp.upstream.kinds import Kind
from drivers.ocpp.upstream.store import Notes

_KEPT = (Kind.BILLING, Kind.NOTICE)
AWAY = "its backend is away"
# A start waits for a backlog that is moving for up to this many timeouts, which is more than a station would.
_TIMEOUTS_IN_LINE = 4


def _keeps_its_place(call: Call) -> bool:
    """A driver at the reader does not wait for a backlog, but a transaction's start follows it."""
    return call.kind in _KEPT or (call.kind is Kind.RULING and call.action != "Authorize")


class Outbox:
    """Held calls are always older than the others that keep their place, so they are sent first."""

    def __init__(
        self,
        notes: Notes,
        upstream: Upstream,
        connection: Connection,
        clock: Clock,
        counted: Counter[str],
        wake: Callable[[], None],
    ) -> None:
        """`wake` asks for sweeps, until it is empty again."""
        self._timeout_s, self._connection, self._clock = upstream.timeout_s, connection, clock
        self._counted, self._wake = counted, wake
        self.held = HeldCalls(notes, upstream, clock, counted, self.pump)
        self._live: deque[Call] = deque()
        self._open: Call | None = None
        self.sent_s, self._answered_s = clock.monotonic(), -math.inf
        self.is_silent = False
        """The backend has left a call that matters unanswered, and has answered none since."""
        self.is_slow = False
        """Its latest answer took longer than a station is kept waiting for a sample's."""

    @property
    def is_empty(self) -> bool:
        return not (self._live or self._open) and self.held.is_clear

    def add(self, call: Call) -> None:
        self._wake()
        call.since_s = self._clock.monotonic()
        self._live.append(call)
        away = self._connection.version is None
        if away and call.kind is Kind.RULING:
            self._connection.hurry()  # The outage may be over, and a driver is waiting.
        elif away or (self.held and call.kind in (*_KEPT, Kind.FLEETING)):
            self._do_without(call, AWAY)
        self.pump()

    def unblock(self, call: Call) -> None:
        call.blocked = False
        self.pump()

    def station_left(self) -> None:
        """It will send again what has had no answer."""
        for call in self._waiting():
            call.caller = None
        self._live.clear()

    def connection_failed(self, *, too_long: bool = False) -> None:
        call, self._open = self._open, None
        if call is not None and call.number is not None:
            self.held.unanswered(call, too_long=too_long)
        elif call is not None:
            self._live.appendleft(call)
        for each in self._waiting():
            self._do_without(each, AWAY)

    def sweep(self, now_s: float) -> None:
        self.held.sweep()
        for call in self._waiting():
            waited_s = now_s - call.since_s
            is_impatient = waited_s > call.patience_s and self.held.is_allowed
            if now_s - max(call.since_s, self._answered_s) > self._timeout_s:
                silence = f"its backend has not answered in {self._timeout_s:g} s"
                self._do_without(call, self.held.obstacle or silence)
            elif is_impatient or waited_s > _TIMEOUTS_IN_LINE * self._timeout_s:
                self._do_without(call, "its backend has yet to take the messages that are held for it")
        if self._open is not None and now_s - self.sent_s > self._patience_s(self._open):
            self._stop_waiting_for(self._open)
        self.pump()

    def answer_received(self, answer: Message, raw: bytes) -> None:
        call = self._open
        if call is None or str(answer.id) != str(call.id):
            return
        self._open, caller, call.caller = None, call.caller, None
        self._answered_s, self.is_silent = self._clock.monotonic(), False
        self.is_slow = self._answered_s - self.sent_s > SAMPLE_PATIENCE_S
        if caller is not None:
            self._counted[counters.RELAYED_UP] += 1
            self.held.release(call)
            caller.answered(answer, raw)
        elif call.number is not None:
            self.held.answered(call, answer)
        self.pump()

    def pump(self) -> None:
        if self._open is None and self._connection.version is not None and (call := self._next()):
            self._open, self.sent_s = call, self._clock.monotonic()
            self._connection.send(call.raw)

    def _waiting(self) -> list[Call]:
        """In their order."""
        return [self._open, *self._live] if self._open else list(self._live)

    def _next(self) -> Call | None:
        for call in self._live:
            if call.blocked:
                break
            if self.held.is_clear or not _keeps_its_place(call):
                self._live.remove(call)
                return call
        return self.held.next()

    def _do_without(self, call: Call, why: str) -> None:
        """Gives the station its outcome without the backend. A call that is open stays so."""
        if call.kind in _KEPT:  # A station that does not wait for its answers may have earlier ones.
            for earlier in list(takewhile(lambda each: each is not call, self._waiting())):
                if earlier.kind in _KEPT:
                    self._settle_here(earlier, why)
        self._settle_here(call, why)

    def _settle_here(self, call: Call, why: str) -> None:
        if call in self._live:
            self._live.remove(call)
        caller, held = call.caller, self.held
        if caller is None or call.number is not None:
            return
        if call.kind in _KEPT and held.is_allowed and not held.is_full:
            held.hold(call, was_sent=call is self._open)
            return
        call.caller = None
        if call.action == "DataTransfer" and call is not self._open and held.has_room_to_spare:
            held.hold(call, was_sent=False)  # Some vendors send signed meter values in it.
        if call.kind is Kind.FLEETING:
            caller.stand_in()
        else:
            is_full = call.kind in _KEPT and held.is_allowed
            caller.given_up("the store for its billing messages is full" if is_full else why)

    def _a_driver_waits(self) -> bool:
        return any(call.kind is Kind.RULING for call in self._live)

    def _patience_s(self, call: Call) -> float:
        """Each further try may become another copy at a backend that is only slow."""
        if call.retries is None or self._a_driver_waits():
            return self._timeout_s
        return call.retries.patience * self._timeout_s

    def _stop_waiting_for(self, call: Call) -> None:
        """Some backends ignore what they do not know. One that ignores a bill is taken to be away."""
        ignored_twice = call.kind is Kind.NOTICE and call.retries and call.action != "BootNotification"
        if ignored_twice or call.kind in (Kind.OTHER, Kind.FLEETING):
            self._open = None
            self.held.release(call)
        elif call.number is not None and self._a_driver_waits():
            self._open = None  # Dropping the connection would end that driver's chance too.
        else:
            self.is_silent = True
            self._connection.drop(f"it has not answered a call in {self._timeout_s:g} s")
