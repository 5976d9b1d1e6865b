"""Shares the bid out among the gateways, in proportion to what their vehicles offer."""

import math
from collections.abc import Sequence

from controller.arrays import total
from controller.dispatch.delegated import without
from controller.reserve.bids import BidBook
from controller.reserve.periods import period_edges
from controller.reserve.products import Product
from controller.tick import Tick
from fleetreserve.gateway.hub.remote import Remote
from fleetreserve.gateway.protocol.wire import Share


def share_span(tick: Tick, product: Product, bids: BidBook) -> tuple[float, float]:
    """The market period, cut short where another bid takes over."""
    edges = period_edges(tick.utc_s, tick.utc_s, product.period_s, product.timezone, product.day_start_s)
    starts = (bid.start_utc_s for bid in (*bids.submitted.bids, *bids.schedule.bids))
    next_s = min((start_s for start_s in starts if start_s > tick.utc_s), default=math.inf)
    return max(float(edges[0]), tick.bid.start_utc_s), min(float(edges[1]), tick.bid.end_utc_s, next_s)


def share_out(
    tick: Tick, span: tuple[float, float], takers: Sequence[Remote], keepers: Sequence[Remote]
) -> None:
    """Divides what the `keepers` do not hold. The controller's other connectors count as one more taker."""
    plan = tick.decision.plan
    bid = without(tick.bid, tuple(keeper.share.bid() for keeper in keepers if keeper.share))
    offers_kw = [plan.up_kw.copy(), plan.down_kw.copy()]
    for keeper in keepers:
        for offer_kw in offers_kw:
            offer_kw[keeper.rows] = 0.0
    up_rate, down_rate = (
        kw / max(total(offer_kw), 1e-9)
        for kw, offer_kw in zip((bid.up_kw, bid.down_kw), offers_kw, strict=True)
    )
    for taker in takers:
        rows = taker.rows
        taker.baseline_kw = round(total(plan.operating_kw[rows]), 3)
        taker.give(
            Share(
                up_kw=_rounded_down(up_rate * total(offers_kw[0][rows])),
                down_kw=_rounded_down(down_rate * total(offers_kw[1][rows])),
                start_utc_s=span[0],
                end_utc_s=span[1],
                baseline_kw=None if bid.baseline_kw is None else taker.baseline_kw,
            )
        )


def _rounded_down(kw: float) -> float:
    return max(math.floor(kw * 1000 + 1e-6) / 1000, 0.0)
