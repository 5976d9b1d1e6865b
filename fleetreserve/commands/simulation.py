"""From a scenario and the flags of `simulate` to an experiment and its prices."""

import math
import re
from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path

from controller.clock import DAY_S, iso
from controller.dispatch.declaring import EARLY_S
from controller.errors import InputError
from controller.reserve.bids import BidBook, Schedule, both_ways
from controller.reserve.products import Product
from drivers.config.table import TableOptions
from drivers.files.bids import MAX_KW, read_bids
from drivers.files.prices.series import Prices
from drivers.files.tables.times import parse_time
from fleetreserve.commands.common import scenario_files as files
from fleetreserve.commands.common.output import progress
from markets.bidding.calendar import day_start
from markets.scheduling.day_prices import energy_file
from markets.scheduling.settings import ScheduleScenario
from markets.simulation.run import Experiment
from markets.simulation.span import Span, choose_span, market_day
from markets.simulation.tariff import Tariff, tariff
from markets.simulation.vehicle_types import typed_cars
from simulators.closed_loop.cars import Cars

MAX_VEHICLE_DAYS = 500_000
"""Hours of work, and about a million sessions in memory."""


@dataclass(frozen=True, kw_only=True)
class Flags:
    start: str | None = None
    trace_start: str | None = None
    days: int | None = None
    duration_s: float | None = None
    bids: Path | None = None
    bid_kw: float | None = None


@dataclass(frozen=True, kw_only=True)
class Prepared:
    experiment: Experiment
    tariff: Tariff
    bids_from: str
    notes: list[str]


def prepare(scenario: ScheduleScenario, flags: Flags) -> Prepared:
    """Reads and checks every input before the bids, which take time, are worked out."""
    if flags.bids and flags.bid_kw is not None:
        raise InputError("give --bids or --bid-kw, not both")
    if flags.bid_kw is not None and not 0 <= flags.bid_kw <= MAX_KW:
        raise InputError(f"--bid-kw: must be between 0 and {MAX_KW:,.0f}")
    if scenario.vehicle_type and not flags.bids and flags.bid_kw is None:
        raise InputError("vehicle_type tables need --bids, such as the plan from `schedule`, or --bid-kw")
    product = scenario.sold_product()
    options = scenario.reading(TableOptions(timezone=scenario.schedule.reading.timezone))
    schedule = read_bids(flags.bids, product, options) if flags.bids else None
    trace, reserve, energy = files.load_trace(scenario), files.load_prices(scenario), energy_file(scenario)
    span = choose_span(
        product,
        trace,
        start_utc_s=_time(flags.start, "--start", product, options),
        implied_utc_s=_implied_start(scenario, schedule, energy, trace.start_utc_s if trace else None),
        trace_start_utc_s=_time(flags.trace_start, "--trace-start", product, options),
        days=flags.days,
        duration_s=flags.duration_s,
    )
    fleet = files.load_fleet(scenario)
    vehicles = sum(kind.count for kind in scenario.vehicle_type) or fleet.settings.vehicles
    if vehicles * span.seconds / DAY_S > MAX_VEHICLE_DAYS:
        raise InputError(
            f"{vehicles:,} vehicles for this long are past the limit of {MAX_VEHICLE_DAYS:,} vehicle-days"
        )
    # What a car with an unknown need or departure offers depends on all that it has done since it came.
    warm_up_s = 0 if fleet.informed or scenario.vehicle_type else DAY_S
    if product.baseline == "declared":  # The first baselines have to be fixed before the start.
        warm_up_s = max(warm_up_s, math.ceil((product.declare_ahead_s + 2 * EARLY_S) / 300) * 300)
    if scenario.vehicle_type:
        cars = typed_cars(
            scenario.vehicle_type, product.timezone, span.start_utc_s - warm_up_s, span.end_utc_s
        )
    else:
        # The same draw as in `schedule`, so that a plan meets the fleet that it was made for.
        cars = Cars.drawn(
            fleet, span.start_utc_s - warm_up_s, (span.seconds + warm_up_s) / DAY_S, scenario.seed
        )
    experiment = Experiment(
        cars=cars,
        chargers=scenario.chargers,
        product=product,
        bids=BidBook(),
        start_utc_s=span.start_utc_s,
        seconds=span.seconds,
        seed=scenario.seed,
        warm_up_s=warm_up_s,
        accepted_risk=scenario.fleet.departure_risk,
        trace=trace,
        trace_offset_s=span.trace_offset_s,
    )
    prices = tariff(scenario, experiment.edges_utc_s, energy, reserve)
    notes = [*files.reading_notes(trace, fleet.history, reserve), *fleet.notes, *span.notes, *prices.notes]

    if flags.bid_kw is not None:
        book, bids_from = BidBook(standing=both_ways(flags.bid_kw, product)), f"standing, {flags.bid_kw:g} kW"
    elif flags.bids and schedule:
        book, bids_from = BidBook(schedule=schedule), flags.bids.name
        notes += _coverage(schedule, span, flags.bids)
        if any(bid.stacks for bid in schedule.bids):
            notes.append(
                "The income leaves out the FCR-D that is sold on top; `validate` prices each product."
            )
    else:
        with progress("Bidding") as done:
            bids = files.load_bidder(scenario, trace, fleet).bids(progress=done)
        book = BidBook(schedule=Schedule(bids.dated(span.start_utc_s, span.end_utc_s)))
        bids_from = f"method {scenario.bid.method}"
        if fleet.history:
            notes.append("The bids are drawn from the same days of the history as the simulated fleet.")
        if not any(bid.sells for bid in book.schedule.bids):
            notes.append(
                "The fleet cannot bid in this time; `bid --compare` names the rule that holds it back."
            )
    experiment = replace(experiment, bids=book)
    if product.full_s <= 2:
        notes.append(
            f"{product.name} wants a full response in {product.full_s:g} s; ticks of 1 s cannot show it."
        )
    return Prepared(experiment=experiment, tariff=prices, bids_from=bids_from, notes=notes)


def _time(text: str | None, flag: str, product: Product, options: TableOptions) -> float | None:
    """A bare date is the start of that market day, and a time without a zone is the product's."""
    if text is None:
        return None
    local = options.model_copy(update={"timezone": options.timezone or product.timezone})
    utc_s = parse_time(text, local, source=flag)
    if re.fullmatch(r"\d{4}-\d\d-\d\d", text.strip()):
        return day_start(product, date.fromisoformat(text.strip()))
    return utc_s


def _implied_start(
    scenario: ScheduleScenario, bids: Schedule | None, energy: Prices | None, trace_utc_s: float | None
) -> float | None:
    product = scenario.sold_product()
    if bids and bids.bids:
        return bids.bids[0].start_utc_s
    if scenario.schedule.day:
        return day_start(product, scenario.schedule.day)
    if energy is None or (
        trace_utc_s is not None and energy.start_utc_s[0] <= trace_utc_s < energy.end_utc_s[-1]
    ):
        return None
    return day_start(product, market_day(product, energy.start_utc_s[0] - 1) + timedelta(1))


def _coverage(schedule: Schedule, span: Span, path: Path) -> list[str]:
    covered_s = sum(
        max(min(bid.end_utc_s, span.end_utc_s) - max(bid.start_utc_s, span.start_utc_s), 0)
        for bid in schedule.bids
    )
    if not covered_s:
        raise InputError(f"{path}: has no bid between {iso(span.start_utc_s)} and {iso(span.end_utc_s)}")
    lacking_s = span.seconds - covered_s
    return [f"{path.name} has no bid for {lacking_s:,.0f} s of this time."] if lacking_s >= 1 else []
