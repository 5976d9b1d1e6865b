"""How much energy the fleet can still give and take, which energy management goes by."""

import numpy as np

from controller.arrays import Floats, total
from controller.battery import taper_reaches_soc, taper_share
from controller.dispatch.baseline import Plan
from controller.dispatch.steadying import storing
from controller.estimation.snapshot import Snapshot
from controller.reserve.energy_management import NO_RESERVOIR, Reservoir


def reservoir(snapshot: Snapshot, plan: Plan) -> Reservoir:
    """Only energy counts that the chargers could move for as long as a full activation lasts."""
    stores = storing(snapshot)
    if not np.count_nonzero(stores):
        return NO_RESERVOIR
    limits, product, bid = plan.ranges, snapshot.product, snapshot.bid
    unlimited_s = max(product.unlimited_endurance_s, snapshot.endurance_s)
    # Cars that only charge hold what they offer for that long, so the batteries give only the rest.
    held_up_kw, held_down_kw = (max(total(kw * ~stores), 0.0) for kw in (plan.up_kw, plan.down_kw))
    discharge_kw, charge_kw = snapshot.most_discharge_kw * stores, snapshot.most_charge_kw * stores
    # A fleet that has sold more power than it has would otherwise have no time left at all.
    up_kw = min(bid.all_up_kw - held_up_kw, total(discharge_kw) / (1 + product.nem_share))
    down_kw = min(bid.all_down_kw - held_down_kw, total(charge_kw) / (1 + product.nem_share))

    trips_kws = np.minimum(limits.spread_kw * snapshot.endurance_s, limits.needed_kws)
    room_kws = limits.room_kws - trips_kws - _tapered_kws(snapshot, down_kw / max(total(charge_kw), 1e-9))
    charge_kw = np.minimum(charge_kw, snapshot.max_charge_kw * taper_share(snapshot.soc, snapshot.taper_soc))
    up_kws = _usable_kws(limits.spare_kws, discharge_kw, up_kw, unlimited_s)
    down_kws = _usable_kws(np.maximum(room_kws, 0.0), charge_kw, down_kw, unlimited_s)

    def with_the_others_kwh(kws: float, held_kw: float, sold_kw: float) -> float:
        lasts_s = min(kws / (sold_kw - held_kw), unlimited_s) if sold_kw > held_kw else unlimited_s
        return (kws + held_kw * lasts_s) / 3600

    return Reservoir(
        with_the_others_kwh(up_kws, held_up_kw, bid.all_up_kw),
        with_the_others_kwh(down_kws, held_down_kw, bid.all_down_kw),
    )


def _tapered_kws(snapshot: Snapshot, share: float) -> Floats:
    """The top of each window, in which the battery takes less than this share of its power."""
    tapered_soc = np.maximum(snapshot.max_soc - taper_reaches_soc(share, snapshot.taper_soc), 0.0)
    return tapered_soc * snapshot.capacity_kwh * 3600 / snapshot.efficiency


def _usable_kws(energy_kws: Floats, power_kw: Floats, needed_kw: float, longest_s: float) -> float:
    """The energy that goes into holding `needed_kw` for as long as can be, up to `longest_s`.

    Some vehicles run out first, and the rest then have to have the power. What they hold beyond is no use.
    A vehicle whose energy or power is unknown counts for nothing.
    """
    known = ~np.isnan(energy_kws + power_kw)
    energy_kws, power_kw, seconds = energy_kws[known], power_kw[known], longest_s
    while True:
        runs_out = energy_kws <= power_kw * seconds
        spent_kws, lasting_kw = total(energy_kws * runs_out), total(power_kw * ~runs_out)
        shorter_s = spent_kws / (needed_kw - lasting_kw) if lasting_kw < needed_kw else seconds
        if not shorter_s < seconds:  # Only a shorter time goes round again, so no NaN can.
            return spent_kws + lasting_kw * seconds
        seconds = shorter_s
