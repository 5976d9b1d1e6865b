"""Bid schedules as CSV: `start,end,up_kw,down_kw`, and optionally prices, FCR-D and an energy position."""

import logging
import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np

from controller.arrays import Floats
from controller.clock import iso
from controller.errors import InputError
from controller.reserve.bids import PRICES, Bid, Schedule, both_ways, check_bid, straddling
from controller.reserve.periods import period_edges
from controller.reserve.products import Product
from drivers.config.table import TableOptions, option
from drivers.files.bid_prices import price_columns
from drivers.files.csv import write_csv
from drivers.files.tables.spelling import DATED
from drivers.files.tables.table import START_NAMES, Table, read_table

MAX_BIDS = 200_000
MAX_KW = 1e8
_FCR_D = ("fcr_d_up", "fcr_d_down")

log = logging.getLogger(__name__)


class BidFile(NamedTuple):
    schedule: Schedule
    stated: frozenset[str]
    """The sizes of a `Bid` that the file has columns for. It says nothing of the others, which are 0."""


def read_bids(path: Path, product: Product, options: TableOptions | None = None) -> Schedule:
    return read_bid_file(path, product, options).schedule


def read_bid_file(
    path: Path,
    product: Product,
    options: TableOptions | None = None,
    *,
    warn: Callable[[str], None] = log.warning,
    check_periods: bool = True,
) -> BidFile:
    """One `kw` column may stand for both directions. A row with no end lasts to its market period's end.

    `warn` is told what was assumed or left out, and with `check_periods` of bids that straddle periods.
    """
    table = read_table(path, options)
    if len(table) > MAX_BIDS:
        raise InputError(f"{path}: has more than the limit of {MAX_BIDS:,} bids")
    start_column = table.time_column(*START_NAMES)
    start_s, end_s = table.spans(start_column, table.end_column(start_column))
    sizes_kw = _sizes_kw(table, product)
    baseline_kw = _power_kw(table, "baseline", required=False)
    fleet_soc = _fleet_soc(table)
    prices, warnings = _prices(table, sizes_kw, product)
    optional = {"baseline_kw": baseline_kw, "fleet_soc": fleet_soc, **prices}
    bids = []
    for row, (start, end) in enumerate(zip(start_s.tolist(), end_s.tolist(), strict=True)):
        if math.isnan(end):
            end = float(
                period_edges(start, start, product.period_s, product.timezone, product.day_start_s)[1]
            )
        bid = Bid(
            start_utc_s=start,
            end_utc_s=end,
            **{name: float(column[row]) for name, column in sizes_kw.items()},
            **{
                name: float(column[row])
                for name, column in optional.items()
                if column is not None and not math.isnan(column[row])
            },
        )
        if bid.baseline_kw is not None and "up_kw" not in sizes_kw:
            raise table.error(row, "baseline_kw goes with the bid for fcr-n, so add the column kw")
        try:
            check_bid(bid, product)
        except InputError as error:
            raise table.error(row, str(error)) from None
        bids.append(bid)
    for earlier, later in pairwise(np.argsort(start_s, kind="stable")):
        if bids[later].start_utc_s < bids[earlier].end_utc_s:
            raise table.error(
                later, f"overlaps the bid of line {table.line(earlier)} at {iso(start_s[later])}"
            )
    warnings += _overlooked(table, bids, start_column) + _doubts(table)
    warnings += straddling(bids, product) if check_periods else []
    for warning in warnings:
        warn(f"{path}: {warning}")
    stated = sizes_kw if product.stacked else ("up_kw", "down_kw")
    return BidFile(Schedule(bids), frozenset(stated))


def _overlooked(table: Table, bids: Sequence[Bid], start_column: int) -> list[str]:
    """A price may stand under a heading that is not known, which matters once a bid is left without one."""
    unpriced = any(
        size_kw and getattr(bid, price) is None
        for bid in bids
        for size_kw, price in zip(
            (bid.up_kw or bid.down_kw, bid.fcr_d_up_kw, bid.fcr_d_down_kw), PRICES, strict=True
        )
    )
    known = table.sought | {start_column, table.find("expected kw")}
    unused = [
        repr(name[:60])
        for column, name in enumerate(table.names)
        if column not in known and table.kinds[column] not in (*DATED, "clock") and table.raw(column).count()
    ]
    if not (unpriced and unused):
        return []
    return [
        f"states no price for some bids, and these columns are not read: {', '.join(unused[:20])};"
        f" if one holds the price in EUR/MW/h, name it {PRICES[0]}"
    ]


def _doubts(table: Table) -> list[str]:
    """The table's notes, such as of times without a zone. A zone that has been stated leaves no doubt."""
    notes = (note for note in table.notes if not note.startswith("Times are read as local time"))
    return [note.replace("--timezone", option("timezone")) for note in notes]


def _prices(
    table: Table, sizes_kw: dict[str, Floats], product: Product
) -> tuple[dict[str, Floats], list[str]]:
    prices, warnings = price_columns(table, bare_counts=True)
    for name, size in zip(PRICES, ("up_kw", "fcr_d_up_kw", "fcr_d_down_kw"), strict=True):
        if name in prices and (size not in sizes_kw or (name != PRICES[0] and not product.stacked)):
            del prices[name]
            warnings.append(f"{name} is not used, since the file sells no {size} for it to go with")
    return prices, warnings


def _fleet_soc(table: Table) -> Floats:
    if (column := table.find("fleet soc")) is None:
        return np.full(len(table), math.nan)
    soc = table.numbers(column, thousands=False)
    if (outside := np.flatnonzero((soc < 0) | (soc > 1))).size:
        raise table.error(outside[0], "is not a SOC from 0 to 1", column)
    return soc


def _sizes_kw(table: Table, product: Product) -> dict[str, Floats]:
    stacked = {f"{name}_kw": kw for name in _FCR_D if (kw := _power_kw(table, name)) is not None}
    up_kw, down_kw = _power_kw(table, "up"), _power_kw(table, "down")
    if up_kw is None and down_kw is None:
        kw = _power_kw(table, "")
        if kw is None and product.stacked:
            kw = _power_kw(table, "fcr_n")
        if kw is not None:
            share = both_ways(1, product)
            up_kw, down_kw = kw * share.up_kw, kw * share.down_kw
        elif stacked and product.stacked:
            return stacked
    if up_kw is None and product.directions == "down":
        up_kw = np.zeros(len(table))
    if down_kw is None and product.directions == "up":
        down_kw = np.zeros(len(table))
    if up_kw is None or down_kw is None:
        raise InputError(f"{table.path}: needs the columns up_kw and down_kw, or kw; {table.listing()}")
    return {"up_kw": up_kw, "down_kw": down_kw, **stacked}


def _power_kw(table: Table, name: str, required: bool = True) -> Floats | None:
    """The column `name` in kW or MW. Bare numbers could be either, so the header must say."""
    for unit, scale in (("kW", 1), ("MW", 1000)):
        column = table.find(f"{name} {unit}", f"bid {name} {unit}", f"{name} bid {unit}")
        if column is not None:
            power_kw = (table.numbers(column, unit=unit) * scale).round(9)
            if required and (empty := np.flatnonzero(np.isnan(power_kw))).size:
                raise table.error(empty[0], "is no bid; write 0 for none", column)
            if (huge := np.flatnonzero(np.abs(power_kw) > MAX_KW)).size:
                raise table.error(huge[0], f"is past the limit of {MAX_KW:,.0f} kW", column)
            return power_kw
    if name and (bare := table.find(name)) is not None:
        raise InputError(f"{table.path}: the column {table.names[bare]!r} has no unit; name it {name}_kw")
    return None


def write_bids(target: Path | TextIO, bids: Sequence[Bid], expected_kw: Sequence[float] = ()) -> None:
    """An optional column is written only if some bid has it. `expected_kw` is for people, and is not read."""
    columns: dict[str, Sequence[object]] = {
        "start": [iso(bid.start_utc_s) for bid in bids],
        "end": [iso(bid.end_utc_s) for bid in bids],
        "up_kw": [bid.up_kw for bid in bids],
        "down_kw": [bid.down_kw for bid in bids],
    }
    if any(bid.stacks for bid in bids):
        columns["fcr_d_up_kw"] = [bid.fcr_d_up_kw for bid in bids]
        columns["fcr_d_down_kw"] = [bid.fcr_d_down_kw for bid in bids]
    optional: dict[str, Sequence[object]] = {
        "baseline_kw": [bid.baseline_kw for bid in bids],
        "fleet_soc": [bid.fleet_soc for bid in bids],
        "expected_kw": expected_kw,
        **{name: [getattr(bid, name) for bid in bids] for name in PRICES},
    }
    columns |= {name: values for name, values in optional.items() if any(v is not None for v in values)}
    write_csv(target, list(columns), zip(*columns.values(), strict=True))
