"""Limits shared by the chargers behind one grid connection: total power and current on each phase."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.fleet.interfaces import SiteMeter
from controller.fleet.levels import Levels, between
from controller.fleet.table import Fleet

SITE_METER_MAX_AGE_S = 10.0
# A charger's sample that is older than this may not show what the site meter sees of it.
_CURRENT_S = 1.5
# An excess over the commands is remembered up to this much, plus this share of the command.
_OFFSET_KW, _OFFSET_SHARE = 1.0, 0.1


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
    reserved_kw: Floats
    """(2, rows): the charging and discharging that each may be doing whatever it is told."""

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
        granted_kw = self._grant(held_kw, wanted_kw, priority, levels, sign)
        if (reserved_kw := self.reserved_kw[int(sign < 0)]).any():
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


def _by_site(values: Floats, site: Ints, sites: int) -> Floats:
    return np.array([np.bincount(site, row, sites) for row in values], dtype=np.float64)


class Sites:
    """Works out each tick's room from the limits, the site meters and the chargers that are out of hand."""

    def __init__(self, fleet: Fleet, sites: Sequence[Site]) -> None:
        self.sites = tuple(sites)
        self._fleet = fleet
        self._layout = -1
        self._last_load = np.zeros((2, 4, len(sites)))
        """The least and the most that the rest of each site's load can be."""
        self._settled_s = np.full(len(sites), math.inf)
        self._recent: deque[tuple[float, Floats, Floats]] = deque()
        """Times, with the meters' readings and the chargers' sums."""
        self.stale: list[str] = []
        """Sites whose meter is silent."""

    def forget_excess(self) -> None:
        self._layout = -1

    def _lay_out(self) -> None:
        fleet, index = self._fleet, {site.id: n for n, site in enumerate(self.sites)}
        members = [c for c in fleet.connectors if c.spec.site in index and not fleet.retired[c.row]]
        self._rows = np.array([c.row for c in members], dtype=np.int64)
        self._site = np.array([index[str(c.spec.site)] for c in members], dtype=np.int64)
        amps = [[(phase in c.spec.phases) / c.spec.kw_per_amp for c in members] for phase in (1, 2, 3)]
        self._amps_per_kw = np.array(amps)
        self._import = np.array([[s.import_kw, *[s.phase_a] * 3] for s in self.sites]).T
        self._export = np.array([[s.export_kw, *[s.phase_a] * 3] for s in self.sites]).T
        self._assumed = np.array([_as_constraints(s.other_load_kw, s.voltage_v) for s in self.sites]).T
        self._excess = np.zeros((2, 4, len(members)))
        self._metered = np.zeros(len(members), np.bool_)
        self._doubted_s = np.full(len(members), math.inf)
        self._last_told_kw = np.zeros((2, len(members)))
        self._layout = fleet.layout

    def _reserved_kw(self, doubted: Bools, lowest_kw: Floats, highest_kw: Floats, now_s: float) -> Floats:
        """A charger that may not hear us may keep its last command until that expires, and then fall back."""
        fleet, rows = self._fleet, self._rows
        self._doubted_s = np.where(doubted, np.minimum(self._doubted_s, now_s), math.inf)
        told_kw = np.maximum([highest_kw, -lowest_kw], 0.0)
        self._last_told_kw = np.where(doubted, np.maximum(self._last_told_kw, told_kw), told_kw)
        acting_s = fleet.watchdog_s[rows] + fleet.delay_s[rows]
        reserved_kw: Floats = self._last_told_kw * (doubted & (now_s - self._doubted_s < acting_s))
        usable = fleet.fallback_kw[rows] >= fleet.min_charge_kw[rows]
        reserved_kw[0] = np.maximum(reserved_kw[0], fleet.fallback_kw[rows] * (doubted & usable))
        return reserved_kw

    def room(
        self, now_s: float, metered: Bools, lowest_kw: Floats, highest_kw: Floats, lost_at_s: Floats
    ) -> SiteRoom | None:
        """`lost_at_s` is when each charger last lost a command."""
        if not self.sites:
            return None
        if self._layout != self._fleet.layout:
            self._lay_out()
        fleet, rows, count = self._fleet, self._rows, len(self.sites)
        self._weights = weights = np.vstack([np.ones(rows.size), self._amps_per_kw / fleet.phase_share[rows]])
        power_kw = np.where(metered[rows], fleet.power_kw[rows], 0.0)
        drawn = weights * power_kw
        currents = np.array([fleet.l1_a[rows], fleet.l2_a[rows], fleet.l3_a[rows]]) * np.sign(power_kw)
        drawn[1:] = np.where(np.isnan(currents), drawn[1:], currents)
        # What a charger draws beyond its commands is load that nobody controls. An offline one may be
        # charging at its fallback power, or still acting on its last command.
        offline, lowest_kw, highest_kw = ~fleet.online[rows], lowest_kw[rows], highest_kw[rows]
        allowed = weights * np.maximum([highest_kw, -lowest_kw], 0.0)[:, None]
        excess = np.maximum(np.array([drawn, -drawn]) - allowed, 0.0)
        # An offset shows only at a steady command. If forgotten in between, its room is handed out again.
        remembered = np.minimum(self._excess, weights * _OFFSET_KW + _OFFSET_SHARE * allowed) * metered[rows]
        self._excess = np.maximum(excess, remembered * ((lowest_kw != highest_kw) | (allowed == 0)))
        unruly_in, unruly_out = (
            _by_site(each, self._site, count) for each in np.where(offline, allowed, self._excess)
        )

        unsure = ~metered[rows] | (now_s - lost_at_s[rows] < fleet.watchdog_s[rows])
        doubted = unsure & fleet.plugged[rows] & ~offline

        # A charger without a measurement is part of the rest, so one that gains or loses it changes that.
        changed = np.bincount(self._site, metered[rows] != self._metered, count) > 0
        self._metered = metered[rows]
        self._settled_s[changed | np.isinf(self._settled_s)] = now_s + 2 * _CURRENT_S
        load = self._other_load(now_s, drawn, lowest_kw * metered[rows], highest_kw)
        known = ~np.isnan(load)
        self._last_load = np.where(known, load, self._last_load)
        # Without a reading, assume the worse of the last one and the configured load, in each direction.
        most = np.where(known[1], load[1], np.maximum(self._last_load[1], self._assumed))
        least = np.where(known[0], load[0], np.minimum(self._last_load[0], 0.0))
        # What an unmeasured charger adds to the meter's reading may end at any moment, so it makes no room.
        hidden = ~metered[rows] & (offline | fleet.plugged[rows])
        hidden_in, hidden_out = (_by_site(each * hidden, self._site, count) for each in allowed)
        most, least = most + hidden_out * known[1], np.maximum(least - hidden_in, np.minimum(least, 0.0))
        return SiteRoom(
            rows=rows,
            site=self._site,
            weights=weights,
            import_room=between(self._import - most - unruly_in, 0.0, 1e12),
            export_room=between(self._export + least - unruly_out, 0.0, 1e12),
            reserved_kw=self._reserved_kw(doubted, lowest_kw, highest_kw, now_s),
        )

    def _other_load(self, now_s: float, drawn: Floats, lowest_kw: Floats, highest_kw: Floats) -> Floats:
        """The least and the most of the site meters less the chargers; NaN where there is no reading.

        A charger may have moved within its commands since its last sample, and the meter is read at
        other moments than the chargers. Taking either for a change of load would make the site oscillate,
        so the last load stands as long as it explains the recent readings.
        """
        fleet, rows, count = self._fleet, self._rows, len(self.sites)
        reading = self._metered_load(now_s)
        unseen = (now_s - fleet.power_at_s[rows] > _CURRENT_S) & fleet.online[rows] & fleet.plugged[rows]
        most = least = _by_site(drawn, self._site, count)
        recent = self._recent
        recent.append((now_s, reading, most))
        while now_s - recent[0][0] > 2 * _CURRENT_S:
            recent.popleft()
        if unseen.any():
            reach = (
                np.maximum(drawn, self._weights * highest_kw),
                np.minimum(drawn, self._weights * lowest_kw),
            )
            most, least = (_by_site(np.where(unseen, edge, drawn), self._site, count) for edge in reach)
        sums = [most, least, *(chargers for _, _, chargers in recent)]
        readings = [each for at_s, each, _ in recent if now_s - at_s <= _CURRENT_S]
        low, high = np.fmin.reduce(readings) - np.max(sums, 0), np.fmax.reduce(readings) - np.min(sums, 0)
        both = np.array([np.maximum(low, self._last_load[0]), np.minimum(high, self._last_load[1])])
        stands = (both[0] <= both[1] + 1e-6) & (now_s > self._settled_s)
        return np.where(np.isnan(reading), np.nan, np.where(stands, both, [low, high]))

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
