"""One station's calls that we have answered in the backend's place, until the backend has taken them.

The station had its answers long ago, so it falls to us to do what it would have done with the backend's.
"""

import logging
import math
from collections import Counter
from collections.abc import Callable
from functools import partial

from controller.clock import Clock, iso
from drivers.ocpp.settings import Upstream
from drivers.ocpp.transport import messages
from drivers.ocpp.transport.messages import Message
from drivers.ocpp.transport.rpc import is_accepted
from drivers.ocpp.upstream import counters
from drivers.ocpp.upstream.call import Call
from drivers.ocpp.upstream.kinds import Kind, kind_of
from drivers.ocpp.upstream.retries import Retries
from drivers.ocpp.upstream.store import SET_ASIDE_NAME, Notes

log = logging.getLogger(__name__)
_READ_AGAIN_S, _PUT_ASIDE_AGAIN_S = 5.0, 300.0
_STUCK_AFTER = 3


class HeldCalls:
    def __init__(
        self, notes: Notes, upstream: Upstream, clock: Clock, counted: Counter[str], go_on: Callable[[], None]
    ) -> None:
        """`go_on` is called whenever the disk has finished something that the next call had to wait for."""
        self._store, self._account = notes
        self._upstream, self._clock, self._counted, self._go_on = upstream, clock, counted, go_on
        self._sizes = self._store.held[self._account]
        self.oldest: Call | None = None
        """Once it has been read. The others stay on disk."""
        self._disk_jobs = 0
        self._unremoved: list[int] = []
        self._retry_at_s = -math.inf
        self._is_refusing = False

    def __len__(self) -> int:
        return len(self._sizes)

    @property
    def is_clear(self) -> bool:
        """A delivered call that is still on disk would come again after a restart, out of its order."""
        return not (self._sizes or self._disk_jobs or self._unremoved)

    @property
    def is_allowed(self) -> bool:
        return self._upstream.on_outage == "hold" and self._store.is_durable

    @property
    def is_full(self) -> bool:
        return self._store.is_full or len(self) >= self._upstream.max_held_messages

    @property
    def has_room_to_spare(self) -> bool:
        return (
            self.is_allowed and not self._store.is_full and 2 * len(self) < self._upstream.max_held_messages
        )

    @property
    def obstacle(self) -> str:
        """What keeps them from the backend, other than its being away."""
        if self._sizes and self.is_full:
            return "its store is full"
        call = self.oldest
        if call is None or call.retries is None or call.retries.count < _STUCK_AFTER:
            return ""
        return f"its backend does not take a held {call.action}"

    def hold(self, call: Call, *, was_sent: bool) -> None:
        """Its caller gets our answer once it is on disk."""
        fingerprint = None if call.fingerprint is None else call.fingerprint()
        call.number = self._store.hold(self._account, call.raw, fingerprint, partial(self._was_held, call))
        self._counted[counters.HELD] += 1
        if was_sent:  # Then nothing is held before it.
            self.oldest = call

    def next(self) -> Call | None:
        """The oldest, if it may be sent now."""
        if (
            not self._sizes
            or self._disk_jobs
            or self._unremoved
            or self._clock.monotonic() < self._retry_at_s
        ):
            return None
        number = next(iter(self._sizes))
        if self.oldest is not None and self.oldest.number == number:
            return self.oldest
        self._disk_jobs += 1
        self._store.read(number, partial(self._was_read, number))
        return None

    def answered(self, call: Call, answer: Message) -> None:
        retries, result = self._retries_of(call), answer.payload or {}
        if answer.kind == messages.RESULT and call.action == "BootNotification" and not is_accepted(result):
            self._wait(retries.after_pending(messages.number(result.get("interval"))))
        elif answer.kind == messages.RESULT:
            self._counted[counters.DELIVERED_LATE] += 1
            self._is_refusing = False
            self.release(call)
        elif call.kind is Kind.NOTICE:
            self.release(call)
        elif (wait_s := retries.after_error(answer.name, others_refused=self._is_refusing)) is not None:
            self._wait(wait_s)
        else:
            self._is_refusing = True
            self._put_aside(call, answer.name)

    def unanswered(self, call: Call, *, too_long: bool) -> None:
        """The connection has been lost or given up over it, which may be its own doing."""
        if self._retries_of(call).after_silence(self._clock.monotonic()) and not too_long:
            return
        if call.kind is Kind.NOTICE:
            self.release(call)
        else:
            self._put_aside(call, "MessageTooBig" if too_long else "NoAnswer")

    def release(self, call: Call) -> None:
        """The next is sent only once this is off the disk, so that a crash repeats one message at most."""
        if call.number is not None:
            self.oldest = None if call is self.oldest else self.oldest
            self._remove(call.number)
            call.number = None

    def sweep(self) -> None:
        while self._unremoved:
            self._remove(self._unremoved.pop())

    def _retries_of(self, call: Call) -> Retries:
        call.retries = call.retries or Retries(call.raw, self._clock.monotonic())
        return call.retries

    def _wait(self, wait_s: float) -> None:
        self._retry_at_s = self._clock.monotonic() + wait_s

    def _was_held(self, call: Call, saved: bool | None) -> None:
        caller, call.caller = call.caller, None
        if not saved:
            self.release(call)
        if caller is not None and saved:
            caller.stand_in()
        elif caller is not None:
            caller.given_up(f"its billing messages cannot be stored: {self._store.failure}")
        self._go_on()

    def _was_read(self, number: int, raw: bytes | None) -> None:
        self._disk_jobs -= 1
        if raw is None:
            self._wait(_READ_AGAIN_S)
        elif (message := messages.parse(raw)) is None:
            self._remove(number)  # It could not be written, and the station still has it.
        elif number in self._sizes:
            kind = Kind.BILLING if kind_of(message.name) is Kind.BILLING else Kind.NOTICE
            self.oldest = Call(id=message.id, action=message.name, raw=raw, kind=kind, number=number)
        self._go_on()

    def _put_aside(self, call: Call, error: str) -> None:
        entry = {"time": iso(self._clock.utc()), "backend": self._account, "error": error}
        self._disk_jobs += 1
        self._store.put_aside({**entry, "frame": call.raw.decode()}, partial(self._was_put_aside, call))

    def _was_put_aside(self, call: Call, saved: bool | None) -> None:
        self._disk_jobs -= 1
        if not saved:
            self._wait(_PUT_ASIDE_AGAIN_S)
            return
        log.error("%r refuses a held %r, which is now in %s", self._account, call.action, SET_ASIDE_NAME)
        self._counted[counters.SET_ASIDE] += 1
        self.release(call)

    def _remove(self, number: int) -> None:
        self._disk_jobs += 1
        self._store.remove(self._account, number, partial(self._was_removed, number))

    def _was_removed(self, number: int, removed: bool | None) -> None:
        self._disk_jobs -= 1
        if not removed:
            self._unremoved.append(number)
        self._go_on()
