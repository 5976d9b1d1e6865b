"""`market`: writes bid documents for Fingrid's hourly FCR market, and reads its answers."""

import sys
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from controller.errors import InputError
from fleetreserve.commands.common.file_options import (
    DateOrderOption,
    DecimalOption,
    SheetOption,
    TimezoneOption,
    reading_options,
)
from fleetreserve.commands.common.output import ConfigFile, JsonFlag, OutDir, print_json
from fleetreserve.runtime.text import printable


def register(app: typer.Typer) -> None:
    market = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    for command in (bids, results, dismiss):
        market.command()(command)
    app.add_typer(market, name="market", help="Bid on Fingrid's hourly FCR market, and read results.")


def bids(
    config: ConfigFile,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Bids by period, as `bid` writes them.")],
    price: Annotated[
        float | None, typer.Option(metavar="EUR", help="Asked per MW and hour, in place of the file's.")
    ] = None,
    fcr_d_up_price: Annotated[float | None, typer.Option(metavar="EUR", help="For FCR-D up on top.")] = None,
    fcr_d_down_price: Annotated[
        float | None, typer.Option(metavar="EUR", help="For FCR-D down on top.")
    ] = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="TIME", help="Default: the file's first row.")
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="Default: the file's last row.")
    ] = None,
    resend: Annotated[bool, typer.Option("--resend", help="Write unchanged bids too.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show what would be written.")] = False,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="For a rehearsal: act as if it were this time.")
    ] = None,
    timezone: TimezoneOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
    sheet: SheetOption = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", metavar="DIR", help="Folder for a CSV file, a report and copies of the documents."
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Write bid documents for all that has changed."""
    from controller.reserve.bids import MAX_PRICE
    from drivers.config.table import TableOptions
    from drivers.files.bids import read_bid_file
    from drivers.files.tables.times import parse_time
    from fleetreserve.commands.common.local_time import span_of_flags
    from fleetreserve.commands.common.market_config import fleet_span_kw, load_market
    from fleetreserve.commands.market_bids import plan_fields, print_plan, write_plan
    from fleetreserve.market.bidding import Request, write_bids
    from fleetreserve.market.ledger import Ledger
    from fleetreserve.operations.auctions import FIELDS, settling
    from markets.documents.rules import reserves_of
    from markets.documents.sizing import price_flag

    market, prices = load_market(config, out), (price, fcr_d_up_price, fcr_d_down_price)
    reserves = list(reserves_of(market.product))
    for index, given in enumerate(prices):
        if given is not None and not 0 <= given <= MAX_PRICE:
            raise InputError(f"{price_flag(index)}: must lie from 0 to {MAX_PRICE:,.0f}")
        if given is not None and index >= len(reserves):
            raise InputError(f"{price_flag(index)}: is for FCR-D on top of fcr-n; use --price")
    options = reading_options(
        TableOptions, timezone=timezone, date_order=date_order, decimal=decimal, sheet=sheet
    )
    start_s, end_s = span_of_flags(start, end, options, config)
    utc_s = time.time() if at is None else parse_time(at, options, source="--at")
    warnings: list[str] = []
    read = read_bid_file(file, market.product, options, warn=warnings.append, check_periods=False)
    auctions = zip(reserves, FIELDS, strict=False)
    request = Request(
        source=file,
        schedule=read.schedule,
        product=market.product,
        reserves=[reserve for reserve, auction in auctions if auction in settling(read.stated)],
        start_utc_s=start_s,
        end_utc_s=end_s,
        prices_eur_mw_h=dict(zip(reserves, prices, strict=False)),
        resend=resend,
        fleet_span_kw=fleet_span_kw(config, warnings.append),
    )
    with closing(Ledger(market.data_dir)) as ledger:
        plan = write_bids(ledger, market.settings, request, utc_s, dry_run=dry_run)
    plan.notes[:0] = warnings
    report = write_plan(out, plan, dry_run) if out else None
    if as_json:
        print_json(plan_fields(plan, market.settings.outbox, dry_run) | {"report": report})
    else:
        print_plan(plan, market.settings.outbox, dry_run, report)


def results(
    config: ConfigFile,
    paths: Annotated[
        list[Path] | None, typer.Argument(metavar="[FILE|FOLDER]...", help="Default: market.inbox.")
    ] = None,
    watch: Annotated[bool, typer.Option("--watch", help="Go on reading the folders until Ctrl-C.")] = False,
    out: OutDir = None,
    as_json: JsonFlag = False,
) -> None:
    """Read acknowledgements and results, and enter what was accepted."""
    from fleetreserve.commands.common.market_config import load_market
    from fleetreserve.commands.market_results import read_once, read_until_stopped

    if watch and (as_json or out):
        raise InputError("--watch: never ends, so it goes with neither --json nor --out")
    market = load_market(config, out)
    if not paths and market.settings.inbox is None and watch:
        raise InputError(f"{config}: market.inbox: is not set; set it, or name a folder to watch")
    if watch:
        read_until_stopped(market, paths or [])
    elif not read_once(market, paths or [], as_json, out):
        sys.exit(1)


def dismiss(config: ConfigFile, as_json: JsonFlag = False) -> None:
    """Clear the alarm for rejections that you have dealt with."""
    from fleetreserve.commands.common.market_config import load_market
    from fleetreserve.market.ledger import Ledger
    from fleetreserve.market.order_book import OrderBook

    market = load_market(config)
    with closing(Ledger(market.data_dir)) as ledger, ledger.transaction():
        rejections = OrderBook(ledger, market.settings, time.time()).rejections()
        for rejection in rejections:
            ledger.dismiss(rejection.answer)
    if as_json:
        print_json({"dismissed": [rejection.fields() for rejection in rejections]})
    else:
        print("\n".join(printable(f"dismissed: {each}") for each in rejections) or "No rejection is open.")
