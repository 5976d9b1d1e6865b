"""`balance`: charging on downward balancing energy."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.errors import InputError
from drivers.tables.options import TableOptions
from fleetreserve import file_options
from fleetreserve.output import JsonFlag, OutDir, make_out_dir, print_json, print_table, printable, progress
from fleetreserve.scenario_options import load_scenario
from fleetreserve.table_flags import with_flags
from markets.balancing.settings import BalanceScenario


def balance(
    scenario_file: Annotated[
        Path | None, typer.Argument(metavar="[SCENARIO]", help="A scenario file (TOML). Flags override it.")
    ] = None,
    price_file: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="RTE's activated energy, or any table of times and prices. Needed."
        ),
    ] = None,
    reserves: Annotated[
        str | None,
        typer.Option(metavar="LIST", help="Series of RTE's table: fcr, afrr, mfrr, rr. Default: mfrr,rr."),
    ] = None,
    convention: Annotated[
        str | None,
        typer.Option(
            metavar="usual|thesis", help="The provider pays the price (the default), or is paid it."
        ),
    ] = None,
    tariff: Annotated[
        float | None, typer.Option(metavar="EUR", help="What drivers otherwise pay per MWh. Default: 104.3.")
    ] = None,
    owner_share: Annotated[
        float | None, typer.Option(metavar="SHARE", help="The owner's part, 0 to 1. Default: 0.5.")
    ] = None,
    preset: Annotated[
        str | None, typer.Option(metavar="NAME", help="A fleet as in `bid`. Default: 24 kWh cars at 3 kW.")
    ] = None,
    vehicles: Annotated[
        int | None, typer.Option(metavar="N", help="Size of the fleet. Default: 1000.")
    ] = None,
    home_kw: Annotated[float | None, typer.Option(metavar="KW", help="Charger at home.")] = None,
    work_kw: Annotated[
        float | None, typer.Option(metavar="KW", help="Charger at work; 0 means none.")
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", help="The same seed gives the same result.")
    ] = None,
    timezone: file_options.TimezoneOption = None,
    date_order: file_options.DateOrderOption = None,
    decimal: file_options.DecimalOption = None,
    sheet: file_options.SheetOption = None,
    time_column: file_options.TimeColumnOption = None,
    column: file_options.ColumnOption = None,
    out: OutDir = None,
    as_json: JsonFlag = False,
) -> None:
    """Value charging on downward balancing energy, at home and at home and work."""
    from markets.balancing.accounts import run_year, summarise
    from markets.balancing.commutes import draw_commutes
    from markets.balancing.report import CASE_NAMES, CONVENTIONS, figure_rows, write_files
    from markets.balancing.weeks import read_weeks

    if scenario_file and scenario_file.suffix.lower() in (".xlsx", ".csv", ".zip", ".gz"):
        raise InputError(f"{scenario_file}: is not a scenario (TOML); give prices with --price-file")
    fleet = {"preset": preset, "vehicles": vehicles, "home_kw": home_kw, "work_kw": work_kw, "seed": seed}
    scenario = load_scenario(BalanceScenario, scenario_file, fleet)
    reading = file_options.reading_options(
        TableOptions,
        timezone=timezone,
        date_order=date_order,
        decimal=decimal,
        sheet=sheet,
        time_column=time_column,
        column=column,
    )
    settings = with_flags(
        scenario.balance,
        price_file=price_file,
        reading=scenario.balance.reading.model_copy(update=reading.model_dump(exclude_none=True)),
        reserves=None if reserves is None else reserves.lower().replace(",", " ").split(),
        convention=convention,
        tariff=tariff,
        owner_share=owner_share,
    )
    if settings.price_file is None:
        raise InputError(
            "balance needs downward balancing prices: give --price-file FILE (balance.price_file in TOML), "
            "either RTE's table of activated energy or any table of times and prices in EUR/MWh"
        )
    scenario = scenario.model_copy(update={"balance": settings})
    if out:
        make_out_dir(out)
    weeks = read_weeks(settings.price_file, settings)
    commutes = draw_commutes(scenario.fleet, scenario.seed)
    with progress("balancing") as on_progress:
        years = run_year(commutes, weeks, scenario, on_progress)
    cases = {case: summarise(year, weeks, scenario) for case, year in years.items()}
    if out:
        write_files(out, scenario, commutes, weeks, years)
    if as_json:
        print_json(
            {
                "series": weeks.series,
                "convention": settings.convention,
                "weeks": len(weeks.mondays),
                "first_monday": weeks.mondays[0],
                "last_monday": weeks.mondays[-1],
                "vehicles": len(commutes),
                "tariff_eur_per_mwh": settings.tariff,
                "owner_share": settings.owner_share,
                "cases": cases,
                "notes": weeks.notes,
            }
        )
        return
    print(f"{len(commutes):,} vehicles, {len(weeks.mondays)} week(s) from {weeks.mondays[0]}")
    print(f"Series: {weeks.series}\nConvention: {CONVENTIONS[settings.convention]}")
    print_table(["Per vehicle and year", *CASE_NAMES.values()], figure_rows(cases))
    for note in weeks.notes:
        print(f"note: {printable(note)}", file=sys.stderr)


def register(app: typer.Typer) -> None:
    app.command()(balance)
