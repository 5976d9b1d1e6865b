"""What is wrong with a series of samples. Faults are reported, never mended."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.clock import iso
from drivers.files.tables.table import Table

GAP_PERIODS = 1.5
"""A step longer than this many periods is a gap; a shorter one is a meter's jitter."""
LISTED_PER_KIND = 1000
_SPIKE_HZ = 0.1
_IMPLAUSIBLE_SHARE = 0.1

Fault = Literal["backwards", "duplicate", "gap", "missing", "dropout", "implausible", "spike"]


@dataclass(frozen=True, kw_only=True)
class Finding:
    kind: Fault
    line: int
    utc_s: float
    detail: str

    def __str__(self) -> str:
        return f"line {self.line}, {iso(self.utc_s)}: {self.detail}"


def usual_period_s(utc_s: Floats) -> float:
    """The median step forward; 1 s if there is none."""
    steps = np.diff(utc_s)
    if not (forward := np.count_nonzero(steps > 0)):
        return 1.0
    step_s = steps[steps.size // 2]
    if not (step_s > 0 and 2 * np.count_nonzero(steps == step_s) > forward):  # A majority is the median.
        steps, middle = steps[steps > 0], (forward - 1) // 2
        steps.partition(middle)
        step_s = steps[middle]
    return max(round(float(step_s), 6 if step_s < 0.01 else 3), 1e-6)


class Findings:
    """Collects the faults of one table: all are counted, the first of each kind are listed."""

    def __init__(self, table: Table, utc_s: Floats) -> None:
        self._table, self._utc_s = table, utc_s
        self.listed: list[Finding] = []
        self.counts: dict[Fault, int] = {}

    def check_times(self, period_s: float) -> None:
        steps = np.full_like(self._utc_s, period_s)
        np.subtract(self._utc_s[1:], self._utc_s[:-1], out=steps[1:])

        def hint(step_s: float) -> str:
            change = abs(abs(step_s - period_s) - 3600) < period_s / 2 and period_s < 3600
            return "; if this is a clock change, give --timezone" if change else ""

        for row in self._count("backwards", np.flatnonzero(steps < 0)):
            self._add("backwards", row, f"time runs backwards by {-steps[row]:.7g} s{hint(steps[row])}")
        for row, rows in self._runs("duplicate", steps == 0):
            self._add("duplicate", row, f"the time of the row before is repeated in {_rows(rows)}")
        for row in self._count("gap", np.flatnonzero(steps > GAP_PERIODS * period_s)):
            self._add("gap", row, f"no row for {steps[row] - period_s:.7g} s before this{hint(steps[row])}")

    def check_missing(self, values: Floats) -> None:
        for row, rows in self._runs("missing", np.isnan(values)):
            self._add("missing", row, f"no value in {_rows(rows)}")

    def check_frequency(self, frequency_hz: Floats, dropouts: Bools, nominal_hz: float) -> None:
        for row, rows in self._runs("dropout", dropouts):
            self._add(
                "dropout", row, f"{frequency_hz[row]:g} Hz is no reading; {_rows(rows)} count as missing"
            )
        limit_hz = _IMPLAUSIBLE_SHARE * nominal_hz
        far = ((frequency_hz > nominal_hz + limit_hz) | (frequency_hz < nominal_hz - limit_hz)) & ~dropouts
        for row, rows in self._runs("implausible", far):
            self._add("implausible", row, f"over {limit_hz:g} Hz from nominal in {_rows(rows)}")
        # A spike leaves both neighbours far behind while they agree; a real event returns slowly.
        steps = np.diff(frequency_hz)
        large = (steps > _SPIKE_HZ) | (steps < -_SPIKE_HZ)
        rows_at = np.flatnonzero(large[:-1] & large[1:]) + 1
        out, back = steps[rows_at - 1], steps[rows_at]
        alone = ~(dropouts[rows_at - 1] | dropouts[rows_at] | dropouts[rows_at + 1])
        for row in self._count("spike", rows_at[alone & (np.abs(out + back) < np.abs(out) / 3)]):
            around = f"{frequency_hz[row - 1]:g} and {frequency_hz[row + 1]:g} Hz"
            self._add("spike", row, f"{frequency_hz[row]:g} Hz between {around}")

    def _count(self, kind: Fault, rows: Ints) -> list[int]:
        if rows.size:
            self.counts[kind] = rows.size
        return [int(row) for row in rows[:LISTED_PER_KIND]]

    def _runs(self, kind: Fault, faulty: Bools) -> list[tuple[int, int]]:
        """The first row and the length of each unbroken run."""
        if not faulty.any():
            return []
        edges = np.flatnonzero(np.diff(faulty, prepend=False, append=False))
        return [(row, int(edges[2 * n + 1]) - row) for n, row in enumerate(self._count(kind, edges[::2]))]

    def _add(self, kind: Fault, row: int, detail: str) -> None:
        line, utc_s = self._table.line(row), float(self._utc_s[row])
        self.listed.append(Finding(kind=kind, line=line, utc_s=utc_s, detail=detail))


def _rows(count: int) -> str:
    return "1 row" if count == 1 else f"{count:,} rows"
