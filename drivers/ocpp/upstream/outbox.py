"""One station's calls on their way to its backend: one at a time, in order, and held on disk if need be.

A call that is relayed at once never touches the disk, since the station repeats what has had no answer. One
that we answer in the backend's place is on disk first, and stays there until the backend has answered it.
"""

import logging
import math
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

from controller.clock import Clock, iso
from drivers.ocpp.settings import Upstream
from drivers.ocpp.transport import messages
from drivers.ocpp.transport.messages import Message, number
from drivers.ocpp.transport.rpc import is_accepted
from drivers.ocpp.upstream import counters
from drivers.ocpp.upstream.connection import Connection
from drivers.ocpp.upstream.kinds import Kind, kind_of
from drivers.ocpp.upstream.retries import Retries
from drivers.ocpp.upstream.store import SET_ASIDE_NAME, Notes

log = logging.getLogger(__name__)
_KEPT = (Kind.BILLING, Kind.NOTICE)
SAMPLE_PATIENCE_S = 1.0
_BOOT_RETRY_S = (5.0, 300.0)
_READ_AGAIN_S = 5.0
_STUCK_AFTER = 3
# A start waits for a backlog that is moving for up to this many timeouts, which is more than a station would.
_TIMEOUTS_IN_LINE = 4


class Caller:
    """Whoever waits for a call's outcome. By default nobody does."""

    def answered(self, answer: Message, raw: bytes) -> None:
        """By the backend."""

    def stand_in(self) -> None:
        """The call is held, or of no use later: our own answer is due."""

    def given_up(self, why: str) -> None:
        """There will be no answer."""


@dataclass(kw_only=True, slots=True, eq=False)
class Call:
    id: str | int
    action: str
    raw: bytes
    kind: Kind
    caller: Caller | None = None
    """None once it has had an outcome, or the station has left."""
    patience_s: float = math.inf
    """How long the station is kept waiting before we stand in. It sends no sample meanwhile."""
    since_s: float = 0.0
    number: int | None = None
    """In the store."""
    blocked: bool = False
    """Something has to reach the disk before it may be sent."""
    fingerprint: Callable[[], str] | None = None
    """Tells a billing message from any other."""
    retries: Retries | None = None


class Outbox:
    """Held calls are always older than the others that keep their order, so they are sent first."""

    def __init__(
        self,
        notes: Notes,
        upstream: Upstream,
        connection: Connection,
        clock: Clock,
        counted: Counter[str],
        on_change: Callable[[], None],
    ) -> None:
        self._store, self._account = notes
        self._upstream, self._connection = upstream, connection
        self._clock, self._counted, self._on_change = clock, counted, on_change
        self._held = self._store.held[self._account]
        self._live: deque[Call] = deque()
        self._oldest: Call | None = None
        """The oldest held call, once it has been read."""
        self._open: Call | None = None
        self.sent_s = clock.monotonic()
        self._answered_s = -math.inf
        self.is_silent = False
        """It has left a call that matters unanswered, and has answered none since."""
        self.is_slow = False
        """Its latest answer took longer than a station is kept waiting for a sample's."""
        self.is_closed = self._awaits_the_disk = self._is_refusing = False
        self._removing = 0
        self._unremoved: list[int] = []
        self._retry_at_s = -math.inf

    @property
    def held(self) -> int:
        return len(self._held)

    @property
    def is_empty(self) -> bool:
        return not (self._held or self._live or self._open or self._unremoved)

    @property
    def _disk_is_busy(self) -> bool:
        return bool(self._awaits_the_disk or self._removing or self._unremoved)

    @property
    def may_hold(self) -> bool:
        return self._upstream.on_outage == "hold" and self._store.is_durable

    @property
    def is_full(self) -> bool:
        return self._store.is_full or len(self._held) >= self._upstream.max_held_messages

    @property
    def obstacle(self) -> str:
        """What keeps held messages from the backend, other than its being away."""
        if not self._held:
            return ""
        if self.is_full:
            return "its store is full"
        call = self._oldest
        if call is None or call.retries is None or call.retries.count < _STUCK_AFTER:
            return ""
        return f"its backend does not take a held {call.action}"

    @property
    def has_room_to_spare(self) -> bool:
        return self.may_hold and not self._store.is_full and 2 * self.held < self._upstream.max_held_messages

    def add(self, call: Call) -> None:
        call.since_s = self._clock.monotonic()
        self._live.append(call)
        away = self._connection.version is None
        if away and call.kind is Kind.RULING:
            self._connection.hurry()  # The outage may be over, and a driver is waiting.
        elif away or (self._held and call.kind in (*_KEPT, Kind.FLEETING)):
            self._do_without(call, "its backend is away")
        self.pump()

    def unblock(self, call: Call) -> None:
        call.blocked = False
        self.pump()

    def station_left(self) -> None:
        """It will send again what has had no answer."""
        for call in (*self._live, *filter(None, (self._open,))):
            call.caller = None
        self._live.clear()

    def close(self) -> None:
        self.is_closed = True
        self.station_left()

    def connection_failed(self, *, too_long: bool = False) -> None:
        if (call := self._open) is not None:
            self._open = None
            if call.number is None and call.caller is not None:
                self._live.appendleft(call)
            elif call.number is not None:
                self._without_answer(call, "MessageTooBig" if too_long else "")
        for call in list(self._live):
            self._do_without(call, "its backend is away")

    def sweep(self, now_s: float) -> None:
        while self._unremoved:
            self._remove(self._unremoved.pop())
        timeout_s = self._upstream.timeout_s
        for call in (*filter(None, (self._open,)), *self._live):
            waited_s = now_s - call.since_s
            if now_s - max(call.since_s, self._answered_s) > timeout_s:
                self._do_without(call, self.obstacle or f"its backend has not answered in {timeout_s:g} s")
            elif waited_s > _TIMEOUTS_IN_LINE * timeout_s or (waited_s > call.patience_s and self.may_hold):
                self._do_without(call, "its backend has yet to take the messages that are held for it")
        if (open_call := self._open) is not None:
            # Each try may become a second copy at a backend that is only slow.
            patience = (
                1 if open_call.retries is None or self._a_driver_waits() else open_call.retries.patience
            )
            if now_s - self.sent_s > patience * timeout_s:
                self._unanswered(open_call)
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
            self._release(call)
            caller.answered(answer, raw)
        elif call.number is not None:
            self._judge(call, answer)
        self.pump()
        self._on_change()

    def pump(self) -> None:
        if self._open is None and self._connection.version is not None and (call := self._next()):
            self._open, self.sent_s = call, self._clock.monotonic()
            self._connection.send(call.raw)

    def _next(self) -> Call | None:
        for call in self._live:
            # A driver at the reader does not wait for a backlog, but a transaction's start follows it.
            keeps_its_place = call.kind in _KEPT or (call.kind is Kind.RULING and call.action != "Authorize")
            if call.blocked:
                break
            if not (keeps_its_place and (self._held or self._disk_is_busy)):
                self._live.remove(call)
                return call
        if not self._held or self._disk_is_busy or self._clock.monotonic() < self._retry_at_s:
            return None
        oldest = next(iter(self._held))
        if self._oldest is None or self._oldest.number != oldest:
            self._awaits_the_disk = True
            self._store.read(oldest, partial(self._was_read, oldest))
            return None
        return self._oldest

    def _was_read(self, number: int, raw: bytes | None) -> None:
        self._awaits_the_disk = False
        if raw is None:
            self._retry_at_s = self._clock.monotonic() + _READ_AGAIN_S
        elif (message := messages.parse(raw)) is None:
            self._store.remove(
                self._account, number
            )  # It could not be written, and the station still has it.
        else:
            kind = Kind.BILLING if kind_of(message.name) is Kind.BILLING else Kind.NOTICE
            self._oldest = Call(id=message.id, action=message.name, raw=raw, kind=kind, number=number)
        self.pump()

    def _do_without(self, call: Call, why: str) -> None:
        """Gives the station its outcome without the backend. A call that is open stays so."""
        if call.number is not None:
            return
        if call in self._live:
            self._keep_order_before(call)
        if call in self._live:  # Unless that has cost the station its connection.
            self._live.remove(call)
        if (caller := call.caller) is None:
            return
        if call.kind in _KEPT and self.may_hold and not self.is_full:
            self._hold(call)
            return
        call.caller = None
        if call.action == "DataTransfer" and call is not self._open and self.has_room_to_spare:
            self._hold(call)  # Some vendors send signed meter values in it.
        if call.kind is Kind.FLEETING:
            caller.stand_in()
        else:
            full = call.kind in _KEPT and self.may_hold
            caller.given_up("the store for its billing messages is full" if full else why)

    def _keep_order_before(self, call: Call) -> None:
        """A station that does not wait for its answers may have earlier calls on their way."""
        earlier = [*filter(None, (self._open,)), *takewhile(lambda each: each is not call, self._live)]
        for each in earlier:
            if call.kind in _KEPT and each.kind in _KEPT:
                self._do_without(each, "its backend is away")

    def _hold(self, call: Call) -> None:
        call.number = self._store.hold(
            self._account, call.raw, call.fingerprint and call.fingerprint(), partial(self._was_held, call)
        )
        self._counted[counters.HELD] += 1
        if call is self._open:
            self._oldest = call

    def _was_held(self, call: Call, saved: bool | None) -> None:
        caller, call.caller = call.caller, None
        if not saved:
            self._release(call)
        if caller is not None and saved:
            caller.stand_in()
        elif caller is not None:
            caller.given_up(f"its billing messages cannot be stored: {self._store.failure}")
        self.pump()

    def _judge(self, call: Call, answer: Message) -> None:
        """The station had its answer long ago, so it falls to us to do what it would have done."""
        now_s, result = self._clock.monotonic(), answer.payload or {}
        call.retries = retries = call.retries or Retries(call.raw, now_s)
        if answer.kind == messages.RESULT and call.action == "BootNotification" and not is_accepted(result):
            retries.count += 1
            interval_s = number(result.get("interval")) or 0.0
            self._retry_at_s = now_s + min(max(interval_s, _BOOT_RETRY_S[0]), _BOOT_RETRY_S[1])
        elif answer.kind == messages.RESULT:
            self._counted[counters.DELIVERED_LATE] += 1
            self._is_refusing = False
            self._release(call)
        elif call.kind is Kind.NOTICE:
            self._release(call)
        elif (wait_s := retries.after_error(answer.name, others_refused=self._is_refusing)) is not None:
            self._retry_at_s = now_s + wait_s
        else:
            self._is_refusing = True
            self._put_aside(call, answer.name)

    def _without_answer(self, call: Call, error: str) -> None:
        """The connection has been lost or given up over a held call. That may be the call's own doing."""
        now_s = self._clock.monotonic()
        call.retries = retries = call.retries or Retries(call.raw, now_s)
        if retries.after_silence(now_s) and not error:
            return
        if call.kind is Kind.NOTICE:
            self._release(call)
        else:
            self._put_aside(call, error or "NoAnswer")

    def _put_aside(self, call: Call, error: str) -> None:
        entry = {"time": iso(self._clock.utc()), "backend": self._account, "error": error}
        self._awaits_the_disk = True
        self._store.put_aside({**entry, "frame": call.raw.decode()}, partial(self._was_put_aside, call))

    def _was_put_aside(self, call: Call, saved: bool | None) -> None:
        self._awaits_the_disk = False
        if not saved:
            self._retry_at_s = self._clock.monotonic() + _BOOT_RETRY_S[1]
            return
        log.error("%r refuses a held %r, which is now in %s", self._account, call.action, SET_ASIDE_NAME)
        self._counted[counters.SET_ASIDE] += 1
        self._release(call)

    def _a_driver_waits(self) -> bool:
        return any(call.kind is Kind.RULING for call in self._live)

    def _unanswered(self, call: Call) -> None:
        """Some backends ignore what they do not know. One that ignores a bill is taken to be away."""
        if call.kind in (Kind.OTHER, Kind.FLEETING) or (
            call.kind is Kind.NOTICE and call.retries is not None and call.action != "BootNotification"
        ):
            self._open = None
            self._release(call)
        elif call.number is not None and self._a_driver_waits():
            self._open = None  # Dropping the connection would end that call's chance too.
        else:
            self.is_silent = True
            self._connection.drop(f"it has not answered a call in {self._upstream.timeout_s:g} s")

    def _release(self, call: Call) -> None:
        """The next is sent only once this is off the disk, so that a crash repeats one message at most."""
        if call.number is not None:
            self._oldest = None
            self._remove(call.number)
            call.number = None

    def _remove(self, number: int) -> None:
        self._removing += 1
        self._store.remove(self._account, number, partial(self._was_removed, number))

    def _was_removed(self, number: int, removed: bool | None) -> None:
        """One that stayed on disk would come again after a restart, out of its order."""
        self._removing -= 1
        if not removed:
            self._unremoved.append(number)
        self.pump()
        self._on_change()
