"""The most that each vehicle takes and gives, where that has turned out to be less than it is offered."""

import math
from typing import Any, ClassVar, cast

import numpy as np

from controller.arrays import Bools, Floats, Ints, rows_where
from controller.columns import Columns
from controller.estimation.tolerance import answer_s, tolerance_for_kw
from controller.fleet.table import Fleet
from controller.fleet.traits import Traits

# A cap sits this share of the tolerance above what the vehicle takes, so that it is seen when it takes more.
_HEADROOM = 0.8
_MUCH_LESS, _SAME_PART = 0.8, 0.1
# A taper takes minutes to go that far, whereas a charger answers a lower offer within this time.
_IN_STEP_S = 60.0
_SAME_CAP_KW = 0.5


def cap_for_kw(taken_kw: Floats, rating_kw: Floats) -> Floats:
    """The cap of a vehicle that takes this much."""
    return taken_kw + _HEADROOM * tolerance_for_kw(rating_kw)


def taken_kw(cap_kw: Floats, rating_kw: Floats) -> Floats:
    """What a vehicle with this cap really takes."""
    return cap_kw - _HEADROOM * tolerance_for_kw(rating_kw)


class Caps(Columns):
    charge_kw: Floats
    discharge_kw: Floats
    """Zero while discharge is barred."""
    headroom_kw: Floats
    offer_kw: Floats
    taken_part: Floats
    lowered_at_s: Floats
    """What it was offered when its charge cap was last lowered, the part of that which it took, and when."""
    tested_until_s: Floats
    """A first cap that shows at a part of the rating may be a shortfall at any offer. A full one tells."""
    takes_a_share: Bools
    """It takes less when it is offered less, as a single-phase car does under a limit in watts."""
    saved_charge_kw: Floats
    saved_discharge_kw: Floats
    """The fleet's `shown_charge_kw` and `shown_discharge_kw` when they were last looked at."""

    blank: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(("charge_kw", "discharge_kw", "saved_charge_kw", "saved_discharge_kw"), math.inf),
        **dict.fromkeys(("lowered_at_s", "tested_until_s"), -math.inf),
        **dict.fromkeys(("headroom_kw", "offer_kw", "taken_part"), 0.0),
        "takes_a_share": False,
    }

    def follow_limits(self, fleet: Fleet, tolerance_kw: Floats) -> None:
        """Takes over the caps from before a restart, and drops those that have been forgotten."""
        self.headroom_kw = _HEADROOM * tolerance_kw
        for cap_kw, saved_kw, shown_kw in (
            (self.charge_kw, self.saved_charge_kw, fleet.shown_charge_kw),
            (self.discharge_kw, self.saved_discharge_kw, fleet.shown_discharge_kw),
        ):
            rows = rows_where(saved_kw != shown_kw)
            saved_kw[rows], cap_kw[rows] = shown_kw[rows], shown_kw[rows] + self.headroom_kw[rows]

    def clear(self, fleet: Fleet, rows: Ints, *, bar_discharge: Bools) -> None:
        self.charge_kw[rows] = math.inf
        self.discharge_kw[rows] = np.where(bar_discharge, 0.0, math.inf)
        self._save(fleet, rows)

    def allow_discharge(self, rows: Ints) -> None:
        self.discharge_kw[rows[self.discharge_kw[rows] == 0]] = math.inf

    def capped(self, among: Bools) -> Ints:
        return rows_where(among & (np.minimum(self.charge_kw, self.discharge_kw) < math.inf))

    def raise_to(self, fleet: Fleet, rows: Ints, power_kw: Floats) -> None:
        headroom_kw, discharge_kw = self.headroom_kw[rows], self.discharge_kw[rows]
        self.charge_kw[rows] = np.maximum(self.charge_kw[rows], power_kw + headroom_kw)
        self.discharge_kw[rows] = np.maximum(discharge_kw, headroom_kw - power_kw) * (discharge_kw > 0)
        self._save(fleet, rows)

    def lower_to(self, fleet: Fleet, rows: Ints, power_kw: Floats, offer_kw: Floats, now_s: float) -> None:
        cap_kw, charging = np.abs(power_kw) + self.headroom_kw[rows], power_kw > 0
        self._compare_offers(fleet, rows[charging], power_kw[charging], offer_kw[charging], now_s)
        self.charge_kw[rows[charging]], self.discharge_kw[rows[~charging]] = (
            cap_kw[charging],
            cap_kw[~charging],
        )

    def _compare_offers(
        self, fleet: Fleet, rows: Ints, power_kw: Floats, offer_kw: Floats, now_s: float
    ) -> None:
        """Tells a car that takes the same part of two quite different offers from one that tapers."""
        offer_kw, before_kw = np.maximum(offer_kw, power_kw), self.offer_kw[rows]
        part = power_kw / offer_kw
        differs = np.minimum(offer_kw, before_kw) < _MUCH_LESS * np.maximum(offer_kw, before_kw)
        same_part = np.abs(part - self.taken_part[rows]) < _SAME_PART * part
        self.takes_a_share[rows] = same_part & (differs | self.takes_a_share[rows])
        # Offering such a car only what it took would make it take less again, down to nothing.
        in_step = (now_s - self.lowered_at_s[rows] < _IN_STEP_S) & (offer_kw < before_kw - _SAME_CAP_KW)
        for row in rows[in_step].tolist():
            if (connector := fleet.connectors[row]).spec.site is None:
                connector.learn(Traits(least_charge_kw=round(float(fleet.max_charge_kw[row]), 3)))
        first = (before_kw == 0) & (offer_kw < fleet.max_charge_kw[rows] - self.headroom_kw[rows])
        self.tested_until_s[rows[first]] = now_s + 2 * answer_s(fleet, rows[first])
        self.offer_kw[rows], self.taken_part[rows], self.lowered_at_s[rows] = offer_kw, part, now_s

    def _save(self, fleet: Fleet, rows: Ints) -> None:
        """A bar on discharge is only a time out, and is not kept."""
        headroom_kw = self.headroom_kw[rows]
        for name, cap_kw, saved_kw, rating_kw in (
            ("most_charge_kw", self.charge_kw, self.saved_charge_kw, fleet.max_charge_kw),
            ("most_discharge_kw", self.discharge_kw, self.saved_discharge_kw, fleet.max_discharge_kw),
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
