"""What a reader should know of a whole delivery before relying on its verdict."""

from collections.abc import Iterator

import numpy as np

from controller.clock import iso
from controller.reserve.products import Product
from markets.validation.delivery import Delivery
from markets.validation.findings import lasting, with_time
from markets.validation.obligations import Obligations
from markets.validation.period import NO_PRICE, UNEXCITED, not_shown
from markets.validation.reference import Reference
from markets.validation.result import Validation
from markets.validation.rows import SLOWEST_STEP_S
from markets.validation.timeline import DIRECTIONS, State, Timeline

# Of the measured traces at hand, none spreads by less than this over four hours.
_CALMEST_HZ, _CALM_S = 0.008, 4 * 3600.0
_UNSEEN_S = 5.0
_COMPUTED_SHARE = 1e-4
_LONGEST_COPY_ROWS = 5


def notes(
    result: Validation, delivery: Delivery, due: Obligations, shown: slice, reference: Reference | None
) -> tuple[str, ...]:
    return (
        *_of_periods(result),
        *_of_rows(delivery, result.timeline, result.product),
        *_of_frequency(due, shown, result.product, reference),
        *_of_claims(result, due, shown),
    )


def uncovered_note(line: Timeline, bounds_s: tuple[float, float]) -> list[str]:
    """For rows that come without bids. `bounds_s` are the edges of their first and last periods."""
    end_s = float(line.utc_s[-1] + line.seconds[-1])
    ends = ((line.sold[0], bounds_s[0], float(line.utc_s[0])), (line.sold[-1], end_s, bounds_s[1]))
    spans = [
        f"from {iso(a // 1)} to {iso(b // 1)}" for sold, a, b in ends if sold and b - a > 2 * SLOWEST_STEP_S
    ]
    if not spans:
        return []
    return [
        f"the rows cover a market period only in part, and the time {' and '.join(spans)} is taken as not "
        "sold; if it was, give the bids with --bids"
    ]


def _of_periods(result: Validation) -> Iterator[str]:
    periods = result.periods
    if unexcited := sum(UNEXCITED in period.notes for period in periods):
        yield f"{UNEXCITED} in {unexcited} of {len(periods)} periods"
    if unpriced := sum(NO_PRICE in period.notes for period in periods):
        partly = any(NO_PRICE in period.notes and period.revenue_eur is not None for period in periods)
        which, left_out = ("all or part of ", "that time") if partly else ("", "them")
        yield f"no price for {which}{unpriced} of {len(periods)} periods; the totals leave {left_out} out"
    for product in result.products:
        own = result.of(product)
        if (words := not_shown(own.shown_up, own.shown_down)) is not None:
            yield f"{product.name}, {words}" if len(result.products) > 1 else words


def _of_rows(delivery: Delivery, line: Timeline, product: Product) -> Iterator[str]:
    if injected_s := float(line.seconds @ (line.state == State.INJECTED)):
        yield f"{injected_s:.0f} s of injected test sequence do not count as delivery"
    step_s = float(np.median(np.diff(delivery.utc_s[:100_000]))) if len(delivery.utc_s) > 1 else 0.0
    if step_s > 1.1 * SLOWEST_STEP_S:
        yield f"rows are {step_s:.0f} s apart, and each stands for at most {SLOWEST_STEP_S:g} s"
    elif step_s > product.allowed_delay_s:
        yield f"rows are {step_s:.3g} s apart, too far to prove a delay of {product.allowed_delay_s:g} s"
    if _is_computed(line[:100_000]):
        yield "the response equals the request to the last digit, so it looks computed and not measured"


def _is_computed(line: Timeline) -> bool:
    rows = np.flatnonzero((line.sold & line.delivering & (line.request_kw != 0))[_LONGEST_COPY_ROWS:])
    rows += _LONGEST_COPY_ROWS
    if len(np.unique(line.request_kw[rows])) < 20:
        return False
    response_kw, exact_kw = (
        line.response_kw[rows],
        _COMPUTED_SHARE * np.maximum(line.up_kw, line.down_kw)[rows],
    )
    return any(
        np.mean(np.abs(response_kw - line.request_kw[rows - late]) <= exact_kw) > 0.95
        for late in range(_LONGEST_COPY_ROWS + 1)
    )


def _of_frequency(
    due: Obligations, shown: slice, product: Product, reference: Reference | None
) -> Iterator[str]:
    line = due.line[shown]
    counted = line.sold & line.delivering
    if product.follows_signal:
        return
    if np.isnan(line.value).all() and (line.state == State.NO_INPUT).any():
        yield f"no frequency is near {product.nominal_hz:g} Hz; check the unit and the product"
    if (held := due.meter.held[shown] & counted).any():
        words = with_time("the frequency is held as in a test", line, held)
        yield f"{words}; that shows the response, but no delivery to a grid"
    elif line.seconds @ counted >= _CALM_S and (spread_hz := line.value[counted].std()) < _CALMEST_HZ:
        yield f"the frequency spreads by only {1000 * spread_hz:.1f} mHz, so it may have been damped"
    if reference is not None and (unchecked := counted & np.isnan(reference.at(line.utc_s))).any():
        yield with_time("the reference has no frequency to compare with", line, unchecked)
    blind = line.sold & np.isnan(line.value)
    if reference is not None:
        blind &= np.isnan(reference.at(line.utc_s))
    if (blind := lasting(line, blind, _UNSEEN_S)).any():
        words = with_time("the activation in a gap is unknown", line, blind)
        yield f"{words}; only a --reference for that time shows whether it hides a disturbance"


def _of_claims(result: Validation, due: Obligations, shown: slice) -> Iterator[str]:
    product, line, main = result.product, due.line[shown], due.products[0]
    if product.symmetric and not np.allclose(main.lane.sale.up_kw[shown], main.lane.sale.down_kw[shown]):
        yield f"{product.name} is symmetric, but the up and down bids differ"
    missing = [
        f"available_{direction.name}_kw"
        for direction, stated_kw in zip(DIRECTIONS, main.capacity.stated_kw, strict=True)
        if stated_kw is None and (line.bid_kw(direction) > 0)[line.delivering].any()
    ]
    if missing:
        yield f"held capacity was not shown: the rows have no {' or '.join(missing)}"
    baseline_kw = due.own_baseline_kw[shown][line.sold & line.delivering]
    if (
        result.energy_share is None
        and result.baseline == "moving"
        and len(baseline_kw)
        and np.ptp(baseline_kw) > 0.01
    ):
        yield "the rows hold too little to tell how much of the request the baseline takes back"
    for finding in main.findings:
        if finding.kind == "note" and (rows := finding.rows[shown]).any():
            yield with_time(finding.words, line, rows)
    if product.soe_recovery_share and result.baseline != "declared":
        yield "the British services need a baseline that is declared ahead, and this delivery has none"
