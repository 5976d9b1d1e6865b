"""Compares each charger's measured power with what it was told, allowing for its delay.

There is no integrator. A charger's power may lie anywhere in the range of the commands that can still be
acting on it; only what lies outside that range is error. So any delay up to the stated one causes neither
wind-up nor oscillation. A small error is the charger's offset, which the next decision cancels. A large,
steady one is either a vehicle that takes less than it is offered or a charger that is not following.
"""

import math
from typing import Any, ClassVar

import numpy as np

from controller.arrays import Bools, Floats, Ints, between, rows_where, slide
from controller.columns import Columns
from controller.estimation.snapshot import offsets_kw
from controller.fleet.table import Fleet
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
# Each failure makes the time out four times as long; ten good minutes forgive them all.
_FIRST_TIME_OUT_S = 5.0
_LONGEST_TIME_OUT_S = 900.0
_FORGIVEN_AFTER_S = 600.0
_PROBE_S = 60.0
# A charger that keeps losing its commands is excused for it only once in this time.
_EXCUSE_S = 60.0
_MUCH_LESS, _SAME_PART = 0.8, 0.1
_PROBE_SHARES = (0.35, 0.7)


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
    """What it was offered when its charge cap was last lowered, and the part of that which it took."""
    takes_a_share: Bools
    """It takes less when it is offered less, as a single-phase car does under a limit in watts."""
    discharge_cap_kw: Floats
    sample_kw: Floats
    sample_at_s: Floats
    off_since_s: Floats
    following: Bools
    failures: Ints
    failed_at_s: Floats
    refused_discharge: Bools
    probe_kw: Floats
    probed_at_s: Floats
    excused_at_s: Floats

    blank: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(("setpoint_kw", "sample_kw"), math.nan),
        **dict.fromkeys(
            ("sent_at_s", "sample_at_s", "failed_at_s", "probed_at_s", "next_highest_kw"), -math.inf
        ),
        **dict.fromkeys(("charge_cap_kw", "discharge_cap_kw", "off_since_s", "next_lowest_kw"), math.inf),
        **dict.fromkeys(("highest_kw", "highest_at_s", "lowest_kw", "lowest_at_s"), 0.0),
        **dict.fromkeys(("bias_discharging_kw", "bias_idle_kw", "bias_charging_kw", "probe_kw"), 0.0),
        **dict.fromkeys(("sent_highest_kw", "sent_lowest_kw"), 0.0),
        "excused_at_s": -math.inf,
        "following": True,
        "failures": 0,
        **dict.fromkeys(("capped_offer_kw", "capped_part"), 0.0),
        **dict.fromkeys(("refused_discharge", "takes_a_share"), False),
    }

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
        # Otherwise one that refuses or drops every command would never be found not to follow.
        rows = rows[~fleet.online[rows] | (now_s - self.excused_at_s[rows] >= _EXCUSE_S)]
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
        self.off_since_s[rows] = math.inf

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
        due = now_s - self.sent_at_s >= np.maximum(life_s / 3 - 0.05, fleet.min_interval_s)
        rows = rows_where(commanded & (due | (setpoint_kw != self.setpoint_kw)))
        self.setpoint_kw[rows], self.sent_at_s[rows] = setpoint_kw[rows], now_s

        acting_s = fleet.delay_s + (self.highest_kw - self.lowest_kw) / fleet.ramp_kw_per_s
        acting_s += fleet.sample_s + _TRANSPORT_S
        slide(self.highest_kw, self.highest_at_s, self.next_highest_kw, setpoint_kw, acting_s, now_s, 1)
        slide(self.lowest_kw, self.lowest_at_s, self.next_lowest_kw, setpoint_kw, acting_s, now_s, -1)
        np.minimum(np.maximum(self.sent_highest_kw, setpoint_kw), self.highest_kw, out=self.sent_highest_kw)
        np.maximum(np.minimum(self.sent_lowest_kw, setpoint_kw), self.lowest_kw, out=self.sent_lowest_kw)
        return rows

    def observe(
        self, fleet: Fleet, metered: Bools, halted: Bools, idle: Bools, power_kw: Floats, now_s: float
    ) -> None:
        """Learns from the measurements that have arrived since the last tick.

        A halted charger is judged too, or others would make up for what it still draws for ever.
        """
        new = metered & (fleet.power_at_s != self.sample_at_s)
        tolerance_kw = np.maximum(TOLERANCE_SHARE * fleet.max_charge_kw, MIN_TOLERANCE_KW) + fleet.step_kw
        low_kw = np.minimum(self.lowest_kw, self.charge_cap_kw)
        error_kw = power_kw - between(power_kw, low_kw, self.highest_kw)
        size_kw = np.abs(error_kw)
        near = size_kw <= tolerance_kw
        judged = new & self.following

        rows = rows_where(new & (np.minimum(self.charge_cap_kw, self.discharge_cap_kw) < math.inf))
        if rows.size or self.bias_kw or np.count_nonzero(size_kw > _NEGLIGIBLE_KW):
            self._learn_offsets(judged & near, power_kw, low_kw, tolerance_kw)
        if rows.size:
            self._raise_caps(rows, power_kw[rows], _CAP_HEADROOM * tolerance_kw[rows], now_s)
        if (rows := rows_where(judged & (~near | (self.off_since_s < math.inf)))).size:
            self._judge(rows, power_kw[rows], error_kw[rows], tolerance_kw[rows], now_s)
        if (rows := rows_where(new ^ judged)).size:
            rows = rows[~halted[rows]]
            self._probe(fleet, rows, idle[rows], power_kw[rows], tolerance_kw[rows], now_s)
        self.sample_kw, self.sample_at_s = fleet.power_kw.copy(), fleet.power_at_s.copy()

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

    def _raise_caps(self, rows: Ints, power_kw: Floats, headroom_kw: Floats, now_s: float) -> None:
        self.charge_cap_kw[rows] = np.maximum(self.charge_cap_kw[rows], power_kw + headroom_kw)
        cap_kw = self.discharge_cap_kw[rows]
        retry = now_s - self.failed_at_s[rows] > _LONGEST_TIME_OUT_S
        self.discharge_cap_kw[rows] = np.where(
            cap_kw > 0, np.maximum(cap_kw, headroom_kw - power_kw), np.where(retry, math.inf, 0.0)
        )

    def _judge(
        self, rows: Ints, power_kw: Floats, error_kw: Floats, tolerance_kw: Floats, now_s: float
    ) -> None:
        closing = (self.sample_kw[rows] - power_kw) * np.sign(error_kw) > 0.2 * tolerance_kw
        off = (np.abs(error_kw) > tolerance_kw) & ~closing
        self.off_since_s[rows] = np.where(off, np.minimum(self.off_since_s[rows], now_s), math.inf)
        lasting = now_s - self.off_since_s[rows] >= PATIENCE_S - 0.05
        self.off_since_s[rows[lasting]] = math.inf
        # Real power in the right direction, only less of it, is the vehicle's limit and no fault.
        limited = lasting & (power_kw * error_kw < 0) & (np.abs(power_kw) > MIN_TOLERANCE_KW)
        weak = limited & (power_kw > 0)
        self._compare_offers(rows[weak], power_kw[weak])
        cap_kw = np.abs(power_kw) + _CAP_HEADROOM * tolerance_kw
        for column, side in ((self.charge_cap_kw, power_kw > 0), (self.discharge_cap_kw, power_kw < 0)):
            column[rows[limited & side]] = cap_kw[limited & side]

        failed = rows[lasting & ~limited]
        recent = now_s - self.failed_at_s[failed] < _FORGIVEN_AFTER_S + self._time_out_s(failed)
        refused = self.highest_kw[failed] < 0
        # One that charges when probed but has twice failed to discharge is used for charging alone.
        self.discharge_cap_kw[failed] = np.where(
            recent & refused & self.refused_discharge[failed], 0.0, math.inf
        )
        self.refused_discharge[failed] = refused
        self.failures[failed] = self.failures[failed] * recent + 1
        self.following[failed], self.failed_at_s[failed] = False, now_s
        self.charge_cap_kw[failed], self.probed_at_s[failed] = math.inf, -math.inf

    def _compare_offers(self, rows: Ints, power_kw: Floats) -> None:
        """Tells a car that takes the same part of two quite different offers from one that tapers."""
        offer_kw, before_kw = np.maximum(self.lowest_kw[rows], power_kw), self.capped_offer_kw[rows]
        part = power_kw / offer_kw
        differs = np.minimum(offer_kw, before_kw) < _MUCH_LESS * np.maximum(offer_kw, before_kw)
        same_part = np.abs(part - self.capped_part[rows]) < _SAME_PART * part
        self.takes_a_share[rows] = same_part & (differs | self.takes_a_share[rows])
        self.capped_offer_kw[rows], self.capped_part[rows] = offer_kw, part

    def _time_out_s(self, rows: Ints) -> Floats:
        return np.minimum(
            _FIRST_TIME_OUT_S * 4.0 ** np.minimum(self.failures[rows] - 1, 8), _LONGEST_TIME_OUT_S
        )

    def _probe(
        self, fleet: Fleet, rows: Ints, idle: Bools, power_kw: Floats, tolerance_kw: Floats, now_s: float
    ) -> None:
        """A charger is back once it reaches a setpoint that it would not reach by doing nothing."""
        setpoint_kw, probe_kw = self.setpoint_kw[rows], self.probe_kw[rows]
        reached = np.abs(power_kw - setpoint_kw) <= tolerance_kw
        # A vehicle that takes less than the probe still shows that it follows by starting to take it.
        started = (power_kw * setpoint_kw > 0) & (np.abs(self.sample_kw[rows]) <= MIN_TOLERANCE_KW)
        moving = np.abs(power_kw) > tolerance_kw / 2
        proven = (probe_kw != 0) & ((reached & moving) | (started & (np.abs(power_kw) > MIN_TOLERANCE_KW)))
        # A vehicle with no room either way cannot be probed; it is back once it is at rest.
        proven |= reached & ~idle & (setpoint_kw == 0) & (now_s - self.failed_at_s[rows] > 2 * _PROBE_S)
        served = now_s - self.failed_at_s[rows] >= self._time_out_s(rows)

        mild_kw, strong_kw = (share * fleet.max_charge_kw[rows] for share in _PROBE_SHARES)
        mild_kw = np.maximum(mild_kw, np.maximum(fleet.start_kw[rows], 1.5 * tolerance_kw))
        size_kw = np.where(np.abs(np.abs(power_kw) - mild_kw) > 1.5 * tolerance_kw, mild_kw, strong_kw)
        # A full car answers only to discharge, and some cars only to charge, so the two take turns.
        turn = (probe_kw > 0) & (fleet.max_discharge_kw[rows] > 0) & (self.discharge_cap_kw[rows] > 0)
        renew = served & (now_s - self.probed_at_s[rows] >= _PROBE_S)
        self.probe_kw[rows] = np.where(renew, np.where(turn, -size_kw, size_kw), probe_kw)
        self.probed_at_s[rows[renew]] = now_s
        back = rows[proven & served & ~renew]
        self.following[back], self.probe_kw[back] = True, 0.0
