"""The part of a bid that gateways deliver by their own meters, and that must not be delivered twice."""

from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.dispatch.baseline import Plan
from controller.estimation.snapshot import Snapshot
from controller.reserve.bids import Bid


def without(bid: Bid, shares: tuple[Bid, ...]) -> Bid:
    """What is left of a bid. Shares that exceed it are not worked against, as they may not be delivered."""
    for share in shares:
        position_kw = None if bid.baseline_kw is None else bid.baseline_kw - (share.baseline_kw or 0.0)
        up_kw, down_kw = max(bid.up_kw - share.up_kw, 0.0), max(bid.down_kw - share.down_kw, 0.0)
        bid = replace(bid, up_kw=up_kw, down_kw=down_kw, baseline_kw=position_kw)
    return bid


@dataclass(frozen=True, kw_only=True)
class DelegatedShares:
    absent: tuple[Bid, ...]
    """The shares of gateways that are out of touch. Their connectors are offline."""
    present: tuple[Bid, ...]
    """The shares of gateways on local droop. Their connectors are planned and watched, not dispatched."""
    rows: Bools
    """The connectors behind `present`."""
    setpoint_kw: Floats
    """What their gateways have told them."""
    returned: Ints
    """The connectors of gateways that are back as of this tick, and may be acting on any command."""

    def pin(self, snapshot: Snapshot, plan: Plan) -> tuple[Snapshot, Plan]:
        """The snapshot and plan of the other connectors, with these held at what they are doing."""
        if not self.rows.any():
            return snapshot, plan
        free = ~self.rows

        def pinned(column_kw: Floats) -> Floats:
            return np.where(free, column_kw, self.setpoint_kw)

        names = ("low_kw", "high_kw", "hard_low_kw", "hard_high_kw")
        limits = replace(plan.ranges, **{name: pinned(getattr(plan.ranges, name)) for name in names})
        return (
            replace(
                snapshot,
                bid=without(snapshot.bid, self.present),
                active=snapshot.active & free,
                counted=snapshot.counted & free,
                locked=snapshot.locked & free,
            ),
            replace(plan, own_kw=pinned(plan.own_kw), operating_kw=plan.operating_kw * free, ranges=limits),
        )
