"""Each vehicle's state of charge between reports, and whether it can be trusted with a discharge."""

import math
from typing import Any, ClassVar

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.fleet.columns import Columns
from controller.fleet.levels import between
from controller.fleet.table import Fleet

MAX_UNREPORTED_SOC = 0.03
"""Trust ends when this share of the battery may have flowed since the last report."""
MAX_DRIFT_SOC = 0.05
"""It also ends when the reports stand still while the measured energy adds up to this."""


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
        efficiency, per_kw = fleet.efficiency, (dt_s / 3600) / fleet.capacity_kwh
        stored_kw = np.minimum(power_kw * efficiency, power_kw / efficiency)
        fleet.gained_kwh += stored_kw * (dt_s / 3600)
        self.drift = (self.drift + stored_kw * per_kw) * (fleet.soc == self.reported)
        flow_kw = np.abs(stored_kw) + fleet.max_charge_kw * ~metered
        self.unreported = (self.unreported + flow_kw * per_kw) * (fleet.soc_at_s == self.reported_at_s)
        self.reported, self.reported_at_s = fleet.soc.copy(), fleet.soc_at_s.copy()

        soc = self.reported + self.drift
        unknown = np.isnan(soc)
        if np.count_nonzero(unknown):
            gained_kwh = np.maximum(fleet.gained_kwh, fleet.metered_kwh * efficiency)
            soc = np.where(unknown, fleet.assumed_soc + gained_kwh / fleet.capacity_kwh, soc)
        trusted = ~unknown & (self.unreported <= MAX_UNREPORTED_SOC) & (np.abs(self.drift) <= MAX_DRIFT_SOC)
        return between(soc, 0.0, 1.0), trusted
