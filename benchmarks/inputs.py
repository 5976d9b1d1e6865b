"""The frequency that benchmarks replay: the file named by FLEETRESERVE_TRACE, else synthetic."""

import os
from pathlib import Path

from controller.arrays import Floats
from controller.clock import DAY_S
from drivers.files.traces.trace import read_trace
from simulators.frequency import synthetic_frequency

_A_MONDAY_S = 1_750_032_000.0


def trace_path() -> Path | None:
    name = os.environ.get("FLEETRESERVE_TRACE")
    return Path(name) if name else None


def second_half_of_trace() -> float:
    """Where the days begin that bids have not seen."""
    if (path := trace_path()) is None:
        return _A_MONDAY_S
    trace = read_trace(path)
    return trace.start_utc_s + -(-(trace.end_utc_s - trace.start_utc_s) // DAY_S // 2) * DAY_S


def frequency_hz(seconds: int) -> tuple[Floats, str]:
    """Values at 1 s from the trace's start, and what they are."""
    if (path := trace_path()) is None:
        return synthetic_frequency(0, seconds, 1), "synthetic frequency"
    return read_trace(path).hold(None, seconds), path.name
