"""A run's folder as plain values. Like the checks, it imports nothing of the product."""

import csv
import json
import math
from bisect import bisect_left, bisect_right
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from types import SimpleNamespace


@dataclass(kw_only=True)
class Evidence:
    run: SimpleNamespace
    """The plan, with its own and each fault's true `start` and `end`, the true `grid`, and any `troubles`."""
    devices: dict
    """Each charger's own log."""
    ticks: list
    samples: dict
    """By a tick's time and a charger's id: what the record has of it."""
    said: list
    """The proxied stations' billing messages."""
    ledger: list
    """All that the backend has been told."""

    def __post_init__(self):
        self._times = {name: [row.time for row in rows] for name, rows in self.devices.items()}
        self._grid_times = [time for time, _ in self.run.grid]

    def rows(self, name, start, end):
        """The charger's lines in that time, and one on either side."""
        return _around(self.devices[name], self._times[name], start, end)

    def frequencies_hz(self, start, end):
        return [hz for _, hz in _around(self.run.grid, self._grid_times, start, end)]

    def faults(self, kinds, *targets):
        return [fault for fault in self.run.faults if fault.kind in kinds and fault.target in targets]


def _around(items, times, start, end):
    return items[max(bisect_right(times, start) - 1, 0) : bisect_left(times, end) + 1]


def _table(path):
    with path.open(newline="") as file:
        for cells in csv.DictReader(file):
            text = {key: cells.pop(key) for key in ("id", "state", "faults", "declared_at") if key in cells}
            time = datetime.fromisoformat(cells.pop("time")).timestamp()
            yield SimpleNamespace(time=time, **text, **{k: float(v or math.nan) for k, v in cells.items()})


def _lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def read(folder):
    devices, samples = defaultdict(list), defaultdict(dict)
    for row in _table(folder / "devices.csv"):
        devices[row.id].append(row)
    for row in _table(folder / "chargers.csv"):
        samples[row.time][row.id.rpartition(":")[2]] = row
    run = json.loads((folder / "run.json").read_text(), object_hook=lambda keys: SimpleNamespace(**keys))
    return Evidence(
        run=run,
        devices=devices,
        ticks=list(_table(folder / "delivery.csv")),
        samples=samples,
        said=_lines(folder / "said.jsonl"),
        ledger=_lines(folder / "ledger.jsonl"),
    )
