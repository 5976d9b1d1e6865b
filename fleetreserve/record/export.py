"""The record as CSV, in constant memory."""

import math
from collections.abc import Iterable, Iterator
from itertools import starmap
from pathlib import Path
from typing import Any, TextIO

from controller.clock import iso
from controller.estimation.snapshot import State
from controller.reserve.bids import NO_BID, PRICES, Bid, Schedule
from drivers.files.csv import write_csv
from fleetreserve.record.declarations import all_declarations
from fleetreserve.record.reading import Record
from fleetreserve.record.schema import STORED_COLUMNS
from fleetreserve.record.sold import OUTAGE_S, Sold, known_until_utc_s, read_sold
from fleetreserve.record.tick_row import unseen_row

# The stored columns up to `emulated`. Those after it are for the Nordic log.
_CSV_COLUMNS = STORED_COLUMNS[: STORED_COLUMNS.index("emulated") + 1]
_DECLARED = _CSV_COLUMNS.index("declared_ms")


def write_delivery(
    target: Path | TextIO, record: Record, start_utc_s: float = -math.inf, end_utc_s: float = math.inf
) -> None:
    """A price has a column only if some bid in the span has it."""
    sold, until_utc_s = _sold_until(record, start_utc_s, end_utc_s)
    bids = Schedule(sold.bids if sold else ())
    priced = [name for name in PRICES if any(getattr(bid, name) is not None for bid in bids.bids)]

    def cells(utc_s: float, *stored: Any) -> tuple[object, ...]:
        values = list(stored[: len(_CSV_COLUMNS)])
        if values[_DECLARED] is not None:
            values[_DECLARED] = iso(values[_DECLARED] / 1000)
        if priced:
            bid = bids.at(utc_s) or NO_BID
            values += [getattr(bid, name) for name in priced]
        return iso(utc_s), *values

    header = ("time", *("declared_at" if name == "declared_ms" else name for name in _CSV_COLUMNS))
    rows = _with_outages(record.ticks(start_utc_s, end_utc_s), sold, until_utc_s)
    write_csv(target, (*header, *priced), starmap(cells, rows))


def ticks_and_outages(record: Record, start_utc_s: float, end_utc_s: float) -> Iterator[tuple[Any, ...]]:
    """`Record.ticks`, and for each second that was sold but has no tick, a row with nothing but its bid."""
    return _with_outages(record.ticks(start_utc_s, end_utc_s), *_sold_until(record, start_utc_s, end_utc_s))


def _sold_until(record: Record, start_utc_s: float, end_utc_s: float) -> tuple[Sold | None, float]:
    until_utc_s = min(end_utc_s, known_until_utc_s(record))
    return read_sold(record, start_utc_s, until_utc_s), until_utc_s


def _with_outages(
    ticks: Iterable[tuple[Any, ...]], sold: Sold | None, until_utc_s: float
) -> Iterator[tuple[Any, ...]]:
    if sold is None:
        yield from ticks
        return
    bids, covered_utc_s = Schedule(sold.bids), -math.inf
    for tick in ticks:
        if tick[0] - covered_utc_s > OUTAGE_S:
            yield from _outage(bids, covered_utc_s + 1, tick[0], since_utc_s=sold.since_utc_s)
        covered_utc_s = max(covered_utc_s, tick[0])
        yield tick
    if bids.sells(covered_utc_s + OUTAGE_S, until_utc_s):
        yield from _outage(bids, covered_utc_s + 1, sold.bids[-1].end_utc_s, since_utc_s=sold.since_utc_s)


def _outage(bids: Schedule, start_s: float, end_s: float, *, since_utc_s: float) -> Iterator[tuple[Any, ...]]:
    """An unsold stretch gets a row of 0 kW at either end, or a reader would take it for sold as well."""

    def row(utc_s: float, bid: Bid) -> tuple[Any, ...]:
        return utc_s, *(None if math.isnan(value) else value for value in unseen_row(utc_s, bid)[1:])

    def unsold(first_s: float, next_s: float) -> Iterator[tuple[Any, ...]]:
        if since_utc_s <= first_s <= next_s - 1:
            yield from (row(utc_s, NO_BID) for utc_s in sorted({first_s, next_s - 1}))

    reached_s = start_s
    for bid in bids.after(start_s):
        first_s, last_s = max(bid.start_utc_s, reached_s), min(bid.end_utc_s, end_s)
        if first_s >= end_s:
            break
        if (count := round(last_s - first_s)) > 0:
            yield from unsold(reached_s, first_s)
            values = row(first_s, bid)[1:]
            yield from ((first_s + second, *values) for second in range(count))
            reached_s = first_s + count
    yield from unsold(reached_s, end_s)


def write_baselines(
    target: Path | TextIO, record: Record, start_utc_s: float = -math.inf, end_utc_s: float = math.inf
) -> None:
    rows = (
        (iso(each.start_utc_s), iso(each.end_utc_s), each.baseline_kw, iso(each.declared_utc_s))
        for each in all_declarations(record, start_utc_s, end_utc_s)
    )
    write_csv(target, ("start", "end", "baseline_kw", "declared_at"), rows)


def write_chargers(
    target: Path | TextIO, record: Record, start_utc_s: float = -math.inf, end_utc_s: float = math.inf
) -> None:
    labels = {int(state): state.label for state in State}

    def rows() -> Iterator[tuple[object, ...]]:
        for utc_s, roster, samples in record.samples(start_utc_s, end_utc_s):
            time = iso(utc_s)
            columns = (samples.state, samples.setpoint_kw, samples.power_kw, samples.soc)
            for name, state, *values in zip(roster, *(column.tolist() for column in columns), strict=True):
                if state != State.RETIRED:
                    yield time, *name, *values, labels[state]

    write_csv(target, ("time", "id", "connector", "setpoint_kw", "power_kw", "soc", "state"), rows())
