"""Places an automatic bid at the start of each period, from what the vehicles offer until its end."""

from dataclasses import replace

from controller.dispatch.baseline import offers_kw
from controller.estimation.snapshot import Snapshot
from controller.fleet.table import Fleet
from controller.reserve.bids import AutomaticBids, Bid, both_ways
from controller.reserve.products import Product

WARM_UP_S = 20.0
"""After a start, an automatic bid waits this long for chargers to connect."""


class AutomaticBidder:
    def __init__(self, fleet: Fleet, placed: Bid | None) -> None:
        self.placed = placed
        """The latest automatic bid."""
        self._fleet = fleet
        self._started_s = fleet.clock.monotonic()

    def place(self, rule: AutomaticBids, product: Product, snapshot: Snapshot) -> Bid | None:
        """None while it is too early to tell what the fleet has."""
        fleet = self._fleet
        settled = fleet.retired | (fleet.online & (snapshot.active | ~fleet.plugged))
        all_here = settled.all() and snapshot.active.any()
        if fleet.clock.monotonic() - self._started_s < (WARM_UP_S / 4 if all_here else WARM_UP_S):
            return None
        start_utc_s, end_utc_s = rule.period(product, snapshot.utc_s)
        ways = both_ways(1.0, product)
        up_kw, down_kw, both_kw = offers_kw(replace(snapshot, bid=ways), end_utc_s)
        if product.directions == "both" and (rule.symmetric or product.symmetric):
            up_kw = down_kw = both_kw
        self.placed = Bid(
            up_kw=rule.size_kw(up_kw * ways.up_kw),
            down_kw=rule.size_kw(down_kw * ways.down_kw),
            start_utc_s=start_utc_s,
            end_utc_s=end_utc_s,
        )
        return self.placed
