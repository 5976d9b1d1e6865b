"""`fleetreserve run` as a proxy for 2,000 OCPP 2.1 chargers that send meter values at 1 Hz.

The service steers them on a frequency trace, with the record on. The backend first asks for a sample a
minute, and then for every sample. Before that, the same stations talk to the same backend directly. A time
runs from a call to its reply, so through the service it holds both directions.
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.inputs import frequency_hz
from benchmarks.ocpp_load.billed import PROBE_S
from benchmarks.ocpp_load.chargers import PASSWORD
from benchmarks.ocpp_load.service import LIMIT_S, Watcher, start_service
from benchmarks.processes import allow_sockets, ask, start
from benchmarks.result import Result

_TARGET_MS = 50
_WAYS = {"up_ms": "station to backend and back", "down_ms": "backend to station and back"}


def _start_load(stack: ExitStack, count: int) -> tuple["subprocess.Popen[str]", int]:
    load = start(stack, sys.executable, "-m", "benchmarks.ocpp_load.billed", count)
    return load, int(ask(load))


def _spread(times_ms: list[float]) -> tuple[float, str]:
    median_ms, p99_ms = np.percentile(times_ms, (50, 99)) if times_ms else (np.inf, np.inf)
    return p99_ms, f"p99 {p99_ms:.1f} ms, median {median_ms:.1f} ms, {len(times_ms):,} calls"


def _direct(count: int, span_s: int) -> list[Result]:
    with ExitStack() as stack:
        load, port = _start_load(stack, count)
        ask(load, f"{port}\n")
        time.sleep(2 + count / 250)
        ask(load, "1\n")
        time.sleep(span_s)
        timed = json.loads(ask(load, "1\n"))
    return [Result(measure=f"Without us, {way}", value=_spread(timed[key])[1]) for key, way in _WAYS.items()]


def _proxied(
    watcher: Watcher, load: "subprocess.Popen[str]", count: int, span_s: int, interval_s: int
) -> list[Result]:
    def wait(seconds: int) -> dict[str, Any]:
        end_s = time.monotonic() + seconds
        return watcher.until(lambda _: time.monotonic() >= end_s, seconds)

    ask(load, f"{interval_s}\n")
    before = wait(PROBE_S)  # By then the backend has asked every station.
    ask(load, f"{interval_s}\n")
    cpu_s = -sum(watcher.process.cpu_times()[:2])
    after = wait(span_s)
    cpu_s += sum(watcher.process.cpu_times()[:2])
    timed = json.loads(ask(load, f"{interval_s}\n"))
    missed, active = after["missed_ticks"] - before["missed_ticks"], after["connectors"]["active"]
    relayed = sum(timed["entered"].values()) / span_s
    results = [
        Result(
            measure=f"{count:,} proxied chargers at 1 Hz for {span_s} s, billed every {interval_s} s",
            value=f"{missed} missed ticks, {active:,} active, {cpu_s / span_s:.0%} of a core, "
            f"{relayed:,.0f} messages a second to the backend",
            target="no missed tick",
            met=missed == 0 and active == count,
        )
    ]
    for key, way in _WAYS.items():
        p99_ms, text = _spread(timed[key])
        # A call that is never answered has no time, and must not pass for a quick one.
        complete = min(len(timed[key]), timed["entered"]["aligned"]) >= 0.98 * count * (span_s // PROBE_S)
        met = bool(complete and p99_ms < _TARGET_MS)
        results.append(
            Result(measure=f"Its relay, {way}", value=text, target=f"p99 under {_TARGET_MS} ms", met=met)
        )
    return results


def run(quick: bool = False) -> list[Result]:
    count, span_s = (100, PROBE_S) if quick else (2000, 120)
    allow_sockets(2 * count)
    results = _direct(count, min(span_s, 30))
    trace_hz, _ = frequency_hz(2 * (LIMIT_S + PROBE_S + span_s))
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        load, backend = _start_load(stack, count)
        upstream = f'ocpp.upstream = {{ url = "ws://127.0.0.1:{backend}", password = "{PASSWORD}" }}'
        watcher, port = start_service(stack, folder, count, list(trace_hz), upstream)
        ask(load, f"{port}\n")
        watcher.until(lambda status: status["connectors"]["active"] == count, LIMIT_S)
        for interval_s in (60, 1):
            results += _proxied(watcher, load, count, span_s, interval_s)
    return results
