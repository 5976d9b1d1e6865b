"""The files of `--out`: a page and, for a step test, the samples and the steps."""

from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go

from controller.clock import SystemClock, iso
from drivers.files.csv import write_csv
from fleetreserve.bench import wording
from fleetreserve.bench.procedure import StepTest
from fleetreserve.bench.step import STEP_COLUMNS
from markets.reports import html


def _whole_run(test: StepTest) -> html.Block:
    at_s, _, power_kw, _ = np.transpose(test.unit.samples)
    commanded_s, setpoint_kw = np.transpose([*test.unit.commands, (at_s[-1], test.unit.setpoint_kw)])
    chart = go.Figure(
        [
            go.Scatter(
                x=commanded_s - at_s[0], y=setpoint_kw, name="Setpoint", mode="lines", line_shape="hv"
            ),
            go.Scatter(x=at_s - at_s[0], y=power_kw, name="Measured", mode="lines+markers", marker_size=4),
        ]
    )
    if test.silent_from_s is not None:
        span = {"x0": test.silent_from_s - at_s[0], "x1": test.unit.commands[-1][0] - at_s[0]}
        chart.add_vrect(**span, fillcolor=html.BAND, line_width=0, annotation_text="No commands")
    return html.figure(chart, "The whole test", x_title="Time (s)", y_title="Power (kW, + is charging)")


def _steps_overlaid(test: StepTest, result: dict[str, Any]) -> html.Block:
    chart = go.Figure()
    for response, colour in zip(test.responses, html.COLOURS, strict=False):
        fit = result["moves"][response.move]
        name, delay_s = f"{response.start_kw:z.1f} to {response.setpoint_kw:.1f} kW", fit["delay_s"]
        chart.add_scatter(
            x=response.after_s, y=response.moved_kw, name=name, mode="markers", marker_color=colour
        )
        done_s = delay_s + response.size_kw / fit["ramp_kw_per_s"]
        chart.add_scatter(
            x=[0, delay_s, done_s, max(done_s, response.after_s[-1])],
            y=[0, 0, response.size_kw, response.size_kw],
            mode="lines",
            line={"color": colour, "dash": "dot"},
            showlegend=False,
        )
    caption = "Each step's samples, and the fitted delay and ramp"
    return html.figure(chart, caption, x_title="Time since the command (s)", y_title="Change (kW)")


def _learnt(result: dict[str, Any]) -> list[html.Block]:
    rows = wording.learnt_rows(result)
    return [html.table(("Learnt", "Value"), rows)] if rows else []


def write_probe_page(out: Path, found: dict[str, Any]) -> None:
    blocks = [] if found["online"] else [html.bullets(wording.reason_lines(found))]
    for view in found["connectors"]:
        figures = {"Car": view["plugged"], "Power (kW)": view["power_kw"], "SOC": view["soc"]}
        blocks += [
            html.heading(f"Connector {view['connector']}"),
            html.key_figures(figures),
            html.bullets(wording.reason_lines(view)),
            *_learnt(view),
        ]
    subtitle = f"{wording.device_name(found)} · {iso(round(SystemClock.utc()))}"
    html.write_report(out / "report.html", f"Probe of charger {found['charger']}", blocks, subtitle=subtitle)


def write_files(out: Path, test: StepTest, result: dict[str, Any]) -> None:
    clock = test.unit.fleet.clock
    epoch_s = clock.utc() - clock.monotonic()
    samples = ((iso(epoch_s + at_s), *values) for at_s, *values in test.unit.samples)
    write_csv(out / "samples.csv", ("time", "setpoint_kw", "power_kw", "soc"), samples)
    steps = [list(step.values()) for step in result["steps"]]
    write_csv(out / "steps.csv", STEP_COLUMNS, steps)

    blocks = [
        html.verdict(not result["reasons"], wording.scope(result), result["reasons"]),
        html.key_figures(wording.headline(result)),
        html.bullets([*wording.reason_lines(result), *wording.remarks(result)]),
    ]
    if result["products"]:
        blocks += [
            html.heading("Is it fast enough?"),
            html.table(wording.PRODUCT_COLUMNS, wording.product_rows(result)),
            html.heading("Measurements"),
            html.table(wording.MOVE_COLUMNS, wording.move_rows(result)),
        ]
    if test.unit.samples:
        blocks.append(_whole_run(test))
    if steps:
        blocks += [
            _steps_overlaid(test, result),
            html.table(("From (kW)", "Setpoint (kW)", "Settled at (kW)", "Error (kW)"), steps),
            html.heading("Suggested values"),
            html.table(("Key in [[charger]]", "Value"), list(result["suggested"].items())),
        ]
    if learnt := _learnt(result):
        blocks += [html.heading("What was learnt"), *learnt]
    html.write_report(
        out / "report.html",
        f"Step test of charger {result['charger']}, connector {result['connector']}",
        blocks,
        subtitle=f"{wording.device_name(result)} · {iso(round(clock.utc()))}",
    )
