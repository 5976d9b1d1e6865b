"""The plans that a gateway reports. They are worked out again only when the fleet has changed."""

import hashlib

import numpy as np

from controller.arrays import Floats, rows_where
from controller.fleet.table import Fleet
from fleetreserve.gateway.protocol.plans import OUTSIDE_DATA, OUTSIDE_SOC, Plans, pack_plans, plans_as_json
from fleetreserve.operations.statements import has_outside_data


class PlanReport:
    def __init__(self, fleet: Fleet) -> None:
        self.plans: Plans = {}
        self.digest = ""
        self._fleet, self._revision = fleet, -1

    def refresh(self) -> None:
        if self._fleet.revision != self._revision:
            self._revision, block = self._fleet.revision, pack_plans(self._columns())
            if (digest := hashlib.sha256(block.tobytes()).hexdigest()[:16]) != self.digest:
                self.plans, self.digest = plans_as_json(block), digest

    def _columns(self) -> dict[str, Floats]:
        """Rounded towards caution, so that they are short and do not change with every SOC."""
        fleet = self._fleet
        ready_s, departure_s = (np.maximum(s, 0.0) for s in (fleet.ready_utc_s, fleet.departure_utc_s))
        outside = np.zeros(fleet.size)
        for row in rows_where(fleet.plugged).tolist():
            if has_outside_data(connector := fleet.connectors[row]):
                outside[row] = OUTSIDE_SOC if connector.soc_source == "outside" else OUTSIDE_DATA
        return {
            "ready_utc_s": np.floor(ready_s) * (fleet.plugged & (abs(ready_s - departure_s) >= 1)),
            "waits_until_utc_s": np.floor(np.maximum(fleet.waits_until_utc_s, 0.0)),
            "room_share": np.floor(fleet.room_share * 100 + 1e-6) / 100,
            "guaranteed_soc": np.ceil(fleet.guaranteed_soc * 1000 - 1e-6) / 1000 + 0.0,
            "min_on_s": np.ceil(fleet.min_on_s),
            "min_off_s": np.ceil(fleet.min_off_s),
            "max_pauses": np.maximum(fleet.max_pauses, 1.0),
            "outside": outside,
        }
