"""What each charger has been told: the setpoint in force, and the range of those that may still be acting."""

import math
from typing import Any, ClassVar

import numpy as np

from controller.arrays import Bools, Floats, Ints, rows_where, slide, zero_if_unknown
from controller.columns import Columns
from controller.estimation.tolerance import NEGLIGIBLE_KW, TRANSPORT_S
from controller.fleet.table import Fleet
from controller.sites.reservation import Unheard

# A charger that keeps losing its commands is excused for it only once in this time.
_EXCUSE_S = 60.0


class Commands(Columns):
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
    excused_at_s: Floats

    blank: ClassVar[dict[str, Any]] = {
        "setpoint_kw": math.nan,
        "next_lowest_kw": math.inf,
        **dict.fromkeys(("sent_at_s", "next_highest_kw", "excused_at_s"), -math.inf),
        **dict.fromkeys(("highest_kw", "highest_at_s", "lowest_kw", "lowest_at_s"), 0.0),
        **dict.fromkeys(("sent_highest_kw", "sent_lowest_kw"), 0.0),
    }

    def lose(self, fleet: Fleet, rows: Ints, unheard: Unheard, now_s: float) -> Bools:
        """These hold no command that we know of. Returns which are excused for what they do unheard."""
        discharging = rows[self.setpoint_kw[rows] < 0]
        self.lowest_at_s[discharging] = now_s + fleet.watchdog_s[discharging]
        self.setpoint_kw[rows], self.sent_at_s[rows] = math.nan, -math.inf
        # Otherwise one that refuses or drops every command would never be found not to follow.
        excused: Bools = ~fleet.online[rows] | (now_s - self.excused_at_s[rows] >= _EXCUSE_S)
        rows = rows[excused]
        self.excused_at_s[rows] = np.where(fleet.online[rows], now_s, -math.inf)
        offline = rows[~fleet.online[rows]]  # For these, the reservation knows when the last command is over.
        self.lowest_kw[offline] = self.highest_kw[offline] = 0.0
        self.sent_lowest_kw[offline] = self.sent_highest_kw[offline] = 0.0
        # After a restart, what it is doing is the only trace of the last run's command.
        doing_kw = zero_if_unknown(fleet.power_kw[rows]) * fleet.online[rows]
        possible_kw = (self.highest_kw[rows], fleet.fallback_kw[rows], unheard.charge_kw[rows], doing_kw)
        self.highest_kw[rows] = np.maximum.reduce(possible_kw)
        self.highest_at_s[rows], self.next_highest_kw[rows] = now_s, -math.inf
        idle = self.lowest_kw[rows] >= 0
        self.lowest_kw[rows[idle]] = np.minimum(doing_kw, 0.0 - unheard.discharge_kw[rows])[idle]
        self.lowest_at_s[rows[idle]] = now_s
        return excused

    def expect_anything(self, fleet: Fleet, rows: Ints) -> None:
        self.lowest_kw[rows], self.highest_kw[rows] = -fleet.max_discharge_kw[rows], fleet.max_charge_kw[rows]

    def allow_for(self, told_kw: Floats) -> None:
        """A gateway may give a car more than was ordered, for its trip. That is no error of the charger."""
        told_kw = told_kw[: self.size]
        rows = rows_where((told_kw > NEGLIGIBLE_KW) & (told_kw > self.setpoint_kw + NEGLIGIBLE_KW))
        self.next_highest_kw[rows] = np.maximum(self.next_highest_kw[rows], told_kw[rows])
        self.highest_kw[rows] = np.maximum(self.highest_kw[rows], told_kw[rows])

    def due(self, fleet: Fleet, setpoint_kw: Floats, life_s: Floats, now_s: float) -> Bools:
        """The setpoints that have changed, and those that have to be renewed."""
        # The slack keeps a tick that comes a little early from putting a renewal off to the next.
        renew_s = np.maximum(life_s / 3 - 0.05, fleet.min_interval_s)
        due: Bools = (now_s - self.sent_at_s >= renew_s) | (setpoint_kw != self.setpoint_kw)
        return due

    def note(self, fleet: Fleet, setpoint_kw: Floats, written: Ints, now_s: float) -> None:
        self.setpoint_kw[written], self.sent_at_s[written] = setpoint_kw[written], now_s
        span_kw = self.highest_kw - self.lowest_kw
        seen_s = fleet.sample_s + TRANSPORT_S
        falling_s = fleet.delay_s + span_kw / fleet.ramp_kw_per_s + seen_s
        rising_s = fleet.rise_delay_s + span_kw / fleet.rise_ramp_kw_per_s + seen_s
        slide(self.highest_kw, self.highest_at_s, self.next_highest_kw, setpoint_kw, falling_s, now_s, 1)
        slide(self.lowest_kw, self.lowest_at_s, self.next_lowest_kw, setpoint_kw, rising_s, now_s, -1)
        np.minimum(np.maximum(self.sent_highest_kw, setpoint_kw), self.highest_kw, out=self.sent_highest_kw)
        np.maximum(np.minimum(self.sent_lowest_kw, setpoint_kw), self.lowest_kw, out=self.sent_lowest_kw)
