"""`schedule`: a day-ahead plan for energy and reserve."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.errors import InputError
from drivers.settings import parse_settings
from drivers.tables.options import TableOptions
from fleetreserve import file_options
from fleetreserve.output import JsonFlag, OutDir, make_out_dir, print_json, print_table, printable, progress
from fleetreserve.scenario_options import scenario_command
from markets.scheduling.settings import ScheduleScenario, ScheduleSettings


def _with_flags(scenario: ScheduleScenario, flags: dict[str, Any], reading: TableOptions) -> ScheduleScenario:
    given = {key: value for key, value in flags.items() if value is not None}
    data = dict(scenario.schedule) | given
    data["reading"] = scenario.schedule.reading.model_copy(update=reading.model_dump(exclude_none=True))
    if "energy_price_file" in given:
        data["energy_price"] = None
    try:
        settings = parse_settings(ScheduleSettings, data, source="command line")
    except InputError as error:
        message = str(error)
        for key in given:
            message = message.replace(f" {key}:", f" --{key.removesuffix('_s').replace('_', '-')}:")
        raise InputError(message) from None
    return scenario.model_copy(update={"schedule": settings})


def schedule(
    scenario: ScheduleScenario,
    day: Annotated[
        str | None,
        typer.Option(metavar="YYYY-MM-DD", help="Default: the price file's first whole day, else tomorrow."),
    ] = None,
    mode: Annotated[
        str | None,
        typer.Option(metavar="g2v|v2g|g2v-down|full", help="What the fleet may do. Default: full."),
    ] = None,
    energy_price_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Day-ahead prices. Default: an invented example day.")
    ] = None,
    imbalance_price_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Default: 20 % around the day-ahead price.")
    ] = None,
    step_minutes: Annotated[
        int | None, typer.Option(metavar="15|30|60", help="Length of a period. Default: that of the prices.")
    ] = None,
    gap: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Stop this close to the best plan. Default: 0.01.")
    ] = None,
    time_limit: Annotated[
        float | None, typer.Option(metavar="S", help="Seconds for each search. Default: 300.")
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
    """Plan a day's energy trades and reserve offers, and price the drivers' deviations.

    With --out, bids.csv holds the plan for `run` and `simulate`. The flags from --timezone to --column say
    how to read the energy price file. --method, --risk, --runs and --trace play no part here.
    """
    from fleetreserve.scenario_files import load_fleet, load_prices, reading_notes, with_reading
    from markets.scheduling.day import planning_day
    from markets.scheduling.planner import plan_day, summary
    from markets.scheduling.report import tables, title, write_files

    reading = file_options.reading_options(
        TableOptions,
        timezone=timezone,
        date_order=date_order,
        decimal=decimal,
        sheet=sheet,
        time_column=time_column,
        column=column,
    )
    flags = {
        "day": day,
        "mode": mode,
        "energy_price_file": energy_price_file,
        "imbalance_price_file": imbalance_price_file,
        "step_minutes": step_minutes,
        "gap": gap,
        "time_limit_s": time_limit,
    }
    scenario = with_reading(_with_flags(scenario, flags, reading), date_order, decimal)
    if out:
        make_out_dir(out)
    fleet, reserve, search = load_fleet(scenario), load_prices(scenario), scenario.schedule
    to_plan = planning_day(scenario, fleet, reserve)
    with progress("scheduling") as on_progress:
        planned = plan_day(to_plan, gap=search.gap, time_limit_s=search.time_limit_s, on_progress=on_progress)
    result = summary(planned)
    result["notes"] += reading_notes(None, fleet.history, reserve)
    if out:
        write_files(out, planned, result)
    if as_json:
        print_json(result)
        return
    print(title(result))
    for header, rows in tables(result):
        print_table(header, rows)
    print(f"Saves {result['savings_eur']:z,.2f} EUR against charging on arrival (gap {result['gap']:.2%}).")
    for note in result["notes"]:
        print(f"note: {printable(note)}", file=sys.stderr)


def register(app: typer.Typer) -> None:
    app.command()(scenario_command(schedule))
