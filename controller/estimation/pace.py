"""Times each charger's answer to the larger steps of normal operation: its delay, and then its ramp.

A delay is timed only from rest, as nobody could tell otherwise which command a movement answers. A ramp also
shows in a unit that has fallen behind. A reversal counts as two steps, one to zero and one from there.
"""

import math
from typing import Any, ClassVar, cast

import numpy as np

from controller.arrays import Bools, Floats, Ints, rows_where
from controller.columns import Columns
from controller.fleet.columns import MOVES
from controller.fleet.table import Fleet
from controller.fleet.traits import Traits

_RELEASE, _CHARGE, _DISCHARGE = range(3)
_STEP_TOLERANCES = 1.5
# Smaller movements may be the meter's noise.
FIRST_MOVE_KW, _NEXT_MOVE_KW = 0.25, 0.1
# A ramp is measured from here on, as noise during the delay would make it look slow.
_CLEAR_OF_NOISE_KW, _LEAP_KW = 0.5, 0.4
_STALL_S = _MISHAP_S = 5.0
_FIRST_MOVE_S = 8.0
_MOVES_OF_A_SLOW_RAMP = 4
LONGEST_DELAY_S = 120.0
# Figures that differ by less than these are not worth saving.
_SAME_DELAY_S, _SAME_RAMP = 1.0, 0.25
# So that a step of a very large fleet does not hold up a tick. The slowest go first.
_LESSONS_PER_TICK = 200


class Pace(Columns):
    asked_at_s: Floats
    """When the step that is being timed was commanded; infinity if there is none."""
    from_kw: Floats
    goal_kw: Floats
    """The nearest setpoint since. A further one counts only once it must be acting, or the request's
    pace would be learnt."""
    from_rest: Bools
    was_late: Bools
    """It has once been far slower to answer than it had shown before, which may have been a mishap."""
    sign: Floats
    move: Ints
    advances: Ints
    """Samples that showed it further on. The first and the last two are kept, as distances from the start."""
    first_at_s: Floats
    first_kw: Floats
    before_at_s: Floats
    before_kw: Floats
    last_at_s: Floats
    last_kw: Floats

    blank: ClassVar[dict[str, Any]] = {
        "asked_at_s": math.inf,
        **dict.fromkeys(("move", "advances"), 0),
        **dict.fromkeys(("from_rest", "was_late"), False),
        **dict.fromkeys(("from_kw", "goal_kw", "sign", "first_at_s", "first_kw"), 0.0),
        **dict.fromkeys(("before_at_s", "before_kw", "last_at_s", "last_kw"), 0.0),
    }

    def begin(
        self, rows: Ints, power_kw: Floats, setpoint_kw: Floats, tolerance_kw: Floats, now_s: float
    ) -> None:
        """These chargers were at rest, and have just been given these setpoints."""
        large = np.abs(setpoint_kw - power_kw) > _STEP_TOLERANCES * tolerance_kw
        if np.count_nonzero(large):
            sign = np.sign(setpoint_kw - power_kw)[large]
            self._start(rows[large], power_kw[large], sign, tolerance_kw[large], now_s)
            self.goal_kw[rows[large]], self.from_rest[rows[large]] = setpoint_kw[large], True

    def join(self, rows: Ints, power_kw: Floats, due_kw: Floats, tolerance_kw: Floats, now_s: float) -> None:
        """These are behind all that they have been told, but may be on their way."""
        free = self.asked_at_s[rows] == math.inf
        self._start(rows[free], power_kw[free], np.sign(due_kw - power_kw)[free], tolerance_kw[free], now_s)
        self.goal_kw[rows[free]], self.from_rest[rows[free]] = due_kw[free], False

    def abandon(self, rows: Ints) -> None:
        self.asked_at_s[rows] = math.inf

    def creeping(self, fleet: Fleet, rows: Ints, now_s: float) -> Bools:
        """Which of these are still on their way, however slowly."""
        recent = now_s - self.last_at_s[rows] <= _STALL_S + fleet.sample_s[rows]
        just_joined = ~self.from_rest[rows] & (now_s - self.asked_at_s[rows] <= _FIRST_MOVE_S)
        return (self.asked_at_s[rows] < math.inf) & (just_joined | ((self.advances[rows] > 0) & recent))

    def observe(
        self,
        fleet: Fleet,
        new: Bools,
        setpoint_kw: Floats,
        acting_kw: tuple[Floats, Floats],
        tolerance_kw: Floats,
        now_s: float,
    ) -> None:
        """Follows the steps by the new samples. `acting_kw` spans the commands that may be acting."""
        rows = rows_where(new & (fleet.power_at_s > self.asked_at_s))
        if not rows.size:
            return
        sign, from_kw, tolerance_kw = self.sign[rows], self.from_kw[rows], tolerance_kw[rows]
        power_kw, at_s, releasing = fleet.power_kw[rows], fleet.power_at_s[rows], self.move[rows] == _RELEASE
        surely_kw = np.where(sign > 0, acting_kw[0][rows], acting_kw[1][rows])
        nearest_kw = np.minimum(sign * self.goal_kw[rows], sign * setpoint_kw[rows])
        self.goal_kw[rows] = sign * nearest_kw
        goal_kw = np.minimum(np.maximum(nearest_kw, sign * surely_kw), sign * setpoint_kw[rows])
        beyond_zero_kw = np.maximum(goal_kw, 0.0) * releasing
        distance_kw = goal_kw - sign * from_kw - beyond_zero_kw
        progress_kw = sign * (power_kw - from_kw)
        advanced = self._note_advances(rows, progress_kw, at_s, fleet.sample_s[rows])

        advances = self.advances[rows]
        real = (self.last_kw[rows] >= tolerance_kw) | (advances > _MOVES_OF_A_SLOW_RAMP)
        arrived = real & (progress_kw >= distance_kw - FIRST_MOVE_KW)
        stalled = (advances > 0) & (at_s - self.last_at_s[rows] > _STALL_S + fleet.sample_s[rows])
        measurable = self.before_kw[rows] - self.first_kw[rows] >= 2 * _NEXT_MOVE_KW
        slow = advanced & real & measurable & (advances >= _MOVES_OF_A_SLOW_RAMP)
        self._learn(fleet, rows[arrived | slow | (stalled & real)])

        noise = rows[(stalled | (progress_kw < self.last_kw[rows] / 2)) & ~real]
        self.advances[noise], self.last_kw[noise] = 0, 0.0
        waited_s = now_s - self.asked_at_s[rows]
        # A setpoint that has been lost is NaN, and ends the step too.
        called_off = ~(distance_kw >= tolerance_kw) | ((advances == 0) & (waited_s > LONGEST_DELAY_S))
        delay_s = self.first_at_s[rows] - self.asked_at_s[rows]
        self.abandon(rows[arrived | called_off | (stalled & real)])
        onward = arrived & (
            beyond_zero_kw - np.maximum(sign * power_kw, 0.0) > _STEP_TOLERANCES * tolerance_kw
        )
        if np.count_nonzero(onward):
            asked_at_s = at_s[onward] - delay_s[onward]
            self._start(rows[onward], power_kw[onward], sign[onward], tolerance_kw[onward], asked_at_s)
            self.last_at_s[rows[onward]] = at_s[onward]

    def _start(
        self, rows: Ints, from_kw: Floats, sign: Floats, tolerance_kw: Floats, at_s: Floats | float
    ) -> None:
        away = np.where(sign > 0, _CHARGE, _DISCHARGE)
        self.move[rows] = np.where(sign * from_kw < -tolerance_kw, _RELEASE, away)
        self.asked_at_s[rows] = self.last_at_s[rows] = at_s
        self.from_kw[rows], self.sign[rows], self.advances[rows], self.last_kw[rows] = from_kw, sign, 0, 0.0

    def _note_advances(self, rows: Ints, progress_kw: Floats, at_s: Floats, sample_s: Floats) -> Bools:
        waiting = self.advances[rows] == 0
        advanced: Bools = progress_kw >= np.where(waiting, FIRST_MOVE_KW, self.last_kw[rows] + _NEXT_MOVE_KW)
        # Once it has all but stopped, noise would go on advancing it, and make the ramp look slow.
        ramping_s = self.last_at_s[rows] - self.first_at_s[rows]
        rise_kw, gained_kw = progress_kw - self.last_kw[rows], self.last_kw[rows] - self.first_kw[rows]
        advanced &= waiting | (3 * rise_kw * ramping_s >= gained_kw * (at_s - self.last_at_s[rows]))
        self.last_at_s[rows[waiting & ~advanced]] = at_s[waiting & ~advanced]
        # A leap after a standstill is the true start, whatever seemed to have moved before.
        leaps = (rise_kw >= _LEAP_KW) & (at_s - self.last_at_s[rows] > 1.5 * sample_s)
        first, moved = rows[advanced & (leaps | (self.last_kw[rows] < _CLEAR_OF_NOISE_KW))], rows[advanced]
        self.before_at_s[moved], self.before_kw[moved] = self.last_at_s[moved], self.last_kw[moved]
        self.last_at_s[moved], self.last_kw[moved] = at_s[advanced], progress_kw[advanced]
        self.first_at_s[first], self.first_kw[first] = self.last_at_s[first], self.last_kw[first]
        self.advances[moved] += 1
        return advanced

    def _learn(self, fleet: Fleet, rows: Ints) -> None:
        if not rows.size:
            return
        move = self.move[rows]
        known_s, known_ramp = (
            np.choose(move, [getattr(fleet, f"{name}_{figure}")[rows] for name in MOVES])
            for figure in ("delay_s", "ramp_kw_per_s")
        )
        delay_s, ramp = self._figures(rows, known_ramp)
        # A car that is running answers sooner than one that has to start, and one quick answer may be luck.
        running = (move != _RELEASE) & (np.abs(self.from_kw[rows]) > FIRST_MOVE_KW)
        delay_s = np.fmax(delay_s, np.where(running, known_s, known_s / 2))
        sample_s = fleet.sample_s[rows]
        new_delay = ~(np.abs(delay_s - known_s) <= np.maximum(_SAME_DELAY_S, sample_s))
        # After a gap in its samples nobody knows when it moved.
        new_delay &= (self.last_at_s[rows] - self.before_at_s[rows] <= 2 * sample_s + 1) | ~np.isnan(ramp)
        new_delay &= self.from_rest[rows]
        new_ramp = ~(np.abs(ramp - known_ramp) <= _SAME_RAMP * known_ramp) & ~np.isnan(ramp)
        places = rows_where(new_delay | new_ramp)
        slowness_s = delay_s[places] + np.nan_to_num(self.last_kw[rows[places]] / ramp[places])
        for place in places[np.argsort(-slowness_s)[:_LESSONS_PER_TICK]].tolist():
            name, shown = MOVES[move[place]], {}
            row = rows[place]
            mishap = (
                delay_s[place] > known_s[place] + _MISHAP_S
                and f"{name}_delay_s" in fleet.connectors[row].traits
            )
            if mishap and not self.was_late[row]:
                self.was_late[row] = True
            elif new_delay[place]:
                shown[f"{name}_delay_s"] = round(min(float(delay_s[place]), LONGEST_DELAY_S), 1)
            if new_ramp[place]:
                shown[f"{name}_ramp_kw_per_s"] = float(f"{ramp[place]:.3g}")
            fleet.connectors[row].learn(cast(Traits, shown))

    def _figures(self, rows: Ints, known_ramp: Floats) -> tuple[Floats, Floats]:
        """The delay, and the ramp or NaN. Only two samples on the way, neither at its end, show a ramp."""
        first_s, before_s, last_s = self.first_at_s[rows], self.before_at_s[rows], self.last_at_s[rows]
        first_kw, before_kw, last_kw = self.first_kw[rows], self.before_kw[rows], self.last_kw[rows]
        shown = before_kw - first_kw >= 2 * _NEXT_MOVE_KW
        ramp = np.where(shown, before_kw - first_kw, math.nan) / np.maximum(before_s - first_s, 1e-3)
        # Otherwise it moved at least this fast, which matters only if it was thought slower.
        least_ramp = np.maximum(first_kw, last_kw - before_kw) / np.maximum(last_s - before_s, 1e-3)
        ramp = np.where(~shown & (least_ramp > known_ramp), least_ramp, ramp)
        ramping_s = np.nan_to_num(last_kw / np.fmax(ramp, known_ramp))
        began_s = np.where(shown, first_s - first_kw / ramp, (before_s + last_s) / 2 - ramping_s)
        return np.maximum(began_s - self.asked_at_s[rows], 0.0), ramp
