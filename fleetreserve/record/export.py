"""The record as CSV, in constant memory."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

from controller.clock import iso
from controller.estimation.snapshot import State
from drivers.files.csv import write_csv
from fleetreserve.record.reading import Record
from fleetreserve.record.schema import TICK_COLUMNS


def write_delivery(
    target: Path | TextIO, record: Record, start_utc_s: float = -math.inf, end_utc_s: float = math.inf
) -> None:
    rows = ((iso(utc_s), *values) for utc_s, *values in record.ticks(start_utc_s, end_utc_s))
    write_csv(target, ("time", *TICK_COLUMNS), rows)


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
