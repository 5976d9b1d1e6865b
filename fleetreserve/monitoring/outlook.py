"""The next market periods: what is sold in each, and what the fleet is expected to offer."""

from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

from controller.clock import iso
from controller.reserve.bids import NO_BID, Bid, BidBook, both_ways
from controller.reserve.periods import period_edges
from fleetreserve.monitoring.view import ServiceView


def _sold(book: BidBook, placed: Bid | None, utc_s: float) -> tuple[str, Bid | None]:
    if book.submitted.at(utc_s):
        source = "submitted"
    elif book.schedule.at(utc_s):
        source = "schedule"
    else:
        source = "automatic" if book.automatic else "none" if book.standing == NO_BID else "standing"
    return source, book.at(utc_s, placed)


async def periods(service: ServiceView, count: int) -> list[dict[str, Any]]:
    """From the present one on. A period in which the bid changes is listed in parts."""
    product, book, utc_s = service.product, service.inputs().bids, service.clock.utc()
    period_s = (book.automatic and book.automatic.period_s) or product.period_s
    edges = set(
        period_edges(utc_s, utc_s + count * period_s, period_s, product.timezone, product.day_start_s)
    )
    for schedule in (book.submitted, book.schedule):
        for bid in islice((bid for bid in schedule.bids if bid.end_utc_s > utc_s), count):
            edges.update((bid.start_utc_s, bid.end_utc_s))
    spans = [(float(start), float(end)) for start, end in pairwise(sorted(edges)) if end > utc_s][:count]
    sold = [_sold(book, service.controller.placed_bid, max(start, utc_s)) for start, _ in spans]
    # Operating points depend on the shape of the bid, so an empty period is given a token one.
    shapes = [bid if bid and (bid.up_kw or bid.down_kw) else both_ways(1.0, product) for _, bid in sold]
    capacities = await service.forecast.capacities(
        [
            replace(bid, start_utc_s=max(a, utc_s), end_utc_s=b)
            for bid, (a, b) in zip(shapes, spans, strict=True)
        ]
    )
    return [
        {
            "start": iso(start),
            "end": iso(end),
            "source": source,
            "bid_up_kw": bid and bid.up_kw,
            "bid_down_kw": bid and bid.down_kw,
            "forecast_up_kw": capacity and capacity.up_kw,
            "forecast_down_kw": capacity and capacity.down_kw,
            "forecast_basis": capacity and capacity.basis,
            "above_forecast": bool(bid and capacity and not capacity.covers(bid)),
        }
        for (start, end), (source, bid), capacity in zip(spans, sold, capacities, strict=True)
    ]
