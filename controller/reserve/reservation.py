"""What a fleet must hold for a bid. Reservations add up over the products that are sold at once."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np

from controller.arrays import Floats
from controller.reserve.bids import Bid, parts
from controller.reserve.products import Directions, Product

Power = TypeVar("Power", float, Floats)


class Reserved(NamedTuple):
    up_kw: float
    down_kw: float
    up_kwh: float
    down_kwh: float


def reserved(bid: Bid, product: Product, *, limited: bool) -> Reserved:
    """A `limited` reservoir also holds the power of NEM, which runs while the product is being delivered."""
    up_kw = down_kw = up_kwh = down_kwh = 0.0
    for part in parts(bid, product):
        nem_kw = limited * part.product.nem_share * max(part.up_kw, part.down_kw)
        # A product with one direction recharges only the other way, and only while it is not activated.
        up_kw += part.up_kw + nem_kw * (part.product.directions != "up")
        down_kw += part.down_kw + nem_kw * (part.product.directions != "down")
        up_kwh += part.up_kw * part.product.endurance_s / 3600
        down_kwh += part.down_kw * part.product.endurance_s / 3600
    return Reserved(up_kw, down_kw, up_kwh, down_kwh)


def endurance_s(bid: Bid, product: Product) -> float:
    """How long all that is sold must be sustainable together, in the direction that asks most."""
    if not bid.stacks:
        return product.endurance_s
    held = reserved(bid, product, limited=False)
    ways = ((held.up_kwh, held.up_kw), (held.down_kwh, held.down_kw))
    return max(3600 * kwh / kw for kwh, kw in ways if kw > 0)


def unlimited_s(product: Product) -> float:
    """A fleet that holds its bid for this long needs no energy management."""
    return max(product.unlimited_endurance_s, product.endurance_s)


def covers(offered_kw: tuple[float, float], needed_kw: tuple[float, float]) -> bool:
    """Up and down, to within the rounding of a bid."""
    return all(needed <= offered + 1e-3 for offered, needed in zip(offered_kw, needed_kw, strict=True))


def leaves_room_for_nem(
    bid: Bid, product: Product, offered_kw: Callable[[float], tuple[float, float]]
) -> bool:
    """The rule of `sellable_kw`, for a given bid that the fleet holds for its endurance.

    `offered_kw` gives the power, up and down, that lasts for so many seconds. NEM takes power but no energy.
    """
    if covers(offered_kw(0.0), reserved(bid, product, limited=True)[:2]):
        return True
    return covers(offered_kw(unlimited_s(product)), (bid.all_up_kw, bid.all_down_kw))


def nem_directions(product: Product) -> Directions:
    """Those in which NEM moves the power: against a product that has only one."""
    return "both" if product.directions == "both" else "down" if product.directions == "up" else "up"


def sellable_kw(product: Product, lasting: Power, brief: Power, unlimited: Power) -> Power:
    """The most that a fleet can sell of a product with energy management.

    `lasting` is the power that it holds for the product's endurance, and `unlimited` that for which it needs
    no energy management. `brief` is what it has for a short while in `nem_directions`.
    """
    per_kw = product.nem_share + (product.directions == "both")
    most: Power = np.maximum(np.minimum(lasting, brief / per_kw), unlimited)
    return most
