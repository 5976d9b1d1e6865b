"""`fleetreserve prequalify`: runs a product's test sequences on the configured fleet."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import (
    ConfigFile,
    JsonFlag,
    OutDir,
    make_out_dir,
    print_json,
    print_table,
    progress,
)
from fleetreserve.runtime.text import printable

if TYPE_CHECKING:
    from fleetreserve.config import Config
    from markets.prequalification.programmes import Qualification

_LEAST_KW, _MOST_KW = 0.1, 1e7


def register(app: typer.Typer) -> None:
    app.command()(prequalify)


def prequalify(
    config: ConfigFile,
    product: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The product to qualify for; default the configured one."),
    ] = None,
    kw: Annotated[
        float | None,
        typer.Option(
            "--kw",
            metavar="KW",
            help="Capacity to test; default the standing bid, else what the fleet offers.",
        ),
    ] = None,
    virtual: Annotated[
        bool | None,
        typer.Option(
            "--virtual/--live",
            help="Emulate the fleet on a virtual clock, or drive the chargers in real time. "
            "Virtual is the default if every charger sets `emulate` or, without --yes, is on loopback.",
        ),
    ] = None,
    yes: Annotated[bool, typer.Option("--yes", help="Move real power without asking.")] = False,
    resource: Annotated[
        str, typer.Option(metavar="ID", help="Resource in the names of Nordic logs.")
    ] = "Fleet",
    area: Annotated[
        str, typer.Option(metavar="ID", help="Bidding area in those names, such as SE3.")
    ] = "Area",
    out: OutDir = None,
    json: JsonFlag = False,
) -> None:
    """Run a product's prequalification tests in place of the meter. Exits 1 if the fleet fails."""
    from fleetreserve.commands import injection
    from fleetreserve.runtime.process import log_to_stderr, run_async
    from fleetreserve.service.devices import load_checked

    for flag, text in (("--resource", resource), ("--area", area)):
        if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9-]{0,39}", text):
            raise InputError(
                f"{flag}: {text!r} goes into a file name: use up to 40 letters, digits and hyphens"
            )
    settings = load_checked(config)
    if not settings.charger:
        raise InputError(f"{config}: has no [[charger]] to test")
    standing = settings.bid.standing(settings.product.product())
    settings = _with_product(settings, product)
    if kw is None:
        way = settings.product.product().directions
        sizes_kw = [
            size
            for size, other in ((standing.up_kw, "down"), (standing.down_kw, "up"))
            if size and way != other
        ]
        kw = min(sizes_kw, default=None)
    elif not _LEAST_KW <= kw <= _MOST_KW:
        raise InputError(f"--kw: must be between {_LEAST_KW:g} and {_MOST_KW:,.0f}")
    if virtual is None:
        virtual = injection.is_bench(settings, stated=yes)
    if out:
        make_out_dir(out)
    if not (virtual or yes):
        _confirm(settings, kw)

    log_to_stderr()
    with progress("Virtual test" if virtual else "Live test") as report:
        result = (
            injection.rehearse(settings, kw, report)
            if virtual
            else run_async(injection.run_live(settings, kw, report))
        )
    page = None
    if out:
        from markets.prequalification.report import write_report

        page = write_report(result, out, resource=resource, area=area, source=config.name)
    if json:
        print_json({**result.to_json(), "report": page})
    else:
        _print(result, page)
    raise typer.Exit(result.verdict == "fail")


def _with_product(config: "Config", name: str | None) -> "Config":
    """The test sequence stands in for the input, so a product other than the configured one needs none."""
    from controller.reserve.products import product_named
    from drivers.config.product import ProductSettings

    if name is None or name.strip().lower() == config.product.name.lower():
        return config
    return config.model_copy(update={"product": ProductSettings(name=product_named(name).name)})


def _confirm(config: "Config", kw: float | None) -> None:
    from markets.prequalification.programmes import programme_for
    from markets.prequalification.trial import playing_time_s

    minutes = playing_time_s(programme_for(config.product.product()).trials) / 60
    size = "all that they offer" if kw is None else f"{kw:g} kW"
    plan = f"a live test ignores the grid and moves {size} through the chargers for {minutes:.0f} minutes"
    if not sys.stdin.isatty():
        raise InputError(f"{plan}; give --yes to go ahead, or --virtual to rehearse with emulated chargers")
    if not typer.confirm(f"Warning: {plan}. Go ahead?", err=True):
        raise InputError("the test was not started")


def _print(result: "Qualification", page: Path | None) -> None:
    print_table(*result.table(), title=printable(f"{result.product.title}: {result.title}"))
    lines = [f"Note: {note}" for note in (*result.notes, *result.product.caveats)]
    lines += [f"Report: {page}"] if page else []
    lines.append(
        f"Verdict: {result.verdict}; {result.qualified_kw:g} kW qualified of {result.tested_kw:g} kW tested"
        + " on emulated chargers; --live tests the configured ones" * result.virtual
    )
    print("\n".join(map(printable, (*lines, *(f"  {reason}" for reason in result.reasons)))))
