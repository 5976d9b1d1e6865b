"""The frequency that benchmarks replay: the file named by FLEETRESERVE_TRACE, else synthetic."""

import os
from pathlib import Path

from controller.arrays import Floats
from drivers.files.traces.trace import read_trace
from simulators.frequency import synthetic_frequency


def trace_path() -> Path | None:
    name = os.environ.get("FLEETRESERVE_TRACE")
    return Path(name) if name else None


def frequency_hz(seconds: int) -> tuple[Floats, str]:
    """Values at 1 s from the trace's start, and what they are."""
    if (path := trace_path()) is None:
        return synthetic_frequency(0, seconds, 1), "synthetic frequency"
    return read_trace(path).hold(None, seconds), path.name
