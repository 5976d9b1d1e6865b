"""Gets a transaction going on one EVSE: again after we have ended it, or at all with `auto_start`.

While a transaction of our own ending is being restarted, the car keeps its session.
"""

import logging
import math
from collections.abc import Callable
from typing import Any, Literal, Protocol

from controller.fleet.connector import Connector
from controller.fleet.meter_check import FLOWING_KW
from controller.fleet.traits import Traits
from drivers.ocpp import pause_ends, requests
from drivers.ocpp.pause_ends import BY_A_PERSON, VAGUE, Verdict
from drivers.ocpp.station_state import StationState
from drivers.ocpp.transport.rpc import Link

log = logging.getLogger(__name__)
OWN_TAG = "fleetreserve"
_UNPLUGS_WITHIN_S = 60.0
# Some stations pass through Available on their way back, although the cable is still in.
_BLINK_S = 5.0
# A transaction that ends within this time would do so again at once, so each restart waits longer.
_SHORT_LIVED_S = 30.0
# The reason for an end, and word that the car has left, may come just after it.
_SETTLING_S = 2.0
_STEP_S, _LATER_S = 10.0, 300.0
_CLOSED_S, _REBOOT_S, _WAKES_WITHIN_S = 5.0, 120.0, 30.0
_SHUTS_DOWN_S = 60.0
_CYCLE_AT, _RESET_AT, _LAST_QUICK_TRY = 2, 4, 5
_DREW_KWH = 0.005

Why = Literal["pause", "wake", "reset"]


class StartedEvse(Protocol):
    number: int
    connector: Connector
    transaction_id: str | int | None
    active: bool

    @property
    def status(self) -> str: ...
    @property
    def awaits_start(self) -> bool: ...
    def end(self) -> None: ...
    def car_left(self) -> None: ...
    def publish(self) -> None: ...
    def save(self) -> None: ...


class Starter:
    def __init__(self, station: StationState, evse: StartedEvse, saved: dict[str, Any]) -> None:
        self._station, self._evse, self._now = station, evse, station.shared.clock.monotonic
        self.resuming: Why | None = saved.get("resuming")
        """What of ours has ended the last transaction, until the next one begins."""
        self.stopped_on_purpose: bool = saved.get("stopped", False)
        """By a driver or an operator. Nothing is started until the car has left."""
        self.id_tag: str | None = None
        """Of the last transaction. It is never stored."""
        self.tag_type = ""
        self.tries = 0
        self.after_a_pause = False
        """The last transaction has ended during a pause, and has been left at that."""
        self._closed: bool = saved.get("closed", False)
        """We have made the connector unavailable, and have yet to undo that."""
        self._woken: bool = saved.get("woken", False)
        """We have tried, and the car has drawn nothing since."""
        self._expected: tuple[Why, float] | None = None
        self._due_s = self._undisturbed_s = self._began_s = -math.inf
        self._judge_at_s = self._learn_at_s = self._wake_again_s = self._overdue_s = math.inf
        self._paused_for_s, self._short_lived = 0.0, 0
        self._verdict: Verdict | None = None
        self._cycles_next = self._has_rebooted = self._asked = False

    def as_json(self) -> dict[str, Any]:
        stopped = self.stopped_on_purpose and self._station.charger.auto_start is not None
        state = {"resuming": self.resuming, "stopped": stopped, "closed": self._closed, "woken": self._woken}
        return {name: value for name, value in state.items() if value}

    @property
    def has_given_up(self) -> bool:
        return self.tries > _LAST_QUICK_TRY

    @property
    def has_waited(self) -> bool:
        """For longer than a station takes to start by itself."""
        return self._overdue_s == math.inf

    @property
    def disturbed(self) -> bool:
        """After a reset or a change of availability, a station may take a moment to see its car again."""
        return self._now() < self._undisturbed_s

    @property
    def closes(self) -> bool:
        """If the connector is unavailable now, that is our doing and no fault."""
        return self._evse.status == "unavailable" and (self._closed or self.disturbed)

    def tag(self) -> str:
        return self._station.charger.auto_start or self.id_tag or OWN_TAG

    def expect_end(self, why: Why, within_s: float = _REBOOT_S) -> None:
        self._expected = (why, self._now() + within_s)
        if why == "reset":
            self._undisturbed_s, self._has_rebooted = self._now() + within_s, False

    def stop_on_purpose(self) -> None:
        self.stopped_on_purpose, self._expected, self._wake_again_s = True, None, math.inf
        if self.resuming:
            self._evse.end()
        self._evse.save()

    def expect_stop(self) -> Callable[[], None]:
        """The transaction's end may come before the answer to its stop. Returns what to call on a refusal."""
        before = self.stopped_on_purpose
        if self._evse.connector.session is not None:
            self.stop_on_purpose()

        def refused() -> None:
            if self._evse.active:
                self.stopped_on_purpose = before
                self._evse.save()

        return refused

    def ended(self, paused_for_s: float | None) -> bool:
        """Returns whether the end may be of our making, so that the car is to keep its session for now."""
        now_s, expected, self._expected = self._now(), self._expected, None
        if self.stopped_on_purpose or self._station.shared.passive or not self._station.profile.restart:
            return False
        if expected and now_s < expected[1]:
            self.resuming = expected[0]
        elif paused_for_s is not None:
            self.resuming, self._paused_for_s, self._verdict = "pause", paused_for_s, None
            self._judge_at_s, self._undisturbed_s = now_s + _SETTLING_S, now_s + _BLINK_S
        self._short_lived = (self._short_lived + 1) * (now_s - self._began_s < _SHORT_LIVED_S)
        wait_s = min(_SETTLING_S * 3 ** min(max(self._short_lived - 1, 0), 8), _LATER_S)
        if self.resuming == "reset" and not self._has_rebooted:
            wait_s = _SHUTS_DOWN_S  # A transaction that began before the reboot might be lost in it.
        self.tries, self._due_s = 0, now_s + wait_s
        self._station.wake_at(now_s + _SETTLING_S)
        return self.resuming is not None

    def note_reason(self, reason: str, *, by_card: bool) -> None:
        """In lower case. `by_card` if a tag was presented to stop the transaction."""
        if self.resuming == "pause" and self._verdict is None:
            self._judge(reason, by_card=by_card)
        elif self.resuming and self.resuming != "pause" and reason in BY_A_PERSON:
            self._evse.end()
        if reason == "evdisconnected":
            self.doubt_the_car()
        on_purpose = reason in (BY_A_PERSON | VAGUE) - {"evdisconnected"}
        if on_purpose and not self.resuming and self._evse.status != "available":
            self.stop_on_purpose()

    def began(self) -> None:
        if self.resuming == "pause" and self._asked:
            self._learn()
        elif self.resuming == "wake" and not self._cycles_next:
            self._wake_again_s = self._now() + _WAKES_WITHIN_S
        if self._asked:
            self._station.note(starts_remotely=True)
        self.resuming, self.tries, self._began_s, self._undisturbed_s = None, 0, self._now(), -math.inf
        self.stopped_on_purpose = self.after_a_pause = self._cycles_next = self._asked = False
        self._judge_at_s = self._learn_at_s = math.inf

    def car_draws(self) -> None:
        if self._woken:
            self._woken = False
            self._evse.save()

    def rebooted(self) -> None:
        self._due_s, self._has_rebooted = self._now() + _SETTLING_S, True
        self._station.wake_at(self._due_s)

    def let_go(self) -> None:
        self.resuming, self._woken, self._undisturbed_s = None, False, -math.inf
        self._judge_at_s = self._learn_at_s = self._wake_again_s = math.inf

    def doubt_the_car(self) -> None:
        """Another may have taken its place unseen, and must not be started with this driver's tag."""
        if not self.resuming:
            self.id_tag = None

    def car_left(self) -> None:
        self.id_tag, self.tries, self._short_lived, self._began_s = None, 0, 0, -math.inf
        self.stopped_on_purpose = self.after_a_pause = self._cycles_next = self._asked = False

    def status_changed(self) -> None:
        """A station that starts by itself is given a moment to."""
        if self.tries == 0:
            self._overdue_s = self._now() + _SETTLING_S
            self._due_s = max(self._due_s, self._now() + _SETTLING_S)
        if self._evse.status == "available" and not self._closed:
            self._undisturbed_s = min(self._undisturbed_s, self._now() + 3 * _STEP_S)
        self._station.wake_at(self._now())

    def wake(self) -> None:
        """Not where the transaction could not be started again: the car may only wait for its own timer."""
        if not self._woken and self._station.lessons.found.starts_remotely is not False:
            self._stop_to_wake()

    def _stop_to_wake(self) -> None:
        """A new transaction interrupts the pilot signal on most chargers, which is what wakes a car."""
        link, transaction_id = self._station.link, self._evse.transaction_id
        if link and transaction_id is not None and self._station.profile.restart and self.can_start:
            log.info("Charger %r connector %d: restarting its transaction to wake the car", *self._name)
            self._woken = True
            self.expect_end("wake", _WAKES_WITHIN_S)
            link.tell(*requests.stop(link.version, transaction_id))

    def sweep(self, now_s: float, *, power_is_wanted: bool) -> None:
        link = self._station.link
        if now_s >= self._overdue_s:
            self._overdue_s = math.inf
            self._evse.publish()
        self._station.wake_at(self._overdue_s)
        if link is None or not self._station.ready or self._station.shared.passive:
            return
        if now_s >= self._judge_at_s:
            self.note_reason("", by_card=False)
        if now_s >= self._learn_at_s and self._evse.status != "available":
            self._learn()
        if now_s >= self._wake_again_s:
            self._wake_harder(power_is_wanted)
        if self._evse.status == "available" and self.resuming and not (self.disturbed or self._closed):
            self._evse.car_left()
        waiting = self._station.charger.auto_start and self._evse.awaits_start and not self.stopped_on_purpose
        if now_s >= self._due_s:
            if self._closed:
                self._set_closed(link, False)
            elif self.can_start and (power_is_wanted if self.resuming else waiting):
                self._try(link, now_s)
        if self.resuming or self._closed or waiting or self.disturbed:
            self._station.wake_at(
                max(self._due_s, now_s + 0.5) if waiting and not self.resuming else now_s + 0.5
            )
        self._station.wake_at(self._wake_again_s)

    def release(self, link: Link) -> None:
        """We are going, and leave no car without a transaction."""
        if self._closed:
            self._set_closed(link, False)
        if self.resuming and self.can_start:
            link.tell(*self.start_request(link, self.tag()))

    def start_request(self, link: Link, id_tag: str) -> requests.Request:
        self._station.offer_tag(id_tag)
        self._asked = True
        serial = int(self._station.shared.clock.utc()) % 2**31
        # A backend knows a token by its type too.
        tag_type = self.tag_type if self._station.backend is not None and id_tag == self.id_tag else ""
        return requests.start(link.version, self._evse.number, id_tag, serial, tag_type)

    @property
    def can_start(self) -> bool:
        """A backend has to authorise the start, and knows no tag of ours."""
        backend = self._station.backend
        return backend is None or (backend.is_reachable and self.tag() != OWN_TAG)

    @property
    def _name(self) -> tuple[str, int]:
        return self._station.id, self._evse.number

    @property
    def _has_charged(self) -> bool:
        connector = self._evse.connector
        return bool(abs(connector.fleet.grid_kwh[connector.row]) > _DREW_KWH)

    def _judge(self, reason: str, *, by_card: bool) -> None:
        verdict = pause_ends.judge(self._station.lessons, reason, self._paused_for_s, by_card=by_card)
        self._verdict, self._judge_at_s = verdict, math.inf
        if verdict in (Verdict.NOT_OURS, Verdict.SUSPECT):
            self.after_a_pause = verdict == Verdict.SUSPECT
            self._evse.end()
        else:
            # Learning this makes power wanted, and so brings the restart.
            self._learn_at_s = self._now() + (
                _UNPLUGS_WITHIN_S if verdict == Verdict.PROBABLY_OURS else _SETTLING_S
            )

    def _learn(self) -> None:
        self._learn_at_s = math.inf
        log.warning("Charger %r connector %d: a limit of zero has ended its transaction", *self._name)
        for_good = self._verdict == Verdict.THIS_CHARGER
        self._evse.connector.learn(
            Traits(pause_ends_transaction=True) if for_good else Traits(quits_in_a_pause=True)
        )

    def _wake_harder(self, power_is_wanted: bool) -> None:
        connector, self._wake_again_s = self._evse.connector, math.inf
        if (
            power_is_wanted
            and abs(connector.fleet.power_kw[connector.row]) < FLOWING_KW
            and self._has_charged
        ):
            self._cycles_next = True
            self._stop_to_wake()

    def _try(self, link: Link, now_s: float) -> None:
        """Some stations stay in Finishing until they are made unavailable for a moment, or are reset."""
        station = self._station
        self.tries += 1
        self._due_s = now_s + (_LATER_S if self.has_given_up else _STEP_S)
        surely_ours = self.resuming and (self.resuming != "pause" or self._verdict != Verdict.PROBABLY_OURS)
        may_disturb = surely_ours and station.lessons.found.starts_remotely is not False
        may_disturb = may_disturb and self._evse.status not in ("faulted", "unavailable")
        if may_disturb and self.tries == (1 if self._cycles_next else _CYCLE_AT):
            self._set_closed(link, True)
        elif (
            may_disturb
            and self.tries == _RESET_AT
            and self.resuming != "reset"
            and not station.has_transactions()
        ):
            self._undisturbed_s, self._due_s = now_s + _REBOOT_S, now_s + _SHUTS_DOWN_S
            if station.may_reset(_REBOOT_S):
                log.warning("Charger %r starts no new transaction for its car; resetting it", station.id)
                link.tell(*requests.reset(link.version))
        else:
            link.tell(*self.start_request(link, self.tag()))
        if self.has_given_up:
            station.note(starts_remotely=False)
        self._evse.publish()

    def _set_closed(self, link: Link, closed: bool) -> None:
        def answered(payload: object, error: str) -> None:
            # Until this is answered it stays on record, so that no restart leaves the connector closed.
            if not closed and not error:
                self._closed, self._due_s = False, self._now() + _SETTLING_S
                self._evse.save()

        self._closed, self._due_s = True, self._now() + _CLOSED_S
        self._undisturbed_s = self._due_s + _STEP_S
        self._evse.save()
        link.tell(*requests.availability(link.version, self._evse.number, not closed), answered)
