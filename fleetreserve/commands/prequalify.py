"""`fleetreserve prequalify`: runs a product's test sequences on the configured fleet."""

import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, get_args

import typer

from controller.errors import InputError
from fleetreserve.commands.common import choices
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
    from markets.prequalification.unit import Setup
    from markets.reports.origin import Origin

_LEAST_KW, _MOST_KW = 0.1, 1e7
_LONGEST_LAG_S = 10.0


def register(app: typer.Typer) -> None:
    app.command()(prequalify)


def prequalify(
    config: ConfigFile,
    product: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The product to qualify for; default the configured one.",
            autocompletion=choices.products,
        ),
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
        str | None,
        typer.Option(metavar="ID", help="Resource in the names of Nordic logs; default provider.unit."),
    ] = None,
    area: Annotated[
        str | None,
        typer.Option(metavar="ID", help="Bidding area in those names, such as SE3; default provider.area."),
    ] = None,
    test_point: Annotated[
        int,
        typer.Option(
            metavar="N",
            help="Nordic test point in those names: least (1, 3) or greatest (2, 4) capacity, "
            "at high (1, 2) or low (3, 4) load.",
        ),
    ] = 2,
    meter_lag: Annotated[
        float,
        typer.Option(metavar="S", help="Time constant of the frequency meter, for the Nordic sine tests."),
    ] = 1.0,
    staircase: Annotated[
        bool, typer.Option("--staircase", help="Run the Nordic staircase even if no charger moves in steps.")
    ] = False,
    out: OutDir = None,
    json: JsonFlag = False,
) -> None:
    """Run a product's prequalification tests in place of the meter. Exits 1 if the fleet fails."""
    from fleetreserve.commands import injection
    from fleetreserve.runtime.process import log_to_stderr, run_async
    from fleetreserve.service.devices import load_checked
    from markets.prequalification.nordic import TEST_POINTS
    from markets.prequalification.unit import Setup

    for flag, text in (("--resource", resource), ("--area", area)):
        if text is not None and not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9-]{0,39}", text):
            raise InputError(
                f"{flag}: {text!r} goes into a file name: use up to 40 letters, digits and hyphens"
            )
    if test_point not in TEST_POINTS:
        raise InputError("--test-point: must be 1, 2, 3 or 4")
    if not 0 <= meter_lag <= _LONGEST_LAG_S:
        raise InputError(f"--meter-lag: must be between 0 and {_LONGEST_LAG_S:g} seconds")
    setup = Setup(staircase=staircase, meter_lag_s=meter_lag, test_point=test_point)
    settings = load_checked(config)
    if not settings.charger:
        raise InputError(f"{config}: has no [[charger]] to test")
    settings, standing_kw = _with_product(settings, product)
    if kw is None:
        kw = standing_kw
    elif not _LEAST_KW <= kw <= _MOST_KW:
        raise InputError(f"--kw: must be between {_LEAST_KW:g} and {_MOST_KW:,.0f}")
    if virtual is None:
        virtual = injection.is_bench(settings, stated=yes)
    if out:
        make_out_dir(out)
    if not (virtual or yes):
        _confirm(settings, kw, setup)

    log_to_stderr()
    with progress("Virtual test" if virtual else "Live test") as report:
        result = (
            injection.rehearse(settings, kw, report, setup)
            if virtual
            else run_async(injection.run_live(settings, kw, report, setup=setup))
        )
    page = None
    if out:
        from markets.prequalification.report import write_report

        page = write_report(result, out, _origin(settings, result, resource, area), source=config.name)
    if json:
        print_json({**result.to_json(), "report": page})
    else:
        _print(result, page)
    raise typer.Exit(result.verdict == "fail")


def _with_product(config: "Config", name: str | None) -> tuple["Config", float | None]:
    """The configuration for testing this product, and the standing bid for it if there is one.

    The test sequence stands in for the input, so a product other than the configured one needs none.
    """
    from controller.reserve.bids import parts
    from controller.reserve.products import product_named
    from drivers.config.product import ProductSettings

    configured, settings = config.product.product(), config.product
    sold, *on_top = parts(config.bid.standing(configured), configured)
    if name is not None and name.strip().lower() != settings.name.lower():
        name, figures = product_named(name).name, {}
        for part in on_top:
            if part.product.name == name:
                sold = part if part.up_kw or part.down_kw else sold
                figures = settings.fcr_d.model_dump(exclude={"static"}) if settings.fcr_d else {}
        settings = ProductSettings(name=name, **figures)
    way = settings.product().directions
    sizes_kw = [size for size, other in ((sold.up_kw, "down"), (sold.down_kw, "up")) if size and way != other]
    return config.model_copy(update={"product": settings}), min(sizes_kw, default=None)


def _origin(config: "Config", result: "Qualification", resource: str | None, area: str | None) -> "Origin":
    """Only the record of a live test knows whether the chargers that answered were emulators."""
    from fleetreserve import SOFTWARE
    from fleetreserve.record.origin import read_origin
    from markets.reports.origin import Origin

    origin = Origin(emulated=result.virtual)
    if result.logs and not result.virtual:
        origin = read_origin(config.service.data_dir, result.logs[0].utc_s[0], result.logs[-1].utc_s[-1])
    provider = config.provider
    return replace(
        origin,
        provider=provider.name,
        unit=resource or provider.unit,
        area=area or provider.area,
        meter=provider.meter or origin.meter or ("none, in a rehearsal" if result.virtual else None),
        software=SOFTWARE,
    )


def _confirm(config: "Config", kw: float | None, setup: "Setup") -> None:
    from markets.prequalification.player import playing_time_s
    from markets.prequalification.programmes import programme_for
    from markets.prequalification.unit import Store

    # Which tests the fleet gets shows only once its cars have been seen.
    programmes = [programme_for(config.product.product(), replace(setup, store=s)) for s in get_args(Store)]
    least_min = min(playing_time_s(programme.trials) for programme in programmes) / 60
    waits = any(programme.rest for programme in programmes)
    length = f"{least_min:.0f} minutes" + ", or for many hours if they hold little energy" * waits
    size = "all that they offer" if kw is None else f"{kw:g} kW"
    plan = f"a live test ignores the grid and moves {size} through the chargers for {length}"
    if not sys.stdin.isatty():
        raise InputError(f"{plan}; give --yes to go ahead, or --virtual to rehearse with emulated chargers")
    if not typer.confirm(f"Warning: {plan}. Go ahead?", err=True):
        raise InputError("the test was not started")


def _print(result: "Qualification", page: Path | None) -> None:
    print_table(*result.table(), title=printable(f"{result.product.title}: {result.programme.title}"))
    lines = [f"Note: {note}" for note in (*result.notes, *result.product.caveats)]
    lines += [f"Report: {page}"] if page else []
    lines.append(
        f"Verdict: {result.verdict}; {result.qualified_kw:g} kW qualified of {result.tested_kw:g} kW tested"
        + " on emulated chargers; --live tests the configured ones" * result.virtual
    )
    lines += [f"  {reason}" for reason in result.reasons]
    if result.advisories:
        lines += [
            "ADVISORY: failed, but no part of the verdict",
            *(f"  {text}" for text in result.advisories),
        ]
    print("\n".join(map(printable, lines)))
