from datetime import UTC, datetime

import numpy as np
import pytest

from controller.clock import VirtualClock
from controller.errors import InputError
from controller.loop import Loop
from controller.reserve.bids import Bid, Schedule, check_bid
from controller.reserve.periods import period_edges
from controller.reserve.products import PRODUCTS
from tests.controller.rig import Rig, car


async def tick_times(rate_hz, duration_s, costs_s):
    clock, times = VirtualClock(1000.25), []

    def tick():
        times.append(round(clock.utc(), 6))
        clock.advance(costs_s.get(len(times), 0.03))

    loop = Loop(clock, rate_hz, tick)
    await loop.run(duration_s)
    return times, loop.missed


async def test_deadlines_are_absolute_so_work_causes_no_drift():
    assert await tick_times(1, 500, {}) == (list(range(1001, 1501)), 0)
    assert await tick_times(10, 0.3, {}) == ([1000.3, 1000.4, 1000.5], 0)


async def test_a_long_tick_is_counted_as_missed_ones_and_not_made_up_in_a_burst():
    assert await tick_times(1, 7, {2: 3.5}) == ([1001, 1002, 1005.5, 1006, 1007], 2)
    assert await tick_times(1, 3, {1: 60}) == ([1001], 2)


@pytest.mark.parametrize("jump_s", [-86400 * 400, -3600, 3600])
def test_a_wall_clock_jump_does_not_stop_control(jump_s):
    rig = Rig([car(0.7)], 5)
    rig.run(3, 49.8)
    rig.clock.epoch_s += jump_s
    assert [tick.power_kw for tick in rig.run(40)] == pytest.approx([-5] * 40)


@pytest.mark.parametrize(
    ("day", "period_h", "hours"),
    [((3, 30), 4, [3, 4, 4, 4, 4, 4]), ((10, 26), 4, [5, 4, 4, 4, 4, 4]), ((10, 26), 1, [1] * 25)],
)
def test_market_periods_follow_the_local_clock(day, period_h, hours):
    night_s = datetime(2025, *day, tzinfo=UTC).timestamp() - 3600 * (1 if day[0] == 3 else 2)
    edges = period_edges(night_s, night_s + 3600 * sum(hours) - 1, period_h * 3600, "Europe/Berlin")
    assert (edges[0], list(np.diff(edges) / 3600)) == (night_s, hours)


def test_impossible_bids_are_refused():
    with pytest.raises(InputError, match="overlap at 1970-01-01T00:00:05Z"):
        Schedule([Bid(start_utc_s=0, end_utc_s=6), Bid(start_utc_s=5, end_utc_s=9)])
    with pytest.raises(InputError, match="symmetric"):
        check_bid(Bid(up_kw=1), PRODUCTS["fcr-n"])
    with pytest.raises(InputError, match="up only"):
        check_bid(Bid(down_kw=1), PRODUCTS["fcr-d-up"])
