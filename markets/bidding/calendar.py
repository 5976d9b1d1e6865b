"""Simulated days follow the wall clock from a Monday; this maps them to market periods and real dates."""

import functools
import math
from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from controller.arrays import Floats, Ints
from controller.clock import DAY_S
from controller.errors import InputError
from controller.reserve.periods import period_edges
from controller.reserve.products import Product
from simulators.fleets.wallclock import to_wall
from simulators.montecarlo.engine import MONDAY_S

WEEK_S = 7 * DAY_S
QUARTER_HOUR_S = 900


def check_period(period_s: float) -> int:
    if period_s != WEEK_S and (period_s % QUARTER_HOUR_S or DAY_S % period_s):
        raise InputError(
            f"cannot bid for periods of {period_s:g} s: use a week, or quarter hours that divide a day"
        )
    return int(period_s)


def period_minima(kw: Floats, column_s: int, period_s: int) -> Floats:
    """The least value in each period, along the last axis. A day stands for every day of a week."""
    common_s = math.gcd(column_s, period_s)
    fine = kw.repeat(column_s // common_s, axis=-1)
    least: Floats = fine.reshape(*kw.shape[:-1], -1, min(period_s // common_s, fine.shape[-1])).min(axis=-1)
    return least


@functools.lru_cache(maxsize=8)  # A revenue curve asks for a price file's periods at each fleet size.
def dated_periods(product: Product, start_utc_s: float, end_utc_s: float) -> tuple[Floats, Ints]:
    """Edges of the periods that touch a span, and each period's number counted from a Monday.

    The hour that a clock change repeats gets the same number twice.
    """
    edges = period_edges(start_utc_s, end_utc_s - 1, product.period_s, product.timezone, product.day_start_s)
    since_monday_s = to_wall(edges[:-1], product.timezone) - MONDAY_S - product.day_start_s
    return edges, (since_monday_s // product.period_s).astype(np.int64)


def day_start(product: Product, day: date) -> float:
    midnight = datetime.combine(day, time(), ZoneInfo(product.timezone))
    return (midnight + timedelta(seconds=product.day_start_s)).timestamp()


def first_open_day(product: Product, lead_hours: float, now_utc_s: float) -> date:
    """The first delivery day whose auction has not closed; a Monday for week-long products."""
    day = datetime.fromtimestamp(now_utc_s, ZoneInfo(product.timezone)).date()
    while day_start(product, day) <= now_utc_s + 3600 * lead_hours or (
        product.period_s == WEEK_S and day.weekday()
    ):
        day += timedelta(days=1)
    return day
