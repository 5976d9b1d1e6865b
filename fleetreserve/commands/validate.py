"""`fleetreserve validate`: judges a delivery CSV or a record."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.errors import InputError
from drivers.config.table import TableOptions
from fleetreserve.commands.common import choices
from fleetreserve.commands.common import file_options as flags
from fleetreserve.commands.common.output import JsonFlag, OutDir, make_out_dir, print_json, print_table
from fleetreserve.commands.common.record_options import EndOption, StartOption
from fleetreserve.runtime.text import printable

if TYPE_CHECKING:
    from markets.validation.result import Validation

_MAX_PENALTY_FACTOR = 1000


def register(app: typer.Typer) -> None:
    app.command()(validate)


def validate(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A delivery CSV, a record or its data folder.")
    ],
    product: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="The product sold, such as fcr-ce.", autocompletion=choices.products
        ),
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A TOML file whose [product] table applies.")
    ] = None,
    start: StartOption = None,
    end: EndOption = None,
    bids: Annotated[
        Path | None, typer.Option(metavar="FILE", help="What was sold. It outranks the delivery's own bids.")
    ] = None,
    baseline: Annotated[
        str | None, typer.Option(metavar="MODE", help="moving or declared, in place of the product's mode.")
    ] = None,
    declared: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The buyer's copy of the declared baselines.")
    ] = None,
    reference: Annotated[
        Path | None,
        typer.Option(metavar="TRACE", help="The buyer's frequency, to compare the logged one with."),
    ] = None,
    digest: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Daily digests that a record must agree with.")
    ] = None,
    price: Annotated[
        list[str] | None,
        typer.Option(
            "--price",
            metavar="PRICE",
            help="Capacity price in EUR/MW/h, or a price file, in place of the bids' own prices."
            " Repeat as NAME=PRICE for stacked products.",
        ),
    ] = None,
    country: Annotated[str | None, typer.Option(metavar="NAME", help="Country in a price file.")] = None,
    penalty_factor: Annotated[
        float, typer.Option(metavar="X", help="Capacity that was not delivered costs X times its price.")
    ] = 1.0,
    provider: Annotated[
        str | None, typer.Option(metavar="NAME", help="For the report: who delivered.")
    ] = None,
    unit: Annotated[
        str | None, typer.Option(metavar="NAME", help="For the report: the reserve unit.")
    ] = None,
    meter: Annotated[str | None, typer.Option(metavar="NAME", help="For the report: the meter.")] = None,
    timezone: flags.TimezoneOption = None,
    date_order: flags.DateOrderOption = None,
    decimal: flags.DecimalOption = None,
    time_column: flags.TimeColumnOption = None,
    sheet: flags.SheetOption = None,
    out: OutDir = None,
    json: JsonFlag = False,
) -> None:
    """Judge a delivery, period by period. Exits 1 if it fails."""
    from drivers.files.bids import read_bid_file
    from fleetreserve.commands import evidence
    from fleetreserve.commands.common.local_time import span_of_flags
    from fleetreserve.record.reading import is_record
    from markets.validation.judge import judge
    from markets.validation.reading import read_declarations

    options = flags.reading_options(
        TableOptions,
        timezone=timezone,
        date_order=date_order,
        decimal=decimal,
        time_column=time_column,
        sheet=sheet,
    )
    sold = evidence.choose_product(product, config)
    if baseline is not None or declared is not None:
        sold = evidence.with_baseline(sold, baseline or "declared")
    start_s, end_s = span_of_flags(start, end, options, config, file if is_record(file) else None)
    if start_s >= end_s:
        raise InputError("--to must be later than --from")
    if not 0 <= penalty_factor <= _MAX_PENALTY_FACTOR:
        raise InputError(f"--penalty-factor: must be between 0 and {_MAX_PENALTY_FACTOR}")
    prices, price_notes = evidence.read_prices_of(price, sold, country) if price else (None, [])
    # The sheet and the time column are the delivery's own; how times and numbers are written applies to all.
    spelling = options.model_copy(update={"sheet": None, "time_column": None})
    trace, trace_notes = evidence.read_reference(reference, sold, spelling) if reference else (None, [])
    for given in filter(None, (file, bids, declared, reference)):
        if out and given.resolve() == make_out_dir(out).resolve() / "periods.csv":
            raise InputError(f"{given}: --out would overwrite this file; choose another folder")

    found = evidence.read_evidence(file, sold, options, (start_s, end_s), digest)
    named = {"provider": provider, "unit": unit, "meter": meter}
    origin, origin_notes = evidence.name_origin(found.origin, config, named)
    delivery = found.delivery
    bid_notes: list[str] = []
    if bids is not None:
        schedule = read_bid_file(bids, sold, spelling, warn=bid_notes.append).schedule
        delivery = replace(delivery, sold=tuple(schedule.bids))
    if declared is not None:
        delivery = replace(delivery, declarations=read_declarations(declared, sold, spelling))
    try:
        result = judge(
            delivery,
            sold,
            price=prices,
            penalty_factor=penalty_factor,
            start_utc_s=start_s,
            end_utc_s=end_s,
            reference=trace,
            discredited=found.discredited,
        )
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    if reference and trace:
        evidence.check_overlap(reference, trace, result.periods[0].start_utc_s, result.periods[-1].end_utc_s)
    result = replace(
        result,
        notes=(*result.notes, *origin_notes, *price_notes, *bid_notes, *trace_notes, *found.notes),
        origin=replace(origin, emulated=origin.emulated or result.emulated),
    )
    page = None
    if out:
        from markets.validation.report import write_report

        page = write_report(result, out, source=file.resolve().name)
    if json:
        print_json({**result.to_json(), "report": page})
    else:
        print_validation(result, page)
    raise typer.Exit(result.verdict == "fail")


def print_validation(result: "Validation", page: Path | None = None) -> None:
    from markets.validation.table import closing_lines, terminal_tables

    for table in terminal_tables(result):
        print_table(table.header, table.rows, title=printable(table.title))
    print("\n".join(map(printable, closing_lines(result, page))))
