"""A span of the record as the delivery that `validate` judges."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from controller.arrays import Floats
from controller.clock import iso
from controller.errors import InputError
from controller.reserve.bids import PRODUCT_PREFIXES, Bid
from fleetreserve.record.declarations import binding_declarations
from fleetreserve.record.reading import open_record
from fleetreserve.record.sold import COPIED, OUTAGE_S, Sold, joined, known_until_utc_s, read_sold
from markets.validation.delivery import Delivery

# Read beyond the time asked for, since an alert state or an outage may reach into it.
_CONTEXT_S = 86_400.0
_AMOUNTS = (
    "available_up_kw",
    "available_down_kw",
    "fcr_d_up_kw",
    "fcr_d_down_kw",
    *(f"{prefix}nem_kw" for prefix in PRODUCT_PREFIXES),
    "reservoir_up_kwh",
    "reservoir_down_kwh",
    "declared_kw",
)
_FLAGS = (*(f"{prefix}{mode}" for mode in ("nem", "aem") for prefix in PRODUCT_PREFIXES), "emulated")
_REQUIRED = ("frequency_hz", "bid_up_kw", "bid_down_kw", "baseline_kw", "power_kw", "signal")
_READ = (*_REQUIRED, *_AMOUNTS, *_FLAGS, "injected", "available", "declared_ms", "gateways_missing")


def read_record(
    path: Path,
    start_utc_s: float = -math.inf,
    end_utc_s: float = math.inf,
    *,
    now_utc_s: float | None = None,
    context_s: float = _CONTEXT_S,
) -> tuple[Delivery, list[str]]:
    """The delivery around a span of a record, and what was left out of it.

    What was sold is given up to the present, which is that of the system's clock unless it is stated.
    """
    around = start_utc_s - context_s, end_utc_s + context_s
    with open_record(path) as record:
        record.database.execute("BEGIN")  # The ticks and the bids have to be those of one moment.
        columns = record.columns(*around, _READ)
        until_utc_s = max(known_until_utc_s(record, now_utc_s), columns["utc_s"].max(initial=-math.inf))
        sold = read_sold(record, around[0], min(around[1], until_utc_s))
        declarations = binding_declarations(record, *around)
        copied = record.state(COPIED) is not None
    if not (len(columns["utc_s"]) or (sold and sold.bids)):
        raise InputError(f"{path}: the record has no ticks in that time")
    columns, notes = _in_order_of_time(columns)
    notes += _gateway_notes(columns, start_utc_s, end_utc_s)
    if sold is not None:
        notes += _stop_notes(sold, start_utc_s, end_utc_s)
        if copied and until_utc_s < end_utc_s:
            notes.append(f"this is a backup, so what was sold after {iso(until_utc_s // 1)} is not judged")
    try:
        delivery = _delivery_from(columns)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    bids = None if sold is None else joined([*bids_of_ticks(delivery, sold.since_utc_s), *sold.bids])
    return replace(delivery, sold=bids, declarations=tuple(declarations) or None), notes


def _in_order_of_time(columns: dict[str, Floats]) -> tuple[dict[str, Floats], list[str]]:
    utc_s = columns["utc_s"]
    repeated = np.diff(np.maximum.accumulate(utc_s), prepend=-math.inf) == 0
    if not repeated.any():
        return columns, []
    note = (
        f"the clock jumped back to {iso(utc_s[repeated.argmax()])}; "
        f"{repeated.sum()} ticks with times that had already passed are left out"
    )
    return {name: column[~repeated] for name, column in columns.items()}, [note]


def _gateway_notes(columns: dict[str, Floats], start_utc_s: float, end_utc_s: float) -> list[str]:
    asked = (columns["utc_s"] >= start_utc_s) & (columns["utc_s"] < end_utc_s)
    lacking = columns["utc_s"][asked & (columns["gateways_missing"] > 0)]
    if not lacking.size:
        return []
    return [
        f"{lacking.size} ticks from {iso(lacking[0])} to {iso(lacking[-1])} lack a gateway's "
        "measurements; whatever it delivered then does not count"
    ]


def _stop_notes(sold: Sold, start_utc_s: float, end_utc_s: float) -> list[str]:
    stops = [stop for stop in sold.cut_short if start_utc_s <= stop[0] < min(end_utc_s, stop[1])]
    if not stops:
        return []
    others = f"; the same happened {len(stops) - 1} more times" if len(stops) > 1 else ""
    return [
        f"the service was stopped at {iso(stops[0][0] // 1)}, which ended its standing or automatic bid; "
        f"the rest of that period, to {iso(stops[0][1])}, counts as not sold{others}"
    ]


def bids_of_ticks(delivery: Delivery, before_utc_s: float) -> Iterator[Bid]:
    """For the time before the record kept bids. A bid holds through a gap that has it on both sides."""
    assert delivery.injected is not None
    rows = np.flatnonzero((delivery.utc_s < before_utc_s) & ~delivery.injected)
    if not rows.size:
        return
    utc_s = np.append(delivery.utc_s[rows], before_utc_s)
    kw = np.nan_to_num(np.column_stack([delivery.bid_up_kw[rows], delivery.bid_down_kw[rows]]))
    changes = np.flatnonzero(np.diff(kw, axis=0).any(axis=1)) + 1
    for first, end in pairwise([0, *changes.tolist(), rows.size]):
        up_kw, down_kw = kw[first].tolist()
        end_utc_s = utc_s[end] if utc_s[end] - utc_s[end - 1] <= OUTAGE_S else utc_s[end - 1] + 1
        if up_kw or down_kw:
            yield Bid(
                up_kw=up_kw, down_kw=down_kw, start_utc_s=float(utc_s[first]), end_utc_s=float(end_utc_s)
            )


def _delivery_from(columns: dict[str, Floats]) -> Delivery:
    """A column that is empty throughout is left out, as in a CSV that lacks it."""
    known = {name for name, column in columns.items() if not np.isnan(column).all()}
    fields: dict[str, Any] = {name: columns[name] for name in ("utc_s", *_REQUIRED)}
    fields |= {name: columns[name] for name in _AMOUNTS if name in known}
    fields |= {name: columns[name] == 1 for name in _FLAGS if name in known}
    if "declared_ms" in known:
        fields["declared_utc_s"] = columns["declared_ms"] / 1000
    return Delivery(**fields, injected=columns["injected"] == 1, available=columns["available"] != 0)
