"""A planned day as tables, CSV files and a page."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import plotly.graph_objects as go

from controller.arrays import Floats
from controller.clock import iso
from drivers.files.bids import write_bids
from drivers.files.csv import write_csv
from markets.reports import html
from markets.scheduling.planner import PlannedDay, bids

_BOOKS = {
    "bought_kwh": "Bought, kWh",
    "sold_kwh": "Sold, kWh",
    "transferred_kwh": "Transferred between vehicles, kWh",
    "energy_cost_eur": "Energy cost, EUR",
    "wear_eur": "Battery wear, EUR",
    "reserve_income_eur": "Reserve income, EUR",
    "profit_eur": "Profit, EUR",
}
_SETTLEMENT = {
    "shortfall_kwh": "Shortfall bought, kWh",
    "surplus_kwh": "Surplus sold, kWh",
    "missing_kwh": "Charged elsewhere, kWh",
    "lost_up_kw_h": "Up reserve lost, kW·h",
    "lost_down_kw_h": "Down reserve lost, kW·h",
    "penalty_eur": "Penalties, EUR",
    "cost_eur": "Cost of the deviations, EUR",
    "profit_eur": "Profit, EUR",
}


def title(summary: Mapping[str, Any]) -> str:
    return (
        f"{summary['day']} ({summary['timezone']}), {summary['vehicles']:,} vehicles, mode {summary['mode']}"
    )


def tables(summary: Mapping[str, Any]) -> list[tuple[list[str], list[list[str]]]]:
    """Header and rows: the day-ahead stage, the balancing stage if there is one, and the periods."""

    def compared(corner: str, labels: Mapping[str, str], columns: Mapping[str, Any]) -> Any:
        rows = [[label, *(f"{one[key]:z,.2f}" for one in columns.values())] for key, label in labels.items()]
        return [corner, *columns], rows

    found = [compared("Day ahead", _BOOKS, {"Plan": summary["plan"], "On arrival": summary["on_arrival"]})]
    if settled := {f"{name.title()} price": one for name, one in summary["balancing"].items()}:
        found.append(compared("After deviations", _SETTLEMENT, settled))
    zone, shown = ZoneInfo(summary["timezone"]), ("energy_eur_per_mwh", "baseline_kw", "up_kw", "down_kw")
    rows = [
        [
            f"{row['start'].astimezone(zone):%H:%M %Z}",
            str(row["plugged_in"]),
            *(f"{row[k]:z,.1f}" for k in shown),
        ]
        for row in summary["periods"]
    ]
    return [*found, (["From", "Plugged in", "EUR/MWh", "Baseline kW", "Up kW", "Down kW"], rows)]


def _vehicle_rows(planned: PlannedDay) -> Iterator[tuple[object, ...]]:
    problem, plan = planned.day.problem, planned.solution.plan
    starts = [iso(edge) for edge in problem.prices.edges_utc_s[:-1]]
    columns = np.array([plan.power_kw, plan.up_kw, plan.down_kw, plan.stored_kwh[:, 1:]]).round(4) + 0.0
    for row, name in enumerate(problem.vehicles.names):
        plugged = (problem.vehicles.charge_kw[row] > 0).astype(int).tolist()
        yield from ((name, *cells) for cells in zip(starts, plugged, *columns[:, row].tolist(), strict=True))


def _charts(planned: PlannedDay) -> list[html.Block]:
    problem, plan, zone = planned.day.problem, planned.solution.plan, planned.day.product.timezone
    prices, vehicles = problem.prices, problem.vehicles
    # Hours since the start keep a clock change from folding the axis; the labels are local time.
    hours = (prices.edges_utc_s - prices.edges_utc_s[0]) / 3600
    ticks = slice(None, None, round(2 / prices.step_h))
    labels = [f"{datetime.fromtimestamp(edge, ZoneInfo(zone)):%H:%M}" for edge in prices.edges_utc_s[ticks]]

    def steps(values: Floats, name: str, colour: str, **line: Any) -> go.Scatter:
        style = {"shape": "hv", "color": colour, **line}
        return go.Scatter(x=hours, y=np.append(values, values[-1]), name=name, mode="lines", line=style)

    def levels(kwh: Floats, name: str, colour: str, **line: Any) -> go.Scatter:
        return go.Scatter(x=hours, y=kwh.sum(axis=0), name=name, mode="lines", line={"color": colour, **line})

    def chart(caption: str, unit: str, *lines: go.Scatter) -> html.Block:
        figure = go.Figure(lines).update_xaxes(tickvals=hours[ticks], ticktext=labels)
        return html.figure(figure, caption, x_title=zone, y_title=unit, height=320)

    baseline_kw = plan.power_kw.sum(axis=0)
    band = [
        steps(baseline_kw - plan.offer_up_kw, "", html.BAND, width=0).update(
            showlegend=False, hoverinfo="skip"
        ),
        steps(baseline_kw + plan.offer_down_kw, "Reserve", html.BAND, width=0).update(
            fill="tonexty", fillcolor=html.BAND
        ),
    ]
    priced = [steps(prices.sell * 1000, "Day ahead, EUR/MWh", html.BLUE)]
    if problem.rules.offers:
        priced += [
            steps(prices.up * 1000, "Up reserve, EUR/MW/h", html.GREEN),
            steps(prices.down * 1000, "Down reserve, EUR/MW/h", html.PURPLE, dash="dot"),
        ]
    charts = [
        chart(
            "Fleet power (positive is charging)",
            "kW",
            *(band if problem.rules.offers else ()),
            steps(planned.on_arrival.power_kw.sum(axis=0), "On arrival", html.ORANGE),
            steps(baseline_kw, "Plan", html.BLUE, width=2),
        ),
        chart("Prices", "EUR", *priced),
        chart(
            "Energy in the batteries",
            "kWh",
            levels(vehicles.floor_kwh, "Needed for trips", html.GREY, dash="dot"),
            levels(planned.on_arrival.stored_kwh, "On arrival", html.ORANGE),
            levels(plan.stored_kwh, "Plan", html.BLUE, width=2),
        ),
    ]
    imbalances = [
        steps(settled.solution.plan.power_kw.sum(axis=0) - baseline_kw, f"{name.title()} price", colour)
        for (name, settled), colour in zip(planned.balancing.items(), (html.BLUE, html.ORANGE), strict=False)
    ]
    if imbalances:
        charts.append(chart("Imbalance after deviations (positive is a shortfall)", "kW", *imbalances))
    return charts


def write_files(out: Path, planned: PlannedDay, summary: Mapping[str, Any]) -> None:
    write_bids(out / "bids.csv", bids(planned))
    rows = [row | {key: iso(row[key].timestamp()) for key in ("start", "end")} for row in summary["periods"]]
    write_csv(out / "periods.csv", list(rows[0]), (row.values() for row in rows))
    header = ("vehicle", "start", "plugged_in", "power_kw", "up_kw", "down_kw", "end_kwh")
    write_csv(out / "vehicles.csv", header, _vehicle_rows(planned))
    figures = {
        "Planned profit": f"{summary['profit_eur']:z,.2f} EUR",
        "Saved against charging on arrival": f"{summary['savings_eur']:z,.2f} EUR",
        "Saved per vehicle": f"{summary['savings_eur'] / summary['vehicles']:z,.2f} EUR",
        "Gap to the best possible plan": f"{summary['gap']:.2%}",
    }
    *accounts, by_period = (html.table(*table) for table in tables(summary))
    blocks = [html.key_figures(figures), html.bullets(summary["notes"]), *accounts]
    blocks += [html.heading("The day"), *_charts(planned), html.heading("Periods"), by_period]
    html.write_report(out / "report.html", "Day-ahead schedule", blocks, subtitle=title(summary))
