"""From a bid schedule to what the market takes: whole hours, steps of 0.1 MW, and bids of allowed sizes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from controller.clock import iso
from controller.errors import InputError
from controller.reserve.bids import PRICES, Schedule, parts
from controller.reserve.products import Product
from markets.documents.rules import HOUR_S, STEP_KW, TERMS, Reserve, Slot, reserves_of

MAX_HOUR_KW = 200_000
"""Keeps a day's document within the 2,000 bids that Fingrid advises: 25 hours of 40 + 20 + 20 bids."""
_ROUNDING = 1e-6
"""Keeps 299.9999999999 kW from becoming 0.2 MW, and 1.1 EUR from becoming 1.11."""


class Pricing(NamedTuple):
    fixed: float | None
    default: float | None

    def asked(self, scheduled: float | None) -> float | None:
        return next((price for price in (self.fixed, scheduled, self.default) if price is not None), None)


class Sized(NamedTuple):
    sizes_kw: tuple[int, ...]
    """One for each bid."""
    price_eur_mw_h: float
    lost_kw: dict[str, float]
    """What the schedule has and the bids lack, as a mean over the hour, by its cause."""


def price_flag(index: int) -> str:
    """The command line's flag for the price at this place in `PRICES`."""
    return "--" + PRICES[index].removesuffix("_eur_mw_h").replace("_", "-")


def _split(kw: int, reserve: Reserve) -> Iterator[int]:
    """As few bids as will do, with no remainder below the smallest size."""
    terms = TERMS[reserve]
    while kw > terms.max_kw:
        size_kw = min(terms.max_kw, kw - terms.min_kw)
        yield size_kw
        kw -= size_kw
    if kw:
        yield kw


def size_hour(schedule: Schedule, product: Product, slot: Slot, pricing: Pricing, limit_kw: float) -> Sized:
    """Offers what the schedule holds throughout the hour, at the highest price that it asks in that hour."""
    index = list(reserves_of(product)).index(slot.reserve)
    held_s, sizes_kw, prices, mean_kw = 0.0, [], [], 0.0
    for bid in schedule.within(slot.start_utc_s, slot.end_utc_s):
        part, price = parts(bid, product)[index], getattr(bid, PRICES[index])
        overlap_s = min(bid.end_utc_s, slot.end_utc_s) - max(bid.start_utc_s, slot.start_utc_s)
        sizes_kw.append(max(part.up_kw, part.down_kw))
        prices.append(pricing.asked(price))
        held_s += overlap_s
        mean_kw += sizes_kw[-1] * overlap_s / HOUR_S

    whole_hour_kw = min(sizes_kw) if held_s > HOUR_S - 0.001 else 0.0
    limited_kw = min(whole_hour_kw, limit_kw)
    rounded_kw = math.floor(limited_kw / STEP_KW + _ROUNDING) * STEP_KW
    offered_kw = rounded_kw if rounded_kw >= TERMS[slot.reserve].min_kw else 0
    lost_kw = {
        "not held for a whole hour": mean_kw - whole_hour_kw,
        "above the portfolio limit": whole_hour_kw - limited_kw,
        "rounded down to 0.1 MW" if offered_kw else "below the smallest bid": limited_kw - offered_kw,
    }
    lost_kw = {cause: kw for cause, kw in lost_kw.items() if kw > _ROUNDING}
    if not offered_kw:
        return Sized((), 0.0, lost_kw)
    if offered_kw > MAX_HOUR_KW:
        raise InputError(
            f"the bid for {slot.reserve} at {iso(slot.start_utc_s)} is past the limit of"
            f" {MAX_HOUR_KW / 1000:g} MW; is the unit right?"
        )
    if None in prices:
        raise InputError(
            f"the bid for {slot.reserve} at {iso(slot.start_utc_s)} has no price;"
            f" give it in the column {PRICES[index]}, or use {price_flag(index)}"
        )
    cents = math.ceil(max(price or 0.0 for price in prices) * 100 - _ROUNDING)
    return Sized(tuple(_split(offered_kw, slot.reserve)), cents / 100, lost_kw)
