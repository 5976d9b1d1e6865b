"""The files of `bench step --out`: the samples, the steps and a page with charts."""

from pathlib import Path
from typing import Any

import numpy as np
import plotly.graph_objects as go

from controller.clock import iso
from drivers.files.csv import write_csv
from fleetreserve.bench.procedure import StepTest
from fleetreserve.bench.step import STEP_COLUMNS, headline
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
        name, delay_s = f"{response.start_kw:.1f} to {response.setpoint_kw:.1f} kW", result["delay_s"]
        chart.add_scatter(
            x=response.after_s, y=response.moved_kw, name=name, mode="markers", marker_color=colour
        )
        done_s = delay_s + response.size_kw / result["ramp_kw_per_s"]
        chart.add_scatter(
            x=[0, delay_s, done_s, max(done_s, response.after_s[-1])],
            y=[0, 0, response.size_kw, response.size_kw],
            mode="lines",
            line={"color": colour, "dash": "dot"},
            showlegend=False,
        )
    caption = "Each step's samples, and the fitted delay and ramp"
    return html.figure(chart, caption, x_title="Time since the command (s)", y_title="Change (kW)")


def write_files(out: Path, test: StepTest, result: dict[str, Any]) -> None:
    clock = test.unit.fleet.clock
    epoch_s = clock.utc() - clock.monotonic()
    samples = ((iso(epoch_s + at_s), *values) for at_s, *values in test.unit.samples)
    write_csv(out / "samples.csv", ("time", "setpoint_kw", "power_kw", "soc"), samples)
    steps = [list(step.values()) for step in result["steps"]]
    write_csv(out / "steps.csv", STEP_COLUMNS, steps)

    watchdog = f"Watchdog: {test.watchdog.result}; {test.watchdog.note}."
    blocks = [
        html.verdict(not result["reasons"], reasons=result["reasons"]),
        html.key_figures(headline(result)),
        html.bullets([watchdog, *result["notes"]]),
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
    device = " ".join(filter(None, (result[name] for name in ("vendor", "model", "firmware", "protocol"))))
    html.write_report(
        out / "report.html",
        f"Step test of charger {result['charger']}, connector {result['connector']}",
        blocks,
        subtitle=f"{device} · {iso(round(clock.utc()))}",
    )
