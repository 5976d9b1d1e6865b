"""A tick as a row of `ticks`: its time in ms, then `STORED_COLUMNS`. NaN is stored as null."""

import math

from controller.reserve.bids import PRODUCT_PREFIXES, Bid
from controller.tick import Tick
from fleetreserve.record.schema import STORED_COLUMNS


def tick_row(tick: Tick, *, gateways_missing: int, emulated: bool) -> tuple[float, ...]:
    amounts = {
        **_sold_kw(tick.bid, stacked=len(tick.responses) > 1),
        "baseline_kw": tick.baseline_kw,
        "power_kw": tick.power_kw,
        "p_reg_kw": tick.p_reg_kw,
        "shortfall_kw": tick.shortfall_kw,
        "available_up_kw": tick.available_up_kw,
        "available_down_kw": tick.available_down_kw,
        **tick.management(),
    }
    known: dict[str, float] = {
        "frequency_hz": round(tick.frequency_hz, 5),
        "signal": round(tick.signal, 6),
        "injected": tick.injected,
        "available": tick.available,
        "alert": tick.alert,
        "gateways_missing": gateways_missing,
        "emulated": emulated,
    }
    for prefix, response in zip(PRODUCT_PREFIXES[1:], tick.responses[1:], strict=False):
        amounts[f"{prefix}p_reg_kw"] = response.request_kw
    if tick.declared is not None:
        amounts["declared_kw"] = tick.declared.baseline_kw
        known["declared_ms"] = round(tick.declared.declared_utc_s * 1000)
    return _row(tick.utc_s, known | {name: round(amount, 3) for name, amount in amounts.items()})


def unseen_row(utc_s: float, bid: Bid, gateways_missing: int = 0) -> tuple[float, ...]:
    """For a time of which nothing is known but what was sold."""
    sold_kw = {name: round(kw, 3) for name, kw in _sold_kw(bid, stacked=bid.stacks).items()}
    return _row(utc_s, sold_kw | {"gateways_missing": gateways_missing})


def _sold_kw(bid: Bid, *, stacked: bool) -> dict[str, float]:
    on_top = {"fcr_d_up_kw": bid.fcr_d_up_kw, "fcr_d_down_kw": bid.fcr_d_down_kw} if stacked else {}
    return {"bid_up_kw": bid.up_kw, "bid_down_kw": bid.down_kw, **on_top}


def _row(utc_s: float, known: dict[str, float]) -> tuple[float, ...]:
    return (round(utc_s * 1000), *(known.get(name, math.nan) for name in STORED_COLUMNS))
