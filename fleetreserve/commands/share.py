"""`share`: how a car maker and an aggregator share the value of V2G."""

import typer

from controller.arrays import Floats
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
from fleetreserve.commands.common.scenario_options import Flag, flags_without, scenario_command
from markets.economics.settings import SharingScenario

_FLAGS = {
    **flags_without("vehicles"),
    "curve": Flag(
        "share.curve", str, "linear|simulated", "Revenue. Default: simulated if a fleet or market is given."
    ),
    "demand": Flag("share.demand", float, "A", "Intensity of the drivers' demand. Default: 1."),
    "maker_power": Flag("share.maker_power", float, "SHARE", "The maker's bargaining power. Default: 0.5."),
    "revenue": Flag("share.revenue_eur", float, "EUR", "Per vehicle and year, if linear. Default: 280."),
    "max_vehicles": Flag(
        "share.max_vehicles", int, "N", "The largest fleet that earns. Default: 35000, or 100000 simulated."
    ),
    "investment": Flag("share.investment_eur", float, "EUR", "The maker's cost per vehicle. Default: 300."),
    "yearly_cost": Flag(
        "share.yearly_cost_eur", float, "EUR", "The aggregator's, per vehicle. Default: 150."
    ),
    "years": Flag("share.years", float, "N", "Life of the contract. Default: 10."),
    "discount_rate": Flag("share.discount_rate", float, "RATE", "Of both firms. Default: 0.08."),
}


def share(scenario: SharingScenario, out: OutDir = None, as_json: JsonFlag = False) -> None:
    """Play the game between a car maker and an aggregator: two references and three cases.

    The flags from --preset to --seed shape the simulated curve. The game itself finds the fleet's size.
    """
    from markets.economics import sharing_report as report
    from markets.economics.sharing import linear_revenue, play

    settings = scenario.share
    if "revenue_eur" in settings.model_fields_set and scenario.curve == "simulated":
        raise InputError(
            "--revenue is for the linear curve, as is share.revenue_eur; add --curve linear, or leave it out"
        )
    if out:
        make_out_dir(out)
    revenue_eur, notes = (
        (linear_revenue(scenario), []) if scenario.curve == "linear" else _simulated(scenario)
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
    print_notes(notes)


def _simulated(scenario: SharingScenario) -> tuple[Floats, list[str]]:
    import numpy as np

    from fleetreserve.commands.common import scenario_files as files
    from markets.economics.curve import basis, revenue_curves

    trace, prices, largest = files.load_trace(scenario), files.load_prices(scenario), scenario.max_vehicles
    bidder = files.load_bidder(scenario, trace)
    with progress("Simulating fleets") as done:
        (curve,) = revenue_curves(bidder, [scenario.market], largest, prices, done)
    notes = [f"{basis(bidder)}.", *files.reading_notes(trace, bidder.fleet.history, prices)]
    return curve.per_vehicle_eur(largest) * np.arange(1, largest + 1), notes


def register(app: typer.Typer) -> None:
    app.command()(scenario_command(share, _FLAGS))
