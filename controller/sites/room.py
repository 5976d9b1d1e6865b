"""One tick's room behind each site's limits, and how it is handed out."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats, Ints
from controller.fleet.levels import Levels


@dataclass(frozen=True, kw_only=True, slots=True)
class SiteRoom:
    """What is left for the chargers this tick. Each site has four constraints: kW, then amps on L1 to L3."""

    rows: Ints
    """The connectors that belong to a site."""
    site: Ints
    weights: Floats
    """(4, rows): what one kW of each uses of each constraint."""
    import_room: Floats
    export_room: Floats
    """(4, sites)."""
    reserved_charge_kw: Floats
    reserved_discharge_kw: Floats
    """What each of the online ones may be doing whatever it is told. The offline ones are off the room."""

    def _use(self, power_kw: Floats) -> Floats:
        return by_site(self.weights * power_kw, self.site, self.import_room.shape[1])

    def fair_share(self, power_kw: Floats, sign: int = 1) -> Floats:
        """The share of its power that each connector gets if all charge, or discharge, at once."""
        room = self.import_room if sign > 0 else self.export_room
        ratio = np.minimum(room / np.maximum(self._use(power_kw[self.rows]), 1e-9), 1.0)
        share = np.ones_like(power_kw)
        share[self.rows] = np.where(self.weights > 0, ratio[:, self.site], 1.0).min(axis=0)
        return share

    def grant(
        self, held_kw: Floats, wanted_kw: Floats, priority: Floats, levels: Levels, sign: int
    ) -> Floats:
        """Raises `held_kw` towards `wanted_kw`, lowest `priority` first, while the sites have room.

        Both are magnitudes, of charging if `sign` is 1 and of discharging if it is -1.
        """
        granted_kw = self._grant(held_kw, wanted_kw, priority, levels, sign)
        if (reserved_kw := self.reserved_charge_kw if sign > 0 else self.reserved_discharge_kw).any():
            taken_kw = held_kw.copy()
            taken_kw[self.rows] = np.maximum(held_kw[self.rows], reserved_kw)
            granted_kw = np.minimum(granted_kw, self._grant(taken_kw, wanted_kw, priority, levels, sign))
        return granted_kw

    def _grant(
        self, held_kw: Floats, wanted_kw: Floats, priority: Floats, levels: Levels, sign: int
    ) -> Floats:
        held = held_kw[self.rows]
        extra = np.maximum(wanted_kw[self.rows] - held, 0.0)
        room = np.maximum((self.import_room if sign > 0 else self.export_room) - self._use(held), 0.0)
        binding = np.flatnonzero((self._use(extra) > room + 1e-9).any(axis=1))
        result = np.maximum(held_kw, wanted_kw)
        if not binding.size:
            return result
        order = np.lexsort((priority[self.rows], self.site))
        site, extra = self.site[order], extra[order]
        first_of_site = np.searchsorted(site, site)
        for constraint in binding:
            weight = self.weights[constraint, order]
            before = np.cumsum(extra * weight) - extra * weight
            left = np.maximum(room[constraint, site] - (before - before[first_of_site]), 0.0)
            extra = np.where(weight > 0, np.minimum(extra, left / np.maximum(weight, 1e-9)), extra)
        rows, power = self.rows[order], held[order] + extra
        own = levels.take(rows)
        result[rows] = np.maximum(own.below(power) if sign > 0 else -own.above(-power), held[order])
        return result


def by_site(values: Floats, site: Ints, sites: int) -> Floats:
    """Sums (constraint, connector) values to (constraint, site)."""
    return np.array([np.bincount(site, row, sites) for row in values], dtype=np.float64)
