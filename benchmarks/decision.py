"""Time of one decision against fleet size: flexibility, operating points and dispatch, nothing reused.

The fleet is mixed: a quarter charge-only in 1 A steps, a tenth unplugged, with departures over 14 hours.
"""

import math
import statistics
import time
from dataclasses import replace
from itertools import pairwise

import numpy as np

from benchmarks.result import Result
from controller.clock import VirtualClock
from controller.controller import Controller
from controller.dispatch.decision import decide
from controller.fleet.interfaces import ConnectorSpec, VehicleDefaults
from controller.fleet.table import Fleet
from controller.inputs import TickInputs
from controller.reserve.bids import Bid, BidBook
from controller.reserve.frequency import Meter
from controller.reserve.products import PRODUCTS
from simulators.emulators.settings import Emulation
from simulators.emulators.virtual import VirtualFleet
from simulators.frequency import SyntheticSource

_START_UTC_S = 1.75e9


def _median_ms(vehicles: int, ticks: int) -> tuple[float, float, float]:
    """Of the decision, of one that also plans new operating points, and of the whole tick."""
    random, clock = np.random.default_rng(1), VirtualClock(_START_UTC_S)
    specs = [
        ConnectorSpec(
            id=str(row),
            max_charge_kw=11,
            max_discharge_kw=11 if row % 4 else 0,
            vehicle=VehicleDefaults(target_soc=0.7, departure=_START_UTC_S + leaves_s),
        )
        for row, leaves_s in enumerate(random.uniform(600, 50_000, vehicles).tolist())
    ]
    kinds = Emulation(delay_s=2), Emulation(min_charge_kw=4.14, step_kw=0.69), Emulation(plugged=False)
    fleet = Fleet(clock, specs)
    chargers = VirtualFleet(fleet, [kinds[2 if row % 10 == 9 else row % 4 == 0] for row in range(vehicles)])
    chargers.bank.soc[:] = random.uniform(0.25, 0.9, vehicles)
    bids = BidBook(standing=Bid(up_kw=4 * vehicles, down_kw=4 * vehicles))
    controller = Controller(fleet, [Meter("synthetic", SyntheticSource(clock))])
    inputs = TickInputs(product=PRODUCTS["fcr-ce"], bids=bids)
    taken = []
    for _ in range(ticks):
        marks = [time.perf_counter()]
        tick = controller.tick(inputs)
        marks.append(time.perf_counter())
        for replan in (False, True):
            decide(replace(tick.snapshot, replan=replan), tick.p_reg_kw)
            marks.append(time.perf_counter())
        taken.append(np.diff(marks) * 1000)
        chargers.command(tick.written, tick.setpoints_kw[tick.written])
        clock.advance(1)
        chargers.step(1)
    tick_ms, decision_ms, replan_ms = (statistics.median(column) for column in zip(*taken, strict=True))
    return decision_ms, replan_ms, tick_ms


def run(quick: bool = False) -> list[Result]:
    sizes = (500, 5000) if quick else (500, 5000, 50_000)
    taken = {size: _median_ms(size, 20 if quick else 100) for size in sizes}
    decision_ms, replan_ms, tick_ms = taken[sizes[-1]]
    growth = max(
        (taken[large][0] / taken[small][0]) / (large * math.log(large) / (small * math.log(small)))
        for small, large in pairwise(sizes)
    )
    return [
        Result(
            measure=f"Decision for {sizes[-1]:,} vehicles",
            value=f"{decision_ms:.1f} ms",
            target="under 10 ms",
            met=decision_ms < 10,
        ),
        Result(
            measure="With new operating points (once a minute); a usual whole tick, tracking included",
            value=f"{replan_ms:.1f} ms; {tick_ms:.1f} ms",
        ),
        Result(
            measure="Decision for " + ", ".join(f"{size:,}" for size in sizes),
            value=", ".join(f"{taken[size][0]:.2f}" for size in sizes)
            + f" ms: at worst {growth:.2f} × n log n",
            target="no worse than n log n",
            met=growth <= 1,
        ),
    ]
