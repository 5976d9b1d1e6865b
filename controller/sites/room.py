"""One tick's room behind each site's limits, and how it is handed out."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, Ints, rows_where
from controller.fleet.levels import Levels
from controller.sites.site import Site

_CONSTRAINTS = np.arange(4)[:, None]


@dataclass(frozen=True, kw_only=True, slots=True)
class SiteRoom:
    """What is left for the chargers this tick. Each site has four constraints: kW, then amps on L1 to L3."""

    limits: tuple[Site, ...]
    rows: Ints
    """The connectors that belong to a site."""
    site: Ints
    cells: Ints
    """See `cells_of`."""
    weights: Floats
    """(4, rows): what one kW of each uses of each constraint."""
    import_room: Floats
    export_room: Floats
    """(4, sites)."""
    other_load: Floats
    """(4, sites): the most that the rest of the site is taken to draw."""
    drawn: Floats
    """(4, rows): what each is measured to use."""
    reserved_charge_kw: Floats
    reserved_discharge_kw: Floats
    """What each of the online ones may be doing whatever it is told. The offline ones are off the room."""
    outlasting: Bools
    """A loan to one of these would still be in force when a neighbour falls back."""
    rating_kw: Floats
    """Of the charger, whatever its car takes. Zero while it is offline."""
    share_kw: Floats
    fallback_kw: Floats
    """Zero without a vehicle."""

    def _use(self, power_kw: Floats) -> Floats:
        return sum_cells(self.weights * power_kw, self.cells, len(self.limits))

    def _part(self, room: Floats, power_kw: Floats) -> Floats:
        """The factor by which each connector's power fills its site's room, if all have the same."""
        ratio = room / np.maximum(self._use(power_kw), 1e-9)
        part: Floats = np.minimum.reduce(np.where(self.weights > 0, ratio.take(self.site, 1), np.inf))
        return part

    def fair_share(self, power_kw: Floats) -> Floats:
        """The share of its power that each connector gets if all charge at once."""
        share = np.ones_like(power_kw)
        share[self.rows] = np.minimum(self._part(self.import_room, power_kw[self.rows]), 1.0)
        return share

    def assured_kw(self, top_kw: Floats) -> Floats:
        """What each connector gets of `top_kw` if every charger is wanted in full.

        Sharing by what the cars take would give a weak one less than its charger's least power.
        """
        assured_kw = top_kw.copy()
        part_kw = np.where(self.rating_kw > 0, self.rating_kw, top_kw[self.rows])
        part_kw *= np.minimum(self._part(self.import_room, self.rating_kw), 1.0)
        assured_kw[self.rows] = np.minimum(top_kw[self.rows], part_kw)
        return assured_kw

    def capped(self, rating_kw: Floats) -> Floats:
        """Those whose loans last too long share only what the fallbacks of their neighbours leave."""
        if not np.count_nonzero(self.outlasting):
            return rating_kw
        rows, own_kw = self.rows[self.outlasting], rating_kw[self.rows] * self.outlasting
        left = self.import_room - self._use(self.fallback_kw * ~self.outlasting)
        most_kw = np.maximum(own_kw * self._part(left, own_kw), self.share_kw)
        capped_kw = rating_kw.copy()
        capped_kw[rows] = np.minimum(own_kw, most_kw)[self.outlasting]
        return capped_kw

    def grant(
        self, held_kw: Floats, wanted_kw: Floats, priority: Floats, levels: Levels, sign: int
    ) -> Floats:
        """Raises `held_kw` towards `wanted_kw`, lowest `priority` first, while the sites have room.

        Both are magnitudes, of charging if `sign` is 1 and of discharging if it is -1.
        """
        if not np.count_nonzero(wanted_kw > held_kw):
            return held_kw
        granted_kw = self._grant(held_kw, wanted_kw, priority, levels, sign)
        if np.count_nonzero(
            reserved_kw := self.reserved_charge_kw if sign > 0 else self.reserved_discharge_kw
        ):
            taken_kw = held_kw.copy()
            taken_kw[self.rows] = np.maximum(held_kw[self.rows], reserved_kw)
            granted_kw = np.minimum(granted_kw, self._grant(taken_kw, wanted_kw, priority, levels, sign))
            granted_kw = np.minimum(
                granted_kw, np.maximum(held_kw, self._beside_the_others(taken_kw, levels, sign))
            )
        return granted_kw

    def _beside_the_others(self, taken_kw: Floats, levels: Levels, sign: int) -> Floats:
        """Where reservations alone exceed the room, as after a restart, each gets what the others leave."""
        room = self.import_room if sign > 0 else self.export_room
        excess, left_kw = self._use(taken_kw[self.rows]) - room, np.full(taken_kw.size, np.inf)
        if not np.count_nonzero(excess > 0):
            return left_kw
        excess_kw = (excess[:, self.site] / np.maximum(self.weights, 1e-9) * (self.weights > 0)).max(axis=0)
        over = excess_kw > 1e-6
        rows = self.rows[over]
        left_kw[rows] = _level_within(
            levels.take(rows), np.maximum(taken_kw[rows] - excess_kw[over], 0.0), sign
        )
        return left_kw

    def _grant(
        self, held_kw: Floats, wanted_kw: Floats, priority: Floats, levels: Levels, sign: int
    ) -> Floats:
        held = held_kw[self.rows]
        extra = np.maximum(wanted_kw[self.rows] - held, 0.0)
        room = np.maximum((self.import_room if sign > 0 else self.export_room) - self._use(held), 0.0)
        binding, result = self._use(extra) > room + 1e-9, np.maximum(held_kw, wanted_kw)
        if not np.count_nonzero(binding):
            return result
        order = np.lexsort((priority[self.rows], self.site))
        site, extra, held = self.site[order], extra[order], held[order]
        for constraint in rows_where(np.logical_or.reduce(binding, axis=1)).tolist():
            weight = self.weights[constraint][order]
            left = np.maximum(room[constraint][site] - sum_before(extra * weight, site), 0.0)
            np.minimum(extra, left / np.maximum(weight, 1e-9), out=extra, where=weight > 0)
        rows = self.rows[order]
        result[rows] = np.maximum(_level_within(levels.take(rows), held + extra, sign), held)
        return result


def _level_within(levels: Levels, magnitude_kw: Floats, sign: int) -> Floats:
    return levels.below(magnitude_kw) if sign > 0 else -levels.above(-magnitude_kw)


def by_site(values: Floats, site: Ints, sites: int) -> Floats:
    """Sums (constraint, connector) values to (constraint, site)."""
    return sum_cells(values, cells_of(site, sites), sites)


def cells_of(site: Ints, sites: int) -> Ints:
    """For each (constraint, connector), its place in a flattened (constraint, site)."""
    return (site + sites * _CONSTRAINTS).ravel()


def sum_cells(values: Floats, cells: Ints, sites: int) -> Floats:
    """`by_site` for those that keep their cells, since a tick takes dozens of such sums."""
    return np.bincount(cells, values.ravel(), 4 * sites).astype(np.float64, copy=False).reshape(4, sites)


def at_sites_with(marked: Bools, site: Ints) -> Bools:
    """The connectors whose site has a marked one."""
    return np.bincount(site, marked)[site] > 0


def sum_before(values: Floats, site: Ints) -> Floats:
    """For values sorted by site: the sum of those that come earlier at the same site."""
    before = np.add.accumulate(values) - values
    within_site: Floats = before - before[site.searchsorted(site)]
    return within_site
