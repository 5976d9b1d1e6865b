"""Compares each charger's measured power with what it was told, allowing for its delay.

There is no integrator. A charger's power may lie anywhere in the range of the commands that can still be
acting on it; only what lies outside that range is error. So any delay up to the stated one causes neither
wind-up nor oscillation. A small error is the charger's offset, which the next decision cancels. A large,
steady one is either a vehicle that takes less than it is offered or, if repeating the command does not help,
a charger that is not following.
"""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from controller.arrays import Bools, Floats, Ints, between, rows_where, slide
from controller.columns import Columns
from controller.estimation.pace import FIRST_MOVE_KW, Pace
from controller.estimation.snapshot import offsets_kw
from controller.fleet.interfaces import Symptom
from controller.fleet.table import Fleet
from controller.fleet.traits import Traits
from controller.sites.reservation import Unheard

MIN_TOLERANCE_KW = 1.0
TOLERANCE_SHARE = 0.1
"""Errors up to the larger of these two, plus one step, are offsets."""
PATIENCE_S = 2.0
"""How long a larger error may last once the charger has had its time."""
_TRANSPORT_S = 1.0
_BIAS_GAIN = 0.5
_NEGLIGIBLE_KW = 0.001
# A cap sits this share of the tolerance above what the vehicle takes, so that it is seen when it takes more.
_CAP_HEADROOM = 0.8
# A command that still has to wait for its turn after this long is not worth waiting for.
_LONGEST_TURN_S = 10.0
# A charger that keeps losing its commands is excused for it only once in this time.
_EXCUSE_S = 60.0
_MUCH_LESS, _SAME_PART = 0.8, 0.1
# A taper takes minutes to go that far, whereas a charger answers a lower offer within this time.
_IN_STEP_S = 60.0
_SAME_CAP_KW = 0.5
_CREEP_KW = 0.015
_NO_ROWS = np.zeros(0, np.int64)


class Failures(NamedTuple):
    rows: Ints
    power_kw: Floats
    offer_kw: Floats
    """Of the commands that may be acting, the one nearest to that power."""


_NO_FAILURES = Failures(_NO_ROWS, np.zeros(0), np.zeros(0))


def answer_s(fleet: Fleet, rows: Ints) -> Floats:
    """The time in which a command has to show some effect."""
    return np.maximum(fleet.delay_s[rows], fleet.rise_delay_s[rows]) + fleet.sample_s[rows] + _TRANSPORT_S


def cap_for_kw(taken_kw: Floats, rating_kw: Floats) -> Floats:
    """The cap of a vehicle that takes this much."""
    return taken_kw + _CAP_HEADROOM * np.maximum(TOLERANCE_SHARE * rating_kw, MIN_TOLERANCE_KW)


def taken_kw(cap_kw: Floats, rating_kw: Floats) -> Floats:
    """What a vehicle with this cap really takes."""
    return cap_kw - _CAP_HEADROOM * np.maximum(TOLERANCE_SHARE * rating_kw, MIN_TOLERANCE_KW)


class Tracker(Columns):
    setpoint_kw: Floats
    sent_at_s: Floats
    highest_kw: Floats
    highest_at_s: Floats
    next_highest_kw: Floats
    lowest_kw: Floats
    lowest_at_s: Floats
    next_lowest_kw: Floats
    sent_highest_kw: Floats
    sent_lowest_kw: Floats
    bias_discharging_kw: Floats
    bias_idle_kw: Floats
    bias_charging_kw: Floats
    charge_cap_kw: Floats
    capped_offer_kw: Floats
    capped_part: Floats
    capped_at_s: Floats
    """What it was offered when its charge cap was last lowered, the part of that which it took, and when."""
    cap_tested_until_s: Floats
    """A first cap that shows at a part of the rating may be a shortfall at any offer. A full one tells."""
    takes_a_share: Bools
    """It takes less when it is offered less, as a single-phase car does under a limit in watts."""
    discharge_cap_kw: Floats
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
    saved_charge_kw: Floats
    saved_discharge_kw: Floats
    """The fleet's `shown_charge_kw` and `shown_discharge_kw` when they were last looked at."""
    excused_at_s: Floats

    blank: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(("setpoint_kw", "sample_kw"), math.nan),
        **dict.fromkeys(
            (
                "sent_at_s",
                "sample_at_s",
                "capped_at_s",
                "cap_tested_until_s",
                "next_highest_kw",
                "excused_at_s",
            ),
            -math.inf,
        ),
        **dict.fromkeys(("charge_cap_kw", "discharge_cap_kw", "off_since_s", "next_lowest_kw"), math.inf),
        **dict.fromkeys(("saved_charge_kw", "saved_discharge_kw", "repeated_at_s", "answer_due_s"), math.inf),
        **dict.fromkeys(("highest_kw", "highest_at_s", "lowest_kw", "lowest_at_s"), 0.0),
        **dict.fromkeys(
            ("bias_discharging_kw", "bias_idle_kw", "bias_charging_kw", "asked_from_kw", "asked_at_s"), 0.0
        ),
        **dict.fromkeys(("sent_highest_kw", "sent_lowest_kw", "capped_offer_kw", "capped_part"), 0.0),
        **dict.fromkeys(("takes_a_share", "repeat_due", "doubted"), False),
        "tolerance_kw": MIN_TOLERANCE_KW,
    }

    def __init__(self) -> None:
        super().__init__()
        self.pace = Pace()
        self._symptoms: list[tuple[int, Symptom]] = []
        self._timing = False

    def grow(self, size: int) -> None:
        super().grow(size)
        self.pace.grow(size)

    def follow_limits(self, fleet: Fleet, arrived: Ints) -> None:
        """Call this when the fleet's limits have changed. A car from before a restart keeps its caps."""
        self.reset(arrived)
        self.pace.reset(arrived)
        self.tolerance_kw = (
            np.maximum(TOLERANCE_SHARE * fleet.max_charge_kw, MIN_TOLERANCE_KW) + fleet.step_kw
        )
        self._timing = not fleet.pace_configured.all()
        for cap_kw, saved_kw, shown_kw in (
            (self.charge_cap_kw, self.saved_charge_kw, fleet.shown_charge_kw),
            (self.discharge_cap_kw, self.saved_discharge_kw, fleet.shown_discharge_kw),
        ):
            rows = rows_where(saved_kw != shown_kw)
            saved_kw[rows] = shown_kw[rows]
            cap_kw[rows] = shown_kw[rows] + _CAP_HEADROOM * self.tolerance_kw[rows]

    def report(self, rows: Ints, symptom: Symptom) -> None:
        self._symptoms += [(row, symptom) for row in rows.tolist()]

    def take_symptoms(self) -> tuple[tuple[int, Symptom], ...]:
        symptoms, self._symptoms = tuple(self._symptoms), []
        return symptoms

    def clear_caps(self, fleet: Fleet, rows: Ints, *, bar_discharge: Bools) -> None:
        self.charge_cap_kw[rows], self.discharge_cap_kw[rows] = (
            math.inf,
            np.where(bar_discharge, 0.0, math.inf),
        )
        self._save_caps(fleet, rows)

    def allow_discharge(self, rows: Ints) -> None:
        self.discharge_cap_kw[rows[self.discharge_cap_kw[rows] == 0]] = math.inf

    @property
    def bias_kw(self) -> tuple[Floats, Floats, Floats] | None:
        """None while no charger has an offset, which spares a tick all work on them."""
        columns = (self.bias_discharging_kw, self.bias_idle_kw, self.bias_charging_kw)
        return columns if any(map(np.count_nonzero, columns)) else None

    def lose_control(self, fleet: Fleet, rows: Ints, unheard: Unheard, now_s: float) -> None:
        """These chargers hold no command that we know of, so what they do unheard is no error."""
        discharging = rows[self.setpoint_kw[rows] < 0]
        self.lowest_at_s[discharging] = now_s + fleet.watchdog_s[discharging]
        self.setpoint_kw[rows], self.sent_at_s[rows] = math.nan, -math.inf
        self.pace.abandon(rows)
        # Otherwise one that refuses or drops every command would never be found not to follow.
        excused = ~fleet.online[rows] | (now_s - self.excused_at_s[rows] >= _EXCUSE_S)
        self.repeated_at_s[rows] = np.where(excused, math.inf, np.minimum(self.repeated_at_s[rows], now_s))
        rows = rows[excused]
        self.excused_at_s[rows] = np.where(fleet.online[rows], now_s, -math.inf)
        offline = rows[~fleet.online[rows]]  # For these, the reservation knows when the last command is over.
        self.lowest_kw[offline] = self.highest_kw[offline] = 0.0
        self.sent_lowest_kw[offline] = self.sent_highest_kw[offline] = 0.0
        # After a restart, what it is doing is the only trace of the last run's command.
        doing_kw = np.nan_to_num(fleet.power_kw[rows]) * fleet.online[rows]
        possible_kw = (self.highest_kw[rows], fleet.fallback_kw[rows], unheard.charge_kw[rows], doing_kw)
        self.highest_kw[rows] = np.maximum.reduce(possible_kw)
        self.highest_at_s[rows], self.next_highest_kw[rows] = now_s, -math.inf
        idle = self.lowest_kw[rows] >= 0
        self.lowest_kw[rows[idle]] = np.minimum(doing_kw, 0.0 - unheard.discharge_kw[rows])[idle]
        self.lowest_at_s[rows[idle]] = now_s
        self.off_since_s[rows], self.doubted[rows] = math.inf, False

    def expect_anything(self, fleet: Fleet, rows: Ints) -> None:
        self.lowest_kw[rows], self.highest_kw[rows] = -fleet.max_discharge_kw[rows], fleet.max_charge_kw[rows]

    def allow_for(self, told_kw: Floats) -> None:
        """A gateway may give a car more than was ordered, for its trip. That is no error of the charger."""
        told_kw = told_kw[: self.size]
        rows = rows_where((told_kw > _NEGLIGIBLE_KW) & (told_kw > self.setpoint_kw + _NEGLIGIBLE_KW))
        self.next_highest_kw[rows] = np.maximum(self.next_highest_kw[rows], told_kw[rows])
        self.highest_kw[rows] = np.maximum(self.highest_kw[rows], told_kw[rows])

    def command(
        self, fleet: Fleet, setpoint_kw: Floats, commanded: Bools, life_s: Floats, now_s: float
    ) -> Ints:
        """Notes this tick's setpoints and returns the rows to write: the changed ones and the keep-alives."""
        # The slack keeps a tick that comes a little early from putting a renewal off to the next.
        renew_s = np.maximum(np.where(self.repeat_due, 0.0, life_s / 3 - 0.05), fleet.min_interval_s)
        rows = rows_where(
            commanded & ((now_s - self.sent_at_s >= renew_s) | (setpoint_kw != self.setpoint_kw))
        )
        span_kw = self.highest_kw - self.lowest_kw
        if self._timing and rows.size:
            self._time_steps(rows[span_kw[rows] <= self.tolerance_kw[rows]], setpoint_kw, now_s)
        if (
            moved := rows[~(np.abs(setpoint_kw[rows] - self.setpoint_kw[rows]) <= self.tolerance_kw[rows])]
        ).size:
            self.asked_at_s[moved], self.answer_due_s[moved] = now_s, now_s + fleet.repeat_s[moved]
            self.asked_from_kw[moved] = np.nan_to_num(self.sample_kw[moved])
        if np.count_nonzero(self.repeat_due):
            repeated = rows[self.repeat_due[rows]]
            self.repeat_due[repeated], self.repeated_at_s[repeated] = False, now_s
        self.setpoint_kw[rows], self.sent_at_s[rows] = setpoint_kw[rows], now_s

        seen_s = fleet.sample_s + _TRANSPORT_S
        falling_s = fleet.delay_s + span_kw / fleet.ramp_kw_per_s + seen_s
        rising_s = fleet.rise_delay_s + span_kw / fleet.rise_ramp_kw_per_s + seen_s
        slide(self.highest_kw, self.highest_at_s, self.next_highest_kw, setpoint_kw, falling_s, now_s, 1)
        slide(self.lowest_kw, self.lowest_at_s, self.next_lowest_kw, setpoint_kw, rising_s, now_s, -1)
        np.minimum(np.maximum(self.sent_highest_kw, setpoint_kw), self.highest_kw, out=self.sent_highest_kw)
        np.maximum(np.minimum(self.sent_lowest_kw, setpoint_kw), self.lowest_kw, out=self.sent_lowest_kw)
        return rows

    def _time_steps(self, rows: Ints, setpoint_kw: Floats, now_s: float) -> None:
        """These have had one command for long enough. Those that rest at it can be timed."""
        power_kw, tolerance_kw = self.sample_kw[rows], self.tolerance_kw[rows]
        due_kw = np.minimum(self.setpoint_kw[rows], self.charge_cap_kw[rows])
        resting = (np.abs(power_kw - due_kw) <= tolerance_kw) & (self.pace.asked_at_s[rows] == math.inf)
        rows = rows[resting]
        goal_kw = np.minimum(setpoint_kw[rows], self.charge_cap_kw[rows])
        self.pace.begin(rows, power_kw[resting], goal_kw, tolerance_kw[resting], now_s)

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
        tolerance_kw = self.tolerance_kw
        low_kw = np.minimum(self.lowest_kw, self.charge_cap_kw)
        error_kw = power_kw - between(power_kw, low_kw, self.highest_kw)
        size_kw = np.abs(error_kw)
        near = size_kw <= tolerance_kw
        judged, failures = new & following, _NO_FAILURES

        if self._timing:
            self.pace.observe(fleet, new, self.setpoint_kw, (low_kw, self.highest_kw), tolerance_kw, now_s)
        if (rows := rows_where(new & (self.answer_due_s <= now_s))).size:
            unmoved = np.abs(power_kw[rows] - self.asked_from_kw[rows]) < FIRST_MOVE_KW
            away = np.abs(power_kw[rows] - self.setpoint_kw[rows]) > tolerance_kw[rows]
            self._repeat(rows[unmoved & away & following[rows]])
            self.answer_due_s[rows] = math.inf
        if (rows := rows_where(new & (self.repeated_at_s < math.inf))).size:
            reached = np.abs(power_kw[rows] - self.setpoint_kw[rows]) <= tolerance_kw[rows]
            self.repeated_at_s[rows[reached]] = math.inf
        rows = rows_where(new & (np.minimum(self.charge_cap_kw, self.discharge_cap_kw) < math.inf))
        if rows.size or self.bias_kw or np.count_nonzero(size_kw > _NEGLIGIBLE_KW):
            self._learn_offsets(judged & near, power_kw, low_kw, tolerance_kw)
        if rows.size:
            self._raise_caps(rows, power_kw[rows], _CAP_HEADROOM * tolerance_kw[rows])
            self._save_caps(fleet, rows)
        if (rows := rows_where(judged & (~near | (self.off_since_s < math.inf)))).size:
            rows = self._lasting_errors(fleet, rows, error_kw[rows], now_s)
            stopped = (
                stopped_by_itself(fleet, rows)
                & (np.abs(power_kw[rows]) <= MIN_TOLERANCE_KW)
                & (error_kw[rows] < 0)
            )
            rows = rows[stopped | self._repeat_has_failed(fleet, rows, now_s)]
            self.off_since_s[rows], self.repeated_at_s[rows] = math.inf, math.inf
            self.doubted[rows] = self.repeat_due[rows] = False
            failures = Failures(rows, power_kw[rows], power_kw[rows] - error_kw[rows])
        self.sample_kw, self.sample_at_s = fleet.power_kw.copy(), fleet.power_at_s.copy()
        return failures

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
        high_kw = np.minimum(self.highest_kw, self.charge_cap_kw)
        side = np.sign(low_kw)
        bias_kw = offsets_kw(columns, side)
        corrected_kw = power_kw - bias_kw
        surprise_kw = corrected_kw - between(corrected_kw, low_kw, high_kw)
        rows = rows_where(usable & (side == np.sign(high_kw)) & (np.abs(surprise_kw) > _NEGLIGIBLE_KW))
        if rows.size:
            limit_kw, side = tolerance_kw[rows], side[rows]
            learnt_kw = between(bias_kw[rows] + _BIAS_GAIN * surprise_kw[rows], -limit_kw, limit_kw)
            for sign, column in enumerate(columns, -1):
                these = rows_where(side == sign)
                column[rows[these]] = learnt_kw[these]

    def _raise_caps(self, rows: Ints, power_kw: Floats, headroom_kw: Floats) -> None:
        self.charge_cap_kw[rows] = np.maximum(self.charge_cap_kw[rows], power_kw + headroom_kw)
        cap_kw = self.discharge_cap_kw[rows]
        self.discharge_cap_kw[rows] = np.maximum(cap_kw, headroom_kw - power_kw) * (cap_kw > 0)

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
        weak = limited & (power_kw > 0)
        self._compare_offers(fleet, rows[weak], power_kw[weak], now_s)
        cap_kw = np.abs(power_kw) + _CAP_HEADROOM * tolerance_kw
        for column, side in ((self.charge_cap_kw, power_kw > 0), (self.discharge_cap_kw, power_kw < 0)):
            column[rows[limited & side]] = cap_kw[limited & side]
        self.report(rows[weak], Symptom.TAKES_LESS)
        return rows[lasting & ~less]

    def _compare_offers(self, fleet: Fleet, rows: Ints, power_kw: Floats, now_s: float) -> None:
        """Tells a car that takes the same part of two quite different offers from one that tapers."""
        offer_kw, before_kw = np.maximum(self.lowest_kw[rows], power_kw), self.capped_offer_kw[rows]
        part = power_kw / offer_kw
        differs = np.minimum(offer_kw, before_kw) < _MUCH_LESS * np.maximum(offer_kw, before_kw)
        same_part = np.abs(part - self.capped_part[rows]) < _SAME_PART * part
        self.takes_a_share[rows] = same_part & (differs | self.takes_a_share[rows])
        # Offering such a car only what it took would make it take less again, down to nothing.
        in_step = (now_s - self.capped_at_s[rows] < _IN_STEP_S) & (offer_kw < before_kw - _SAME_CAP_KW)
        for row in rows[in_step].tolist():
            if (connector := fleet.connectors[row]).spec.site is None:
                connector.learn(Traits(least_charge_kw=round(float(fleet.max_charge_kw[row]), 3)))
        first = (before_kw == 0) & (offer_kw < fleet.max_charge_kw[rows] - self.tolerance_kw[rows])
        self.cap_tested_until_s[rows[first]] = now_s + 2 * answer_s(fleet, rows[first])
        self.capped_offer_kw[rows], self.capped_part[rows], self.capped_at_s[rows] = offer_kw, part, now_s

    def _save_caps(self, fleet: Fleet, rows: Ints) -> None:
        """A bar on discharge is only a time out, and is not kept."""
        headroom_kw = _CAP_HEADROOM * self.tolerance_kw[rows]
        for name, cap_kw, saved_kw, rating_kw in (
            ("most_charge_kw", self.charge_cap_kw, self.saved_charge_kw, fleet.max_charge_kw),
            ("most_discharge_kw", self.discharge_cap_kw, self.saved_discharge_kw, fleet.max_discharge_kw),
        ):
            most_kw = np.round(cap_kw[rows] - headroom_kw, 1)
            most_kw[(cap_kw[rows] == 0) | (most_kw > rating_kw[rows] - _SAME_CAP_KW)] = math.inf
            new = (most_kw > saved_kw[rows] + _SAME_CAP_KW) | (most_kw < saved_kw[rows] - _SAME_CAP_KW)
            saved_kw[rows[new]] = most_kw[new]
            for row, kw in zip(rows[new].tolist(), most_kw[new].tolist(), strict=True):
                if kw < math.inf:
                    fleet.connectors[row].learn(cast(Traits, {name: kw}))
                else:
                    fleet.connectors[row].learn(Traits(), forget=(name,))
