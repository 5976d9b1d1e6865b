"""`fleetreserve run` with 5,000 OCPP 2.1 chargers that send meter values at 1 Hz from another process.

One run has four phases: connecting, ten minutes of a frequency trace, a full step every two seconds, and all
chargers reconnecting at once. The record is on, and the metrics and charger list are fetched every 5 s.
A step's time runs from the tick's deadline, when it reads the meter, to the last setpoint's arrival.
"""

import json
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.inputs import frequency_hz
from benchmarks.ocpp_load.service import LIMIT_S, start_service
from benchmarks.processes import allow_sockets, ask, start
from benchmarks.result import Result
from fleetreserve.record.reading import open_record

_CONNECT_S = 45


def run(quick: bool = False) -> list[Result]:
    count, trace_s, steps = (500, 30, 10) if quick else (5000, 600, 100)
    allow_sockets(count)
    replayed_hz, source = frequency_hz(trace_s)
    values = [*[50.0] * _CONNECT_S, *replayed_hz, *[49.8, 49.8, 50.2, 50.2] * (steps // 2), *[49.95] * 300]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        watcher, ocpp = start_service(stack, folder, count, values)
        load = start(stack, sys.executable, "-m", "benchmarks.ocpp_load.fleet", ocpp, count)

        def record_bytes() -> int:
            with open_record(folder / "data") as record:  # The file's size would leave out its log.
                query = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
                return int(record.database.execute(query).fetchone()[0])

        before = watcher.until_second(_CONNECT_S)
        cpu_s, size, watcher.rss_mb = -sum(watcher.process.cpu_times()[:2]), -record_bytes(), []
        ask(load, "\n")
        after = watcher.until_second(_CONNECT_S + trace_s)
        cpu_s, size, rss_mb = (
            cpu_s + sum(watcher.process.cpu_times()[:2]),
            size + record_bytes(),
            watcher.rss_mb[:],
        )
        commands = sum(seen for _, seen, _ in json.loads(ask(load, "\n")))
        stepped = watcher.until_second(_CONNECT_S + trace_s + 2 * steps + 2)
        step_ms = [1000 * last for _, seen, last in json.loads(ask(load, "drop\n")) if seen >= 0.9 * count]
        dropped_s, commanded = time.monotonic(), 0

        def under_control(status: dict[str, Any]) -> bool:
            nonlocal commanded
            commanded += sum(seen for _, seen, _ in json.loads(ask(load, "\n")))
            on_target = (
                abs((status["power_kw"] or 0) - status["baseline_kw"] - status["p_reg_kw"]) < 0.1 * count
            )
            return bool(commanded >= count == status["connectors"]["active"] and on_target)

        back = watcher.until(under_control, LIMIT_S)
        back_s = time.monotonic() - dropped_s

    missed, active = after["missed_ticks"] - before["missed_ticks"], after["connectors"]["active"]
    fifth = max(len(rss_mb) // 5, 1)
    early_mb, late_mb = np.median(rss_mb[fifth : 2 * fifth]), np.median(rss_mb[-fifth:])
    p99_ms = float(np.percentile(step_ms or [np.inf], 99))
    missed_back = back["missed_ticks"] - stepped["missed_ticks"]
    return [
        Result(
            measure=f"{count:,} chargers at 1 Hz, {trace_s} s of {source}",
            value=f"{missed} missed ticks, {active:,} active, {cpu_s / trace_s:.0%} of a core",
            target="no missed tick",
            met=missed == 0 and active == count,
        ),
        Result(
            measure="Its memory: peak; second fifth to last fifth",
            value=f"{max(rss_mb):.0f} MB; {early_mb:.0f} to {late_mb:.0f} MB",
            target="under 1 GB, flat within 5 %",
            met=bool(max(rss_mb) < 1000 and late_mb < 1.05 * early_mb),
        ),
        Result(
            measure="Its commands per charger and tick, keep-alives included",
            value=f"{commands / count / trace_s:.3f}",
            target="under 0.25",
            met=commands / count / trace_s < 0.25,
        ),
        Result(measure="Its record per charger-day", value=f"{size / count / trace_s * 86.4:.0f} kB"),
        Result(
            measure=f"Full step, meter reading to last setpoint, {len(step_ms)} of {steps} steps",
            value=f"p99 {p99_ms:.0f} ms, median {np.median(step_ms or [np.inf]):.0f} ms",
            target="p99 under 400 ms",
            met=p99_ms < 400 and len(step_ms) >= steps - 1,
        ),
        Result(
            measure="All reconnecting at once, until all are commanded and on target",
            value=f"{back_s:.0f} s, {missed_back} missed ticks",
            target="within 60 s, ticks go on",
            met=back_s <= 60 and missed_back == 0,
        ),
    ]
