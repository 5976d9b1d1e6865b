"""A validation's figures as text, alike on the terminal and in the report."""

import math

from controller.clock import iso
from markets.validation.result import Validation


def percent(share: float | None) -> str:
    """Rounded down, so that a share that misses its limit never reads as equal to it."""
    return "–" if share is None else f"{math.floor(share * 1e4 + 1e-6) / 100:g}%"


def _fixed(value: float | None, digits: int) -> str:
    return "–" if value is None else f"{round(value, digits) + 0.0:,.{digits}f}"


def summary(result: Validation) -> dict[str, str]:
    figures = {
        "Availability": percent(result.availability),
        "Inside the band": percent(result.in_band),
        "Energy up": f"{_fixed(result.total('energy_up_kwh'), 2)} kWh",
        "Energy down": f"{_fixed(result.total('energy_down_kwh'), 2)} kWh",
    }
    revenue_eur, penalty_eur = result.total("revenue_eur"), result.total("penalty_eur")
    if revenue_eur is not None and penalty_eur is not None:
        money = {"Revenue": revenue_eur, "Penalty": penalty_eur, "Net": revenue_eur - penalty_eur}
        figures |= {name: f"{_fixed(eur, 2)} EUR" for name, eur in money.items()}
    return figures


def period_table(result: Validation) -> tuple[list[str], list[list[str]]]:
    """Header and rows."""
    priced = result.total("revenue_eur") is not None
    header = ["From (UTC)", "Verdict", "Bid up / down kW", "Available", "In band", "Gain", "Delay s"]
    header += ["Worst shortfall kW", "Up kWh", "Down kWh", "PJM score"]
    rows = [
        [
            iso(p.start_utc_s)[:16].replace("T", " "),
            p.verdict,
            f"{round(p.bid_up_kw, 1):g} / {round(p.bid_down_kw, 1):g}",
            percent(p.availability),
            percent(p.in_band),
            _fixed(p.gain, 2),
            _fixed(p.delay_s, 1),
            _fixed(p.worst_shortfall_kw, 1),
            _fixed(p.energy_up_kwh, 2),
            _fixed(p.energy_down_kwh, 2),
            _fixed(p.pjm_score, 2),
            *([_fixed(p.revenue_eur, 2), _fixed(p.penalty_eur, 2)] if priced else []),
        ]
        for p in result.periods
    ]
    return header + (["Revenue EUR", "Penalty EUR"] if priced else []), rows
