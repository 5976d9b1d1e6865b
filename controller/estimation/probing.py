"""Which chargers follow, and the setpoints by which the others can show that they do, or why they do not.

One that draws nothing is offered more at once, since the offer may be under its least power. If the most
there is does not start a car that we had paused, the car is asleep. Any other failure gets a time out, and
then test setpoints.
"""

import math
from typing import Any, ClassVar

import numpy as np

from controller.arrays import Bools, Floats, Ints, rows_where
from controller.columns import Columns
from controller.estimation.pace import LONGEST_DELAY_S
from controller.estimation.tolerance import MIN_TOLERANCE_KW, answer_s
from controller.estimation.tracking import Failures, Tracker
from controller.fleet.interfaces import Symptom
from controller.fleet.table import Fleet
from controller.fleet.traits import Traits

# Each failure makes the time out four times as long; ten good minutes forgive them all.
_FIRST_TIME_OUT_S = 5.0
_LONGEST_TIME_OUT_S = 900.0
_FORGIVEN_AFTER_S = 600.0
_PROBE_S = 60.0
_PROBE_SHARES = (0.35, 0.7)
# From 6 A the rungs are 8, 10.7 and 14.2 A.
_RUNG = 4 / 3
_WAKING_S = 90.0
_FULL_SOC = 0.97


class Prober(Columns):
    following: Bools
    failures: Ints
    failed_at_s: Floats
    failed_kw: Floats
    """What it was doing when it failed."""
    owed_kw: Floats
    owed_since_s: Floats
    """The setpoint that it failed to reach, and when it was given."""
    refused_discharge: Bools
    failed_pauses: Ints
    hard_starts: Ints
    probe_kw: Floats
    probed_at_s: Floats
    probes: Ints
    ignoring_since_s: Floats

    climbing: Bools
    has_climbed: Bools
    """On the side of charging, since it failed."""
    refused_kw: Floats
    """The offer from which it began to climb."""
    seeks_least: Bools
    """That offer was smaller than any that it has taken, so it climbs by small rungs."""
    least_taken_kw: Floats
    drew_at_s: Floats
    paused_at_s: Floats
    may_wake: Bools
    woken_at_s: Floats
    asleep: Bools
    """It was drawing power when we paused it, and has not resumed."""

    blank: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(("following", "may_wake"), True),
        **dict.fromkeys(("failures", "failed_pauses", "hard_starts", "probes"), 0),
        **dict.fromkeys(("failed_at_s", "probed_at_s", "drew_at_s", "paused_at_s", "woken_at_s"), -math.inf),
        **dict.fromkeys(("failed_kw", "owed_kw", "owed_since_s", "probe_kw", "refused_kw"), 0.0),
        **dict.fromkeys(("ignoring_since_s", "least_taken_kw"), math.inf),
        **dict.fromkeys(("refused_discharge", "climbing", "has_climbed", "seeks_least", "asleep"), False),
    }

    def __init__(self, tracker: Tracker) -> None:
        super().__init__()
        self._tracker = tracker

    @property
    def may_want_power(self) -> Bools:
        """They draw nothing, but there is reason to think that they are not full."""
        return self.asleep | (
            self.climbing & (self.seeks_least | (self.may_wake & (self.drew_at_s > -math.inf)))
        )

    def observe(
        self, fleet: Fleet, metered: Bools, halted: Bools, idle: Bools, power_kw: Floats, now_s: float
    ) -> None:
        """A halted charger is judged too, or others would make up for what it still draws for ever."""
        tracker = self._tracker
        drawing = np.abs(power_kw) > MIN_TOLERANCE_KW
        np.putmask(self.drew_at_s, drawing, now_s)
        np.putmask(
            self.paused_at_s, (tracker.commands.setpoint_kw <= 0) | (fleet.withholding & ~drawing), now_s
        )
        new, before_kw = metered & (fleet.power_at_s != tracker.sample_at_s), tracker.sample_kw
        waiting = rows_where(new & ~self.following & ~halted)
        failed = tracker.observe(fleet, new, power_kw, self.following, self._stopped_by_itself, now_s)
        if waiting.size:
            self._probe(fleet, waiting, idle[waiting], before_kw[waiting], now_s)
        if failed.rows.size:
            self._withdraw(fleet, failed, now_s)
        np.minimum(
            self.least_taken_kw,
            tracker.commands.highest_kw,
            out=self.least_taken_kw,
            where=power_kw > MIN_TOLERANCE_KW,
        )
        self.may_wake |= drawing
        if np.count_nonzero(self.refused_discharge):
            retry = self.refused_discharge & (now_s - self.failed_at_s > _LONGEST_TIME_OUT_S)
            tracker.caps.allow_discharge(rows_where(retry))

    def _stopped_by_itself(self, fleet: Fleet, rows: Ints) -> Bools:
        """It has drawn power since the last pause took effect."""
        return self.drew_at_s[rows] > self.paused_at_s[rows] + answer_s(fleet, rows)

    def _withdraw(self, fleet: Fleet, failed: Failures, now_s: float) -> None:
        rows, power_kw, offer_kw, tracker = failed.rows, failed.power_kw, failed.offer_kw, self._tracker
        too_much = power_kw > np.maximum(offer_kw, 0.0) + MIN_TOLERANCE_KW
        offer_kw = np.where(too_much, np.fmin(offer_kw, tracker.commands.setpoint_kw[rows]), offer_kw)
        recent = now_s - self.failed_at_s[rows] < _FORGIVEN_AFTER_S + self._time_out_s(rows)
        refused = offer_kw < 0
        # One that charges when probed but has twice failed to discharge is used for charging alone.
        tracker.caps.clear(fleet, rows, bar_discharge=recent & refused & self.refused_discharge[rows])
        self.refused_discharge[rows] = refused
        self.failures[rows] = self.failures[rows] * recent + 1
        self.following[rows], self.failed_at_s[rows], self.failed_kw[rows] = False, now_s, power_kw
        self.probed_at_s[rows], self.probes[rows], self.ignoring_since_s[rows] = -math.inf, 0, math.inf
        self.owed_kw[rows], self.owed_since_s[rows] = (
            tracker.commands.setpoint_kw[rows],
            tracker.asked_at_s[rows],
        )

        nothing = np.abs(power_kw) <= MIN_TOLERANCE_KW
        self.failed_pauses[rows] = (self.failed_pauses[rows] + 1) * (too_much & (offer_kw == 0))
        self.has_climbed[rows] = nothing & (offer_kw > 0)
        tracker.report(rows, Symptom.WITHDRAWN)
        tracker.report(rows[nothing & (offer_kw > 0)], Symptom.TAKES_LESS)
        # A car that is slow to start is still timed, since the higher offer only keeps the step going.
        tracker.pace.abandon(rows[~nothing | refused])
        self._begin_climb(fleet, rows[nothing & (offer_kw != 0)], offer_kw[nothing & (offer_kw != 0)], now_s)

    def _begin_climb(self, fleet: Fleet, rows: Ints, offer_kw: Floats, now_s: float) -> None:
        by_itself = self._stopped_by_itself(fleet, rows) & (offer_kw > 0)
        untried = offer_kw < self.least_taken_kw[rows] - fleet.step_kw[rows] - 0.1
        self.may_wake[rows[by_itself]] = False
        self.hard_starts[rows] += (offer_kw > 0) & ~by_itself & untried
        # A start may just be slow, so it takes a second to suggest that the offer was too small for it.
        seeks = (offer_kw < 0) | (untried & (by_itself | (self.hard_starts[rows] > 1)))
        self.climbing[rows], self.seeks_least[rows], self.refused_kw[rows] = True, seeks, offer_kw
        self.probe_kw[rows] = offer_kw
        self._next_rung(fleet, rows[(offer_kw < 0) | (offer_kw < self._top_kw(fleet, rows))], now_s)
        self.probed_at_s[rows[offer_kw > 0]] = now_s

    def _top_kw(self, fleet: Fleet, rows: Ints) -> Floats:
        return np.where(self.probe_kw[rows] < 0, fleet.max_discharge_kw[rows], fleet.max_charge_kw[rows])

    def _next_rung(self, fleet: Fleet, rows: Ints, now_s: float) -> None:
        size_kw, top_kw = np.abs(self.probe_kw[rows]), self._top_kw(fleet, rows)
        rung_kw = np.where(
            self.probe_kw[rows] < 0, 2 * size_kw, np.maximum(_RUNG * size_kw, fleet.start_kw[rows])
        )
        rung_kw = np.where(self.seeks_least[rows], np.minimum(rung_kw, top_kw), top_kw)
        self.probe_kw[rows] = np.sign(self.probe_kw[rows]) * rung_kw
        self.probed_at_s[rows[rung_kw > size_kw]] = now_s

    def _time_out_s(self, rows: Ints) -> Floats:
        return np.minimum(
            _FIRST_TIME_OUT_S * 4.0 ** np.minimum(self.failures[rows] - 1, 8), _LONGEST_TIME_OUT_S
        )

    def _probe(self, fleet: Fleet, rows: Ints, idle: Bools, before_kw: Floats, now_s: float) -> None:
        """A charger is back once it reaches a setpoint that it would not reach by doing nothing."""
        tracker = self._tracker
        power_kw, setpoint_kw, tolerance_kw = (
            fleet.power_kw[rows],
            tracker.commands.setpoint_kw[rows],
            tracker.tolerance_kw[rows],
        )
        reached = np.abs(power_kw - setpoint_kw) <= tolerance_kw
        moved = np.abs(power_kw - self.failed_kw[rows]) > tolerance_kw / 2
        # A vehicle that takes less than the probe still shows that it follows by starting to take it.
        from_rest = (np.abs(before_kw) <= MIN_TOLERANCE_KW) | (
            np.abs(self.failed_kw[rows]) <= MIN_TOLERANCE_KW
        )
        within = (power_kw * setpoint_kw > 0) & (np.abs(power_kw) <= np.abs(setpoint_kw) + tolerance_kw)
        started = from_rest & within & (np.abs(power_kw) > MIN_TOLERANCE_KW)
        proven = (self.probe_kw[rows] != 0) & (
            started | (reached & moved & (np.abs(power_kw) > tolerance_kw / 2))
        )
        # A vehicle with no room either way cannot be probed; it is back once it is at rest.
        resting = reached & ~idle & (setpoint_kw == 0) & (now_s - self.failed_at_s[rows] > 2 * _PROBE_S)
        served = now_s - self.failed_at_s[rows] >= self._time_out_s(rows)
        if (late := rows[moved & ~reached]).size:
            self._note_late_answers(fleet, late, now_s)
        for place in rows_where(proven).tolist():
            served[place] |= self._learn(fleet, int(rows[place]), now_s)

        self._note_ignoring(fleet, rows, before_kw, now_s)
        unused = (self.probe_kw[rows] > 0) & (np.abs(power_kw) <= MIN_TOLERANCE_KW) & ~self.has_climbed[rows]
        self.climbing[rows[unused]] = self.has_climbed[rows[unused]] = True
        climbing = self.climbing[rows]
        if (unproven := rows[climbing & ~proven]).size:
            self._climb(fleet, unproven, now_s)
        barred = (self.probe_kw[rows] < 0) & (fleet.max_discharge_kw[rows] == 0)
        due = served & ~climbing & ~proven & (barred | (now_s - self.probed_at_s[rows] >= _PROBE_S))
        if due.any():
            self._next_probe(fleet, rows[due], now_s)
        back = rows[(proven | resting) & served & ~due]
        self.following[back], self.probe_kw[back] = True, 0.0
        self.climbing[back] = self.seeks_least[back] = False
        tracker.report(rows[proven & served], Symptom.FOLLOWS)

    def _note_late_answers(self, fleet: Fleet, rows: Ints, now_s: float) -> None:
        """One that moves to the setpoint which it failed, while it has been told another, is only late."""
        arrived = np.abs(fleet.power_kw[rows] - self.owed_kw[rows]) <= self._tracker.tolerance_kw[rows]
        # A car that starts on a higher offer may just take less than that.
        arrived &= (self.owed_kw[rows] < 0) | (np.abs(self.failed_kw[rows]) > MIN_TOLERANCE_KW)
        for row in rows[arrived & (now_s - self.owed_since_s[rows] <= LONGEST_DELAY_S)].tolist():
            delay_s = round(now_s - float(self.owed_since_s[row]), 1)
            fleet.connectors[row].learn(
                Traits(release_delay_s=delay_s), forget=("charge_delay_s", "discharge_delay_s")
            )
            self.owed_kw[row] = math.nan

    def _climb(self, fleet: Fleet, rows: Ints, now_s: float) -> None:
        rows = rows[now_s - self.probed_at_s[rows] >= answer_s(fleet, rows) + fleet.min_interval_s[rows] / 2]
        astray = np.abs(fleet.power_kw[rows]) > MIN_TOLERANCE_KW
        self.climbing[rows[astray]] = self.seeks_least[rows[astray]] = False
        rows = rows[~astray]
        at_the_top = np.abs(self.probe_kw[rows]) >= self._top_kw(fleet, rows)
        self._next_rung(fleet, rows[~at_the_top], now_s)
        rows = rows[at_the_top]
        self.climbing[rows] = self.seeks_least[rows] = False
        self.probed_at_s[rows[self.probe_kw[rows] < 0]] = -math.inf
        self.probe_kw[rows] = np.maximum(self.probe_kw[rows], 0.0)
        offered = (self._tracker.commands.setpoint_kw[rows] > MIN_TOLERANCE_KW) & ~(
            fleet.soc[rows] >= _FULL_SOC
        )
        rows = rows[
            offered & self.may_wake[rows] & (self.paused_at_s[rows] > -math.inf) & ~fleet.withholding[rows]
        ]
        self.may_wake[rows], self.woken_at_s[rows], self.probed_at_s[rows] = False, now_s, now_s
        self.asleep[rows] = self.drew_at_s[rows] > -math.inf
        self._tracker.report(rows, Symptom.ASLEEP)

    def _next_probe(self, fleet: Fleet, rows: Ints, now_s: float) -> None:
        tolerance_kw, power_kw = self._tracker.tolerance_kw[rows], np.abs(fleet.power_kw[rows])
        mild_kw, strong_kw = (share * fleet.max_charge_kw[rows] for share in _PROBE_SHARES)
        mild_kw = np.maximum(mild_kw, np.maximum(fleet.start_kw[rows], 1.5 * tolerance_kw))
        # A full car answers only to discharge, and some cars only to charge, so the two take turns.
        both = (fleet.max_discharge_kw[rows] > 0) & (self._tracker.caps.discharge_kw[rows] > 0)
        unused = (power_kw <= MIN_TOLERANCE_KW) & (self.probes[rows] // (1 + both) % 2 == 1)
        size_kw = np.where(unused | (np.abs(power_kw - mild_kw) <= 1.5 * tolerance_kw), strong_kw, mild_kw)
        # If it seemed to charge when told to discharge, a milder discharge shows whether it drops the sign.
        unsigned = (
            (self.probes[rows] == 0)
            & self.refused_discharge[rows]
            & (self.failed_kw[rows] > MIN_TOLERANCE_KW)
        )
        self.probe_kw[rows] = np.where(both & ((self.probe_kw[rows] > 0) | unsigned), -size_kw, size_kw)
        self.probed_at_s[rows] = now_s
        self.probes[rows] += 1

    def _note_ignoring(self, fleet: Fleet, rows: Ints, before_kw: Floats, now_s: float) -> None:
        """No car draws more than it is offered, or has its charger say that it is the one holding back."""
        tracker = self._tracker
        power_kw, setpoint_kw, tolerance_kw = (
            fleet.power_kw[rows],
            tracker.commands.setpoint_kw[rows],
            tracker.tolerance_kw[rows],
        )
        too_much = (power_kw > np.maximum(setpoint_kw, 0.0) + tolerance_kw) & (
            before_kw - power_kw < 0.2 * tolerance_kw
        )
        too_much &= np.abs(power_kw + setpoint_kw) > tolerance_kw / 2  # That is for the check of its sign.
        withheld = (
            fleet.withholding[rows] & (setpoint_kw >= fleet.start_kw[rows]) & (power_kw <= MIN_TOLERANCE_KW)
        )
        ignoring = too_much | (withheld & ~self.seeks_least[rows])
        since_s = np.where(ignoring, np.minimum(self.ignoring_since_s[rows], now_s), math.inf)
        lasting = now_s - since_s >= answer_s(fleet, rows)
        self.ignoring_since_s[rows] = np.where(lasting, now_s, since_s)
        tracker.report(rows[lasting], Symptom.IGNORES)

    def _learn(self, fleet: Fleet, row: int, now_s: float) -> bool:
        """It has proved itself. Returns whether that explains its failure, which is then forgiven."""
        connector, offer_kw = fleet.connectors[row], round(float(self._tracker.commands.setpoint_kw[row]), 3)
        higher = abs(offer_kw) > abs(self.refused_kw[row]) + 0.1 and offer_kw * self.refused_kw[row] > 0
        if self.asleep[row] or (connector.remote is not None and now_s - self.woken_at_s[row] < _WAKING_S):
            connector.learn(Traits(sleeps_in_a_pause=True), forget=("charge_delay_s",))
        elif self.climbing[row] and self.seeks_least[row] and higher and offer_kw > 0:
            # What looked like a slow start was this.
            connector.learn(Traits(least_charge_kw=offer_kw), forget=("charge_delay_s",))
        elif self.climbing[row] and self.seeks_least[row] and higher:
            connector.learn(Traits(least_discharge_kw=-offer_kw))
        elif self.failed_pauses[row] > 1:
            connector.learn(Traits(ignores_a_pause=True))
        else:
            return False
        self._tracker.pace.abandon(np.array([row]))
        self.asleep[row] = self.refused_discharge[row] = False
        self.failures[row] = self.failed_pauses[row] = self.hard_starts[row] = 0
        self.woken_at_s[row] = -math.inf
        return True
