"""Places an automatic bid at the start of each period, from what the vehicles offer until its end."""

import math
from dataclasses import replace

from controller.dispatch.baseline import offers_kw, plan, unhindered
from controller.estimation.snapshot import Snapshot
from controller.fleet.table import Fleet
from controller.reserve.bids import NO_BID, AutomaticBids, Bid, both_ways
from controller.reserve.products import Directions
from controller.reserve.reservation import nem_directions, reserved, sellable_kw, unlimited_s

WARM_UP_S = 20.0
"""After a start, an automatic bid or a declaration waits this long for chargers to connect."""


def has_gathered(fleet: Fleet, snapshot: Snapshot, running_s: float) -> bool:
    """Whether it can be told by now what the fleet has."""
    if running_s >= WARM_UP_S:
        return True
    settled = fleet.retired | (fleet.online & (snapshot.active | ~fleet.plugged))
    return running_s >= WARM_UP_S / 4 and bool(settled.all() and snapshot.active.any())


def capacity_kw(snapshot: Snapshot, until_utc_s: float, beside: Bid = NO_BID) -> tuple[float, float, float]:
    """What can be sold of the main product until then: up, down, and equally both ways.

    The reservation of energy management is taken off, and so is the FCR-D that `beside` sells.
    """
    product = snapshot.product
    ways = replace(snapshot, bid=both_ways(1.0, product))
    if not product.nem_share:
        return offers_kw(ways, until_utc_s)
    stacked = Bid(fcr_d_up_kw=beside.fcr_d_up_kw, fcr_d_down_kw=beside.fcr_d_down_kw)
    plain, limited = (reserved(stacked, product, limited=limited) for limited in (False, True))

    def held_kw(seconds: float, less_kw: tuple[float, float], directions: Directions) -> float:
        lasting = replace(product, endurance_s=seconds, directions=directions)
        offers = offers_kw(replace(ways, product=lasting, bid=both_ways(1.0, lasting)), until_utc_s)
        left_kw = {"up": offers[0] - less_kw[0], "down": offers[1] - less_kw[1]}
        return max(left_kw.get(directions, offers[2] - sum(less_kw) / 2), 0.0)

    hours = product.endurance_s / 3600
    kw = float(
        sellable_kw(
            product,
            held_kw(product.endurance_s, (plain.up_kwh / hours, plain.down_kwh / hours), product.directions),
            held_kw(0.0, limited[:2], nem_directions(product)),
            held_kw(unlimited_s(product), plain[:2], product.directions),
        )
    )
    return kw * ways.bid.up_kw, kw * ways.bid.down_kw, kw * (product.directions == "both")


def automatic_bid(rule: AutomaticBids, beside: Bid, snapshot: Snapshot, declared_kw: float | None) -> Bid:
    """For the period under way. It carries the FCR-D that is sold `beside` it."""
    product = snapshot.product
    start_utc_s, end_utc_s = rule.period(product, snapshot.utc_s)
    ways = both_ways(1.0, product)
    up_kw, down_kw, both_kw = capacity_kw(snapshot, end_utc_s, beside)
    if declared_kw is not None:  # The offers are those around a baseline that is free to move.
        free = plan(replace(unhindered(snapshot), bid=ways, headroom=math.inf))
        above_kw = declared_kw - free.baseline_kw
        up_kw, down_kw = up_kw + min(above_kw, 0.0), down_kw - max(above_kw, 0.0)
        both_kw -= abs(above_kw)
    if product.directions == "both" and (rule.symmetric or product.symmetric):
        up_kw = down_kw = both_kw
    return replace(
        beside,
        up_kw=rule.size_kw(max(up_kw, 0.0) * ways.up_kw),
        down_kw=rule.size_kw(max(down_kw, 0.0) * ways.down_kw),
        start_utc_s=start_utc_s,
        end_utc_s=end_utc_s,
    )
