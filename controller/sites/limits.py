"""Works out each tick's room: the sites' limits, less all the load that no setpoint of ours controls."""

from collections.abc import Sequence

import numpy as np

from controller.arrays import Bools, Floats, between
from controller.fleet.table import Fleet
from controller.sites.metering import CURRENT_S, OtherLoad, Span
from controller.sites.reservation import Unheard, outlasting_loans, share_fallbacks
from controller.sites.room import SiteRoom, by_site
from controller.sites.site import Site

# An excess over the commands is remembered up to this much, plus this share of the command.
_OFFSET_KW, _OFFSET_SHARE = 1.0, 0.1
_NO_LIMIT = 1e12


class Sites:
    """Its arrays are (constraint, connector) or (constraint, site), as in `SiteRoom`."""

    def __init__(self, fleet: Fleet, sites: Sequence[Site]) -> None:
        self.sites = tuple(sites)
        self._fleet = fleet
        self._layout = -1
        self._other_load = OtherLoad(self.sites)
        self._import_limit = np.array([[site.import_kw, *[site.phase_a] * 3] for site in sites]).T
        self._export_limit = np.array([[site.export_kw, *[site.phase_a] * 3] for site in sites]).T

    @property
    def stale_meters(self) -> tuple[str, ...]:
        return self._other_load.stale

    def forget_excess(self) -> None:
        self._layout = -1

    def follow_layout(self) -> None:
        """Shares the sites out again if connectors have come or gone."""
        fleet = self._fleet
        if not self.sites or self._layout == fleet.layout:
            return
        share_fallbacks(fleet, self.sites)
        index = {site.id: number for number, site in enumerate(self.sites)}
        members = [c for c in fleet.connectors if c.spec.site in index and not fleet.retired[c.row]]
        self._rows = np.array([c.row for c in members], dtype=np.int64)
        self._site = np.array([index[str(c.spec.site)] for c in members], dtype=np.int64)
        amps_per_kw = [[(phase in c.spec.phases) / c.spec.kw_per_amp for c in members] for phase in (1, 2, 3)]
        self._wired_weights = np.array([[1.0] * len(members), *amps_per_kw])
        self._rating_kw = np.array([c.spec.max_charge_kw for c in members])
        self._excess_in, self._excess_out = np.zeros((2, 4, len(members)))
        self._was_metered = np.zeros(len(members), np.bool_)
        self._layout = fleet.layout

    def room(
        self,
        now_s: float,
        fresh_after_s: float,
        metered: Bools,
        lowest_kw: Floats,
        highest_kw: Floats,
        unheard: Unheard,
    ) -> SiteRoom | None:
        """`lowest_kw` and `highest_kw` span the commands that may be acting. Call `follow_layout` first."""
        if not self.sites:
            return None
        fleet, rows = self._fleet, self._rows
        metered, lowest_kw, highest_kw = metered[rows], lowest_kw[rows], highest_kw[rows]
        online, plugged, phase_share = fleet.online[rows], fleet.plugged[rows], fleet.phase_share[rows]
        weights = self._wired_weights.copy()
        weights[1:] /= phase_share
        drawn = self._drawn(weights, metered)

        # The car at an offline charger may have been swapped for one that uses all its phases.
        unheard_weights = np.where(online, weights, self._wired_weights / phase_share)
        unheard_in = unheard_weights * unheard.charge_kw[rows]
        unheard_out = unheard_weights * unheard.discharge_kw[rows]
        told_in, told_out = weights * np.maximum(highest_kw, 0.0), weights * np.maximum(-lowest_kw, 0.0)
        moving = lowest_kw != highest_kw
        self._excess_in = _excess(drawn, told_in, self._excess_in * metered, weights, moving)
        self._excess_out = _excess(-drawn, told_out, self._excess_out * metered, weights, moving)
        uncontrolled_in = self._sum(np.where(online, self._excess_in, unheard_in))
        uncontrolled_out = self._sum(np.where(online, self._excess_out, unheard_out))

        old_sample = (now_s - fleet.power_at_s[rows] > CURRENT_S) & online & plugged
        possible = Span(
            self._sum(np.where(old_sample, np.minimum(drawn, weights * lowest_kw * metered), drawn)),
            self._sum(np.where(old_sample, np.maximum(drawn, weights * highest_kw), drawn)),
        )
        regrouped = np.bincount(self._site, metered != self._was_metered, len(self.sites)) > 0
        self._was_metered = metered
        other, from_meter = self._other_load.update(
            now_s, fresh_after_s, self._sum(drawn), possible, regrouped
        )
        # What an unmeasured charger adds to the meter's reading may end at any moment, so it makes no room.
        unmeasured = ~metered & (plugged | ~online)
        most = other.most + self._sum(np.maximum(told_out, unheard_out) * unmeasured) * from_meter
        most -= self._other_load.unmeasured_part(self._sum(unheard_in * unmeasured), from_meter)
        least = other.least - self._sum(np.maximum(told_in, unheard_in) * unmeasured)
        least = np.maximum(least, np.minimum(other.least, 0.0))
        return SiteRoom(
            limits=self.sites,
            rows=rows,
            site=self._site,
            weights=weights,
            import_room=between(self._import_limit - most - uncontrolled_in, 0.0, _NO_LIMIT),
            export_room=between(self._export_limit + least - uncontrolled_out, 0.0, _NO_LIMIT),
            other_load=most,
            drawn=drawn,
            reserved_charge_kw=unheard.charge_kw[rows] * online,
            reserved_discharge_kw=unheard.discharge_kw[rows] * online,
            outlasting=outlasting_loans(fleet, rows, self._site),
            rating_kw=self._rating_kw * phase_share * online,
            share_kw=fleet.share_kw[rows],
            fallback_kw=fleet.fallback_kw[rows] * (online & plugged),
        )

    def _sum(self, values: Floats) -> Floats:
        return by_site(values, self._site, len(self.sites))

    def _drawn(self, weights: Floats, metered: Bools) -> Floats:
        """Measured currents where there are any, else those that go with the measured power."""
        fleet, rows = self._fleet, self._rows
        power_kw = np.where(metered, fleet.power_kw[rows], 0.0)
        drawn: Floats = weights * power_kw
        currents_a = np.array([fleet.l1_a[rows], fleet.l2_a[rows], fleet.l3_a[rows]]) * np.sign(power_kw)
        drawn[1:] = np.where(np.isnan(currents_a), drawn[1:], currents_a)
        return drawn


def _excess(drawn: Floats, told: Floats, before: Floats, weights: Floats, moving: Bools) -> Floats:
    """What the chargers draw beyond their commands, in one direction.

    An offset shows only at a steady command. If it were forgotten in between, its room would be handed out.
    """
    offset = np.minimum(before, weights * _OFFSET_KW + _OFFSET_SHARE * told) * (moving | (told == 0))
    excess: Floats = np.maximum(np.maximum(drawn - told, 0.0), offset)
    return excess
