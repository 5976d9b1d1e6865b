"""A month of frequency at 1 s: `read_trace` beside bare `polars.read_csv` with time parsing."""

import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.result import Result
from drivers.config.trace import TraceOptions
from drivers.files.traces.trace import read_trace

_ISO = "%Y-%m-%dT%H:%M:%SZ"
"""Told the format, polars is several times faster than with `try_parse_dates`: the harder baseline."""
# The high-water mark of a new program; `ru_maxrss` would include the parent's memory at the fork.
_PEAK = """
import atexit, pathlib, sys
from fleetreserve.cli import main
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text(), file=sys.stderr))
main()
"""


def _write_month(folder: Path, days: int) -> tuple[Path, Path]:
    rows = days * 86_400
    frequency_hz = (50 + np.random.default_rng(1).normal(0, 0.01, rows)).round(3)
    utc = pl.from_epoch(pl.Series(1_759_269_600 + np.arange(rows))).dt.replace_time_zone("UTC")
    plain, german = folder / "plain.csv", folder / "german.csv"
    pl.DataFrame({"time": utc, "frequency_hz": frequency_hz}).write_csv(plain, datetime_format=_ISO)
    local = utc.dt.convert_time_zone("Europe/Berlin").dt  # October, with its repeated hour.
    pl.DataFrame({"DATE": local.date(), "TIME": local.time(), "FREQUENCY_[HZ]": frequency_hz}).write_csv(
        german,
        separator=";",
        decimal_comma=True,
        date_format="%d.%m.%Y",
        time_format="%T",
        line_terminator="\r\n",
    )
    return plain, german


def _best_s(readers: list[Callable[[], object]], rounds: int) -> list[float]:
    """The shortest wall time of each, taken in turns so that all meet the same load."""
    best = [float("inf")] * len(readers)
    for _ in range(rounds):
        for index, read in enumerate(readers):
            started = time.perf_counter()
            read()
            best[index] = min(best[index], time.perf_counter() - started)
    return best


def _peak(label: str, *arguments: str | Path) -> Result:
    command = [sys.executable, "-c", _PEAK, "trace", *map(str, arguments), "--json"]
    status = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    peak_mb = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    measure = f"Peak memory of `trace`, {label}"
    return Result(measure=measure, value=f"{peak_mb:.0f} MB", target="under 500 MB", met=peak_mb < 500)


def run(quick: bool = False) -> list[Result]:
    days = 3 if quick else 31
    with tempfile.TemporaryDirectory() as folder:
        plain, german = _write_month(Path(folder), days)

        def bare_german() -> pl.DataFrame:
            read = pl.read_csv(german, separator=";", decimal_comma=True, try_parse_dates=True)
            local = pl.col("DATE").dt.combine(pl.col("TIME"))
            return read.with_columns(local.dt.replace_time_zone("Europe/Berlin", ambiguous="earliest"))

        times_s = _best_s(
            [
                lambda: read_trace(plain),
                lambda: pl.read_csv(plain).with_columns(pl.col("time").str.to_datetime(_ISO, cache=False)),
                lambda: read_trace(german, TraceOptions(timezone="Europe/Berlin")),
                bare_german,
            ],
            rounds=1 if quick else 3,
        )
        labels = ("ISO times in UTC", "split local date and time, decimal comma")
        results = [
            Result(
                measure=f"{days} days at 1 s against bare polars, {label}",
                value=f"{ours_s / bare_s:.1f} times ({ours_s:.2f} s against {bare_s:.2f} s)",
                target="at most 3 times",
                met=ours_s <= 3 * bare_s,
            )
            for label, ours_s, bare_s in zip(labels, times_s[::2], times_s[1::2], strict=True)
        ]
        if sys.platform == "linux":
            results += [_peak(labels[0], plain), _peak(labels[1], german, "--timezone", "Europe/Berlin")]
        return results
