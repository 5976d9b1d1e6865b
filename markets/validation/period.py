"""One product's figures, verdict and revenue in one market period."""

import math
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Bools, Floats
from markets.validation.findings import lasting, percent, with_time
from markets.validation.fit import Fit
from markets.validation.obligations import Obligation
from markets.validation.response import band_faults, fit_faults, restless_baseline
from markets.validation.result import Accrual, Period
from markets.validation.score import LONGEST_SHIFT_S, performance_score
from markets.validation.stacking import View
from markets.validation.timeline import DIRECTIONS, State, Timeline

UNEXCITED = "too little excitation to confirm gain and delay"
NO_PRICE = "no price"
SHOWN_ENOUGH = 0.9
_CAUSES = {
    State.NO_DATA: "no data",
    State.NO_INPUT: "no plausible {}",
    State.STUCK: "the frequency meter is stuck",
    State.NO_POWER: "no measured power or baseline",
    State.DECLARED: "declared unavailable",
    State.INJECTED: "injected test sequence",
}


@dataclass(frozen=True, kw_only=True)
class Judged:
    period: Period
    honoured: Bools
    """The rows that earn their revenue."""

    def failed(self, reasons: list[str]) -> "Judged":
        """With further reasons, of a kind that leaves none of the period believable."""
        if not reasons:
            return self
        period = replace(self.period, verdict="fail", reasons=(*reasons, *self.period.reasons))
        return Judged(period=period, honoured=np.zeros_like(self.honoured))


def judge_period(period: Period, obligation: Obligation, rows: slice, view: View, fit: Fit | None) -> Judged:
    """`rows` are those of the whole timeline that the view calls its own."""
    lane, part = obligation.lane, view.line[view.own]
    product, sold_s = lane.product, part.seconds * part.sold
    counted = part.sold & part.delivering
    findings = [each._replace(rows=each.rows[rows] & part.sold) for each in obligation.findings]
    findings = [each for each in findings if each.rows.any()]
    outages = {
        words.format("signal" if product.follows_signal else "frequency"): part.sold & (part.state == state)
        for state, words in _CAUSES.items()
    }
    outages |= {each.words: each.rows for each in findings if each.kind == "outage"}
    contradicted = _contradicted(obligation, rows, view)
    outages["measured power contradicts the stated capacity"] = contradicted
    lawful = _any_of([each.rows for each in findings if each.kind == "lawful outage"], len(counted))
    lost = _any_of(list(outages.values()), len(counted))
    period = replace(
        period,
        sold_s=float(sold_s.sum()),
        bid_up_kw=float(np.average(lane.sale.up_kw[rows], weights=sold_s)),
        bid_down_kw=float(np.average(lane.sale.down_kw[rows], weights=sold_s)),
        availability=float(sold_s[~(lost | lawful)].sum() / sold_s.sum()),
        excused_s=float(sold_s @ (obligation.excused[0][rows] | obligation.excused[1][rows])),
        nem_s=float(sold_s @ lane.nem[rows]),
        aem_s=float(sold_s @ lane.aem[rows]),
    )
    period = _with_capacity(period, obligation, rows, part, contradicted)

    faults = [each for each in findings if each.kind == "fault"]
    reasons = [with_time(each.words, part, each.rows) for each in faults]
    notes = [
        with_time(each.words, part, each.rows) for each in findings if each.kind in ("note", "lawful outage")
    ]
    honoured = view.band.inside & ~_any_of([lost, lawful, *(each.rows for each in faults)], len(counted))
    kept = float(sold_s[~lost | lawful].sum() / sold_s.sum())
    if kept < product.min_availability or not kept:
        causes = [
            with_time(words, part, mask & ~lawful)
            for words, mask in outages.items()
            if (mask & ~lawful).any()
        ]
        reasons.append(
            f"availability {percent(kept)}, below {percent(product.min_availability)}: {'; '.join(causes)}"
        )
    if counted.any():
        period = _with_response(period, view, fit)
        assert period.in_band is not None
        unconfirmed = fit is None or fit.gain_margin > product.gain_tolerance
        wrong = fit_faults(fit, product) or (restless_baseline(part, counted) if unconfirmed else [])
        if wrong:
            honoured = np.zeros_like(honoured)
        elif unconfirmed:
            notes.append(UNEXCITED)
        reasons += band_faults(part, counted & ~view.band.inside, period.in_band, product) + wrong
        notes += filter(None, [not_shown(period.shown_up, period.shown_down)])
        if product.min_score or product.qualifying_score:
            period = _with_score(period, lane.line, part)
    if period.excused_s:
        cause = "contracted energy spent" if product.soe_recovery_share else "endurance spent in alert state"
        notes.append(f"{cause}: shortfall excused for {period.excused_s:.0f} s")
    elif period.pjm_score is not None and period.pjm_score < product.min_score:
        reasons.append(f"performance score {period.pjm_score:.2f}, below {product.min_score:g}")
    period = replace(
        period, verdict="fail" if reasons else "pass", reasons=tuple(reasons), notes=tuple(notes)
    )
    return Judged(period=period, honoured=honoured)


def not_shown(shown_up: float | None, shown_down: float | None) -> str | None:
    """What a calm grid left untested, if anything."""
    limits = [
        f"{math.floor(100 * shown + 1e-6)}% of the {direction.name} bid"
        for direction, shown in zip(DIRECTIONS, (shown_up, shown_down), strict=True)
        if shown is not None and shown < SHOWN_ENOUGH
    ]
    if not limits:
        return None
    return (
        f"not shown: activation beyond {' and '.join(limits)}; a response clipped there would look the same"
    )


def settle(
    judged: Judged, obligation: Obligation, rows: slice, price: Floats, penalty_factor: float
) -> Period:
    """`price` is in EUR/MW/h for each of the rows, or NaN."""
    (product, up_kw, down_kw), line = obligation.lane.sale, obligation.lane.line
    # A two-way product is priced per MW of symmetric band.
    capacity_kw = (up_kw[rows] + down_kw[rows]) / (2 if product.directions == "both" else 1)
    seconds, sold, unknown = line.seconds[rows], capacity_kw > 0, np.isnan(price)
    nothing = np.broadcast_to(0.0, len(seconds))
    accrual = Accrual(line.utc_s[rows], seconds, nothing, nothing, unpriced=sold & unknown, sold=sold)
    period = replace(judged.period, unpriced_s=float(seconds @ accrual.unpriced), accrual=accrual)
    # Where nothing is sold, a response only runs on from an earlier period.
    if (unknown[sold] if sold.any() else unknown).all():
        return period
    mw_hours = np.where(unknown, 0.0, capacity_kw / 1000 * seconds / 3600)
    revenue_eur = np.nan_to_num(price) * mw_hours
    penalty_eur = penalty_factor * np.maximum(revenue_eur, 0.0) * ~judged.honoured
    return replace(
        period,
        revenue_eur=float(revenue_eur.sum()),
        penalty_eur=float(penalty_eur.sum()),
        price_eur_mw_h=float(revenue_eur.sum() / mw_hours.sum()) if mw_hours.any() else None,
        accrual=accrual._replace(revenue_eur=revenue_eur, penalty_eur=penalty_eur),
    )


def _any_of(masks: list[Bools], count: int) -> Bools:
    return np.asarray(np.logical_or.reduce([np.zeros(count, bool), *masks]))


def _contradicted(obligation: Obligation, rows: slice, view: View) -> Bools:
    """After a lasting shortfall, the stated capacity is no evidence until the fleet has delivered as much."""
    part, band, product = view.line[view.own], view.band, obligation.lane.product
    contradicted = np.zeros(len(part.utc_s), bool)
    claimed = obligation.capacity.stated[rows] & ~obligation.capacity.lacking[rows]
    short = claimed & ~band.inside & (band.shortfall_kw > 0)
    if not short.any():
        return contradicted
    short = lasting(part, short, product.max_outside_s + float(np.median(part.seconds)))
    for direction in DIRECTIONS:
        due_kw = direction.sign * band.due_kw
        failing = short & (due_kw > 0)
        last = np.maximum.accumulate(np.where(failing, np.arange(len(due_kw)), -1))
        redeemed = band.inside & (direction.sign * part.response_kw >= due_kw[last])
        contradicted |= last > np.maximum.accumulate(np.where(redeemed, np.arange(len(due_kw)), -1))
    return contradicted & claimed


def _with_capacity(
    period: Period, obligation: Obligation, rows: slice, part: Timeline, contradicted: Bools
) -> Period:
    capacity = obligation.capacity
    stated = capacity.stated[rows]
    if not stated.any():
        return period

    def least_kw(stated_kw: Floats | None, bid_kw: Floats) -> float | None:
        if stated_kw is None or not (own := stated & (bid_kw > 0) & ~np.isnan(stated_kw[rows])).any():
            return None
        return max(float(stated_kw[rows][own].min()), 0.0)

    return replace(
        period,
        held=float(np.average(~(capacity.lacking[rows] | contradicted), weights=part.seconds * stated)),
        least_held_up_kw=least_kw(capacity.stated_kw[0], part.up_kw),
        least_held_down_kw=least_kw(capacity.stated_kw[1], part.down_kw),
    )


def _with_response(period: Period, view: View, fit: Fit | None) -> Period:
    part, band = view.line[view.own], view.band
    counted = part.sold & part.delivering
    counted_s = part.seconds * counted
    response_kw, request_kw = np.nan_to_num(part.response_kw), np.nan_to_num(part.request_kw)
    shortfall_kw = np.where(counted, band.shortfall_kw, 0)
    worst = int(shortfall_kw.argmax())
    shown: list[float | None] = []
    for direction in DIRECTIONS:
        bid_kw = part.bid_kw(direction)
        sold = counted & (bid_kw > 0)
        shares = direction.sign * band.due_kw[sold] / bid_kw[sold]
        shown.append(float(np.clip(shares.max(), 0, 1)) + 0.0 if sold.any() else None)
    return replace(
        period,
        in_band=float(counted_s[band.inside].sum() / counted_s.sum()),
        gain=fit.gain if fit else None,
        gain_margin=fit.gain_margin if fit else None,
        delay_s=fit.delay_s if fit else None,
        worst_shortfall_kw=float(shortfall_kw[worst]),
        worst_shortfall_utc_s=float(part.utc_s[worst]) if shortfall_kw[worst] > 1e-6 else None,
        rms_error_kw=math.sqrt(np.average((response_kw - request_kw) ** 2, weights=counted_s)),
        energy_up_kwh=float(counted_s @ np.maximum(-response_kw, 0)) / 3600,
        energy_down_kwh=float(counted_s @ np.maximum(response_kw, 0)) / 3600,
        requested_up_kwh=float(part.seconds @ np.maximum(-request_kw, 0)) / 3600,
        requested_down_kwh=float(part.seconds @ np.maximum(request_kw, 0)) / 3600,
        shown_up=shown[0],
        shown_down=shown[1],
    )


def _with_score(period: Period, line: Timeline, part: Timeline) -> Period:
    sold_s = part.utc_s[part.sold]
    span_s = float(sold_s[-1] - sold_s[0] + part.seconds[part.sold][-1])
    ahead = line[line.rows(sold_s[0], sold_s[0] + span_s + LONGEST_SHIFT_S)]
    given_kw = np.where(ahead.delivering, ahead.response_kw, 0.0)
    score = performance_score(ahead.seconds, np.nan_to_num(ahead.request_kw), given_kw, span_s)
    if score is None:
        return period
    return replace(
        period,
        pjm_score=score.total,
        pjm_accuracy=score.accuracy,
        pjm_delay=score.delay,
        pjm_precision=score.precision,
    )
