"""Limits shared by the chargers behind one grid connection: total power and current on each phase."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.devices import SiteMeter
from controller.fleet import Fleet
from controller.levels import Levels, between

SITE_METER_MAX_AGE_S = 10.0


@dataclass(frozen=True, kw_only=True)
class Site:
    id: str
    import_kw: float = math.inf
    export_kw: float = math.inf
    phase_a: float = math.inf
    other_load_kw: float = 0.0
    """Assumed for the rest of the site where no meter says."""
    voltage_v: float = 230.0
    meter: SiteMeter | None = None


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

    def _use(self, power_kw: Floats) -> Floats:
        return _by_site(self.weights * power_kw, self.site, self.import_room.shape[1])

    def fair_share(self, power_kw: Floats) -> Floats:
        """The share of its power that each connector gets if all charge at once."""
        ratio = np.minimum(self.import_room / np.maximum(self._use(power_kw[self.rows]), 1e-9), 1.0)
        share = np.ones_like(power_kw)
        share[self.rows] = np.where(self.weights > 0, ratio[:, self.site], 1.0).min(axis=0)
        return share

    def grant(
        self, held_kw: Floats, wanted_kw: Floats, priority: Floats, levels: Levels, sign: int
    ) -> Floats:
        """Raises `held_kw` towards `wanted_kw`, lowest `priority` first, while the sites have room.

        Both are magnitudes, of charging if `sign` is 1 and of discharging if it is -1.
        """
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


def _by_site(values: Floats, site: Ints, sites: int) -> Floats:
    return np.array([np.bincount(site, row, sites) for row in values], dtype=np.float64)


class Sites:
    """Works out each tick's room from the limits, the site meters and the chargers that are out of hand."""

    def __init__(self, fleet: Fleet, sites: Sequence[Site]) -> None:
        self.sites = list(sites)
        self._fleet = fleet
        self._layout = -1
        self._last_load = np.zeros((4, len(sites)))
        self.stale: list[str] = []
        """Sites whose meter is silent."""

    def _lay_out(self) -> None:
        fleet, index = self._fleet, {site.id: n for n, site in enumerate(self.sites)}
        members = [c for c in fleet.connectors if c.spec.site in index and not fleet.retired[c.row]]
        self._rows = np.array([c.row for c in members], dtype=np.int64)
        self._site = np.array([index[str(c.spec.site)] for c in members], dtype=np.int64)
        amps = [[(phase in c.spec.phases) / c.spec.kw_per_amp for c in members] for phase in (1, 2, 3)]
        self._weights = np.array([[1.0] * len(members), *amps])
        self._import = np.array([[s.import_kw, *[s.phase_a] * 3] for s in self.sites]).T
        self._export = np.array([[s.export_kw, *[s.phase_a] * 3] for s in self.sites]).T
        self._assumed = np.array([_as_constraints(s.other_load_kw, s.voltage_v) for s in self.sites]).T
        self._layout = fleet.layout

    def room(self, now_s: float, metered: Bools, lowest_kw: Floats, highest_kw: Floats) -> SiteRoom | None:
        if not self.sites:
            return None
        if self._layout != self._fleet.layout:
            self._lay_out()
        fleet, rows, weights, count = self._fleet, self._rows, self._weights, len(self.sites)
        power_kw = np.where(metered[rows], fleet.power_kw[rows], 0.0)
        drawn = weights * power_kw
        currents = np.array([fleet.l1_a[rows], fleet.l2_a[rows], fleet.l3_a[rows]]) * np.sign(power_kw)
        drawn[1:] = np.where(np.isnan(currents), drawn[1:], currents)
        # What a charger draws beyond its commands is load that nobody controls. An offline one may be
        # charging at its fallback power, or still acting on its last command.
        offline = ~fleet.online[rows]
        high, low = weights * np.maximum(highest_kw[rows], 0.0), weights * np.minimum(lowest_kw[rows], 0.0)
        unruly_in = _by_site(np.where(offline, high, np.maximum(drawn - high, 0.0)), self._site, count)
        unruly_out = _by_site(np.where(offline, -low, np.maximum(low - drawn, 0.0)), self._site, count)

        load = self._metered_load(now_s) - _by_site(drawn, self._site, count)
        known = ~np.isnan(load)
        self._last_load = np.where(known, load, self._last_load)
        # Without a reading, assume the worse of the last one and the configured load, in each direction.
        most = np.where(known, load, np.maximum(self._last_load, self._assumed))
        least = np.where(known, load, np.minimum(self._last_load, 0.0))
        return SiteRoom(
            rows=rows,
            site=self._site,
            weights=weights,
            import_room=between(self._import - most - unruly_in, 0.0, 1e12),
            export_room=between(self._export + least - unruly_out, 0.0, 1e12),
        )

    def _metered_load(self, now_s: float) -> Floats:
        load = np.full((4, len(self.sites)), np.nan)
        self.stale = []
        for index, site in enumerate(self.sites):
            if site.meter is None:
                continue
            reading = site.meter.latest()
            if reading is None or now_s - reading.at_s > SITE_METER_MAX_AGE_S:
                self.stale.append(site.id)
                continue
            load[:, index] = _as_constraints(reading.power_kw, site.voltage_v)
            if reading.currents_a is not None:
                load[1:, index] = reading.currents_a
                if math.isnan(reading.power_kw):
                    load[0, index] = sum(reading.currents_a) * site.voltage_v / 1000
        return np.where(np.isfinite(load), load, np.nan)


def _as_constraints(power_kw: float, voltage_v: float) -> list[float]:
    """A balanced three-phase load."""
    return [power_kw, *[power_kw * 1000 / (3 * voltage_v)] * 3]
