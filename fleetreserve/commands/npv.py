"""`npv`: net present value per vehicle against fleet size and market design."""

import sys
from typing import Annotated

import typer

from fleetreserve.file_options import DateOrderOption, DecimalOption
from fleetreserve.output import JsonFlag, OutDir, make_out_dir, print_json, print_table, printable, progress
from fleetreserve.scenario_options import scenario_command
from fleetreserve.table_flags import with_flags
from markets.economics.settings import NpvScenario


@scenario_command
def npv(
    scenario: NpvScenario,
    investment: Annotated[
        float | None, typer.Option(metavar="EUR", help="Cost of equipping the first vehicle. Default: 500.")
    ] = None,
    yearly_cost: Annotated[
        float | None, typer.Option(metavar="EUR", help="Running cost of the first vehicle. Default: 200.")
    ] = None,
    years: Annotated[float | None, typer.Option(metavar="N", help="Life. Default: 10.")] = None,
    discount_rate: Annotated[float | None, typer.Option(metavar="RATE", help="Default: 0.08.")] = None,
    max_vehicles: Annotated[
        int | None, typer.Option(metavar="N", help="The largest fleet to consider. Default: 50000.")
    ] = None,
    date_order: DateOrderOption = None,
    decimal: DecimalOption = None,
    out: OutDir = None,
    as_json: JsonFlag = False,
) -> None:
    """Value a fleet at every size under several market designs, from simulated bids.

    --vehicles picks the size for the tables and the profitability boundary; without it they show 250, 2500
    and 25000. --product-hours, --min-kw and --step-kw add your design to the four that are compared.
    """
    from fleetreserve import scenario_files as files
    from markets.economics.appraisal import appraise, summary
    from markets.economics.curve import basis, revenue_curves
    from markets.economics.npv_report import tables, write_files

    costs = with_flags(
        scenario.npv,
        investment_eur=investment,
        yearly_cost_eur=yearly_cost,
        years=years,
        discount_rate=discount_rate,
        max_vehicles=max_vehicles,
    )
    scenario = files.with_reading(scenario.model_copy(update={"npv": costs}), date_order, decimal)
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
    for note in notes:
        print(f"note: {printable(note)}", file=sys.stderr)


def register(app: typer.Typer) -> None:
    app.command()(npv)
