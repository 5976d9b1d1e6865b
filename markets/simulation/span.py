"""Which time is simulated, and which part of a trace is played over it."""

import math
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

from controller.clock import DAY_S, iso
from controller.errors import InputError
from controller.reserve.products import Product
from drivers.files.traces.trace import Samples
from markets.bidding.calendar import day_start

MAX_DAYS = 366
SYNTHETIC_DAY = date(2025, 6, 16)
"""A Monday. Fixed, so that a run without dates repeats exactly."""


@dataclass(frozen=True, kw_only=True)
class Span:
    start_utc_s: float
    seconds: int
    trace_offset_s: float = 0.0
    notes: tuple[str, ...] = ()

    @property
    def end_utc_s(self) -> float:
        return self.start_utc_s + self.seconds


def market_day(product: Product, utc_s: float) -> date:
    local = datetime.fromtimestamp(utc_s, ZoneInfo(product.timezone))
    return (local - timedelta(seconds=product.day_start_s)).date()


def choose_span(
    product: Product,
    trace: Samples | None,
    *,
    start_utc_s: float | None = None,
    implied_utc_s: float | None = None,
    trace_start_utc_s: float | None = None,
    days: int | None = None,
    duration_s: float | None = None,
) -> Span:
    """`implied_utc_s` is where the bids or prices begin. A trace from another time is moved to meet them."""
    if days is not None and duration_s is not None:
        raise InputError("give --days or --duration, not both")
    if duration_s is not None and not 1 <= duration_s <= MAX_DAYS * DAY_S:
        raise InputError(f"--duration: must be between 1 and {MAX_DAYS * DAY_S:,} seconds")
    if trace is None and trace_start_utc_s is not None:
        raise InputError("--trace-start needs a --trace")
    usual_s = trace.start_utc_s if trace else day_start(product, SYNTHETIC_DAY)
    choices = (start_utc_s, implied_utc_s, trace_start_utc_s, usual_s)
    start_s = float(math.ceil(next(at_s for at_s in choices if at_s is not None) - 1e-5))
    # Days are those of the local clock, so one may have 23 or 25 hours.
    local = datetime.fromtimestamp(start_s, ZoneInfo(product.timezone))
    seconds = round(duration_s or (local + timedelta(days=days or 1)).timestamp() - start_s)
    if trace is None:
        return Span(start_utc_s=start_s, seconds=seconds)

    notes, from_s = [], start_s if trace_start_utc_s is None else trace_start_utc_s
    covered = f"{iso(trace.start_utc_s)} to {iso(trace.end_utc_s)}"
    if not trace.start_utc_s - 1e-5 <= from_s < trace.end_utc_s:
        if trace_start_utc_s is not None or start_utc_s is not None:
            hint = "; --trace-start plays it over another time" if trace_start_utc_s is None else ""
            raise InputError(
                f"{trace.source}: {iso(from_s)} is outside the file, which covers {covered}{hint}"
            )
        same_hour_s = trace.start_utc_s + (start_s - trace.start_utc_s) % DAY_S
        from_s = same_hour_s if same_hour_s + seconds <= trace.end_utc_s else trace.start_utc_s
    trace.checked_start(from_s)
    if abs(from_s - start_s) >= 1:
        notes.append(f"The trace is played from {iso(from_s)}, over a simulation from {iso(start_s)}.")
    left_s = math.ceil(trace.end_utc_s - from_s - 1e-5)
    if left_s < seconds and (days or duration_s):
        raise InputError(
            f"{trace.source}: has {left_s:,} s from {iso(from_s)}, not the {seconds:,} s asked for; "
            f"it covers {covered}"
        )
    return Span(
        start_utc_s=start_s,
        seconds=max(min(seconds, left_s), 1),
        trace_offset_s=from_s - start_s,
        notes=tuple(notes),
    )
