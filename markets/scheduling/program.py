"""A linear or mixed-integer maximisation, written array by array and solved by HiGHS."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import highspy
import numpy as np
from numpy.typing import ArrayLike

from controller.arrays import Bools, Floats, Ints

Term: TypeAlias = tuple[ArrayLike, Ints]


@dataclass(frozen=True, kw_only=True)
class Outcome:
    values: Floats | None
    """The best feasible point found."""
    objective: float
    bound: float
    """Infinite if the time ran out before there was one."""


class Program:
    def __init__(self) -> None:
        self.offset = 0.0
        self._width = self._height = 0
        self._columns: list[Floats] = []
        self._limits: list[Floats] = []
        self._entries: list[tuple[Ints, Ints, Floats]] = []

    def columns(
        self, upper: ArrayLike, *, lower: ArrayLike = 0.0, gain: ArrayLike = 0.0, integer: bool = False
    ) -> Ints:
        """New variables, shaped like the arguments broadcast together."""
        parts = np.array(np.broadcast_arrays(lower, upper, gain, integer), dtype=np.float64)
        self._columns.append(parts.reshape(4, -1))
        first, self._width = self._width, self._width + parts[0].size
        return np.arange(first, self._width).reshape(parts.shape[1:])

    def rows(
        self, where: Bools, terms: Sequence[Term], *, low: ArrayLike = -math.inf, high: ArrayLike = math.inf
    ) -> None:
        """A constraint at each true place of `where`. Axes that only a term has are summed over."""
        number = np.where(where, self._height + np.cumsum(where).reshape(where.shape) - 1, -1)
        self._height += int(where.sum())
        self._limits.append(np.array([np.broadcast_to(side, where.shape)[where] for side in (low, high)]))
        for factor, columns in terms:
            row, column, value = np.broadcast_arrays(number, columns, np.asarray(factor, dtype=np.float64))
            used = (row >= 0) & (value != 0)
            self._entries.append((row[used], column[used], value[used]))

    def load(self, *, relaxed: bool, tick: Callable[[], None] = lambda: None) -> "Solver":
        lower, upper, gain, integer = np.concatenate(self._columns, axis=1)
        low, high = np.concatenate(self._limits, axis=1).astype(np.float64)
        row, column, value = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        order = np.flatnonzero((lower[column] != 0) | (upper[column] != 0))
        order = order[np.argsort(column[order], kind="stable")]
        integer = integer * (not relaxed) * (upper > lower)
        highs = highspy.Highs()  # type: ignore[no-untyped-call]
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", 1)
        status = highs.passModel(
            self._width,
            self._height,
            order.size,
            int(highspy.MatrixFormat.kColwise),
            int(highspy.ObjSense.kMaximize),
            self.offset,
            gain,
            lower,
            upper,
            low,
            high,
            np.searchsorted(column[order], np.arange(self._width + 1)).astype(np.int32),
            row[order].astype(np.int32),
            value[order],
            integer.astype(np.int32),
        )
        if status == highspy.HighsStatus.kError:
            raise RuntimeError("HiGHS refused the model")
        highs.HandleUserInterrupt = True
        return Solver(highs, mixed=bool(integer.any()), tick=tick)


class Solver:
    """A loaded program. A linear one starts each run from the last one's basis."""

    def __init__(self, highs: highspy.Highs, *, mixed: bool, tick: Callable[[], None]) -> None:
        self._highs = highs
        self._mixed = mixed
        self._tick = tick

    def bound(self, columns: Ints, lower: ArrayLike, upper: ArrayLike) -> None:
        low, high = (np.broadcast_to(side, columns.shape).astype(float).ravel() for side in (lower, upper))
        self._highs.changeColsBounds(columns.size, columns.ravel().astype(np.int32), low, high)

    def cut(self, columns: Ints, factors: Floats) -> None:
        """Adds the constraint that this sum is at most 0."""
        self._highs.addRow(-math.inf, 0.0, columns.size, columns.astype(np.int32), factors)

    def suggest(self, columns: Ints, values: Floats) -> None:
        """Values of the integer variables in a known solution."""
        self._highs.setSolution(columns.size, columns.astype(np.int32), values)

    def run(self, deadline_s: float, gap: float = 0.0) -> Outcome:
        """`deadline_s` is on the monotonic clock."""
        highs, left_s = self._highs, deadline_s - time.monotonic()
        if left_s <= 0:
            return Outcome(values=None, objective=-math.inf, bound=math.inf)
        highs.setOptionValue("time_limit", highs.getRunTime() + left_s)  # Its clock adds up all runs.
        highs.setOptionValue("mip_rel_gap", gap)
        highs.setOptionValue("mip_abs_gap", gap)
        thread = highs.startSolve()  # In a thread of its own, or Ctrl-C would go unheard.
        try:
            while not highs.wait(0.2)[0]:
                self._tick()
        finally:
            highs.cancelSolve()  # type: ignore[no-untyped-call]
            thread.join()
        info, optimal = highs.getInfo(), highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        if self._mixed:
            found = info.primal_solution_status == int(highspy.SolutionStatus.kSolutionStatusFeasible)
            bound = info.mip_dual_bound if math.isfinite(info.mip_dual_bound) else math.inf
        else:
            found, bound = optimal, info.objective_function_value if optimal else math.inf
        if not found:
            return Outcome(values=None, objective=-math.inf, bound=bound)
        values = np.array(highs.getSolution().col_value)
        return Outcome(values=values, objective=info.objective_function_value, bound=bound)
