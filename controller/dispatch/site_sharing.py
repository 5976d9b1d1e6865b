"""Hands out each site's room: to trips, then to operating points, then to the reserve."""

from dataclasses import replace

import numpy as np

from controller.arrays import Bools, Floats
from controller.dispatch.flexibility import PLANNING_SHARE, Ranges
from controller.estimation.snapshot import Snapshot
from controller.sites.room import SiteRoom, at_sites_with, sum_before

HYSTERESIS_LAXITY_S = 300.0
# Longer than any laxity, so that it sorts a whole group before or after the others.
_RANK_S = 1e9


def fit_sites(
    snapshot: Snapshot, sites: SiteRoom, limits: Ranges, own_kw: Floats, merit: Floats
) -> tuple[Floats, Ranges]:
    """The operating points and ranges, cut to the room."""
    levels, urgency, nothing = snapshot.levels, _least_laxity_first(snapshot, limits), np.zeros(own_kw.size)
    useful_kw = levels.above(np.minimum(snapshot.useful_kw, snapshot.max_charge_kw))

    def charge(held_kw: Floats, wanted_kw: Floats, priority: Floats) -> Floats:
        return sites.grant(held_kw, np.minimum(wanted_kw, useful_kw), priority, levels, 1)

    def discharge(held_kw: Floats, wanted_kw: Floats) -> Floats:
        return sites.grant(held_kw, -wanted_kw, -merit, levels, -1)

    need = nothing
    if np.count_nonzero(limits.hard_low_kw > 0):
        # Trips were planned on fair shares. A neighbour may take from those only while all can still make it.
        fair_kw = levels.below(limits.fair_kw) * _is_congested(snapshot, sites, limits)
        promised_kw = np.where(snapshot.idle, useful_kw, fair_kw)
        need = charge(need, np.minimum(limits.hard_low_kw, promised_kw), urgency)
        need = charge(need, limits.hard_low_kw, urgency)
    own_in = charge(need, own_kw, urgency)
    high = charge(own_in, limits.high_kw, merit)
    hard_high = charge(high, limits.hard_high_kw, merit)
    # What nobody else wants is still offered to the idle and the weak, in case they take more after all.
    spare = sites.grant(hard_high, own_kw * (own_kw > useful_kw), urgency, levels, 1) - hard_high

    own_out = discharge(nothing, own_kw)
    low = discharge(own_out, limits.low_kw)
    hard_low = discharge(low, limits.hard_low_kw)
    return own_in + spare - own_out, replace(
        limits,
        hard_low_kw=np.where(limits.hard_low_kw > 0, need + spare, -hard_low),
        low_kw=np.where(limits.low_kw > 0, np.minimum(limits.low_kw, own_in + spare), -low),
        high_kw=np.where(limits.high_kw < 0, -own_out, high + spare),
        hard_high_kw=np.where(limits.hard_high_kw < 0, -own_out, hard_high + spare),
    )


def _is_congested(snapshot: Snapshot, sites: SiteRoom, limits: Ranges) -> Bools:
    """The connectors of sites that cannot serve all stated departures, even earliest deadline first."""
    timed = snapshot.commanded & ~snapshot.idle & np.isfinite(snapshot.departure_utc_s)
    order = np.lexsort((limits.left_s[sites.rows], sites.site))
    rows, site = sites.rows[order], sites.site[order]
    needed_kws = limits.needed_kws[rows] * timed[rows]
    room_kw = np.bincount(site, (limits.fair_kw * snapshot.online)[rows])
    late = (
        sum_before(needed_kws, site) + needed_kws > PLANNING_SHARE * room_kw[site] * limits.left_s[rows] + 1
    )
    congested = np.zeros(timed.size, np.bool_)
    congested[rows] = at_sites_with(late, site)
    return congested


def _least_laxity_first(snapshot: Snapshot, limits: Ranges) -> Floats:
    """The order of trips. An idle car's short retry goes first, and a car with no departure time last."""
    # A larger share counts for more, or the one partly served vehicle would be another at every tick.
    share = np.fmax(snapshot.setpoint_kw, 0.0) / np.maximum(snapshot.max_charge_kw, 1.0)
    rank = np.where(snapshot.idle, -1, np.isinf(snapshot.departure_utc_s))
    urgency: Floats = limits.laxity_s - HYSTERESIS_LAXITY_S * ((share > 0) + share) + _RANK_S * rank
    return urgency
