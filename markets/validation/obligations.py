"""Puts together what each product asked of the fleet, row by row, and what the rows themselves give away."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from controller.arrays import Bools, Floats
from controller.reserve.products import Product
from markets.validation import request
from markets.validation.alert import alert_state, excused_rows
from markets.validation.capacity import Capacity, Stock, check_capacity
from markets.validation.declared import Declared, declared_baseline
from markets.validation.energy import fulfilment
from markets.validation.findings import Finding, found, lasting
from markets.validation.lane import Lane
from markets.validation.management import check_management
from markets.validation.meter import MeterCheck, check_meter
from markets.validation.reservation import check_reservation
from markets.validation.rows import Rows
from markets.validation.sold import Sale, sales
from markets.validation.state_of_energy import state_of_energy
from markets.validation.timeline import DIRECTIONS, State, Timeline, read_input, states

# The controller states as available what lasts for the product's endurance, and for at least this long.
_LEAST_SUSTAINED_S = 1800.0
_ROUNDING_KW = 0.01
# The first row of a delivery may come this long after its bid began.
_STARTING_S = 30.0


@dataclass(frozen=True, kw_only=True)
class Obligation:
    lane: Lane
    excused: tuple[Bools, Bools]
    """Where up, and where down, need not be delivered, since the energy for it is spent."""
    capacity: Capacity
    findings: list[Finding]


@dataclass(frozen=True, kw_only=True)
class Obligations:
    line: Timeline
    """With the sums of all products' bids and requests."""
    products: list[Obligation]
    """The main product first."""
    own_baseline_kw: Floats
    """Without lawful NEM power."""
    alert: Bools
    meter: MeterCheck
    declared: Declared | None
    prices: dict[str, Floats]
    """As in `Sales`."""


def obligations(rows: Rows, product: Product, period_edges: Floats) -> Obligations:
    delivery, value = rows.delivery, read_input(rows, product)
    meter, sold = check_meter(rows.utc_s, rows.seconds, value, product), sales(rows, product, period_edges)
    bare = Timeline(
        utc_s=rows.utc_s,
        seconds=rows.seconds,
        value=value,
        up_kw=sold.products[0].up_kw,
        down_kw=sold.products[0].down_kw,
        baseline_kw=rows.numbers(delivery.baseline_kw),
        power_kw=rows.numbers(delivery.power_kw),
        request_kw=value,
        state=states(rows, value, stuck=meter.stuck, no_bid=sold.unknown),
    )
    lanes = [_lane(rows, bare, sale, product) for sale in sold.products]
    line = _sum_of([lane.line for lane in lanes])
    declared = declared_baseline(rows, product, line.sold & line.delivering)
    shared = _meter_findings(rows, meter, line, product)
    shared += found(Finding("note", "the rows' bid is not what was sold", lasting(line, sold.disputed, 2.0)))
    if declared is not None:
        line, departing = _on_declared(line, declared, _total(lane.nem_kw for lane in lanes))
        lanes = [replace(lane, line=replace(lane.line, baseline_kw=line.baseline_kw)) for lane in lanes]
        shared += declared.findings + departing

    alert = alert_state(line, product)
    spent = excused_rows(line, alert, product)
    delivered = fulfilment(line, product)
    own_baseline_kw, products = line.baseline_kw, []
    for lane in lanes:
        delivered_kw = delivered * np.nan_to_num(lane.line.request_kw)
        stocks = _stocks(rows, lane, lanes, delivered, spent, period_edges)
        management = check_management(lane, delivered_kw, [stock.energy_kws for stock in stocks])
        if lane.nem_kw.any():
            own_baseline_kw = own_baseline_kw - management.lawful_nem_kw
        capacity = check_capacity(lane, stocks)
        findings = [*shared, *management.findings, *capacity.findings]
        findings += check_reservation(lane, lanes, stocks)
        excused = stocks[0].excused, stocks[1].excused
        if product.soe_recovery_share:
            withdrawn = (excused[0] | excused[1]) & (line.state == State.DECLARED)
            findings += found(Finding("lawful outage", "the contracted energy is spent", withdrawn))
        products.append(Obligation(lane=lane, excused=excused, capacity=capacity, findings=findings))
    return Obligations(
        line=line,
        products=products,
        own_baseline_kw=own_baseline_kw,
        alert=alert,
        meter=meter,
        declared=declared,
        prices=sold.prices,
    )


def _lane(rows: Rows, bare: Timeline, sale: Sale, main: Product) -> Lane:
    product = sale.product
    prefix = "" if product is main else f"fcr_d_{product.directions}_"
    stated_kw, nem, aem = (getattr(rows.delivery, prefix + name) for name in ("nem_kw", "nem", "aem"))
    nem_kw = rows.stated(stated_kw)
    nem_kw = np.broadcast_to(0.0, len(rows)) if nem_kw is None else np.nan_to_num(nem_kw)
    activation = request.activations(product, rows.utc_s, bare.value)
    due, aem = request.obliged(sale, rows.utc_s, activation), rows.flags(aem)
    request_kw = request.request_kw(due, rows.utc_s, activation, aem & bool(product.nem_share), nem_kw)
    return Lane(
        line=replace(bare, up_kw=due.up_kw, down_kw=due.down_kw, request_kw=request_kw),
        sale=sale,
        nem_kw=nem_kw,
        nem=nem_kw != 0 if nem is None else rows.flags(nem),
        aem=aem,
        under_way=_is_under_way(rows, sale),
    )


def _is_under_way(rows: Rows, sale: Sale) -> bool:
    bids = rows.delivery.sold
    sold_before = bids is None or any(
        bid.sells and bid.start_utc_s < rows.utc_s[0] - _STARTING_S for bid in bids
    )
    return bool(sale.up_kw[0] or sale.down_kw[0]) and sold_before


def _sum_of(lines: list[Timeline]) -> Timeline:
    if len(lines) == 1:
        return lines[0]
    return replace(
        lines[0],
        up_kw=_total(line.up_kw for line in lines),
        down_kw=_total(line.down_kw for line in lines),
        request_kw=_total(line.request_kw for line in lines),
    )


def _total(columns: Iterable[Floats]) -> Floats:
    return reduce(np.add, columns)


def _meter_findings(rows: Rows, meter: MeterCheck, line: Timeline, product: Product) -> list[Finding]:
    judged = line.sold & line.delivering
    # An emulated grid may well play its trace in a loop, and the report says that it is emulated.
    replayed = meter.replayed & judged & ~rows.flags(rows.delivery.emulated)
    coarse = meter.step_hz > 1.5 * product.resolution_hz
    steps = f"the frequency moves in steps of {1000 * meter.step_hz:.3g} mHz"
    return found(
        Finding("fault", "the frequency is a replay of earlier rows", replayed),
        Finding("fault", f"{steps}, but {1000 * product.resolution_hz:g} mHz are required", judged & coarse),
    )


def _on_declared(line: Timeline, declared: Declared, nem_kw: Floats) -> tuple[Timeline, list[Finding]]:
    """Where a baseline was declared, it takes the place of the logged one."""
    baseline_kw = np.where(np.isnan(declared.baseline_kw), line.baseline_kw, declared.baseline_kw + nem_kw)
    departs = (np.abs(baseline_kw - line.baseline_kw) > _ROUNDING_KW) & line.sold & line.delivering
    words = "the logged baseline is not the declared one, which is what counts"
    return replace(line, baseline_kw=baseline_kw), found(Finding("note", words, departs))


def _stocks(
    rows: Rows, lane: Lane, lanes: list[Lane], delivered: Floats, spent: tuple[Bools, Bools], edges: Floats
) -> list[Stock]:
    """FCR-D has first call on power and energy, and FCR-N's delivery never explains what FCR-D lacks."""
    delivery, product, line = rows.delivery, lane.product, lane.line
    earlier = lanes[1:] if lane is lanes[0] else []
    moved_kw = _total(
        delivered * np.nan_to_num(each.line.request_kw) + each.nem_kw for each in (lane, *earlier)
    )
    stocks = []
    for direction, excused in zip(DIRECTIONS, spent, strict=True):
        power_kw = _without_blanks(rows.stated(getattr(delivery, f"available_{direction.name}_kw")), line)
        energy_kwh = rows.stated(getattr(delivery, f"reservoir_{direction.name}_kwh"))
        energy_kws = None if energy_kwh is None else 3600 * energy_kwh
        for other in earlier:
            taken_kw = other.line.bid_kw(direction)
            power_kw = None if power_kw is None else power_kw - taken_kw
            energy_kws = None if energy_kws is None else energy_kws - taken_kw * other.product.endurance_s
        british = None
        if product.soe_recovery_share:
            british = state_of_energy(line, moved_kw, direction, product, edges)
            excused = excused | ((british.required_kws <= 1e-6) & (line.bid_kw(direction) > 0))
        endurance_s = min(each.product.endurance_s for each in (lane, *earlier))
        stocks.append(
            Stock(power_kw, energy_kws, max(endurance_s, _LEAST_SUSTAINED_S), moved_kw, excused, british)
        )
    return stocks


def _without_blanks(held_kw: Floats | None, line: Timeline) -> Floats | None:
    """Once a provider has begun to state its capacity, an empty cell states that it has none."""
    if held_kw is None:
        return None
    blank = np.isnan(held_kw)
    withheld = blank & line.delivering & np.maximum.accumulate(~blank)
    return np.where(withheld, 0.0, held_kw) if withheld.any() else held_kw
