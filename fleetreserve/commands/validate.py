"""`fleetreserve validate`: judges a delivery CSV or a record."""

import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.errors import InputError
from drivers.config.table import TableOptions
from fleetreserve.commands.common import file_options as flags
from fleetreserve.commands.common.output import JsonFlag, OutDir, make_out_dir, print_json, print_table
from fleetreserve.runtime.text import printable

if TYPE_CHECKING:
    from markets.validation.result import Validation

_MAX_PENALTY_FACTOR = 1000
_SHOWN_PERIODS = 50


def register(app: typer.Typer) -> None:
    app.command()(validate)


def validate(
    file: Annotated[
        Path, typer.Argument(metavar="FILE", help="A delivery CSV, a record or its data folder.")
    ],
    product: Annotated[
        str | None, typer.Option(metavar="NAME", help="The product sold, such as fcr-ce.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A TOML file whose [product] table applies.")
    ] = None,
    start: Annotated[str | None, typer.Option("--from", metavar="TIME", help="Judge from this time.")] = None,
    end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="Judge up to this time.")] = None,
    price: Annotated[
        str | None, typer.Option(metavar="PRICE", help="Capacity price in EUR/MW/h, or a price file.")
    ] = None,
    country: Annotated[str | None, typer.Option(metavar="NAME", help="Country in a price file.")] = None,
    penalty_factor: Annotated[
        float, typer.Option(metavar="X", help="Capacity that was not delivered costs X times its price.")
    ] = 1.0,
    timezone: flags.TimezoneOption = None,
    date_order: flags.DateOrderOption = None,
    decimal: flags.DecimalOption = None,
    time_column: flags.TimeColumnOption = None,
    sheet: flags.SheetOption = None,
    out: OutDir = None,
    json: JsonFlag = False,
) -> None:
    """Judge a delivery, period by period. Exits 1 if it fails."""
    from drivers.files.tables.times import parse_time
    from fleetreserve.commands import evidence
    from fleetreserve.record.delivery import read_record
    from fleetreserve.record.reading import is_record
    from markets.validation.judge import judge
    from markets.validation.reading import read_delivery

    options = flags.reading_options(
        TableOptions,
        timezone=timezone,
        date_order=date_order,
        decimal=decimal,
        time_column=time_column,
        sheet=sheet,
    )
    sold = evidence.choose_product(product, config)
    start_s = -math.inf if start is None else parse_time(start, options, source="--from")
    end_s = math.inf if end is None else parse_time(end, options, source="--to")
    if start_s >= end_s:
        raise InputError("--to must be later than --from")
    if not 0 <= penalty_factor <= _MAX_PENALTY_FACTOR:
        raise InputError(f"--penalty-factor: must be between 0 and {_MAX_PENALTY_FACTOR}")
    rate, price_notes = (None, []) if price is None else evidence.read_price(price, country)
    if out and file.resolve() == make_out_dir(out).resolve() / "periods.csv":
        raise InputError(f"{file}: --out would overwrite this file; choose another folder")

    delivery, notes = (
        read_record(file, start_s, end_s) if is_record(file) else read_delivery(file, sold, options)
    )
    try:
        result = judge(
            delivery, sold, price=rate, penalty_factor=penalty_factor, start_utc_s=start_s, end_utc_s=end_s
        )
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    result = replace(result, notes=(*result.notes, *notes, *price_notes))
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
    from markets.validation.table import period_table, summary

    header, rows = period_table(result)
    title = result.product.title
    if len(rows) > _SHOWN_PERIODS:
        shown = sorted(range(len(rows)), key=lambda n: result.periods[n].verdict != "fail")[:_SHOWN_PERIODS]
        title += f": {len(shown)} of {len(rows)} periods, failures first; --json and --out have all"
        rows = [rows[n] for n in shown]
    print_table(header, rows, title=printable(title))
    lines = [f"{name:<17}{value}" for name, value in summary(result).items()]
    lines += [f"Note: {note}" for note in (*result.notes, *result.product.caveats)]
    lines += [f"Report: {page}"] if page else []
    lines += [f"Verdict: {result.verdict}", *(f"  {reason}" for reason in result.reasons)]
    print("\n".join(map(printable, lines)))
