"""Each vehicle's state of charge between reports, and whether it can be trusted with a discharge."""

import math
from typing import Any, ClassVar

import numpy as np

from controller.arrays import Bools, Floats, Ints, between
from controller.columns import Columns
from controller.fleet.table import Fleet

MAX_UNREPORTED_SOC = 0.03
"""Trust ends when this share of the battery may have flowed since the last report."""
MAX_DRIFT_SOC = 0.05
"""It also ends when the reports stand still while the measured energy adds up to this."""
_LONGEST_STEP_S = 10.0


class SocEstimate(Columns):
    reported: Floats
    reported_at_s: Floats
    drift: Floats
    """Measured change of SOC since the reported value last changed."""
    unreported: Floats

    blank: ClassVar[dict[str, Any]] = {
        "reported": math.nan,
        "reported_at_s": -math.inf,
        "drift": 0.0,
        "unreported": 0.0,
    }

    def update(
        self, fleet: Fleet, arrived: Ints, power_kw: Floats, metered: Bools, dt_s: float
    ) -> tuple[Floats, Bools]:
        """The SOC to plan with, and where it is trustworthy. `power_kw` is zero where not metered."""
        self.reset(arrived)
        # A long pause in the loop says nothing about what flowed during it.
        counted_s, efficiency = min(dt_s, _LONGEST_STEP_S), fleet.efficiency
        gained_soc = fleet.add_energy(power_kw, counted_s) / fleet.capacity_kwh
        self.drift = (self.drift + gained_soc) * (fleet.soc == self.reported)
        unknown_soc = fleet.max_charge_kw * (dt_s - counted_s * metered) / (3600 * fleet.capacity_kwh)
        self.unreported += np.abs(gained_soc) + unknown_soc
        self.unreported *= fleet.soc_at_s == self.reported_at_s
        self.reported, self.reported_at_s = fleet.soc.copy(), fleet.soc_at_s.copy()

        soc = self.reported + self.drift
        unknown = np.isnan(soc)
        if np.count_nonzero(unknown):
            gained_kwh = np.maximum(fleet.gained_kwh, fleet.metered_kwh * efficiency)
            soc = np.where(unknown, fleet.assumed_soc + gained_kwh / fleet.capacity_kwh, soc)
        trusted = ~unknown & (fleet.soc_at_s > -math.inf)
        trusted &= (self.unreported <= MAX_UNREPORTED_SOC) & (np.abs(self.drift) <= MAX_DRIFT_SOC)
        return between(soc, 0.0, 1.0), trusted
