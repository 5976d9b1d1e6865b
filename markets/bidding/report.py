"""The result of `bid`, as JSON, CSV files and a page."""

from collections.abc import Sequence
from dataclasses import asdict, astuple, dataclass, fields, replace
from datetime import datetime
from itertools import zip_longest
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import plotly.graph_objects as go

from controller.arrays import Floats
from controller.clock import iso
from controller.reserve.bids import Bid
from drivers.files.bids import write_bids
from drivers.files.csv import write_csv
from drivers.files.prices.series import Prices
from markets.bidding.backtest import Validation
from markets.bidding.bidder import Bidder
from markets.bidding.comparison import Standing
from markets.bidding.methods import Merit
from markets.bidding.revenue import Earnings, paid_price
from markets.reports import html
from simulators.fleets.wallclock import to_wall

Table = tuple[str, Sequence[str], list[Sequence[object]]]


@dataclass(frozen=True, kw_only=True)
class Outcome:
    bidder: Bidder
    schedule: Sequence[Bid]
    expected_kw: Sequence[float] = ()
    """The mean power expected in each period of the schedule, where the controller's model has been run."""
    earnings: Earnings
    methods: Sequence[Merit] = ()
    prices: Prices | None
    notes: Sequence[str]
    validation: Sequence[Validation] = ()
    comparison: Sequence[Standing] = ()
    sizes: Sequence[int] = ()
    curves: dict[str, Floats]
    """For each market design, EUR per vehicle and year at each of `sizes`."""

    def paid(self) -> Floats:
        market = self.bidder.scenario.market
        edges = np.array([self.schedule[0].start_utc_s, *(bid.end_utc_s for bid in self.schedule)])
        clearing = self.prices.mean(edges) if self.prices else np.full(len(self.schedule), market.price)
        return paid_price(market, clearing, self.earnings.offer_price).round(4)

    def priced_schedule(self) -> list[Bid]:
        """At what the scenario expects to be paid. A period that its price file leaves out is unpriced."""
        return [
            replace(bid, price_eur_mw_h=price if price >= 0 else None)
            for bid, price in zip(self.schedule, self.paid().tolist(), strict=True)
        ]


def summary(outcome: Outcome) -> dict[str, Any]:
    scenario, earned = outcome.bidder.scenario, outcome.earnings
    settings, vehicles = scenario.bid, scenario.fleet.vehicles
    return {
        "method": settings.method,
        "margin": settings.held_back,
        "risk": settings.risk_level if settings.method == "risk" else None,
        "model": "thesis" if outcome.bidder.published else "controller",
        "runs": settings.run_count,
        "seed": scenario.seed,
        "vehicles": vehicles,
        "product": scenario.sold_product().name,
        "frequency": outcome.bidder.activation.label,
        "mean_bid_kw": round(earned.mean_bid_kw, 3),
        "eur_per_year": round(earned.eur_per_year, 2),
        "eur_per_vehicle_year": round(earned.eur_per_year / vehicles, 2),
        "offer_price": earned.offer_price,
        "periods": [
            {
                "start": iso(bid.start_utc_s),
                "end": iso(bid.end_utc_s),
                "up_kw": bid.up_kw,
                "down_kw": bid.down_kw,
                "baseline_kw": bid.baseline_kw,
                "expected_kw": expected_kw,
                "price": price,
            }
            for bid, price, expected_kw in zip_longest(
                outcome.schedule, outcome.paid().tolist(), outcome.expected_kw
            )
        ],
        "methods": [asdict(each) for each in outcome.methods],
        "validation": [asdict(each) for each in outcome.validation],
        "comparison": [asdict(each) for each in outcome.comparison],
        "curve": [
            {"design": design, "vehicles": size, "eur_per_vehicle_year": round(float(value), 2)}
            for design, eur in outcome.curves.items()
            for size, value in zip(outcome.sizes, eur, strict=True)
        ],
        "notes": list(outcome.notes),
    }


def title(outcome: Outcome) -> str:
    scenario = outcome.bidder.scenario
    fleet, settings, product = scenario.fleet, scenario.bid, scenario.sold_product()
    method = f"risk {100 * settings.risk_level:.2g} %" if settings.method == "risk" else "minimum"
    margin = f", {100 * settings.held_back:g} % margin" if settings.held_back else ""
    source = scenario.config or fleet.history
    return (
        f"{fleet.vehicles:,} vehicles ({source.name if source else fleet.preset}), "
        f"{product.name} in {product.period_s / 3600:g} h periods, {method}{margin}, "
        f"{settings.run_count} runs, frequency: {outcome.bidder.activation.label}"
    )


def tables(outcome: Outcome) -> list[Table]:
    """Title, header and rows, for the terminal and the page alike."""
    zone = outcome.bidder.scenario.sold_product().timezone
    planned = outcome.schedule[0].baseline_kw is not None
    periods: list[Sequence[object]] = [
        (
            f"{datetime.fromtimestamp(bid.start_utc_s, ZoneInfo(zone)):%a %Y-%m-%d %H:%M}",
            f"{(bid.end_utc_s - bid.start_utc_s) / 3600:g}",
            *(f"{kw or 0:,.1f}" for kw in (bid.up_kw, bid.down_kw, bid.baseline_kw)[: 2 + planned]),
            None if np.isnan(price) else f"{price:,.2f}",
        )
        for bid, price in zip(outcome.schedule, outcome.paid(), strict=True)
    ]
    header = (f"Start, {zone}", "Hours", *("Up kW", "Down kW", "Baseline kW")[: 2 + planned], "EUR/MW/h")
    checks: list[Sequence[object]] = [
        (
            each.model,
            "yes" if each.forecast_error else "no",
            f"{each.short_steps:,} of {each.runs * each.steps:,}",
            each.most_short_steps,
            f"{each.worst_gap_kw:,.1f}",
            f"{100 * each.short_period_share:.2f} %",
        )
        for each in outcome.validation
    ]
    standings: list[Sequence[object]] = [
        (each.rules, f"{each.eur_per_vehicle_year:,.0f}", each.held_back_by, f"{each.eur_if_lifted:,.0f}")
        for each in outcome.comparison
    ]
    shown = sorted(
        set(np.searchsorted(outcome.sizes, np.geomspace(10, max(outcome.sizes, default=10), 8) - 0.5))
    )
    sizes: list[Sequence[object]] = [
        (f"{outcome.sizes[n]:,}", *(f"{eur[n]:,.0f}" for eur in outcome.curves.values()))
        for n in shown
        if n < len(outcome.sizes)
    ]
    merits: list[Sequence[object]] = [
        (
            each.method,
            f"{each.mean_bid_kw:,.1f}",
            f"{100 * each.short_period_share:.1f} %",
            f"{100 * each.high_soc_share:.0f} %",
            *(
                f"{eur:,.0f}"
                for eur in (
                    each.revenue_eur,
                    each.losses_eur,
                    each.wear_eur,
                    each.imbalance_eur,
                    each.net_eur,
                )
            ),
            f"{100 * each.share_of_bound:.0f} %",
        )
        for each in outcome.methods
    ]
    money = ("Revenue", "Losses", "Wear", "Imbalance", "Net", "Of the bound")
    found: list[Table] = [
        ("Bids", header, periods),
        (
            "Methods, EUR per vehicle and year",
            ("Method", "Bid kW", "Short periods", "Above 80 % SOC", *money),
            merits,
        ),
        (
            "Validation on fresh fleets",
            (
                "Model",
                "Forecast error",
                "Short half hours",
                "In the worst run",
                "Worst gap kW",
                "Short periods",
            ),
            checks,
        ),
        ("Rule sets, EUR per vehicle and year", ("Rules", "Earns", "Held back by", "If lifted"), standings),
        ("Fleet size, EUR per vehicle and year", ("Vehicles", *outcome.curves), sizes),
    ]
    return [table for table in found if table[2]]


def write_files(out: Path, outcome: Outcome) -> None:
    result = summary(outcome)
    write_bids(out / "bids.csv", outcome.priced_schedule(), outcome.expected_kw)
    studies: dict[str, Sequence[Any]] = {
        "validation": outcome.validation,
        "comparison": outcome.comparison,
        "methods": outcome.methods,
    }
    for name, rows in studies.items():
        if rows:
            write_csv(out / f"{name}.csv", [field.name for field in fields(rows[0])], map(astuple, rows))
    if outcome.curves:
        write_csv(out / "curve.csv", list(result["curve"][0]), (row.values() for row in result["curve"]))

    figures = {
        "EUR per vehicle and year": round(result["eur_per_vehicle_year"]),
        "EUR per year": round(result["eur_per_year"]),
        "Mean bid, kW": round(result["mean_bid_kw"], 1),
        "Mean bid per vehicle, kW": round(result["mean_bid_kw"] / result["vehicles"], 2),
    }
    blocks = [html.key_figures(figures), html.bullets(outcome.notes)]
    for heading, header, cells in tables(outcome):
        blocks.append(html.heading(heading))
        if heading == "Bids":
            blocks.append(_bid_chart(outcome))
        elif header[0] == "Vehicles":
            blocks.append(_curve_chart(outcome))
        blocks.append(html.table(header, cells))
    if not (outcome.validation and outcome.comparison and outcome.curves and outcome.methods):
        blocks.append(
            html.paragraph("--validate, --methods, --compare and --curve each add a section to this report.")
        )
    html.write_report(out / "report.html", "Reserve bids", blocks, subtitle=title(outcome))


def _bid_chart(outcome: Outcome) -> html.Block:
    bids = [*outcome.schedule, outcome.schedule[-1]]
    zone = outcome.bidder.terms().product.timezone
    edges_utc_s = np.array([*(bid.start_utc_s for bid in outcome.schedule), bids[-1].end_utc_s])
    times = html.datetimes(to_wall(edges_utc_s, zone))
    up_kw, down_kw = [bid.up_kw for bid in bids], [bid.down_kw for bid in bids]
    lines = {"Bid, each way": up_kw} if up_kw == down_kw else {"Up": up_kw, "Down": down_kw}
    if bids[0].baseline_kw is not None:
        lines["Baseline"] = [bid.baseline_kw or 0.0 for bid in bids]
    elif outcome.expected_kw:
        lines["Expected power"] = [*outcome.expected_kw, outcome.expected_kw[-1]]
    chart = go.Figure(
        [go.Scatter(x=times, y=kw, name=name, mode="lines", line_shape="hv") for name, kw in lines.items()]
    )
    chart.update_layout(showlegend=True, yaxis_rangemode="tozero")
    return html.figure(chart, x_title=zone, y_title="kW")


def _curve_chart(outcome: Outcome) -> html.Block:
    chart = go.Figure(
        [go.Scatter(x=list(outcome.sizes), y=eur, name=name) for name, eur in outcome.curves.items()]
    )
    chart.update_layout(showlegend=True, yaxis_rangemode="tozero")
    return html.figure(chart, x_title="Vehicles", y_title="EUR per vehicle and year")
