"""`bid`: bids per market period for a simulated fleet."""

import time
from datetime import date, datetime, timedelta
from typing import TYPE_CHECKING, Annotated

import typer
from pydantic import Field

from controller.clock import DAY_S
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
from fleetreserve.commands.common.scenario_options import scenario_command
from fleetreserve.runtime.text import printable
from markets.scenario import DEFAULT_RISK, Scenario
from markets.scheduling.settings import ScheduleScenario, ScheduleSettings

if TYPE_CHECKING:
    from markets.bidding.methods import Costs
    from markets.bidding.revenue import Earnings


class BidScenario(Scenario):
    schedule: ScheduleSettings = Field(default_factory=ScheduleSettings)
    """Its prices of energy, wear and imbalance serve `--methods`."""


def costs_of(scenario: BidScenario, earned: "Earnings") -> "Costs":
    """The mean prices: the reserve's as the scenario's bids earn it, and that of energy."""
    import numpy as np

    from markets.bidding.methods import Costs
    from markets.bidding.revenue import YEAR_H
    from markets.scheduling.day_prices import energy_file, energy_in_scenario

    schedule, sold_mwh = scenario.schedule, earned.mean_bid_kw * YEAR_H / 1000
    priced = ScheduleScenario.model_construct(**dict(scenario))
    energy = energy_file(priced) or energy_in_scenario(priced, "UTC", 0, DAY_S)
    return Costs(
        reserve_price=earned.eur_per_year / sold_mwh if sold_mwh else scenario.market.price,
        energy_price=float(np.nanmean(energy.price)) + schedule.buy_fee,
        wear_eur_per_kwh=schedule.wear_eur_per_kwh,
        imbalance_spread=schedule.imbalance_spread,
    )


def bid(
    scenario: BidScenario,
    start: Annotated[
        datetime | None,
        typer.Option(
            formats=["%Y-%m-%d"], metavar="DATE", help="First delivery day. Default: the first still open."
        ),
    ] = None,
    days: Annotated[int, typer.Option(min=1, max=366, metavar="N", help="Days to bid for.")] = 1,
    validate: Annotated[
        bool,
        typer.Option("--validate", help="Try the bids on fresh fleets, with and without forecast error."),
    ] = False,
    compare: Annotated[
        bool, typer.Option("--compare", help="Show the earnings under each rule set.")
    ] = False,
    methods: Annotated[
        bool, typer.Option("--methods", help="Compare the methods net of losses, wear and imbalance.")
    ] = False,
    curve: Annotated[bool, typer.Option("--curve", help="Show revenue against fleet size.")] = False,
    out: OutDir = None,
    as_json: JsonFlag = False,
) -> None:
    """Turn a fleet and market rules into bids, and a schedule that `run` loads."""
    from fleetreserve.commands.common import scenario_files as files
    from markets.bidding import report
    from markets.bidding.backtest import validate_all
    from markets.bidding.calendar import day_start, first_open_day
    from markets.bidding.comparison import compare_rules
    from markets.bidding.methods import compare_methods
    from markets.bidding.revenue import curve_sizes, design_curves, earnings

    product = scenario.sold_product()
    open_day = first_open_day(product, scenario.market.lead_hours, time.time())
    first_day = start.date() if start else open_day
    if not date(1971, 1, 1) <= first_day <= date(2100, 1, 1):
        raise InputError(f"--start: {first_day} is not between 1971 and 2100")
    if out:
        make_out_dir(out)
    trace, prices = files.load_trace(scenario), files.load_prices(scenario)
    bidder = files.load_bidder(scenario, trace)
    notes = [*files.reading_notes(trace, bidder.fleet.history, prices), *bidder.fleet.notes]
    if first_day < open_day:
        notes.append(f"The auction for {first_day} has closed; the first day still open is {open_day}.")
    if scenario.bid.method == "risk" and not scenario.bid.risk and scenario.bid.risk_level > DEFAULT_RISK:
        notes.append(
            f"With so few runs the chance of a shortfall is {scenario.bid.risk_level:.1%} in each period, "
            f"not the default {DEFAULT_RISK:.1%}."
        )
    if validate and len(bidder.activation) < 2:
        notes.append("The trace is shorter than two days, so validation sees the same frequency as the bids.")

    with progress("Bidding") as done:
        bids = bidder.bids(progress=done)
    if not bids.kw.any():
        notes.append("The fleet cannot bid in any period; --compare names the rule that holds it back.")
    with progress("Validating") as done:
        validation = validate_all(bidder, bids, done) if validate else []
    with progress("Comparing rules") as done:
        comparison = compare_rules(bidder, prices, done) if compare else []
    sizes = curve_sizes(bidder) if curve else []
    with progress("Fleet sizes") as done:
        curves = design_curves(bidder, sizes, prices, done) if curve else {}
    span_utc_s = day_start(product, first_day), day_start(product, first_day + timedelta(days))
    earned = earnings(bids, bidder.terms(), prices)
    with progress("Comparing methods") as done:
        merits = compare_methods(bidder, costs_of(scenario, earned), progress=done) if methods else []
    outcome = report.Outcome(
        bidder=bidder,
        schedule=bids.dated(*span_utc_s),
        expected_kw=bids.dated_expected_kw(*span_utc_s),
        earnings=earned,
        methods=merits,
        prices=prices,
        notes=notes,
        validation=validation,
        comparison=comparison,
        sizes=sizes,
        curves=curves,
    )
    if out:
        report.write_files(out, outcome)
    result = report.summary(outcome)
    if as_json:
        print_json(result)
        return
    print(printable(report.title(outcome)), end="\n\n")
    for title, header, rows in report.tables(outcome):
        print_table(header, rows, title=title)
    mean_kw, eur = result["mean_bid_kw"], result["eur_per_vehicle_year"]
    print(f"Mean bid {mean_kw:,.1f} kW; {eur:,.0f} EUR per vehicle and year.")
    if out:
        print(printable(f"Wrote bids.csv and report.html to {out}."))
    print_notes(notes)


def register(app: typer.Typer) -> None:
    app.command()(scenario_command(bid))
