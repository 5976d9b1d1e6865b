"""What earnings cost a large fleet: per tick, on disk, and for a month's statement.

Every connector has two sessions a day, with random figures, which compress worse than real ones.
"""

import math
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from datetime import UTC
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.result import Result
from controller.clock import VirtualClock, iso
from controller.controller import Controller
from controller.fleet.interfaces import ConnectorSpec
from controller.fleet.table import Fleet
from controller.inputs import TickInputs
from controller.reserve.bids import Bid, BidBook
from controller.reserve.frequency import Meter
from controller.reserve.products import PRODUCTS
from fleetreserve.earnings.answers import to_json
from fleetreserve.earnings.holdings import QUARTER_MS, Block, Tally, store_block
from fleetreserve.earnings.ledger import Day, Detail, WorkedDay, store_day
from fleetreserve.earnings.split import Quarter, account
from fleetreserve.earnings.statement import read_statement
from fleetreserve.record.chain import DAY_MS
from fleetreserve.record.erasure import scrub
from fleetreserve.record.reading import Record
from fleetreserve.record.schema import FILE_NAME, open_for_writing
from simulators.emulators.virtual import VirtualFleet
from simulators.frequency import SyntheticSource

_START_MS = 1_750_032_000_000
_DAYS, _TICKS = 31, 60


def _cpu_s(work: Callable[[], object]) -> float:
    began_s = time.process_time()
    work()
    return time.process_time() - began_s


def _tallied(connectors: int) -> tuple[float, Block]:
    """The median CPU time that a tick takes to tally, and the block."""
    clock = VirtualClock(_START_MS / 1000)
    specs = [ConnectorSpec(id=f"cp{n}", max_charge_kw=11, max_discharge_kw=11) for n in range(connectors)]
    fleet = Fleet(clock, specs)
    chargers, tally = VirtualFleet(fleet), Tally(fleet, 1.0)
    controller = Controller(fleet, [Meter("synthetic", SyntheticSource(clock))])
    bids = BidBook(standing=Bid(up_kw=connectors, down_kw=connectors))
    taken_s = []
    for _ in range(_TICKS):
        tick = controller.tick(TickInputs(product=PRODUCTS["fcr-ce"], bids=bids))
        taken_s.append(_cpu_s(partial(tally.add, tick)))
        clock.advance(1)
        chargers.step(1)
    block = tally.block()
    assert block is not None
    return float(np.median(taken_s)), block


def _day_of(block: Block) -> list[Block]:
    random, plug_ins_ms = np.random.default_rng(1), _START_MS + 997 * block.rows
    return [
        replace(
            block,
            first_ms=first_ms,
            end_ms=first_ms + QUARTER_MS,
            plug_in_ms=(at_ms := plug_ins_ms + (first_ms - _START_MS >= DAY_MS / 2) * DAY_MS // 2),
            since_ms=at_ms,
            usage=np.vstack([random.uniform(0, 2000, (5, block.rows.size)), block.usage[5:]]),
        )
        for first_ms in range(_START_MS, _START_MS + DAY_MS, QUARTER_MS)
    ]


def run(quick: bool = False) -> list[Result]:
    connectors = 500 if quick else 5000
    tick_s, block = _tallied(connectors)
    blocks = _day_of(block)
    quarters = [Quarter(each.first_ms, each.end_ms, 50, 1, 10, QUARTER_MS, 0) for each in blocks]
    shared, detail = account(quarters, blocks, math.inf), Detail(quarters=quarters, unpriced=[], failed=[])
    with tempfile.TemporaryDirectory() as name, closing(open_for_writing(Path(name, FILE_NAME))) as database:
        with database:
            for start_ms in range(_START_MS, _START_MS + _DAYS * DAY_MS, DAY_MS):
                day = Day(start_ms, start_ms + DAY_MS, iso(start_ms / 1000)[:10], True, money=shared.money)
                store_day(database, WorkedDay(day=day, detail=detail, account=shared))
        size = "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size"
        (month_bytes,) = database.execute(size).fetchone()
        with database:
            for each in blocks:
                store_block(database, each)
        day_bytes = month_bytes / _DAYS + database.execute(size).fetchone()[0] - month_bytes
        erasure_s = _cpu_s(lambda: scrub(database))
        month_s = _cpu_s(lambda: to_json(read_statement(Record(database), (0, math.inf), UTC), {}))
    return [
        Result(measure=f"CPU per tick, {connectors:,} connectors", value=f"{tick_s * 1000:.2f} ms"),
        Result(
            measure="Kept for good, per connector and day", value=f"{day_bytes / connectors / 1000:.1f} kB"
        ),
        Result(measure=f"CPU for the statement of {_DAYS} settled days", value=f"{month_s:.2f} s"),
        Result(measure="CPU for an erasure, with those days in the record", value=f"{erasure_s:.1f} s"),
    ]
