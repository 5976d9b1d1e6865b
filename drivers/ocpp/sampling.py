"""Keeps one EVSE's power known: from its samples, by asking for them, or from a status that implies it."""

import math
import statistics
from collections.abc import Callable

from controller.fleet.connector import Connector
from controller.fleet.interfaces import FLOWING_A
from controller.fleet.meter_check import FLOWING_KW
from drivers.ocpp.meter_values import Readings
from drivers.ocpp.station_state import StationState
from drivers.ocpp.transport.messages import Payload
from drivers.ocpp.transport.rpc import CLOSED, TIMEOUT, Link, is_accepted

# This many gaps in a row, each off by more than the ratio, change the reported sample interval.
_ODD_GAPS, _ODD_RATIO = 3, 1.5
_FRUITLESS_POLLS = 4
# When polls bring nothing. Those of a suspended unit still show that it is alive.
_SELDOM_S, _SUSPENDED_S = 30.0, 5.0
_ANSWERS_WITHIN_S = 3.0
_FALLS_WITHIN_S = 2.0
_STANDBY_A = 0.5


class Sampling:
    def __init__(self, station: StationState, connector: Connector, on_change: Callable[[], None]) -> None:
        self._station, self._connector, self._on_change = station, connector, on_change
        self._now, self._number = connector.fleet.clock.monotonic, connector.spec.connector
        self.interval_s: float | None = None
        """As observed, if it is not the one agreed."""
        self.polled = False
        """Its samples come only because they are asked for."""
        self.lacks_power = False
        """Its samples hold neither power nor current."""
        self.behind = False
        """All that it has sent lately came from its queue."""
        self._suspended = self._flows_anyway = False
        self._mute = False
        """It has told no power outside a suspension, so a known zero would not make it usable."""
        self._reports_power = self._reports_current = self._register_runs = False
        self._sampled_s = self._quiet_since_s = self._changed_s = self._polled_s = -math.inf
        self._last: tuple[Readings | None, object] = (None, None)
        self._times_move_on = False
        self._odd_gaps: list[float] = []
        self._fruitless = self._powerless = self._polled_in_a_row = 0
        self._poll_is_open = self._answers_polls = self._asks_for_events = False
        self._unanswered_s = math.inf
        """Since when polls have gone unanswered."""

    def restart(self) -> None:
        """A transaction has begun or ended, or the link is new."""
        self._register_runs, self._fruitless, self._quiet_since_s = False, 0, self._now()
        self._sampled_s = -math.inf
        self._station.wake_at(self._quiet_since_s)

    def forget_interval(self) -> None:
        self.interval_s = None

    def set_suspended(self, suspended: bool) -> None:
        if suspended != self._suspended:
            self._suspended, self._flows_anyway, self._fruitless = suspended, False, 0
            self._changed_s = self._now()
            self._station.wake_at(self._now())

    def is_the_last_again(self, readings: Readings, written: object) -> bool:
        """Some firmware answers a poll with its last sample. That does not show if its time is fixed."""
        last_readings, last_written = self._last
        self._last = (readings, written)
        if written != last_written:
            self._times_move_on = last_written is not None
            return False
        return (
            self._times_move_on
            and self._now() - self._polled_s < _ANSWERS_WITHIN_S
            and readings == last_readings
        )

    def take(self, readings: Readings, *, active: bool) -> None:
        power_kw, energy_kwh = self._power_kw(readings), readings.energy_kwh
        if energy_kwh:
            self._register_runs = True
        elif self._register_runs:
            energy_kwh = None  # Registers drop to 0 for a moment; the way back is not energy.
        self._connector.measure(
            power_kw,
            readings.soc if active else None,
            energy_kwh,
            readings.currents_a,
            by_phase=readings.by_phase,
        )
        if not active:
            return
        telling = not self._suspended or bool(self._station.awaits_reboot)
        self._powerless = 0 if power_kw is not None else self._powerless + telling
        if self.lacks_power != (self._powerless >= _ODD_GAPS):
            self.lacks_power = not self.lacks_power
            self._on_change()
        if power_kw is not None:
            self._flows_anyway = self._suspended and abs(power_kw) > FLOWING_KW
            self._note_arrival()
            self._mute = False

    def sweep(self, now_s: float, *, active: bool, between_transactions: bool, paused: bool) -> None:
        link = self._station.link
        self._station.expect_sample(self._number, math.inf)
        if link is None or not self._station.ready or not (active or between_transactions):
            return
        at_rest = between_transactions or self._suspended
        due_s = self._sample_due_s()
        behind = self._station.backlog.waited_s > 0 and now_s > due_s + _ANSWERS_WITHIN_S and not at_rest
        if behind != self.behind:
            self.behind = behind
            self._on_change()
        if now_s < due_s and active:
            self._station.expect_sample(self._number, due_s)
            return
        self._poll(link, now_s, at_rest=at_rest, useful=active)
        quiet_s = now_s - max(self._quiet_since_s, self._changed_s)
        overdue = quiet_s > 2 * self._connector.device.sample_s + 1
        self._mute |= self.lacks_power or (not at_rest and overdue and not self.behind)
        # Some units say that they are suspended while they deliver. A pause outranks a last sample, though.
        at_zero = at_rest and (not self._flows_anyway or (paused and overdue)) and not (self._mute and active)
        alive = now_s - link.heard_s < self._station.shared.settings.heartbeat_s + _ANSWERS_WITHIN_S
        if self._answers_polls:
            alive = now_s - self._unanswered_s < _ANSWERS_WITHIN_S
        # Power takes a moment to fall, and a sample may yet show how.
        if at_zero and (quiet_s >= _FALLS_WITHIN_S or not active) and alive and not link.behind:
            self._connector.measure(0.0, None, None, (0.0, 0.0, 0.0) if self._reports_current else None)
        self._station.wake_at(now_s + 0.9)

    def _sample_due_s(self) -> float:
        return self._quiet_since_s + 1.5 * self._station.profile.sample_s + 0.5

    def _power_kw(self, readings: Readings) -> float | None:
        power_kw, current_a = readings.power_kw, max(readings.currents_a or (math.nan,))
        self._reports_current |= current_a > FLOWING_A
        if power_kw:
            self._reports_power = True
            # Some firmware repeats its last power all through a pause.
            if self._suspended and self._reports_current and power_kw > 0 and current_a < _STANDBY_A:
                return 0.0
        # Some sends no power, and some sends 0 W for ever while current flows.
        elif not self._reports_power and (power_kw is None or current_a > FLOWING_A):
            power_kw = readings.power_from_currents_kw
            if power_kw and not self._connector.spec.max_discharge_kw:
                return abs(power_kw)  # Some call the charging current an export.
        return power_kw

    def _note_arrival(self) -> None:
        now_s, usual_s = self._now(), self._connector.device.sample_s
        asked = self._polled_s > self._sampled_s and now_s - self._polled_s < _ANSWERS_WITHIN_S
        gap_s, self._sampled_s = max(now_s - self._sampled_s, 1.0), now_s
        self._quiet_since_s = now_s
        self._station.expect_sample(self._number, now_s if self.behind else self._sample_due_s())
        if asked or self._polled_in_a_row:
            self._note_whether_asked(asked)
        if usual_s / _ODD_RATIO <= gap_s <= usual_s * _ODD_RATIO or gap_s == math.inf:
            self._odd_gaps.clear()
            return
        self._odd_gaps.append(gap_s)
        # A long gap in which it has answered our polls is no outage, and waiting for two more takes minutes.
        unwilling = (
            self._answers_polls and not self._station.backlog.waited_s and self._unanswered_s == math.inf
        )
        if len(self._odd_gaps) == _ODD_GAPS or (unwilling and self._mute and gap_s > _SELDOM_S / 2):
            self.interval_s = round(statistics.median(self._odd_gaps), 1)
            self._odd_gaps.clear()
            self._on_change()

    def _note_whether_asked(self, asked: bool) -> None:
        """A unit that is polled may send one of its own now and then."""
        self._fruitless *= not asked
        self._polled_in_a_row = min(self._polled_in_a_row + (1 if asked else -1), 2 * _ODD_GAPS)
        if self.polled != (self._polled_in_a_row >= _ODD_GAPS):
            self.polled = not self.polled
            self._on_change()

    def _poll(self, link: Link, now_s: float, *, at_rest: bool, useful: bool) -> None:
        station, wait_s = self._station, 1.5 * self._station.profile.sample_s
        if self._fruitless >= _FRUITLESS_POLLS or not useful:
            wait_s = max(wait_s, _SUSPENDED_S if at_rest else _SELDOM_S)
        if self._poll_is_open or now_s - self._polled_s < wait_s or link.behind or not station.profile.poll:
            return
        if not station.shared.polls.take():
            return
        number = self._number
        if link.version == "ocpp1.6":
            request: Payload = {"requestedMessage": "MeterValues", "connectorId": number}
        else:
            # A triggered MeterValues holds the clock-aligned measurands, which are not the ones that we set.
            self._asks_for_events ^= self._fruitless > 0 or self._polled_s == -math.inf
            message = "TransactionEvent" if self._asks_for_events else "MeterValues"
            request = {"requestedMessage": message, "evse": {"id": number}}
        self._poll_is_open, self._polled_s = True, now_s
        self._unanswered_s = min(self._unanswered_s, now_s)
        self._fruitless += 1
        link.tell("TriggerMessage", request, self._poll_answered)

    def _poll_answered(self, payload: Payload, error: str) -> None:
        self._poll_is_open = False
        if error not in (TIMEOUT, CLOSED):
            self._answers_polls, self._unanswered_s = True, math.inf
        if error == TIMEOUT:
            self._fruitless = _FRUITLESS_POLLS
        elif not is_accepted(payload):
            self._fruitless += 1
