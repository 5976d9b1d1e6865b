"""Reads a delivery CSV, ours or anyone's, and a buyer's list of declared baselines."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Bools, Floats
from controller.clock import iso
from controller.errors import InputError
from controller.reserve.bids import PRODUCT_PREFIXES
from controller.reserve.declarations import Declaration
from controller.reserve.products import Product
from drivers.config.table import TableOptions
from drivers.config.trace import TraceOptions
from drivers.files.bid_prices import price_columns
from drivers.files.tables.table import START_NAMES, Table, parse_table, read_table
from drivers.files.tables.unpack import read_content
from drivers.files.traces.units import to_hz
from markets.validation.delivery import MAX_KW, Delivery

MAX_DECLARATIONS = 200_000
_YES, _NO = (
    ("1", "1.0", "1,0", "true", "yes", "wahr", "vrai"),
    ("0", "0.0", "0,0", "false", "no", "falsch", "faux"),
)
_FLAGS = (
    "injected",
    "available",
    "emulated",
    *(p + name for p in PRODUCT_PREFIXES for name in ("nem", "aem")),
)
_POWERS = (
    "available_up",
    "available_down",
    "fcr_d_up",
    "fcr_d_down",
    "declared",
    *(p + "nem" for p in PRODUCT_PREFIXES),
)
# Perhaps below a title. A logger that never got a sample leaves such a file.
_HEADER_ALONE = re.compile(
    rb"(?:.{0,200}\n){0,3}?(?=.{0,999}baseline.{0,2}[km]w)(?=.{0,999}power.{0,2}[km]w).{1,2000}[\s,;]{0,2000}",
    re.I,
)


def read_delivery(
    path: Path, product: Product, options: TableOptions | None = None
) -> tuple[Delivery, list[str]]:
    """The delivery, and what was assumed in reading it."""
    options = options or TableOptions()
    text, from_workbook = read_content(path, options.sheet)
    if _HEADER_ALONE.fullmatch(text):
        return _without_rows(), []
    table = parse_table(path, text, from_workbook, options)
    power_kw, baseline_kw = _kw(table, "power"), _kw(table, "baseline")
    up_kw, down_kw = (_bid_kw(table, direction, product) for direction in ("up", "down"))
    utc_s = table.times(table.time_column("time"))
    if (rows := np.flatnonzero(np.diff(utc_s) <= 0)).size:
        before, after = utc_s[rows[0] : rows[0] + 2]
        cause = (
            f"repeats the time {iso(after)}" if after == before else f"time runs backwards from {iso(before)}"
        )
        hint = "; if this is a clock change, give --timezone" if 3500 < before - after <= 3600 else ""
        raise table.error(rows[0] + 1, cause + hint)
    signal = table.numbers(table.column("signal"), thousands=False) if product.follows_signal else None
    frequency_hz = np.broadcast_to(np.nan, len(table)) if product.follows_signal else _hz(table, product)
    optional: dict[str, Any] = {name: _flags(table, name, blank=name == "available") for name in _FLAGS}
    optional |= {f"{name}_kw": _optional_kw(table, name) for name in _POWERS}
    optional |= {name: _optional_kwh(table, name) for name in ("reservoir_up_kwh", "reservoir_down_kwh")}
    for name in () if product.stacked else ("fcr_d_up", "fcr_d_down"):
        if (stacked_kw := optional[f"{name}_kw"]) is not None and (stacked_kw > 0).any():
            cause = f"is FCR-D on top of fcr-n, but the product is {product.name}"
            raise table.error(int((stacked_kw > 0).argmax()), cause, table.column(f"{name}_kw", f"{name}_mw"))
    optional["declared_utc_s"] = _declared_at(table)
    prices, price_notes = price_columns(table, bare_counts=False)
    optional |= prices
    try:
        delivery = Delivery(
            utc_s=utc_s,
            frequency_hz=frequency_hz,
            bid_up_kw=up_kw,
            bid_down_kw=down_kw,
            baseline_kw=baseline_kw,
            power_kw=power_kw,
            signal=signal,
            **optional,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return delivery, [*table.notes, *price_notes]


def _without_rows() -> Delivery:
    none = np.empty(0)
    return Delivery(
        utc_s=none,
        frequency_hz=none,
        signal=none,
        bid_up_kw=none,
        bid_down_kw=none,
        baseline_kw=none,
        power_kw=none,
    )


def read_declarations(
    path: Path, product: Product, options: TableOptions | None = None
) -> tuple[Declaration, ...]:
    """`start,end,baseline_kw[,declared_at]`. A row with no end lasts for the product's declared period."""
    table = read_table(path, options)
    if len(table) > MAX_DECLARATIONS:
        raise InputError(f"{path}: has more than the limit of {MAX_DECLARATIONS:,} baselines")
    start_column = table.time_column(*START_NAMES)
    start_s, end_s = table.spans(start_column, table.end_column(start_column))
    end_s = np.where(np.isnan(end_s), start_s + product.declare_period_s, end_s)
    baseline_kw = _optional_kw(table, "declared")
    baseline_kw = _kw(table, "baseline") if baseline_kw is None else baseline_kw
    for wrong, cause in (
        (np.isnan(baseline_kw), "has no baseline"),
        (end_s <= start_s, "must end after it starts"),
    ):
        if wrong.any():
            raise table.error(int(wrong.argmax()), cause)
    declared_s = _declared_at(table)
    declared_s = np.full(len(table), np.nan) if declared_s is None else declared_s
    return tuple(
        Declaration(*row) for row in np.column_stack([start_s, end_s, baseline_kw, declared_s]).tolist()
    )


def _declared_at(table: Table) -> Floats | None:
    column = _filled(table, "declared_at")
    return None if column is None else table.times(column, required=False, series=False)


def _filled(table: Table, *names: str) -> int | None:
    """An optional column that is empty throughout counts as absent."""
    column = table.find(*names)
    return column if column is not None and table.raw(column).count() else None


def _optional_kw(table: Table, name: str) -> Floats | None:
    if _filled(table, f"{name}_kw", f"{name}_mw") is None:
        return None
    return _kw(table, name, signed=name not in ("fcr_d_up", "fcr_d_down"))


def _optional_kwh(table: Table, name: str) -> Floats | None:
    column = _filled(table, name)
    return None if column is None else table.numbers(column, unit="kWh")


def _hz(table: Table, product: Product) -> Floats:
    column = table.column("frequency_hz", "frequency", "frequency_mhz", "freq_hz", "f_hz", "freq", "f")
    if not table.raw(column).count():
        return np.full(len(table), np.nan)
    try:
        return to_hz(table, column, TraceOptions(nominal_hz=product.nominal_hz))[0]
    except InputError as error:
        # The advice that follows the cause names flags that only traces have.
        cause = re.split("; (?:give|check) ", str(error))[0]
        raise InputError(
            f"{cause}; {product.name} needs frequency_hz around {product.nominal_hz:g}"
        ) from None


def _kw(table: Table, name: str, *, signed: bool = True) -> Floats:
    in_mw = table.find(f"{name}_kw") is None and table.find(f"{name}_mw") is not None
    column = table.column(f"{name}_mw" if in_mw else f"{name}_kw")
    power_kw = table.numbers(column, unit="MW") * 1000 if in_mw else table.numbers(column, unit="kW")
    if (rows := np.flatnonzero(np.abs(power_kw) > MAX_KW)).size:
        raise table.error(rows[0], f"is past the limit of {MAX_KW:,.0f} kW", column)
    if not signed and (rows := np.flatnonzero(power_kw < 0)).size:
        raise table.error(rows[0], "is negative; both bids are magnitudes", column)
    return power_kw


def _bid_kw(table: Table, direction: str, product: Product) -> Floats:
    name = f"bid_{direction}"
    if table.find(f"{name}_kw", f"{name}_mw") is None:
        if product.directions not in ("both", direction):
            return np.zeros(len(table))
        if table.find("bid_kw", "bid_mw") is not None:
            name = "bid"
    return _kw(table, name, signed=False)


def _flags(table: Table, name: str, *, blank: bool) -> Bools | None:
    if (column := _filled(table, name)) is None:
        return None
    cells = table.raw(column).str.to_lowercase().fill_null("")
    yes, empty = cells.is_in(_YES).to_numpy(), (cells == "").to_numpy()
    if (rows := np.flatnonzero(~(yes | empty | cells.is_in(_NO).to_numpy()))).size:
        raise table.error(rows[0], "is neither 0 nor 1", column)
    return np.asarray(yes | (empty & blank))
