"""A delivery with every second accounted for: gaps become rows, and each row has a request and a state."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from controller.arrays import Bools, Codes, Floats, Ints
from controller.errors import InputError
from controller.reserve.products import Product
from markets.validation.delivery import Delivery

SLOWEST_STEP_S = 15.0
# One lost sample is bridged; two in a row are a gap.
_GAP_STEPS = 2.5
_RATE_BLOCK = 64
# Generators disconnect before the frequency is this far off, so such a reading is a dead grid or meter.
_PLAUSIBLE_SHARE = 0.05
_PLAUSIBLE_SIGNAL = 1.05


class State(IntEnum):
    DELIVERING = 0
    NO_DATA = 1
    NO_INPUT = 2
    NO_POWER = 3
    DECLARED = 4
    INJECTED = 5


@dataclass(frozen=True, kw_only=True)
class Timeline:
    utc_s: Floats
    seconds: Floats
    """How long the row stands for."""
    value: Floats
    """Frequency or signal; NaN where it is missing, implausible or injected."""
    up_kw: Floats
    down_kw: Floats
    baseline_kw: Floats
    power_kw: Floats
    request_kw: Floats
    state: Codes

    def __getitem__(self, rows: slice) -> "Timeline":
        return Timeline(**{name: column[rows] for name, column in vars(self).items()})

    def rows(self, start_utc_s: float, end_utc_s: float) -> slice:
        first, end = np.searchsorted(self.utc_s, (start_utc_s, end_utc_s))
        return slice(int(first), int(end))

    @property
    def sold(self) -> Bools:
        return (self.up_kw > 0) | (self.down_kw > 0)

    @property
    def delivering(self) -> Bools:
        return np.asarray(self.state == State.DELIVERING)

    @property
    def response_kw(self) -> Floats:
        return self.power_kw - self.baseline_kw


def runs(mask: Bools) -> tuple[Ints, Ints]:
    """First row and end row (exclusive) of each unbroken run of True."""
    changes = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return changes[::2], changes[1::2]


def build_timeline(delivery: Delivery, product: Product, period_edges: Floats, cuts: Floats) -> Timeline:
    """`cuts` are further times at which a gap is to be split."""
    value = _input(delivery, product)
    up_kw, down_kw = _bids(delivery, product)
    state = np.zeros(len(value), np.uint8)
    state[np.isnan(delivery.power_kw + delivery.baseline_kw)] = State.NO_POWER
    state[np.isnan(value)] = State.NO_INPUT
    state[np.isnan(up_kw + down_kw)] = State.NO_DATA
    if delivery.available is not None:
        state[~delivery.available] = State.DECLARED
    if delivery.injected is not None and delivery.injected.any():
        state[delivery.injected] = State.INJECTED
        # A test has a bid of its own, which says nothing of what was sold.
        value, up_kw, down_kw = (np.where(delivery.injected, np.nan, x) for x in (value, up_kw, down_kw))

    utc_s, baseline_kw, power_kw = delivery.utc_s, delivery.baseline_kw, delivery.power_kw
    blanks_s, end_s = _gaps(utc_s, np.union1d(period_edges, cuts))
    if len(blanks_s):
        at = np.searchsorted(utc_s, blanks_s)
        utc_s, state = np.insert(utc_s, at, blanks_s), np.insert(state, at, State.NO_DATA)
        value, up_kw, down_kw, baseline_kw, power_kw = (
            np.insert(x, at, np.nan) for x in (value, up_kw, down_kw, baseline_kw, power_kw)
        )
    up_kw, down_kw = (_fill_bids(kw, utc_s, period_edges) for kw in (up_kw, down_kw))
    request_kw = product.activations(value)
    request_kw *= np.where(request_kw > 0, down_kw, up_kw)
    return Timeline(
        utc_s=utc_s,
        seconds=np.diff(utc_s, append=end_s),
        value=value,
        up_kw=up_kw,
        down_kw=down_kw,
        baseline_kw=baseline_kw,
        power_kw=power_kw,
        request_kw=request_kw,
        state=state,
    )


def _input(delivery: Delivery, product: Product) -> Floats:
    if product.follows_signal:
        if delivery.signal is None:
            raise InputError(f"has no column signal, which {product.name} follows in place of the frequency")
        return np.where(np.abs(delivery.signal) <= _PLAUSIBLE_SIGNAL, delivery.signal, np.nan)
    plausible = np.abs(delivery.frequency_hz - product.nominal_hz) <= _PLAUSIBLE_SHARE * product.nominal_hz
    return delivery.frequency_hz if plausible.all() else np.where(plausible, delivery.frequency_hz, np.nan)


def _bids(delivery: Delivery, product: Product) -> tuple[Floats, Floats]:
    """A direction that the product lacks, or whose column is empty throughout, was not sold."""
    none = np.broadcast_to(0.0, delivery.utc_s.shape)
    up_kw, down_kw = delivery.bid_up_kw, delivery.bid_down_kw
    return (
        none if product.directions == "down" or np.isnan(up_kw).all() else up_kw,
        none if product.directions == "up" or np.isnan(down_kw).all() else down_kw,
    )


def _gaps(utc_s: Floats, cuts: Floats) -> tuple[Floats, float]:
    """Times at which a stretch without rows begins or crosses a cut, and the time the last row ends."""
    steps_s = np.diff(utc_s)
    if not len(steps_s):
        return np.empty(0), float(utc_s[-1]) + 1
    # The rate may change within a record, so each block of rows has its own, or a slower neighbour's.
    if len(steps_s) < 2 * _RATE_BLOCK:
        medians = np.full(2, np.median(steps_s))
    else:
        blocks = np.pad(steps_s, (0, -len(steps_s) % _RATE_BLOCK), "reflect").reshape(-1, _RATE_BLOCK)
        medians = np.median(blocks, axis=1)
    around = np.pad(medians, 1, "edge")
    usual_s = np.minimum(np.maximum.reduce([around[:-2], medians, around[2:]]), SLOWEST_STEP_S)
    before = np.flatnonzero(steps_s > np.repeat(_GAP_STEPS * usual_s, _RATE_BLOCK)[: len(steps_s)])
    starts_s, ends_s = utc_s[before] + usual_s[before // _RATE_BLOCK], utc_s[before + 1]
    within = np.searchsorted(starts_s, cuts) > np.searchsorted(ends_s, cuts, "right")
    return np.union1d(starts_s, cuts[within]), float(utc_s[-1] + usual_s[-1])


def _fill_bids(kw: Floats, utc_s: Floats, period_edges: Floats) -> Floats:
    """An outage does not cancel a contract.

    An unknown bid is the period's last known one, else its next. A period with no known bid at all has
    the smaller of the bids before and after it.
    """
    unknown = np.isnan(kw)
    if not unknown.any():
        return kw
    firsts, ends = runs(unknown)
    rows = np.flatnonzero(unknown)
    period = np.searchsorted(period_edges, utc_s[rows], "right")

    def neighbour(row: Ints) -> tuple[Floats, Bools]:
        row = np.repeat(row.clip(0, len(kw) - 1), ends - firsts)
        same_period = np.searchsorted(period_edges, utc_s[row], "right") == period
        return np.nan_to_num(kw[row]), same_period & ~unknown[row]

    (before_kw, before_counts), (after_kw, after_counts) = neighbour(firsts - 1), neighbour(ends)
    kw = kw.copy()
    kw[rows] = np.select(
        [before_counts, after_counts], [before_kw, after_kw], np.minimum(before_kw, after_kw)
    )
    return kw
