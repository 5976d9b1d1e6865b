"""`schedule`: a day-ahead plan for energy and reserve."""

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
from fleetreserve.commands.common.scenario_options import (
    FLAGS,
    Flag,
    flags_without,
    reading_flags,
    scenario_command,
)
from markets.scheduling.settings import ScheduleScenario

_FLAGS = {
    **flags_without(
        "method", "risk", "runs", "trace", "trace_timezone", "config", "known_soc", "known_departure"
    ),
    "margin": FLAGS["margin"]._replace(
        help="Share of the reserve that is held but not offered. Default: 0.2."
    ),
    "day": Flag(
        "schedule.day", str, "YYYY-MM-DD", "Default: the price file's first whole day, else tomorrow."
    ),
    "mode": Flag("schedule.mode", str, "g2v|v2g|g2v-down|full", "What the fleet may do. Default: full."),
    "energy_price_file": Flag(
        "schedule.energy_price_file",
        Path,
        "FILE",
        "Day-ahead prices. Default: an invented example day.",
        "energy_price",
    ),
    "imbalance_price_file": Flag(
        "schedule.imbalance_price_file", Path, "FILE", "Default: 20 % around the day-ahead price."
    ),
    "step_minutes": Flag(
        "schedule.step_minutes", int, "15|30|60", "Length of a period. Default: that of the prices."
    ),
    "gap": Flag("schedule.gap", float, "SHARE", "Stop this close to the best plan. Default: 0.01."),
    "time_limit": Flag("schedule.time_limit_s", float, "S", "Seconds for each search. Default: 300."),
    **reading_flags("schedule", "--energy-price-file"),
}


def schedule(scenario: ScheduleScenario, out: OutDir = None, as_json: JsonFlag = False) -> None:
    """Plan a day's energy trades and reserve offers, and price the drivers' deviations.

    With --out, bids.csv holds the plan for `run` and `simulate`.
    """
    from fleetreserve.commands.common.scenario_files import load_fleet, load_prices, reading_notes
    from markets.scheduling.day import planning_day
    from markets.scheduling.planner import plan_day, summary
    from markets.scheduling.report import tables, title, write_files

    if scenario.config:
        raise InputError("config: `schedule` plans for trips that are known; `bid` plans for a service")
    if scenario.fleet.site_kw is not None:
        raise InputError(
            "fleet.site_kw: `schedule` knows no site limit, so its plan would break it; use `bid`"
        )
    if out:
        make_out_dir(out)
    fleet, reserve, search = load_fleet(scenario), load_prices(scenario), scenario.schedule
    to_plan = planning_day(scenario, fleet, reserve)
    with progress("scheduling") as on_progress:
        planned = plan_day(to_plan, gap=search.gap, time_limit_s=search.time_limit_s, on_progress=on_progress)
    result = summary(planned)
    result["notes"] += reading_notes(None, fleet.history, reserve)
    if fleet.has_real_cars or not fleet.informed:
        result["notes"].append(
            "The plan takes all cars as ideal and all trips as known; `bid` allows for less."
        )
    if out:
        write_files(out, planned, result)
    if as_json:
        print_json(result)
        return
    print(title(result))
    for header, rows in tables(result):
        print_table(header, rows)
    print(f"Saves {result['savings_eur']:z,.2f} EUR against charging on arrival (gap {result['gap']:.2%}).")
    print_notes(result["notes"])


def register(app: typer.Typer) -> None:
    app.command()(scenario_command(schedule, _FLAGS))
