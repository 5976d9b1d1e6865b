"""`fleetreserve trace`: reads and summarises a frequency file."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.clock import iso
from controller.errors import InputError
from drivers.config.trace import TraceOptions
from drivers.files.csv import write_csv
from fleetreserve.commands.common import file_options as flags
from fleetreserve.commands.common.output import JsonFlag, OutDir, make_out_dir, print_json
from fleetreserve.runtime.text import printable

if TYPE_CHECKING:
    from drivers.files.traces.trace import Trace

_SHOWN_FINDINGS = 10


def register(app: typer.Typer) -> None:
    app.command()(trace)


def trace(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, text or .xlsx; may be zipped.")],
    timezone: flags.TimezoneOption = None,
    nominal_hz: flags.NominalHzOption = None,
    unit: flags.UnitOption = None,
    date_order: flags.DateOrderOption = None,
    decimal: flags.DecimalOption = None,
    time_column: flags.TimeColumnOption = None,
    column: flags.ColumnOption = None,
    sheet: flags.SheetOption = None,
    out: OutDir = None,
    json: JsonFlag = False,
) -> None:
    """Read and summarise a frequency file, and list its faults."""
    from drivers.files.traces.trace import read_trace

    options = flags.reading_options(
        TraceOptions,
        timezone=timezone,
        nominal_hz=nominal_hz,
        unit=unit,
        date_order=date_order,
        decimal=decimal,
        time_column=time_column,
        column=column,
        sheet=sheet,
    )
    if out and file.resolve() in (
        make_out_dir(out).resolve() / name for name in ("trace.csv", "findings.csv")
    ):
        raise InputError(f"{file}: --out would overwrite this file; choose another folder")
    read = read_trace(file, options)
    summary = _summary(read)
    if out:
        from markets.reports.trace import write_trace_report

        write_csv(out / "trace.csv", ("time", "frequency_hz"), _rows(read))
        write_csv(
            out / "findings.csv",
            ("kind", "line", "time", "detail"),
            (found.values() for found in summary["findings"]),
        )
        write_trace_report(out / "report.html", read, _figures(summary))
    if json:
        print_json(summary)
        return
    lines = [f"{name:<20}{value}" for name, value in _figures(summary).items()]
    lines += [f"  {found.kind}: {found}" for found in read.findings[:_SHOWN_FINDINGS]]
    if len(read.findings) > _SHOWN_FINDINGS:
        lines.append("  ... --json and --out list more")
    lines += [*read.notes, *([f"Report: {out / 'report.html'}"] if out else [])]
    print("\n".join(map(printable, lines)))


def _summary(read: "Trace") -> dict[str, Any]:
    import numpy as np

    frequency_hz = read.frequency_hz[~np.isnan(read.frequency_hz)]
    return {
        "rows": len(read.utc_s),
        "samples": len(frequency_hz),
        "start": iso(read.utc_s.min()),
        "end": iso(read.utc_s.max()),
        "period_s": read.period_s,
        "nominal_hz": read.nominal_hz,
        "mean_hz": round(float(frequency_hz.mean()), 7),
        "std_hz": round(float(frequency_hz.std()), 7),
        "min_hz": float(frequency_hz.min()),
        "min_time": iso(read.utc_s[(read.frequency_hz == frequency_hz.min()).argmax()]),
        "max_hz": float(frequency_hz.max()),
        "max_time": iso(read.utc_s[(read.frequency_hz == frequency_hz.max()).argmax()]),
        "finding_counts": read.finding_counts,
        "findings": [
            {"kind": found.kind, "line": found.line, "time": iso(found.utc_s), "detail": found.detail}
            for found in read.findings
        ],
        "notes": read.notes,
    }


def _figures(summary: dict[str, Any]) -> dict[str, str]:
    counts = ", ".join(f"{kind} {count:,}" for kind, count in summary["finding_counts"].items())
    return {
        "Start": summary["start"],
        "End": summary["end"],
        "Samples": f"{summary['samples']:,} of {summary['rows']:,}",
        "Period": f"{summary['period_s']:g} s",
        "Nominal": f"{summary['nominal_hz']:g} Hz",
        "Mean": f"{summary['mean_hz']:.4f} Hz",
        "Standard deviation": f"{summary['std_hz'] * 1000:.1f} mHz",
        "Lowest": f"{summary['min_hz']:g} Hz",
        "Lowest at": summary["min_time"],
        "Highest": f"{summary['max_hz']:g} Hz",
        "Highest at": summary["max_time"],
        "Findings": counts or "none",
    }


def _rows(read: "Trace") -> Iterator[tuple[str, float]]:
    import numpy as np

    whole = not (read.utc_s % 1).any()
    for start in range(0, len(read.utc_s), 100_000):
        part = slice(start, start + 100_000)
        moments = (read.utc_s[part] * 1000).round().astype("datetime64[ms]")
        times = np.datetime_as_string(moments, unit="s" if whole else "ms", timezone="UTC")
        yield from zip(times.tolist(), read.frequency_hz[part].tolist(), strict=True)
