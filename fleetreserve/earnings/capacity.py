"""The capacity that each car is credited with in a tick.

The plan's own figures follow the merit order: it says who gets a site's room, whose operating point is moved
to make room for the bid, and who has been started and may not reverse. None of that is a car's merit. So the
plan gives only the sum of each site, which is divided by what each car could offer.
"""

import numpy as np

from controller.arrays import Floats, Ints, between
from controller.dispatch.baseline import Plan
from controller.dispatch.operating_points import as_counted, trip_power_kw
from controller.estimation.snapshot import Snapshot
from controller.tick import Tick


def held_kw(tick: Tick) -> Floats:
    """Up and down count in the proportion that is sold."""
    snapshot, plan, bid = tick.snapshot, tick.decision.plan, tick.bid
    if not (tick.available and bid.sells) or tick.injected:
        return np.zeros(tick.sessions.size)
    sites = np.zeros(tick.sessions.size, np.int64)  # Connectors without a site count as one.
    if snapshot.sites is not None:
        sites[snapshot.sites.rows] = snapshot.sites.site + 1
    could_up_kw, could_down_kw = _could_offer_kw(snapshot, plan, sites)
    up_kw = _divided(np.maximum(plan.up_kw, 0.0), could_up_kw, sites)
    down_kw = _divided(np.maximum(plan.down_kw, 0.0), could_down_kw, sites)
    up_share = bid.all_up_kw / (bid.all_up_kw + bid.all_down_kw)
    return up_share * up_kw + (1 - up_share) * down_kw


def _could_offer_kw(snapshot: Snapshot, plan: Plan, sites: Ints) -> tuple[Floats, Floats]:
    """Up and down, if all had done their part in moving away from the power that their trips need."""
    free = plan.free_ranges
    offering = (free.high_kw > free.low_kw) & ~snapshot.doubted
    low_kw = between(free.low_kw, -snapshot.most_discharge_kw, snapshot.most_charge_kw) * offering
    high_kw = np.maximum(np.minimum(free.high_kw, snapshot.most_charge_kw) * offering, low_kw)
    trip_kw = as_counted(snapshot, trip_power_kw(snapshot, free, np.zeros(sites.size)))
    trip_kw = between(trip_kw, low_kw, high_kw)

    moved_kw = (plan.operating_kw - trip_kw) * offering
    raised = np.bincount(sites, moved_kw)[sites] > 0
    room_kw = np.where(raised, high_kw - trip_kw, trip_kw - low_kw)
    point_kw = between(trip_kw + _divided(moved_kw, room_kw, sites), low_kw, high_kw)

    if (reach := snapshot.reach) is not None:
        low_kw = between(reach.furthest_kw(point_kw, -1), low_kw, point_kw)
        high_kw = between(reach.furthest_kw(point_kw, 1), point_kw, high_kw)
    return point_kw - low_kw, (high_kw - point_kw) * snapshot.room_share


def _divided(power_kw: Floats, weights: Floats, sites: Ints) -> Floats:
    """Each site's sum, in proportion to the weights. Where all of those are zero it stays as it is."""
    sum_kw, all_weights = (np.bincount(sites, values)[sites] for values in (power_kw, weights))
    divided_kw: Floats = np.divide(sum_kw * weights, all_weights, out=power_kw.copy(), where=all_weights > 0)
    return divided_kw
