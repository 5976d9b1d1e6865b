"""`balance`: charging on downward balancing energy."""

from pathlib import Path

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import (
    JsonFlag,
    OutDir,
    make_out_dir,
    print_json,
    print_notes,
    print_table,
    progress,
)
from fleetreserve.commands.common.scenario_options import FLAGS, Flag, reading_flags, scenario_command
from markets.balancing.settings import BalanceScenario

_FLAGS = {
    "price_file": Flag(
        "balance.price_file",
        Path,
        "FILE",
        "RTE's activated energy, or any table of times and prices. Needed.",
    ),
    "reserves": Flag(
        "balance.reserves", str, "LIST", "Series of RTE's table: fcr, afrr, mfrr, rr. Default: mfrr,rr."
    ),
    "convention": Flag(
        "balance.convention", str, "usual|thesis", "The provider pays the price (the default), or is paid it."
    ),
    "tariff": Flag("balance.tariff", float, "EUR", "What drivers otherwise pay per MWh. Default: 104.3."),
    "owner_share": Flag("balance.owner_share", float, "SHARE", "The owner's part, 0 to 1. Default: 0.5."),
    "preset": FLAGS["preset"]._replace(help="A fleet as in `bid`. Default: 24 kWh cars at 3 kW."),
    "vehicles": FLAGS["vehicles"]._replace(help="Size of the fleet. Default: 1000, or 100 with a preset."),
    "home_kw": FLAGS["home_kw"]._replace(help="Charger at home or at the depot."),
    **{name: FLAGS[name] for name in ("work_kw", "seed", "country", "date_order", "decimal")},
    **reading_flags("balance", "--price-file"),
}


def balance(scenario: BalanceScenario, out: OutDir = None, as_json: JsonFlag = False) -> None:
    """Value charging on downward balancing energy, at home and at home and work."""
    from markets.balancing.accounts import run_year, summarise
    from markets.balancing.commutes import draw_commutes
    from markets.balancing.report import CASE_NAMES, CONVENTIONS, figure_rows, write_files
    from markets.balancing.weeks import read_weeks

    settings = scenario.balance
    if settings.price_file is None:
        raise InputError(
            "balance needs downward balancing prices: give --price-file FILE (balance.price_file in TOML), "
            "either RTE's table of activated energy or any table of times and prices in EUR/MWh"
        )
    if out:
        make_out_dir(out)
    weeks = read_weeks(settings.price_file, scenario)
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
    print_notes(weeks.notes)


def register(app: typer.Typer) -> None:
    app.command()(scenario_command(balance, _FLAGS))
