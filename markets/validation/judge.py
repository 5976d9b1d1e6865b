"""Judges a delivery period by period and product by product."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from controller.arrays import Bools, Floats
from controller.clock import SystemClock, iso
from controller.errors import InputError
from controller.reserve.periods import period_edges
from controller.reserve.products import Product
from markets.reports.origin import Origin
from markets.validation.delays import history_s
from markets.validation.delivery import MAX_SPAN_S, Delivery
from markets.validation.fit import Fit
from markets.validation.notes import notes, uncovered_note
from markets.validation.obligations import Obligation, Obligations, obligations
from markets.validation.period import NO_PRICE, Judged, judge_period, settle
from markets.validation.reference import Reference, reference_fault
from markets.validation.response import fit_view
from markets.validation.result import Period, Validation
from markets.validation.rows import rows_of
from markets.validation.selective import selective_faults
from markets.validation.sold import bid_edges_s, due_span
from markets.validation.stacking import View, main_view, stacked_view
from markets.validation.timeline import Timeline
from markets.validation.tracing import trace_energy

# Shares of a few samples mean nothing, as where a file ends with the first row of the next period.
_SLIVER_S = 30.0
_LEAST_ROWS = 5

Price = float | Callable[[float, float], float]
"""EUR per MW and hour, or a function that gives it for a span of UTC seconds (NaN if unknown)."""


class _Span(NamedTuple):
    start_s: float
    end_s: float
    rows: slice


@dataclass(frozen=True, kw_only=True)
class _Chart:
    """The band of the whole fleet's power, which the periods fill in."""

    lower_kw: Floats
    upper_kw: Floats
    outside: Bools

    def add(self, view: View, whole: Timeline, rows: slice, *, main: bool) -> None:
        part = view.line[view.own]
        counted = part.sold & part.delivering
        drawn = counted & (main | (part.request_kw != 0) | np.isnan(self.lower_kw[rows]))
        others_kw = whole.power_kw[rows] - part.power_kw
        self.lower_kw[rows][drawn] = (view.band.lower_kw + others_kw)[drawn]
        self.upper_kw[rows][drawn] = (view.band.upper_kw + others_kw)[drawn]
        self.outside[rows] |= counted & ~view.band.inside


def judge(
    delivery: Delivery,
    product: Product,
    *,
    price: Price | Mapping[str, Price] | None = None,
    penalty_factor: float = 1.0,
    start_utc_s: float = -math.inf,
    end_utc_s: float = math.inf,
    reference: Reference | None = None,
    discredited: str | None = None,
    now_utc_s: float | None = None,
    least_rows: int = _LEAST_ROWS,
) -> Validation:
    """Rows outside `start_utc_s` to `end_utc_s` are not judged, but show history and bids.

    One `price` is the main product's; a mapping gives each product's by its name. Where it gives none,
    each bid's own price applies. `discredited` is a reason to believe none of the rows. Sold time after
    `now_utc_s`, by default the present, is not judged.
    """
    asked_s = start_utc_s, end_utc_s
    due, bounds = _lay_out(
        delivery, product, asked_s, SystemClock().utc() if now_utc_s is None else now_utc_s
    )
    line, spans = due.line, _spans(due.line, bounds)
    shown = slice(spans[0].rows.start, spans[-1].rows.stop)
    count = len(line.utc_s)
    chart = _Chart(
        lower_kw=np.full(count, np.nan), upper_kw=np.full(count, np.nan), outside=np.zeros(count, bool)
    )
    shortest_s = min(_SLIVER_S, max(span.end_s - span.start_s for span in spans))
    table = [_judge_span(due, span, chart, shortest_s) for span in spans]

    traced, share = trace_energy(due, [row[0].period for row in table], product)
    everywhere = [*filter(None, [discredited]), *_too_short(line[shown], product, least_rows)]
    given = {} if price is None else price if isinstance(price, Mapping) else {product.name: price}
    periods = []
    for span, row, (withheld, own_share) in zip(spans, table, traced, strict=True):
        doctored = reference and reference_fault(line[span.rows], reference, product)
        faults = [*everywhere, *filter(None, [doctored])]
        for obligation, judged, own in zip(due.products, row, withheld, strict=True):
            if judged.period.verdict == "not judged":
                periods.append(judged.period)
                continue
            lane = obligation.lane
            spared = selective_faults(
                lane.line[span.rows], reference, lane.product, bids_known=delivery.sold is not None
            )
            paid = _prices(span, given.get(lane.product.name), due.prices.get(lane.product.name))
            period = settle(judged.failed(faults + own + spared), obligation, span.rows, paid, penalty_factor)
            if period.unpriced_s and (given or due.prices):
                period = replace(period, notes=(*period.notes, NO_PRICE))
            if own_share is not None and period.requested_up_kwh + period.requested_down_kwh:
                period = replace(period, energy_share=own_share.value, energy_share_margin=own_share.margin)
            periods.append(period)

    result = Validation(
        product=product,
        periods=_of_products_sold(periods),
        notes=(),
        timeline=line[shown],
        lower_kw=chart.lower_kw[shown],
        upper_kw=chart.upper_kw[shown],
        outside=chart.outside[shown],
        baseline="declared" if _is_declared(due, shown, product) else "moving",
        energy_share=share.value if share else None,
        energy_share_margin=share.margin if share else None,
        origin=Origin(emulated=_is_emulated(delivery, asked_s)),
    )
    assumed = uncovered_note(line[shown], (bounds[0], bounds[-1])) if delivery.sold is None else []
    return replace(result, notes=(*notes(result, delivery, due, shown, reference), *assumed))


def _lay_out(
    delivery: Delivery, product: Product, asked_s: tuple[float, float], now_utc_s: float
) -> tuple[Obligations, Floats]:
    """All that was due, and the edges of the periods within the time asked for."""
    due_s = due_span(delivery, asked_s, now_utc_s)
    first_s, last_s = (
        min(due_s[0], *delivery.utc_s[:1], math.inf),
        max(due_s[1], *delivery.utc_s[-1:], -math.inf),
    )
    if not -math.inf < first_s <= last_s < math.inf:
        raise InputError("has no rows")
    if last_s - first_s > MAX_SPAN_S:
        raise InputError(
            f"with its bids it runs from {iso(first_s)} to {iso(last_s)}, which is more than the limit of "
            f"{MAX_SPAN_S // 86_400} days; give --from and --to"
        )
    edges = period_edges(first_s, last_s, product.period_s, product.timezone, product.day_start_s)
    rows = rows_of(delivery, due_s, np.unique(np.concatenate([edges, asked_s, bid_edges_s(delivery)])))
    return obligations(rows, product, edges), np.clip(edges, *asked_s)


def _spans(line: Timeline, bounds: Floats) -> list[_Span]:
    first_s, last_s = float(line.utc_s[0]), float(line.utc_s[-1])
    spans = [
        _Span(max(float(start), first_s), min(float(end), last_s + float(line.seconds[-1])), rows)
        for start, end in pairwise(bounds)
        if (rows := line.rows(start, end)).start < rows.stop
    ]
    if not spans:
        raise InputError(f"has no rows in the time asked for; it runs from {iso(first_s)} to {iso(last_s)}")
    return spans


def _judge_span(due: Obligations, span: _Span, chart: _Chart, shortest_s: float) -> list[Judged]:
    """One for each product, on the evidence of this span alone."""
    line, rows, main = due.line, span.rows, due.products[0]
    first = int(np.searchsorted(line.utc_s, span.start_s - history_s(main.lane.product)))
    wide = slice(max(first - 1, 0), rows.stop)
    own = slice(rows.start - wide.start, rows.stop - wide.start)
    judged, main_fit = [], None
    for obligation in due.products:
        product, sold = obligation.lane.product, obligation.lane.line[rows].sold
        period = Period(
            product=product.name, start_utc_s=span.start_s, end_utc_s=span.end_s, verdict="not judged"
        )
        if not sold.any() or span.end_s - span.start_s < shortest_s:
            period = replace(period, notes=("too short to judge" if sold.any() else "no bid",))
            judged.append(Judged(period=period, honoured=np.zeros(len(sold), bool)))
            continue
        if obligation is main:
            view = main_view(main, due.products[1:], wide, own)
            fit = main_fit = _fit(view, obligation, wide)
        else:
            view = stacked_view(obligation, due.products, main_fit, wide, own)
            fit = _fit(view, obligation, wide)
        chart.add(view, line, rows, main=obligation is main)
        period = replace(period, alert_s=float(line.seconds[rows] @ due.alert[rows]))
        if due.declared is not None and not np.isnan(notice_s := due.declared.notice_s[rows][sold]).all():
            period = replace(period, least_notice_s=float(np.nanmin(notice_s)))
        judged.append(judge_period(period, obligation, rows, view, fit))
    return judged


def _fit(view: View, obligation: Obligation, wide: slice) -> Fit | None:
    return fit_view(view, obligation.excused[0][wide] | obligation.excused[1][wide], obligation.lane.product)


def _prices(span: _Span, given: Price | None, of_bids: Floats | None) -> Floats:
    """For each row of the span. A price that is given outranks the bids' own."""
    rate = given(span.start_s, span.end_s) if callable(given) else math.nan if given is None else given
    if math.isnan(rate) and of_bids is not None:
        return of_bids[span.rows]
    return np.full(span.rows.stop - span.rows.start, rate, np.float64)


def _too_short(line: Timeline, product: Product, least_rows: int) -> list[str]:
    """At first the band lets a fleet come from wherever it is, so it has to be seen to be on its way."""
    rows = np.flatnonzero(line.sold & line.delivering)
    seconds = float(line.seconds[rows].sum())
    if not len(rows) or (len(rows) >= least_rows and seconds > min(product.full_s, _SLIVER_S)):
        return []
    last = line[int(rows[-1]) : int(rows[-1]) + 1]
    response_kw, request_kw = float(last.response_kw[0]), float(last.request_kw[0])
    margin_kw = product.tolerance * float(max(last.up_kw[0], last.down_kw[0]))
    on_its_way = abs(response_kw - request_kw) <= max(margin_kw, abs(request_kw) - margin_kw)
    if len(rows) >= least_rows and on_its_way:
        return []
    return [f"too short to show a response: {len(rows)} row{'s' * (len(rows) > 1)} over {seconds:.3g} s"]


def _of_products_sold(periods: list[Period]) -> tuple[Period, ...]:
    """A product that was never sold in the time judged has no periods, unless none was."""
    sold = {period.product for period in periods if period.verdict != "not judged"} or {periods[0].product}
    return tuple(period for period in periods if period.product in sold)


def _is_declared(due: Obligations, shown: slice, product: Product) -> bool:
    if due.declared is None or product.baseline == "declared":
        return due.declared is not None
    counted = (due.line.sold & due.line.delivering)[shown]
    return bool(counted.any() and not np.isnan(due.declared.baseline_kw[shown][counted]).any())


def _is_emulated(delivery: Delivery, asked_s: tuple[float, float]) -> bool:
    asked = slice(*np.searchsorted(delivery.utc_s, asked_s))
    return delivery.emulated is not None and bool(delivery.emulated[asked].any())
