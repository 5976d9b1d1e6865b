"""What each vehicle has shown that it takes: the most so far, or nothing at all."""

import math
from typing import Any, ClassVar

import numpy as np

from controller.arrays import Bools, Floats, Ints, rows_where
from controller.columns import Columns
from controller.estimation.probing import Prober
from controller.estimation.tolerance import MIN_TOLERANCE_KW
from controller.fleet.table import Fleet

OFFER_S = 60.0
"""A car that has left an offer unused for this long is idle. Some take most of a minute to start."""
REST_S = (900.0, 1800.0)
"""An idle car gives up its room at a site for the first of these, and from then on for the second."""


class Uptake(Columns):
    proven_kw: Floats
    refused_kw: Floats
    """The largest offer that it has left unused since it last drew power."""
    unused_s: Floats
    withheld: Bools
    """The charger, not the car, left the latest offer unused."""
    full: Bools
    rests: Ints
    rest_until_s: Floats

    blank: ClassVar[dict[str, Any]] = {
        **dict.fromkeys(("proven_kw", "refused_kw", "unused_s"), 0.0),
        **dict.fromkeys(("withheld", "full"), False),
        "rests": 0,
        "rest_until_s": -math.inf,
    }

    @property
    def idle(self) -> Bools:
        return self.rests > 0

    def update(
        self,
        fleet: Fleet,
        prober: Prober,
        offer_kw: Floats,
        metered: Bools,
        power_kw: Floats,
        now_s: float,
        dt_s: float,
    ) -> None:
        """`offer_kw` is the least of the commands that may be acting."""
        self.proven_kw = np.maximum(self.proven_kw, power_kw)
        if np.count_nonzero(prober.following) == self.size and not np.count_nonzero(self.refused_kw):
            return
        drawing = np.abs(power_kw) > MIN_TOLERANCE_KW
        self.refused_kw[drawing] = self.unused_s[drawing] = self.rests[drawing] = 0
        rows = rows_where(metered & ~drawing & ~prober.following & (offer_kw > MIN_TOLERANCE_KW))
        self.refused_kw[rows] = np.maximum(self.refused_kw[rows], offer_kw[rows])
        self.withheld[rows] = fleet.withholding[rows]
        # A smaller offer may just be under the charger's least current.
        enough = self.refused_kw >= np.maximum(fleet.start_kw - fleet.step_kw, MIN_TOLERANCE_KW)
        self.full = enough & ~self.withheld & ~prober.may_want_power & np.isnan(fleet.soc)
        self.unused_s[rows] += dt_s
        rows = rows[self.unused_s[rows] >= OFFER_S]
        self.rest_until_s[rows] = now_s + np.where(self.rests[rows] > 0, REST_S[1], REST_S[0])
        self.rests[rows] += 1
        self.unused_s[rows] = 0.0
