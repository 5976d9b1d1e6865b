"""A validation as files: periods.csv and report.html."""

import math
from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from controller.clock import iso
from drivers.files.csv import write_csv
from markets.reports import html
from markets.reports.product import rules_section
from markets.validation.result import Validation
from markets.validation.table import period_table, summary
from markets.validation.timeline import runs

_CLOSE_UP_S = 900.0
_POINTS_PER_SLICE = 80
_SHADED_GAPS = 50
_METHOD = (
    "The request is recomputed from the logged frequency or signal and the bid. The response is measured "
    "power less the baseline; positive is more consumption.",
    "The band spans every power that baseline and request called for within the time allowed for a full "
    "response, plus the tolerance.",
    "Gain and delay are a least-squares fit. They fail a period only if they are beyond their limits by "
    "three standard errors.",
    "Missing or implausible data, declared outages and injected test sequences count as unavailable.",
    "The score is PJM's legacy mean of accuracy, delay and precision. Times are UTC.",
)


def write_report(result: Validation, folder: Path, *, source: str = "") -> Path:
    """Returns the path of the page. `source` says what was judged, such as a file's name."""
    rows = [period.to_json() for period in result.periods]
    write_csv(
        folder / "periods.csv",
        list(rows[0]),
        (["; ".join(cell) if isinstance(cell, list) else cell for cell in row.values()] for row in rows),
    )
    failed = [index for index, period in enumerate(result.periods) if period.verdict == "fail"]
    judged = len(result.judged)
    blocks = [
        html.verdict(
            result.verdict == "pass",
            f"{judged - len(failed)} of {judged} judged periods pass.",
            result.reasons,
        ),
        html.bullets(note[0].upper() + note[1:] + "." * (note[-1] != ".") for note in result.notes),
        html.key_figures(summary(result)),
        html.heading("Request and response"),
        *_time_charts(result),
        html.heading("Periods"),
        html.table(*period_table(result), flagged=failed),
        *rules_section(result.product),
        html.heading("Method"),
        html.bullets(_METHOD),
    ]
    span = f"{iso(result.periods[0].start_utc_s // 1)} to {iso(result.periods[-1].end_utc_s // 1)}"
    path = folder / "report.html"
    title = f"Delivery report: {result.product.title or result.product.name}"
    html.write_report(path, title, blocks, subtitle=", ".join(filter(None, (source, span))))
    return path


def _time_charts(result: Validation) -> list[html.Block]:
    line = result.timeline
    counted = line.sold & line.delivering
    if not counted.any():
        return [html.paragraph("There is no measured delivery to show.")]
    blocks = [_response_chart(result, slice(0, len(counted)), "The whole span")]
    if line.utc_s[-1] - line.utc_s[0] > 2 * _CLOSE_UP_S:
        if result.outside.any():
            what = "the largest departure from the band"
            size_kw = np.fmax(result.lower_kw - line.power_kw, line.power_kw - result.upper_kw)
        else:
            what, size_kw = "the largest request", np.where(counted, np.abs(line.request_kw), np.nan)
        centre_s = line.utc_s[np.nanargmax(size_kw)]
        rows = line.rows(centre_s - _CLOSE_UP_S / 2, centre_s + _CLOSE_UP_S / 2)
        blocks.append(_response_chart(result, rows, f"Around {what}"))
    return [*blocks, _curve_chart(result)]


def _response_chart(result: Validation, rows: slice, caption: str) -> html.Block:
    line = result.timeline[rows]
    # The band is drawn as the extremes of each stretch, so that thinning cannot make it look narrower.
    starts = np.arange(0, len(line.utc_s), math.ceil(len(line.utc_s) / 2000))
    lower_kw = np.minimum.reduceat(result.lower_kw[rows] - line.baseline_kw, starts)
    upper_kw = np.maximum.reduceat(result.upper_kw[rows] - line.baseline_kw, starts)
    # One closed outline for each unbroken stretch, or the fill would bridge the gaps.
    outline_s, outline_kw = [], []
    for first, end in zip(*runs(~np.isnan(lower_kw)), strict=True):
        time_s = line.utc_s[starts[first:end]]
        outline_s += [*time_s, *time_s[::-1], time_s[0]]
        outline_kw += [*upper_kw[first:end], *lower_kw[first:end][::-1], math.nan]
    response_kw = np.where(line.delivering, line.response_kw, np.nan)
    outside = np.flatnonzero(result.outside[rows])
    outside = outside[:: max(1, len(outside) // 1000)]
    chart = go.Figure(
        [
            go.Scatter(
                x=html.datetimes(outline_s),
                y=np.array(outline_kw),
                name="Tolerance band",
                mode="none",
                fill="toself",
                fillcolor=html.BAND,
                hoverinfo="skip",
            ),
            html.time_line(line.utc_s, line.request_kw, "Request", line_color=html.BLUE),
            html.time_line(line.utc_s, response_kw, "Response", line={"color": html.ORANGE, "width": 1}),
            go.Scatter(
                x=html.datetimes(line.utc_s[outside]),
                y=response_kw[outside],
                name="Outside the band",
                mode="markers",
                marker={"color": html.RED, "size": 4},
            ),
        ]
    )
    firsts, ends = runs(line.sold & ~line.delivering)
    gaps_s = np.column_stack([line.utc_s[firsts], line.utc_s[ends - 1] + line.seconds[ends - 1]])
    style = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "fillcolor": html.GREY, "opacity": 0.2}
    longest = gaps_s[np.argsort(gaps_s[:, 0] - gaps_s[:, 1])[:_SHADED_GAPS]]
    shapes = [{**style, "x0": str(a), "x1": str(b), "line_width": 0} for a, b in html.datetimes(longest)]
    caption += "; grey is unavailable" * bool(shapes)
    chart.update_layout(shapes=shapes)
    return html.figure(chart, caption, x_title="Time (UTC)", y_title="Power less baseline (kW)")


def _curve_chart(result: Validation) -> html.Block:
    line, product = result.timeline, result.product
    rows = np.flatnonzero(line.sold & line.delivering)
    # Thinned within slices of the axis, since the rare large deviations are what the chart is for.
    rows = rows[np.argsort(line.value[rows], kind="stable")]
    ordered = line.value[rows]
    slices = np.split(rows, np.searchsorted(ordered, np.linspace(ordered[0], ordered[-1], 100)[1:-1]))
    rows = np.concatenate([part[:: len(part) // _POINTS_PER_SLICE + 1] for part in slices])
    value, up_kw, down_kw = line.value[rows], line.up_kw[rows], line.down_kw[rows]
    bid_kw = np.where(line.request_kw[rows] > 0, down_kw, up_kw)
    bid_kw = np.where((line.request_kw[rows] == 0) | (bid_kw == 0), np.maximum(up_kw, down_kw), bid_kw)
    grid = np.linspace(value.min(), value.max(), 400)
    chart = go.Figure(
        [
            go.Scatter(
                x=value,
                y=100 * (line.power_kw[rows] - line.baseline_kw[rows]) / bid_kw,
                name="Response",
                mode="markers",
                marker={"color": html.ORANGE, "size": 3, "opacity": 0.45},
            ),
            go.Scatter(
                x=grid,
                y=100 * product.activations(grid),
                name="Request",
                mode="lines",
                line_color=html.BLUE,
            ),
        ]
    )
    against = "signal" if product.follows_signal else "frequency"
    x_title = "Signal" if product.follows_signal else "Frequency (Hz)"
    return html.figure(chart, f"Power against {against}", x_title=x_title, y_title="Share of the bid (%)")
