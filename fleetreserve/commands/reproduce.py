"""`reproduce`: published figures beside ours."""

from pathlib import Path
from typing import Annotated

import typer

from controller.errors import InputError
from fleetreserve.commands.common.file_options import DateOrderOption, DecimalOption
from fleetreserve.commands.common.output import (
    JsonFlag,
    OutDir,
    make_out_dir,
    print_json,
    print_notes,
    print_table,
    progress,
)
from fleetreserve.runtime.text import printable


def reproduce(
    study: Annotated[
        str | None, typer.Argument(metavar="[STUDY]", help="One study of docs/reproduction.md. Default: all.")
    ] = None,
    trace: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A frequency file. Default: synthetic frequency.")
    ] = None,
    trace_timezone: Annotated[
        str | None, typer.Option(metavar="TZ", help="Zone of the trace's times, if the file does not say.")
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same result.")] = 0,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
    out: OutDir = None,
    as_json: JsonFlag = False,
) -> None:
    """Compute the figures of the published studies, and print them beside the originals."""
    from fleetreserve.commands.common.scenario_files import load_bidder, load_trace, reading_notes
    from fleetreserve.commands.common.scenario_options import load_scenario
    from markets.scenario import Scenario
    from markets.studies import report
    from markets.studies.registry import STUDIES, run_study
    from markets.studies.study import Inputs

    if study is not None and study.lower() not in STUDIES:
        raise InputError(f"unknown study {study!r}; choose one of {', '.join(STUDIES)}")
    reading = {"trace_timezone": trace_timezone, "date_order": date_order, "decimal": decimal}
    scenario = load_scenario(Scenario, None, {"trace": trace, "seed": seed, **reading})
    samples = load_trace(scenario)
    activation, notes = load_bidder(scenario, samples).activation, list(reading_notes(samples))
    if out:
        make_out_dir(out)
    results = {}
    for name in [study.lower()] if study else STUDIES:
        with progress(name) as done:
            results[name] = run_study(name, Inputs(activation=activation, seed=seed, progress=done))
    subtitle = f"Frequency: {activation.label}; seed {seed}"
    if out:
        report.write_files(out, results, subtitle)
    if as_json:
        print_json(
            {"frequency": activation.label, "seed": seed, "rows": report.rows(results), "notes": notes}
        )
        return
    print(printable(subtitle))
    for name, figures in results.items():
        cells, footnotes = report.table(figures)
        print()
        print_table(report.HEADER, cells, title=f"{name}: {STUDIES[name]}")
        print("\n".join(footnotes))
    print_notes(notes)


def register(app: typer.Typer) -> None:
    app.command()(reproduce)
