"""`share`: how a car maker and an aggregator share the value of V2G."""

import sys
from typing import Annotated

import typer

from controller.arrays import Floats
from controller.errors import InputError
from fleetreserve.file_options import DateOrderOption, DecimalOption
from fleetreserve.output import JsonFlag, OutDir, make_out_dir, print_json, print_table, printable, progress
from fleetreserve.scenario_options import scenario_command
from fleetreserve.table_flags import with_flags
from markets.economics.settings import SharingScenario


@scenario_command
def share(
    scenario: SharingScenario,
    curve: Annotated[
        str | None,
        typer.Option(
            metavar="linear|simulated", help="Revenue. Default: simulated if a fleet or market is given."
        ),
    ] = None,
    demand: Annotated[
        float | None, typer.Option(metavar="A", help="Intensity of the drivers' demand. Default: 1.")
    ] = None,
    maker_power: Annotated[
        float | None, typer.Option(metavar="SHARE", help="The maker's bargaining power. Default: 0.5.")
    ] = None,
    revenue: Annotated[
        float | None, typer.Option(metavar="EUR", help="Per vehicle and year, if linear. Default: 280.")
    ] = None,
    max_vehicles: Annotated[
        int | None,
        typer.Option(metavar="N", help="The largest fleet that earns. Default: 35000, or 100000 simulated."),
    ] = None,
    investment: Annotated[
        float | None, typer.Option(metavar="EUR", help="The maker's cost per vehicle. Default: 300.")
    ] = None,
    yearly_cost: Annotated[
        float | None, typer.Option(metavar="EUR", help="The aggregator's cost per vehicle. Default: 150.")
    ] = None,
    years: Annotated[float | None, typer.Option(metavar="N", help="Life. Default: 10.")] = None,
    discount_rate: Annotated[
        float | None, typer.Option(metavar="RATE", help="Of both firms. Default: 0.08.")
    ] = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
    out: OutDir = None,
    as_json: JsonFlag = False,
) -> None:
    """Play the game between a car maker and an aggregator: two references and three cases.

    The flags from --preset to --seed shape the simulated curve. The game itself finds the fleet's size, so
    --vehicles plays no part.
    """
    from markets.economics import sharing_report as report
    from markets.economics.sharing import linear_revenue, play

    settings = with_flags(
        scenario.share,
        curve=curve,
        demand=demand,
        maker_power=maker_power,
        revenue_eur=revenue,
        max_vehicles=max_vehicles,
        investment_eur=investment,
        yearly_cost_eur=yearly_cost,
        years=years,
        discount_rate=discount_rate,
    )
    scenario = scenario.model_copy(update={"share": settings})
    if revenue is not None and scenario.curve == "simulated":
        raise InputError("--revenue is for the linear curve; add --curve linear, or leave it out")
    if out:
        make_out_dir(out)
    revenue_eur, notes = (
        (linear_revenue(scenario), [])
        if scenario.curve == "linear"
        else _simulated(scenario, date_order, decimal)
    )
    outcomes = play(settings, revenue_eur)
    notes += report.notes(scenario, outcomes)
    if out:
        report.write_files(out, scenario, revenue_eur, outcomes, notes)
    if as_json:
        terms = {"curve": scenario.curve, "demand": settings.demand, "maker_power": settings.maker_power}
        print_json({**terms, "cases": outcomes, "notes": notes})
        return
    print(report.title(scenario))
    for header, rows in report.tables(outcomes):
        print_table(header, rows)
    for note in notes:
        print(f"note: {printable(note)}", file=sys.stderr)


def _simulated(
    scenario: SharingScenario, date_order: str | None, decimal: str | None
) -> tuple[Floats, list[str]]:
    import numpy as np

    from fleetreserve import scenario_files as files
    from markets.economics.curve import basis, revenue_curves

    scenario = files.with_reading(scenario, date_order, decimal)
    trace, prices, largest = files.load_trace(scenario), files.load_prices(scenario), scenario.max_vehicles
    bidder = files.load_bidder(scenario, trace)
    with progress("Simulating fleets") as done:
        (curve,) = revenue_curves(bidder, [scenario.market], largest, prices, done)
    notes = [f"{basis(bidder)}.", *files.reading_notes(trace, bidder.fleet.history, prices)]
    return curve.per_vehicle_eur(largest) * np.arange(1, largest + 1), notes


def register(app: typer.Typer) -> None:
    app.command()(share)
