"""Compares each charger's measured power with what it was told, allowing for its delay.

There is no integrator. A charger's power may lie anywhere in the range of the commands that can still be
acting on it; only what lies outside that range is error. So any delay up to the stated one causes neither
wind-up nor oscillation. A small error is the charger's offset, which the next decision cancels. A large,
steady one is either a vehicle that takes less than it is offered or, if repeating the command does not help,
a charger that is not following.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, Ints, between, rows_where, zero_if_unknown
from controller.columns import Columns
from controller.estimation.caps import Caps
from controller.estimation.commands import Commands
from controller.estimation.pace import FIRST_MOVE_KW, Pace
from controller.estimation.snapshot import offsets_kw
from controller.estimation.tolerance import MIN_TOLERANCE_KW, NEGLIGIBLE_KW, answer_s, tolerance_for_kw
from controller.fleet.interfaces import Symptom
from controller.fleet.table import Fleet
from controller.sites.reservation import Unheard

PATIENCE_S = 2.0
"""How long an error beyond the tolerance may last once the charger has had its time."""
_BIAS_GAIN = 0.5
# A command that still has to wait for its turn after this long is not worth waiting for.
_LONGEST_TURN_S = 10.0
_CREEP_KW = 0.015


class Failures(NamedTuple):
    rows: Ints
    power_kw: Floats
    offer_kw: Floats
    """Of the commands that may be acting, the one nearest to that power."""


_NO_FAILURES = Failures(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


class Tracker(Columns):
    bias_discharging_kw: Floats
    bias_idle_kw: Floats
    bias_charging_kw: Floats
    sample_kw: Floats
    sample_at_s: Floats
    off_since_s: Floats
    asked_at_s: Floats
    asked_from_kw: Floats
    answer_due_s: Floats
    """The last large change of its setpoint, its power then, and when that must have moved."""
    doubted: Bools
    """Its error has lasted, and it has yet to answer a repeat. Others make up for it meanwhile."""
    repeat_due: Bools
    repeated_at_s: Floats
    """Infinity unless a command has been repeated since it last reached its setpoint."""
    tolerance_kw: Floats

    blank: ClassVar[dict[str, Any]] = {
        "sample_kw": math.nan,
        "sample_at_s": -math.inf,
        "tolerance_kw": MIN_TOLERANCE_KW,
        **dict.fromkeys(("off_since_s", "repeated_at_s", "answer_due_s"), math.inf),
        **dict.fromkeys(("bias_discharging_kw", "bias_idle_kw", "bias_charging_kw"), 0.0),
        **dict.fromkeys(("asked_from_kw", "asked_at_s"), 0.0),
        **dict.fromkeys(("repeat_due", "doubted"), False),
    }

    def __init__(self) -> None:
        super().__init__()
        self.commands, self.caps, self.pace = Commands(), Caps(), Pace()
        self._symptoms: list[tuple[int, Symptom]] = []
        self._timing = False

    def follow_limits(self, fleet: Fleet, arrived: Ints) -> None:
        """Call this when the fleet's size, sessions or limits have changed."""
        for columns in (self, self.commands, self.caps, self.pace):
            columns.grow(fleet.size)
            columns.reset(arrived)
        self.tolerance_kw = tolerance_for_kw(fleet.max_charge_kw) + fleet.step_kw
        self.caps.follow_limits(fleet, self.tolerance_kw)
        self._timing = not fleet.pace_configured.all()

    def report(self, rows: Ints, symptom: Symptom) -> None:
        self._symptoms += [(row, symptom) for row in rows.tolist()]

    def take_symptoms(self) -> tuple[tuple[int, Symptom], ...]:
        symptoms, self._symptoms = tuple(self._symptoms), []
        return symptoms

    @property
    def bias_kw(self) -> tuple[Floats, Floats, Floats] | None:
        """None while no charger has an offset, which spares a tick all work on them."""
        columns = (self.bias_discharging_kw, self.bias_idle_kw, self.bias_charging_kw)
        return columns if any(map(np.count_nonzero, columns)) else None

    def lose_control(self, fleet: Fleet, rows: Ints, unheard: Unheard, now_s: float) -> None:
        """Unless it is excused, the command that is now sent again counts as its second chance."""
        excused = self.commands.lose(fleet, rows, unheard, now_s)
        self.pace.abandon(rows)
        self.repeated_at_s[rows] = np.where(excused, math.inf, np.minimum(self.repeated_at_s[rows], now_s))
        self.off_since_s[rows[excused]], self.doubted[rows[excused]] = math.inf, False

    def command(
        self, fleet: Fleet, setpoint_kw: Floats, commanded: Bools, life_s: Floats, now_s: float
    ) -> Ints:
        """Notes this tick's setpoints, and returns the rows to write: changes, renewals and repeats."""
        repeating = np.count_nonzero(self.repeat_due)
        life_s = np.where(self.repeat_due, 0.0, life_s) if repeating else life_s
        rows = rows_where(commanded & self.commands.due(fleet, setpoint_kw, life_s, now_s))
        if repeating:
            repeated = rows[self.repeat_due[rows]]
            self.repeat_due[repeated], self.repeated_at_s[repeated] = False, now_s
        # A setpoint that was lost is NaN, and so counts as a large change.
        small = np.abs(setpoint_kw[rows] - self.commands.setpoint_kw[rows]) <= self.tolerance_kw[rows]
        if (steps := rows[~small]).size:
            self.asked_at_s[steps], self.answer_due_s[steps] = now_s, now_s + fleet.repeat_s[steps]
            self.asked_from_kw[steps] = zero_if_unknown(self.sample_kw[steps])
            if self._timing:
                self._time_steps(steps, setpoint_kw, now_s)
        self.commands.note(fleet, setpoint_kw, rows, now_s)
        return rows

    def _time_steps(self, rows: Ints, setpoint_kw: Floats, now_s: float) -> None:
        """Those that have had one command for long enough, and rest at it, can be timed."""
        commands, cap_kw = self.commands, self.caps.charge_kw[rows]
        power_kw, tolerance_kw = self.sample_kw[rows], self.tolerance_kw[rows]
        resting = commands.highest_kw[rows] - commands.lowest_kw[rows] <= tolerance_kw
        resting &= np.abs(power_kw - np.minimum(commands.setpoint_kw[rows], cap_kw)) <= tolerance_kw
        resting &= self.pace.asked_at_s[rows] == math.inf
        goal_kw = np.minimum(setpoint_kw[rows], cap_kw)
        self.pace.begin(rows[resting], power_kw[resting], goal_kw[resting], tolerance_kw[resting], now_s)

    def observe(
        self,
        fleet: Fleet,
        new: Bools,
        power_kw: Floats,
        following: Bools,
        stopped_by_itself: Callable[[Fleet, Ints], Bools],
        now_s: float,
    ) -> Failures:
        """Learns from the `new` measurements, and returns those that were following and no longer are.

        A car that has stopped by itself needs no repeat.
        """
        commands, tolerance_kw = self.commands, self.tolerance_kw
        low_kw = np.minimum(commands.lowest_kw, self.caps.charge_kw)
        error_kw = power_kw - between(power_kw, low_kw, commands.highest_kw)
        size_kw = np.abs(error_kw)
        near = size_kw <= tolerance_kw
        judged, failures = new & following, _NO_FAILURES

        if self._timing:
            self.pace.observe(
                fleet, new, commands.setpoint_kw, (low_kw, commands.highest_kw), tolerance_kw, now_s
            )
        self._await_answers(judged, power_kw, now_s)
        capped = self.caps.capped(new)
        if capped.size or self.bias_kw or np.count_nonzero(size_kw > NEGLIGIBLE_KW):
            self._learn_offsets(judged & near, power_kw, low_kw, tolerance_kw)
        if capped.size:
            self.caps.raise_to(fleet, capped, power_kw[capped])
        if (rows := rows_where(judged & (~near | (self.off_since_s < math.inf)))).size:
            rows = self._lasting_errors(fleet, rows, error_kw[rows], now_s)
            draws_nothing = (np.abs(power_kw[rows]) <= MIN_TOLERANCE_KW) & (error_kw[rows] < 0)
            rows = rows[
                (draws_nothing & stopped_by_itself(fleet, rows)) | self._repeat_has_failed(fleet, rows, now_s)
            ]
            self.off_since_s[rows], self.repeated_at_s[rows] = math.inf, math.inf
            self.doubted[rows] = self.repeat_due[rows] = False
            failures = Failures(rows, power_kw[rows], power_kw[rows] - error_kw[rows])
        self.sample_kw, self.sample_at_s = fleet.power_kw.copy(), fleet.power_at_s.copy()
        return failures

    def _await_answers(self, judged: Bools, power_kw: Floats, now_s: float) -> None:
        """Repeats a large change that has had no effect, without waiting for the time to follow it."""
        if not (
            rows := rows_where(judged & ((self.answer_due_s <= now_s) | (self.repeated_at_s < math.inf)))
        ).size:
            return
        reached = np.abs(power_kw[rows] - self.commands.setpoint_kw[rows]) <= self.tolerance_kw[rows]
        unmoved = np.abs(power_kw[rows] - self.asked_from_kw[rows]) < FIRST_MOVE_KW
        overdue = self.answer_due_s[rows] <= now_s
        self._repeat(rows[overdue & unmoved & ~reached])
        self.answer_due_s[rows[overdue]] = self.repeated_at_s[rows[reached]] = math.inf

    def _repeat(self, rows: Ints) -> None:
        rows = rows[(self.repeated_at_s[rows] == math.inf) & ~self.repeat_due[rows]]
        self.repeat_due[rows] = True
        self.report(rows, Symptom.UNANSWERED)

    def _repeat_has_failed(self, fleet: Fleet, rows: Ints, now_s: float) -> Bools:
        repeated_at_s = np.minimum(self.repeated_at_s[rows], self.off_since_s[rows] + _LONGEST_TURN_S)
        # A repeat from long before this error began was not meant for it.
        repeated_at_s = np.maximum(repeated_at_s, self.off_since_s[rows] - _LONGEST_TURN_S)
        creeping = self.pace.creeping(fleet, rows, now_s)
        return (now_s - repeated_at_s >= answer_s(fleet, rows)) & ~creeping

    def _learn_offsets(self, usable: Bools, power_kw: Floats, low_kw: Floats, tolerance_kw: Floats) -> None:
        """Only where all the commands that may be acting agree on charging, idling or discharging."""
        columns = (self.bias_discharging_kw, self.bias_idle_kw, self.bias_charging_kw)
        high_kw = np.minimum(self.commands.highest_kw, self.caps.charge_kw)
        side = np.sign(low_kw)
        bias_kw = offsets_kw(columns, side)
        corrected_kw = power_kw - bias_kw
        surprise_kw = corrected_kw - between(corrected_kw, low_kw, high_kw)
        rows = rows_where(usable & (side == np.sign(high_kw)) & (np.abs(surprise_kw) > NEGLIGIBLE_KW))
        if rows.size:
            limit_kw, side = tolerance_kw[rows], side[rows]
            learnt_kw = between(bias_kw[rows] + _BIAS_GAIN * surprise_kw[rows], -limit_kw, limit_kw)
            for sign, column in enumerate(columns, -1):
                these = rows_where(side == sign)
                column[rows[these]] = learnt_kw[these]

    def _lasting_errors(self, fleet: Fleet, rows: Ints, error_kw: Floats, now_s: float) -> Ints:
        """Notes the caps of those that take less. Returns those with any other error that has lasted."""
        power_kw, tolerance_kw = fleet.power_kw[rows], self.tolerance_kw[rows]
        closed_kw = (self.sample_kw[rows] - power_kw) * np.sign(error_kw)
        off = (np.abs(error_kw) > tolerance_kw) & ~(closed_kw > 0.2 * tolerance_kw)
        if self._timing:
            moving = (np.abs(error_kw) > tolerance_kw) & (closed_kw > _CREEP_KW)
            self.pace.join(
                rows[moving], power_kw[moving], (power_kw - error_kw)[moving], tolerance_kw[moving], now_s
            )
        self.off_since_s[rows] = np.where(off, np.minimum(self.off_since_s[rows], now_s), math.inf)
        lasting = now_s - self.off_since_s[rows] >= PATIENCE_S - 0.05
        # Real power in the right direction, only less of it, is the vehicle's limit and no fault.
        less = (power_kw * error_kw < 0) & (np.abs(power_kw) > MIN_TOLERANCE_KW)
        limited = lasting & less & ~self.pace.creeping(fleet, rows, now_s)
        self._repeat(rows[off & ~less])
        self.doubted[rows] = lasting & ~limited
        self.off_since_s[rows[limited]] = self.repeated_at_s[rows[limited]] = math.inf
        if (weak := rows[limited]).size:
            self.caps.lower_to(fleet, weak, power_kw[limited], self.commands.lowest_kw[weak], now_s)
            self.report(weak[power_kw[limited] > 0], Symptom.TAKES_LESS)
        return rows[lasting & ~less]
