"""A day's revenue and penalties as the validator gives them, by quarter hour. It has no rule of its own."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from controller.arrays import Bools, Floats
from controller.errors import InputError
from controller.reserve.bids import PRICES, Bid
from controller.reserve.periods import period_edges
from controller.reserve.products import Product
from fleetreserve.earnings.holdings import QUARTER_MS
from fleetreserve.earnings.ledger import Day, Detail, Remark
from fleetreserve.earnings.split import Quarter
from fleetreserve.earnings.terms import TermsHistory
from fleetreserve.record.delivery import bids_of_ticks, read_record
from fleetreserve.record.proof import read_proof
from fleetreserve.record.reading import open_record
from fleetreserve.record.sold import read_sold
from markets.validation.judge import judge
from markets.validation.result import Accrual, Period
from markets.validation.rows import SLOWEST_STEP_S
from markets.validation.timeline import runs

_QUARTER_S = QUARTER_MS / 1000


def judged_spans(day: Day, history: TermsHistory) -> Iterator[tuple[float, float, Product]]:
    """The whole market periods that the day has a part of. There is a span for each product that applied."""
    start_s, end_s = day.start_ms / 1000, day.end_ms / 1000
    for from_s, to_s, settings in history.products(start_s, end_s):
        product = settings.product()
        edges = period_edges(start_s, end_s - 1, product.period_s, product.timezone, product.day_start_s)
        yield max(float(edges[0]), from_s), min(float(edges[-1]), to_s), product


def income(path: Path, day: Day, history: TermsHistory, now_utc_s: float) -> Detail:
    accruals: list[tuple[str | None, Accrual]] = []
    failed = []
    for start_s, end_s, product in judged_spans(day, history):
        bids = _sold(path, start_s, min(end_s, now_utc_s))
        if all(getattr(bid, price) is None for bid in bids for price in PRICES):
            # No verdict could cost anything, and a long past from before there were prices is done quickly.
            accruals += [(None, _unpriced(bid)) for bid in bids]
            continue
        for period in _judged(path, product, start_s, end_s, now_utc_s):
            if period.accrual is not None:
                accruals.append((period.product, period.accrual))
            if period.verdict == "fail":
                span_ms = round(period.start_utc_s * 1000), round(period.end_utc_s * 1000)
                failed.append(Remark(*span_ms, period.product, period.reasons[0]))
    accruals = [(name, _within(_cut_at_quarters(accrual), day)) for name, accrual in accruals]
    return Detail(
        quarters=_quarters([accrual for _, accrual in accruals], history),
        unpriced=[remark for name, accrual in accruals for remark in _unpriced_stretches(name, accrual)],
        failed=[each for each in failed if each.start_ms < day.end_ms and each.end_ms > day.start_ms],
    )


def _sold(path: Path, start_s: float, end_s: float) -> Sequence[Bid]:
    if start_s >= end_s:
        return ()
    with open_record(path) as record:
        sold = read_sold(record, start_s, end_s)
        first, last = record.ids(start_s, min(end_s, math.inf if sold is None else sold.since_utc_s))
    if first > last:
        return sold.bids if sold else ()
    # Of the time before the record kept its bids, only the ticks tell what was sold.
    delivery, _ = read_record(path, start_s, end_s, now_utc_s=end_s, context_s=0)
    return delivery.sold or tuple(bids_of_ticks(delivery, math.inf))


def _judged(path: Path, product: Product, start_s: float, end_s: float, now_utc_s: float) -> Sequence[Period]:
    """With a penalty factor of 1, as it may have changed within a period."""
    proof = read_proof(path, start_s, end_s, now_utc_s=now_utc_s)
    try:
        return judge(
            proof.delivery,
            product,
            start_utc_s=start_s,
            end_utc_s=end_s,
            discredited=proof.discredited,
            now_utc_s=now_utc_s,
        ).periods
    except InputError:  # It has no rows: the bid has only just begun, and there is no tick yet.
        return ()


def _unpriced(bid: Bid) -> Accrual:
    utc_s, seconds = np.array([bid.start_utc_s]), np.array([bid.end_utc_s - bid.start_utc_s])
    return Accrual(utc_s, seconds, np.zeros(1), np.zeros(1), unpriced=np.ones(1, bool), sold=np.ones(1, bool))


def _cut_at_quarters(accrual: Accrual) -> Accrual:
    """An outage is one long row. A tick stays whole, in the quarter hour that its holdings are in."""
    utc_s, seconds = accrual.utc_s, accrual.seconds
    edges_s = np.arange(math.ceil(utc_s[0] / _QUARTER_S) * _QUARTER_S, utc_s[-1] + seconds[-1], _QUARTER_S)
    long = seconds[np.searchsorted(utc_s, edges_s, "right") - 1] > SLOWEST_STEP_S
    starts_s = np.union1d(utc_s, edges_s[long])
    rows = np.searchsorted(utc_s, starts_s, "right") - 1
    lasts_s = np.diff(starts_s, append=utc_s[-1] + seconds[-1])
    share = np.where(seconds[rows] > SLOWEST_STEP_S, lasts_s / np.maximum(seconds[rows], SLOWEST_STEP_S), 1.0)
    revenue_eur, penalty_eur = accrual.revenue_eur[rows] * share, accrual.penalty_eur[rows] * share
    return Accrual(starts_s, lasts_s, revenue_eur, penalty_eur, accrual.unpriced[rows], accrual.sold[rows])


def _within(accrual: Accrual, day: Day) -> Accrual:
    rows = slice(*np.searchsorted(accrual.utc_s, (day.start_ms / 1000, day.end_ms / 1000)))
    return Accrual._make(column[rows] for column in accrual)


def _quarters(accruals: list[Accrual], history: TermsHistory) -> list[Quarter]:
    if not accruals:
        return []
    joined = Accrual._make(np.concatenate(column) for column in zip(*accruals, strict=True))
    rows = Accrual._make(column[joined.sold] for column in joined)
    terms = np.searchsorted(history.changes_utc_s, rows.utc_s, "right")
    penalty_eur = rows.penalty_eur * np.array([each.earnings.penalty_factor for each in history.terms])[terms]
    shares = np.array([each.earnings.operator_share for each in history.terms])[terms]
    operator_eur = (rows.revenue_eur - penalty_eur) * shares

    def time_ms(own: Bools) -> float:
        """Products that are sold at once have the same rows, and their time counts once."""
        _, distinct = np.unique(rows.utc_s[own], return_index=True)
        return 1000 * float(rows.seconds[own][distinct].sum())

    numbers: Floats = rows.utc_s // _QUARTER_S
    quarters = []
    for number in np.unique(numbers).tolist():
        own = numbers == number
        end_s = min(float((rows.utc_s + rows.seconds)[own].max()), (number + 1) * _QUARTER_S)
        quarters.append(
            Quarter(
                first_ms=round(1000 * float(rows.utc_s[own].min())),
                end_ms=round(1000 * end_s),
                revenue_eur=float(rows.revenue_eur[own].sum()),
                penalty_eur=float(penalty_eur[own].sum()),
                operator_eur=float(operator_eur[own].sum()),
                sold_ms=time_ms(own),
                unpriced_ms=time_ms(own & rows.unpriced),
            )
        )
    return quarters


def _unpriced_stretches(product: str | None, accrual: Accrual) -> Iterator[Remark]:
    for first, end in zip(*runs(accrual.sold & accrual.unpriced), strict=True):
        end_s = accrual.utc_s[end - 1] + accrual.seconds[end - 1]
        yield Remark(round(1000 * float(accrual.utc_s[first])), round(1000 * float(end_s)), product)
