"""Works out each tick's room: the sites' limits, less all the load that no setpoint of ours controls."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, between
from controller.fleet.table import Fleet
from controller.sites.metering import CURRENT_S, OtherLoad, Span
from controller.sites.reservation import Unheard, outlasting_loans, share_fallbacks
from controller.sites.room import SiteRoom, cells_of, sum_cells
from controller.sites.site import Site

# An excess over the commands is remembered up to this much, plus this share of the command.
_OFFSET_KW, _OFFSET_SHARE = 1.0, 0.1
_NO_LIMIT = 1e12


class _Members(NamedTuple):
    """What changes only when a connector's limits do, or when it or its vehicle comes or goes."""

    online: Bools
    present: Bools
    """Online with a vehicle."""
    may_draw: Bools
    """Offline, or with a vehicle."""
    weights: Floats
    unheard_weights: Floats
    outlasting: Bools
    rating_kw: Floats
    share_kw: Floats
    fallback_kw: Floats


class Sites:
    """Its arrays are (constraint, connector) or (constraint, site), as in `SiteRoom`."""

    def __init__(self, fleet: Fleet, sites: Sequence[Site]) -> None:
        self.sites = tuple(sites)
        self._fleet = fleet
        self._layout = -1
        self._members_for: tuple[object, ...] = ()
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
        self._cells = cells_of(self._site, len(self.sites))
        amps_per_kw = [[(phase in c.spec.phases) / c.spec.kw_per_amp for c in members] for phase in (1, 2, 3)]
        self._wired_weights = np.array([[1.0] * len(members), *amps_per_kw])
        self._rating_kw = np.array([c.spec.max_charge_kw for c in members])
        self._excess_in, self._excess_out = np.zeros((2, 4, len(members)))
        self._was_metered = np.zeros(len(members), np.bool_)
        self._layout, self._members_for = fleet.layout, ()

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
        rows, members = self._rows, self._follow_members()
        metered, lowest_kw, highest_kw = metered[rows], lowest_kw[rows], highest_kw[rows]
        online, weights = members.online, members.weights
        drawn = self._drawn(weights, metered)
        told_in, told_out = weights * np.maximum(highest_kw, 0.0), weights * np.maximum(-lowest_kw, 0.0)
        moving = lowest_kw != highest_kw
        self._excess_in = _excess(drawn, told_in, self._excess_in * metered, weights, moving)
        self._excess_out = _excess(-drawn, told_out, self._excess_out * metered, weights, moving)
        uncontrolled_in, uncontrolled_out = self._excess_in, self._excess_out

        measured = self._sum(drawn)
        possible = Span(measured, measured)
        if np.count_nonzero(
            old_sample := (now_s - self._fleet.power_at_s[rows] > CURRENT_S) & members.present
        ):
            possible = Span(
                self._sum(np.where(old_sample, np.minimum(drawn, weights * lowest_kw * metered), drawn)),
                self._sum(np.where(old_sample, np.maximum(drawn, weights * highest_kw), drawn)),
            )
        regrouped = np.bincount(self._site, metered != self._was_metered, len(self.sites)) > 0
        self._was_metered = metered
        (least, most), from_meter = self._other_load.update(
            now_s, fresh_after_s, measured, possible, regrouped
        )

        unheard_in_kw, unheard_out_kw = unheard.charge_kw[rows], unheard.discharge_kw[rows]
        if np.count_nonzero(unmeasured := ~metered & members.may_draw):
            unheard_in = members.unheard_weights * unheard_in_kw
            unheard_out = members.unheard_weights * unheard_out_kw
            uncontrolled_in = np.where(online, uncontrolled_in, unheard_in)
            uncontrolled_out = np.where(online, uncontrolled_out, unheard_out)
            # What such a charger adds to the meter's reading may end at any moment, so it makes no room.
            most = most + self._sum(np.maximum(told_out, unheard_out) * unmeasured) * from_meter
            most -= self._other_load.unmeasured_part(self._sum(unheard_in * unmeasured), from_meter)
            unmeasured_in = self._sum(np.maximum(told_in, unheard_in) * unmeasured)
            least = np.maximum(least - unmeasured_in, np.minimum(least, 0.0))
        else:
            self._other_load.note_all_measured(from_meter)
        return SiteRoom(
            limits=self.sites,
            rows=rows,
            site=self._site,
            cells=self._cells,
            weights=weights,
            import_room=between(self._import_limit - most - self._sum(uncontrolled_in), 0.0, _NO_LIMIT),
            export_room=between(self._export_limit + least - self._sum(uncontrolled_out), 0.0, _NO_LIMIT),
            other_load=most,
            drawn=drawn,
            reserved_charge_kw=unheard_in_kw * online,
            reserved_discharge_kw=unheard_out_kw * online,
            outlasting=members.outlasting,
            rating_kw=members.rating_kw,
            share_kw=members.share_kw,
            fallback_kw=members.fallback_kw,
        )

    def _follow_members(self) -> _Members:
        fleet, rows = self._fleet, self._rows
        state = (fleet.revision, fleet.online.tobytes(), fleet.plugged.tobytes())
        if state != self._members_for:
            online, plugged, phase_share = fleet.online[rows], fleet.plugged[rows], fleet.phase_share[rows]
            weights = self._wired_weights.copy()
            weights[1:] /= phase_share
            self._members_for = state
            self._members = _Members(
                online=online,
                present=online & plugged,
                may_draw=plugged | ~online,
                weights=weights,
                # The car at an offline charger may have been swapped for one that uses all its phases.
                unheard_weights=np.where(online, weights, self._wired_weights / phase_share),
                outlasting=outlasting_loans(fleet, rows, self._site),
                rating_kw=self._rating_kw * phase_share * online,
                share_kw=fleet.share_kw[rows],
                fallback_kw=fleet.fallback_kw[rows] * (online & plugged),
            )
        return self._members

    def _sum(self, values: Floats) -> Floats:
        return sum_cells(values, self._cells, len(self.sites))

    def _drawn(self, weights: Floats, metered: Bools) -> Floats:
        """Measured currents where there are any, else those that go with the measured power."""
        fleet, rows = self._fleet, self._rows
        power_kw = np.where(metered, fleet.power_kw[rows], 0.0)
        drawn: Floats = weights * power_kw
        currents_a = np.array([fleet.l1_a[rows], fleet.l2_a[rows], fleet.l3_a[rows]]) * np.sign(power_kw)
        np.copyto(drawn[1:], currents_a, where=~np.isnan(currents_a))
        return drawn


def _excess(drawn: Floats, told: Floats, before: Floats, weights: Floats, moving: Bools) -> Floats:
    """What the chargers draw beyond their commands, in one direction.

    An offset shows only at a steady command. If it were forgotten in between, its room would be handed out.
    """
    offset = np.minimum(before, weights * _OFFSET_KW + _OFFSET_SHARE * told) * (moving | (told == 0))
    excess: Floats = np.maximum(np.maximum(drawn - told, 0.0), offset)
    return excess
