"""A prequalification as files: criteria.csv, log.csv, the Nordic logs where they apply, and report.html."""

from pathlib import Path

import numpy as np
import plotly.graph_objects as go

from controller.clock import iso
from drivers.files.csv import write_csv
from markets.prequalification.nordic import sine_tests
from markets.prequalification.nordic_log import write_nordic_log
from markets.prequalification.programmes import NORDIC_SERVICES, Qualification
from markets.prequalification.sine import STABILITY_RADIUS
from markets.prequalification.trial import Log
from markets.reports import html
from markets.reports.product import rules_section

_LOG_HEADER = (
    "time",
    "frequency_hz",
    "bid_up_kw",
    "bid_down_kw",
    "baseline_kw",
    "power_kw",
    "signal",
    "injected",
)


def write_report(result: Qualification, folder: Path, *, resource: str, area: str, source: str = "") -> Path:
    """Returns the path of the page."""
    criteria = result.rows()
    write_csv(folder / "criteria.csv", list(criteria[0]), (row.values() for row in criteria))
    write_csv(
        folder / "log.csv",
        (*_LOG_HEADER, "p_reg_kw", "test"),
        (r for log in result.logs for r in _rows(result, log)),
    )
    nordic = result.product.name in NORDIC_SERVICES
    for log in result.logs if nordic else ():
        write_nordic_log(result, log, folder, resource, area)
    failed = [
        n for n, criterion in enumerate(result.criteria) if not (criterion.passed or criterion.advisory)
    ]
    figures = {
        "Qualified capacity": f"{result.qualified_kw:g} kW",
        "Tested capacity": f"{result.tested_kw:g} kW",
        "Fleet": "emulated, virtual clock" if result.virtual else "over its drivers, real time",
    }
    blocks = [
        html.verdict(result.verdict == "pass", result.title, result.reasons),
        html.key_figures(figures),
        html.bullets(note[0].upper() + note[1:] + "." for note in result.notes),
        html.heading("Criteria"),
        html.table(*result.table(), flagged=failed),
        html.heading("Request and response"),
        *(_chart(log) for log in result.logs if not log.trial.name.startswith("sine")),
        *(_sine_section(result) if any(criterion.test == "sines" for criterion in result.criteria) else ()),
        *rules_section(result.product),
    ]
    path, started = folder / "report.html", iso(result.logs[0].utc_s[0] // 1) if result.logs else ""
    title = f"Prequalification: {result.product.title or result.product.name}"
    html.write_report(path, title, blocks, subtitle=", ".join(filter(None, (source, started))))
    return path


def _rows(result: Qualification, log: Log) -> list[tuple[object, ...]]:
    product = result.product
    up_kw, down_kw = (result.tested_kw * (product.directions != other) for other in ("down", "up"))
    table = np.column_stack([log.applied, log.baseline_kw, log.power_kw, log.request_kw]).round(6)
    rows: list[tuple[object, ...]] = []
    for utc_s, (value, baseline_kw, power_kw, request_kw) in zip(
        log.utc_s.tolist(), table.tolist(), strict=True
    ):
        hz, signal = (None, value) if product.follows_signal else (value, None)
        rows.append(
            (iso(utc_s), hz, up_kw, down_kw, baseline_kw, power_kw, signal, 1, request_kw, log.trial.name)
        )
    return rows


def _chart(log: Log) -> html.Block:
    lines = (
        ("Request", log.request_kw, html.BLUE),
        ("Response", np.where(log.valid, log.response_kw, np.nan), html.ORANGE),
    )
    chart = go.Figure()
    for name, power_kw, colour in lines:
        x, y = html.thin(log.time_s, power_kw)
        chart.add_scatter(x=x, y=y, name=name, mode="lines", line_color=colour)
    return html.figure(
        chart, log.trial.name.capitalize(), x_title="Time (s)", y_title="Power less baseline (kW)", height=280
    )


def _sine_section(result: Qualification) -> list[html.Block]:
    sines, logs = sine_tests(result.product), {log.trial.name: log for log in result.logs}
    response, residuals = sines.measure(logs, result.tested_kw)
    curve, circle = (
        sines.open_loop(response),
        STABILITY_RADIUS * np.exp(2j * np.pi * np.linspace(0, 1, 61)) - 1,
    )
    chart = go.Figure()
    chart.add_scatter(
        x=circle.real, y=circle.imag, name="To be passed on the right", fill="toself", line_color=html.RED
    )
    chart.add_scatter(
        x=curve.real,
        y=curve.imag,
        text=[*(f"{period_s} s" for period_s in reversed(sines.periods_s)), ""],
        name="Open loop",
        mode="lines+markers+text",
        textposition="middle right",
        line_color=html.BLUE,
    )
    # The long periods lie far out and decide nothing.
    chart.update_layout(xaxis_range=(-4, 4), yaxis_range=(-5, 2), yaxis_scaleanchor="x")
    phases = np.degrees(np.unwrap(np.angle(response[::-1])))[::-1]
    rows = zip(sines.periods_s, np.abs(response), phases, residuals, strict=True)
    return [
        html.heading("Sine tests"),
        _chart(logs["sine 10 s"]),
        html.table(
            ("Period s", "Gain", "Phase °", "Residual over fitted sine"),
            [
                (period_s, f"{gain:.3f}", f"{phase:.1f}", round(residual, 3))
                for period_s, gain, phase, residual in rows
            ],
        ),
        html.figure(chart, "Nyquist curve in the weak grid", x_title="Real", y_title="Imaginary", height=480),
    ]
