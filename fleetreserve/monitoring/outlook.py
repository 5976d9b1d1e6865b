"""The next market periods: what is sold in each, and what the fleet is expected to offer."""

from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

from controller.clock import iso
from controller.reserve.bids import PRICES, Bid, BidBook, both_ways
from controller.reserve.periods import period_edges
from fleetreserve.monitoring.view import ServiceView


def _sold(book: BidBook, placed: Bid | None, utc_s: float) -> tuple[str, Bid, bool]:
    """Also whether the main product's bid is sized. Until an automatic one is, only its FCR-D is known."""
    if book.submitted.at(utc_s):
        source = "submitted"
    elif book.schedule.at(utc_s):
        source = "schedule"
    else:
        source = "automatic" if book.automatic else "standing" if book.standing.sells else "none"
    bid = book.at(utc_s, placed)
    return source, bid or book.beside_automatic(utc_s), bid is not None


async def periods(service: ServiceView, count: int) -> list[dict[str, Any]]:
    """From the present one on. A period in which the bid changes is listed in parts."""
    product, book, utc_s = service.product, service.inputs().bids, service.clock.utc()
    period_s = (book.automatic and book.automatic.period_s) or product.period_s
    edges = set(
        period_edges(utc_s, utc_s + count * period_s, period_s, product.timezone, product.day_start_s)
    )
    for schedule in (book.submitted, book.schedule, book.on_top):
        for bid in islice((bid for bid in schedule.bids if bid.end_utc_s > utc_s), count):
            edges.update((bid.start_utc_s, bid.end_utc_s))
    spans = [(float(start), float(end)) for start, end in pairwise(sorted(edges)) if end > utc_s][:count]
    sold = [_sold(book, service.controller.placed_bid, max(start, utc_s)) for start, _ in spans]
    # Operating points depend on the shape of the bid, so an empty period is given a token one.
    shapes = [bid if bid.sells else both_ways(1.0, product) for _, bid, _ in sold]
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
            "bid_up_kw": bid.up_kw if sized else None,
            "bid_down_kw": bid.down_kw if sized else None,
            "fcr_d_up_kw": bid.fcr_d_up_kw,
            "fcr_d_down_kw": bid.fcr_d_down_kw,
            **{name: getattr(bid, name) for name in PRICES},
            "forecast_up_kw": capacity and capacity.up_kw,
            "forecast_down_kw": capacity and capacity.down_kw,
            "forecast_basis": capacity and capacity.basis,
            "above_forecast": bool(bid.sells and capacity and not capacity.suffices),
        }
        for (start, end), (source, bid, sized), capacity in zip(spans, sold, capacities, strict=True)
    ]
