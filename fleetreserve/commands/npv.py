"""`npv`: net present value per vehicle against fleet size and market design."""

import typer

from fleetreserve.commands.common.output import (
    JsonFlag,
    OutDir,
    make_out_dir,
    print_json,
    print_notes,
    print_table,
    progress,
)
from fleetreserve.commands.common.scenario_options import FLAGS, Flag, scenario_command
from fleetreserve.runtime.text import printable
from markets.economics.settings import NpvScenario

_FLAGS = {
    **FLAGS,
    "investment": Flag(
        "npv.investment_eur", float, "EUR", "Cost of equipping the first vehicle. Default: 500."
    ),
    "yearly_cost": Flag(
        "npv.yearly_cost_eur", float, "EUR", "Running cost of the first vehicle. Default: 200."
    ),
    "years": Flag("npv.years", float, "N", "Life of the equipment. Default: 10."),
    "discount_rate": Flag("npv.discount_rate", float, "RATE", "A year. Default: 0.08."),
    "max_vehicles": Flag("npv.max_vehicles", int, "N", "The largest fleet to consider. Default: 50000."),
}


def npv(scenario: NpvScenario, out: OutDir = None, as_json: JsonFlag = False) -> None:
    """Value a fleet at every size under several market designs, from simulated bids.

    --vehicles picks the size for the tables and the profitability boundary; without it they show 250, 2500
    and 25000. --product-hours, --min-kw and --step-kw add your design to the four that are compared.
    """
    from fleetreserve.commands.common import scenario_files as files
    from markets.economics.appraisal import appraise, summary
    from markets.economics.curve import basis, revenue_curves
    from markets.economics.npv_report import tables, write_files

    if out:
        make_out_dir(out)
    trace, prices = files.load_trace(scenario), files.load_prices(scenario)
    bidder = files.load_bidder(scenario, trace)
    with progress("Simulating fleets") as done:
        curves = revenue_curves(bidder, scenario.markets(), scenario.largest(), prices, done)
    appraisals = [appraise(curve, scenario) for curve in curves]
    notes = list(files.reading_notes(trace, bidder.fleet.history, prices))
    result = {
        "basis": basis(bidder),
        "designs": [summary(appraisal, scenario) for appraisal in appraisals],
        "notes": notes,
    }
    if out:
        write_files(out, scenario, appraisals, result)
    if as_json:
        print_json(result)
        return
    print(printable(basis(bidder)))
    for header, rows in tables(result):
        print_table(header, rows)
    print_notes(notes)


def register(app: typer.Typer) -> None:
    app.command()(scenario_command(npv, _FLAGS))
