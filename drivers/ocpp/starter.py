"""Gets a transaction going on one EVSE: again after we have ended it, or at all with `auto_start`.

While a transaction of our own ending is being restarted, the car keeps its session.
"""

import logging
import math
from typing import Any, Literal, Protocol

from controller.fleet.connector import Connector
from controller.fleet.meter_check import FLOWING_KW
from controller.fleet.traits import Traits
from drivers.ocpp import requests
from drivers.ocpp.station_state import StationState
from drivers.ocpp.transport.rpc import Link

log = logging.getLogger(__name__)
OWN_TAG = "fleetreserve"
_BY_A_PERSON = {"deauthorized", "emergencystop", "unlockcommand", "evdisconnected"}
# These mean a person too, but are also what some firmware says whatever the cause.
_VAGUE = {"", "local", "remote"}
_BY_A_RESTART = {"softreset", "hardreset", "immediatereset", "reboot", "powerloss"}
# A pause that ends a transaction does so within the first time. A driver unplugs within the second.
_PROMPT_S, _UNPLUGS_S = 10.0, 60.0
# The reason for an end, and word that the car has left, may come just after it.
_SETTLING_S = 2.0
_STEP_S, _LATER_S = 10.0, 300.0
_CLOSED_S, _REBOOT_S, _WAKES_WITHIN_S = 5.0, 120.0, 30.0
_SHUTS_DOWN_S = 60.0
_CYCLE_AT, _RESET_AT, _LAST_QUICK_TRY = 2, 3, 5
_DREW_KWH = 0.005

Why = Literal["pause", "wake", "reset"]


class StartedEvse(Protocol):
    number: int
    connector: Connector
    transaction_id: str | int | None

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
        self.tries = 0
        self._closed: bool = saved.get("closed", False)
        """We have made the connector unavailable, and have yet to undo that."""
        self._expected: tuple[Why, float] | None = None
        self._due_s = self._undisturbed_s = -math.inf
        self._learn_at_s = self._wake_again_s = math.inf
        self._paused_for_s, self._reason = 0.0, ""
        self._cycles_next = self._has_rebooted = False

    def as_json(self) -> dict[str, Any]:
        stopped = self.stopped_on_purpose and self._station.charger.auto_start is not None
        state = {"resuming": self.resuming, "stopped": stopped, "closed": self._closed}
        return {name: value for name, value in state.items() if value}

    @property
    def has_given_up(self) -> bool:
        return self.tries > _LAST_QUICK_TRY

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

    def ended(self, paused_for_s: float | None) -> bool:
        """Returns whether the end may be of our making, so that the car is to keep its session for now."""
        now_s, expected, self._expected = self._now(), self._expected, None
        if self.stopped_on_purpose or self._station.shared.passive or not self._station.profile.restart:
            return False
        if expected and now_s < expected[1]:
            self.resuming = expected[0]
        elif paused_for_s is not None:
            self.resuming, self._paused_for_s, self._reason = "pause", paused_for_s, ""
            self._learn_at_s = now_s + _SETTLING_S
        # A transaction that began before the reboot might be lost in it.
        waits = self.resuming == "reset" and not self._has_rebooted
        self.tries, self._due_s = 0, now_s + (_SHUTS_DOWN_S if waits else _SETTLING_S)
        self._station.wake_at(self._due_s)
        return self.resuming is not None

    def note_reason(self, reason: str, *, by_card: bool) -> None:
        """In lower case. `by_card` if a tag was presented to stop the transaction."""
        by_a_person = reason in _BY_A_PERSON or (by_card and reason in ("", "local"))
        if self.resuming == "pause":
            self._reason = reason
            if not (by_a_person or reason in _BY_A_RESTART or self._too_late_to_be_ours()):
                return
            self._evse.end()
        elif self.resuming and reason not in _BY_A_PERSON:
            return
        elif self.resuming:
            self._evse.end()
        if (
            (by_a_person or reason in _VAGUE)
            and reason != "evdisconnected"
            and self._evse.status != "available"
        ):
            self.stop_on_purpose()

    def began(self) -> None:
        if self.resuming == "pause" and not self._too_late_to_be_ours():
            self._learn()
        elif self.resuming == "wake" and not self._cycles_next:
            self._wake_again_s = self._now() + _WAKES_WITHIN_S
        self.resuming, self.stopped_on_purpose, self.tries, self._cycles_next = None, False, 0, False
        self._learn_at_s, self._undisturbed_s = math.inf, -math.inf

    def rebooted(self) -> None:
        self._due_s, self._has_rebooted = self._now() + _SETTLING_S, True
        self._station.wake_at(self._due_s)

    def let_go(self) -> None:
        self.resuming, self._learn_at_s, self._wake_again_s = None, math.inf, math.inf

    def car_left(self) -> None:
        self.stopped_on_purpose, self.id_tag, self.tries, self._cycles_next = False, None, 0, False

    def status_changed(self) -> None:
        """A station that starts by itself is given a moment to."""
        if self.tries == 0:
            self._due_s = max(self._due_s, self._now() + _SETTLING_S)
        if self._evse.status == "available" and not self._closed:
            self._undisturbed_s = min(self._undisturbed_s, self._now() + 3 * _STEP_S)
        self._station.wake_at(self._now())

    def wake(self) -> None:
        """A new transaction interrupts the pilot signal on most chargers, which is what wakes a car."""
        link, transaction_id = self._station.link, self._evse.transaction_id
        if (
            link
            and transaction_id is not None
            and self._station.profile.restart
            and not self._station.shared.passive
        ):
            log.info("Charger %r connector %d: restarting its transaction to wake the car", *self._name)
            self.expect_end("wake", _WAKES_WITHIN_S)
            link.tell(*requests.stop(link.version, transaction_id))

    def sweep(self, now_s: float, *, power_is_wanted: bool) -> None:
        link = self._station.link
        if link is None or not self._station.ready or self._station.shared.passive:
            return
        if now_s >= self._learn_at_s:
            self._judge_the_pause(now_s)
        if now_s >= self._wake_again_s:
            self._wake_harder(power_is_wanted)
        if self._evse.status == "available" and self.resuming and not (self.disturbed or self._closed):
            self._evse.car_left()
        waiting = self._station.charger.auto_start and self._evse.awaits_start and not self.stopped_on_purpose
        if now_s >= self._due_s:
            if self._closed:
                self._set_closed(link, False)
            elif (self.resuming and power_is_wanted) or (waiting and not self.resuming):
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
        if self.resuming:
            link.tell(*self.start_request(link, self.tag()))

    def start_request(self, link: Link, id_tag: str) -> requests.Request:
        self._station.offer_tag(id_tag)
        return requests.start(
            link.version, self._evse.number, id_tag, int(self._station.shared.clock.utc()) % 2**31
        )

    @property
    def _name(self) -> tuple[str, int]:
        return self._station.id, self._evse.number

    def _too_late_to_be_ours(self) -> bool:
        return self._reason in _VAGUE and self._paused_for_s > _PROMPT_S

    def _judge_the_pause(self, now_s: float) -> None:
        if self._too_late_to_be_ours():
            self.stop_on_purpose()
        elif self._reason in _VAGUE and now_s < self._due_s + _UNPLUGS_S and self.tries == 0:
            return
        else:
            self._learn()

    def _learn(self) -> None:
        self._learn_at_s = math.inf
        if not self._evse.connector.traits.get("pause_ends_transaction"):
            log.warning("Charger %r connector %d: a limit of zero has ended its transaction", *self._name)
            self._evse.connector.learn(Traits(pause_ends_transaction=True))

    def _wake_harder(self, power_is_wanted: bool) -> None:
        """Only for a car that has charged before. One that never has is more likely full."""
        fleet, row, self._wake_again_s = self._evse.connector.fleet, self._evse.connector.row, math.inf
        if power_is_wanted and abs(fleet.power_kw[row]) < FLOWING_KW and fleet.grid_kwh[row] > _DREW_KWH:
            self._cycles_next = True
            self.wake()

    def _try(self, link: Link, now_s: float) -> None:
        """Some stations stay in Finishing until they are made unavailable for a moment, or are reset."""
        self.tries += 1
        self._due_s = now_s + (_LATER_S if self.has_given_up else _STEP_S)
        in_order = self.resuming and self._evse.status not in ("faulted", "unavailable")
        if in_order and self.tries == (1 if self._cycles_next else _CYCLE_AT):
            self._set_closed(link, True)
        elif in_order and self.tries == _RESET_AT + 1 and not self._station.has_transactions():
            log.warning("Charger %r starts no new transaction for its car; resetting it", self._station.id)
            self._undisturbed_s, self._due_s = now_s + _REBOOT_S, now_s + _SHUTS_DOWN_S
            link.tell(*requests.reset(link.version))
        else:
            link.tell(*self.start_request(link, self.tag()))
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
