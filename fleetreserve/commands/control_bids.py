"""The `control` commands for bids: `bid`, `withdraw`, `withdrawals` and `undo`."""

import contextlib
import math
import shlex
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.errors import InputError
from fleetreserve.commands.common import choices
from fleetreserve.commands.common.control import checked_numbers, only_given, send_local
from fleetreserve.commands.common.file_options import (
    DateOrderOption,
    DecimalOption,
    TimezoneOption,
    reading_options,
)
from fleetreserve.commands.common.output import ConfigFile, JsonFlag, print_json, print_notes, print_warnings
from fleetreserve.commands.common.record_options import EndOption
from fleetreserve.runtime.text import printable

if TYPE_CHECKING:
    from drivers.config.table import TableOptions

_MOST_LISTED = 30
_From = Annotated[
    str | None,
    typer.Option(
        "--from", metavar="TIME", help="UTC unless it names a zone; or today, tomorrow, this-month."
    ),
]


def add_to(control: typer.Typer) -> None:
    for command in (bid, withdraw, withdrawals, undo):
        control.command()(command)


def bid(
    config: ConfigFile,
    kw: Annotated[float | None, typer.Option("--kw", metavar="KW", help="In each direction.")] = None,
    up_kw: Annotated[float | None, typer.Option(metavar="KW", help="For lowering consumption.")] = None,
    down_kw: Annotated[float | None, typer.Option(metavar="KW", help="For raising consumption.")] = None,
    fcr_d_up_kw: Annotated[
        float | None, typer.Option(metavar="KW", help="FCR-D up, on top of fcr-n.")
    ] = None,
    fcr_d_down_kw: Annotated[float | None, typer.Option(metavar="KW", help="FCR-D down, likewise.")] = None,
    price: Annotated[
        float | None,
        typer.Option(metavar="EUR", help="In EUR/MW/h. With --file, in place of its prices."),
    ] = None,
    fcr_d_up_price: Annotated[
        float | None, typer.Option(metavar="EUR", help="The same for FCR-D up.")
    ] = None,
    fcr_d_down_price: Annotated[
        float | None, typer.Option(metavar="EUR", help="The same for FCR-D down.")
    ] = None,
    start: _From = None,
    end: EndOption = None,
    file: Annotated[
        Path | None, typer.Option("--file", metavar="FILE", help="Bids by period, as `bid` writes them.")
    ] = None,
    timezone: TimezoneOption = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Submit a bid. By default it runs from now to the end of the market period."""
    from drivers.config.table import TableOptions

    options = reading_options(TableOptions, timezone=timezone, date_order=date_order, decimal=decimal)
    sizes = checked_numbers(kw=kw, up_kw=up_kw, down_kw=down_kw)
    fcr_d = only_given(checked_numbers(fcr_d_up_kw=fcr_d_up_kw, fcr_d_down_kw=fcr_d_down_kw))
    flagged = checked_numbers(price=price, fcr_d_up_price=fcr_d_up_price, fcr_d_down_price=fcr_d_down_price)
    prices = {f"{name}_eur_mw_h": value for name, value in only_given(flagged).items()}
    ways = (file is not None) + (kw is not None) + (up_kw is not None or down_kw is not None)
    if ways > 1 or not (ways or fcr_d):
        raise InputError("give one of --kw, --up-kw with --down-kw, and --file")
    if file and fcr_d:
        raise InputError("--file: give FCR-D in its columns fcr_d_up_kw and fcr_d_down_kw")
    if file and (start or end):
        raise InputError("--file: holds its own times, so it takes no --from or --to")
    if price is not None and not ways:
        raise InputError("--price: goes with --kw; FCR-D has --fcr-d-up-price and --fcr-d-down-price")
    if file:
        bids = _file_bids(file, config, options, prices)
    else:
        first, last = _span(start, end, config, options, warn=_warn_of_bids)
        bids = [{**sizes, **fcr_d, **prices, "start": first, "end": last}]
    send_local(config, as_json, "POST", "bids", {"bids": bids}, timezone=options.timezone)


def withdraw(
    config: ConfigFile,
    start: _From = None,
    end: EndOption = None,
    product: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="One product or `all`, if the time holds bids for several.",
            autocompletion=lambda: ["all", *choices.products()],
        ),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before withdrawing all.")] = False,
    timezone: TimezoneOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Withdraw submitted bids, by default all. The configured bid applies again."""
    from drivers.config.table import TableOptions

    options = reading_options(TableOptions, timezone=timezone)
    first, last = _span(start, end, config, options)
    if start is None and end is None and not yes and sys.stdin is not None and sys.stdin.isatty():
        if not _agrees_to_withdraw(config, product, options.timezone):
            if as_json:
                print_json({"message": "nothing was withdrawn", "warnings": [], "withdrawal": None})
            else:
                print("nothing was withdrawn")
            raise typer.Exit(1)
        product = product or "all"
    query = {"from": first, "to": last, "product": product}
    answer = send_local(config, as_json, "DELETE", "bids", timezone=options.timezone, **query)
    if answer.get("withdrawal") and not as_json:
        command = shlex.join(["fleetreserve", "control", "undo", str(config), str(answer["withdrawal"])])
        print_notes([f"to undo this, run: {command}"])


def withdrawals(config: ConfigFile, timezone: TimezoneOption = None, as_json: JsonFlag = False) -> None:
    """List the withdrawals that can be undone."""
    from drivers.config.table import TableOptions
    from fleetreserve.commands.common import status_text
    from fleetreserve.commands.common.client import call
    from fleetreserve.commands.common.local_time import print_local_table, zone_to_show

    zone = zone_to_show(config, reading_options(TableOptions, timezone=timezone).timezone)
    listed = call(config, "GET", "bids/withdrawals")
    if as_json:
        print_json({"withdrawals": listed})
    elif listed:
        print_local_table(status_text.withdrawal_table(listed), zone)
    else:
        print("there is no withdrawal to undo")


def undo(
    config: ConfigFile,
    number: Annotated[
        int | None,
        typer.Argument(metavar="[NUMBER]", min=1, max=2**53, help="Default: the latest withdrawal."),
    ] = None,
    newer: Annotated[
        str | None,
        typer.Option(
            metavar="keep|replace",
            help="What becomes of bids submitted for that time since.",
            autocompletion=lambda: ["keep", "replace"],
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Undo a withdrawal of bids."""
    if newer not in (None, "keep", "replace"):
        raise InputError("--newer: must be keep or replace")
    try:
        send_local(config, as_json, "POST", "bids/restore", {"withdrawal": number, "newer": newer})
    except InputError as error:
        if not str(error).startswith("newer: "):
            raise
        raise InputError(
            f"{str(error).removeprefix('newer: ')}, with --newer keep or --newer replace"
        ) from None


def _span(
    start: str | None, end: str | None, config: Path, options: "TableOptions", **more: Any
) -> list[str | None]:
    from controller.clock import iso
    from fleetreserve.commands.common.local_time import span_of_flags

    span_s = span_of_flags(start, end, options, config, **more)
    return [iso(at_s) if math.isfinite(at_s) else None for at_s in span_s]


def _warn_of_bids(warnings: Iterable[str]) -> None:
    """The same bids in another zone would replace only the hours that both cover."""
    remedy = "To change the zone, withdraw these bids first, or their odd hours stay sold."
    print_warnings(f"{text.rstrip('.')}. {remedy}" if "taken as UTC" in text else text for text in warnings)


def _agrees_to_withdraw(config: Path, product: str | None, timezone: str | None) -> bool:
    """Asks on standard error, since standard output may be meant for JSON."""
    from fleetreserve.commands.common import status_text
    from fleetreserve.commands.common.client import call
    from fleetreserve.commands.common.local_time import print_local_table, zone_to_show

    bids = call(config, "GET", "bids")
    if not bids:
        return True  # The service says that there is nothing to withdraw.
    with contextlib.redirect_stdout(sys.stderr):
        print_local_table(status_text.bid_table(bids[:_MOST_LISTED]), zone_to_show(config, timezone))
        if len(bids) > _MOST_LISTED:
            print(f"and {len(bids) - _MOST_LISTED:,} more")
        which = "this bid" if len(bids) == 1 else f"all {len(bids):,} bids"
        part = "" if product is None or product.lower() == "all" else f"{printable(product)} from "
        print(f"Withdraw {part}{which}? [y/N] ", end="", flush=True)
    return sys.stdin.readline().strip().lower() in ("y", "yes")


def _file_bids(
    file: Path, config: Path, options: "TableOptions", prices: dict[str, float]
) -> list[dict[str, Any]]:
    from drivers.files.bids import read_bid_file
    from fleetreserve.commands.evidence import choose_product
    from fleetreserve.operations.auctions import Entry, settling
    from fleetreserve.operations.submitted_bids import entry_fields

    warnings: list[str] = []
    product = choose_product(None, config)
    # The service warns of bids that straddle its periods.
    schedule, stated = read_bid_file(file, product, options, warn=warnings.append, check_periods=False)
    bids, auctions = schedule.bids, settling(stated)
    ahead = [entry_fields(Entry(bid, auctions)) | prices for bid in bids if bid.end_utc_s > time.time()]
    if not ahead:
        raise InputError(f"{file}: has no bid that ends in the future")
    if len(ahead) < len(bids):
        warnings.append(f"bids left out because they have ended: {len(bids) - len(ahead)}")
    _warn_of_bids(warnings)
    return ahead
