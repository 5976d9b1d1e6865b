"""A span of the record as the delivery that `validate` judges."""

import math
from pathlib import Path

import numpy as np

from controller.arrays import Floats
from controller.clock import iso
from controller.errors import InputError
from fleetreserve.record.reading import open_record
from markets.validation.delivery import Delivery

# Read beyond the time asked for, since an alert state or an outage may reach into it.
_CONTEXT_S = 86_400.0


def read_record(
    path: Path, start_utc_s: float = -math.inf, end_utc_s: float = math.inf
) -> tuple[Delivery, list[str]]:
    """The delivery around a span of a record, and what was left out of it."""
    with open_record(path) as record:
        columns = record.columns(start_utc_s - _CONTEXT_S, end_utc_s + _CONTEXT_S)
    utc_s, notes = columns["utc_s"], []
    if not len(utc_s):
        raise InputError(f"{path}: the record has no ticks in that time")
    repeated = np.diff(np.maximum.accumulate(utc_s), prepend=-math.inf) == 0
    if repeated.any():
        notes.append(
            f"the clock jumped back to {iso(utc_s[repeated.argmax()])}; "
            f"{repeated.sum()} ticks with times that had already passed are left out"
        )
        columns = {name: column[~repeated] for name, column in columns.items()}
    asked = (columns["utc_s"] >= start_utc_s) & (columns["utc_s"] < end_utc_s)
    if (lacking := columns["utc_s"][asked & (columns["gateways_missing"] > 0)]).size:
        notes.append(
            f"{lacking.size} ticks from {iso(lacking[0])} to {iso(lacking[-1])} lack a gateway's "
            "measurements; whatever it delivered then does not count"
        )
    try:
        return delivery_from(columns), notes
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def delivery_from(columns: dict[str, Floats]) -> Delivery:
    """From `Record.columns`."""
    return Delivery(
        utc_s=columns["utc_s"],
        frequency_hz=columns["frequency_hz"],
        bid_up_kw=columns["bid_up_kw"],
        bid_down_kw=columns["bid_down_kw"],
        baseline_kw=columns["baseline_kw"],
        power_kw=columns["power_kw"],
        signal=columns["signal"],
        injected=columns["injected"] == 1,
        available=columns["available"] != 0,
    )
