"""A test sequence, the source that plays it in place of the meter, and the log of what the fleet did."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats
from controller.clock import Clock
from controller.fleet.interfaces import Reading
from controller.reserve.products import Product
from controller.tick import Tick

LEAD_IN_S = 30.0
"""A trial's first value is applied for this long before its log begins, so that the fleet has settled."""
# A step comes just after a tick, which is the worst moment for it and leaves nothing to jitter.
STEP_S = 0.02


@dataclass(frozen=True, kw_only=True)
class Trial:
    """Frequency or signal over time, in straight lines between points."""

    name: str
    time_s: Floats
    values: Floats

    @property
    def duration_s(self) -> float:
        return float(self.time_s[-1])


def playing_time_s(trials: Iterable[Trial]) -> float:
    """Whole seconds, so that every trial starts on a tick."""
    return sum(LEAD_IN_S + math.floor(trial.duration_s) + 1 for trial in trials)


def steps(name: str, levels: Iterable[tuple[float, float]]) -> Trial:
    """From (value, seconds) pairs."""
    values, lengths_s = np.array(list(levels)).T
    ends_s = np.cumsum(lengths_s) + STEP_S
    time_s = np.column_stack([np.append(0.0, ends_s[:-1] + 1e-6), ends_s]).ravel()
    return Trial(name=name, time_s=time_s, values=np.repeat(values, 2))


def input_for(product: Product, activation: float) -> float:
    """The frequency or signal that calls for `activation`."""
    if product.follows_signal:
        return activation
    return product.nominal_hz + (product.deviation_hz(activation) if activation else 0.0)


def directions(product: Product) -> dict[str, float]:
    """The product's directions, each with its full activation."""
    ends = (-1.0, 1.0) if product.follows_signal else (product.curve[0][1], product.curve[-1][1])
    return {
        way: end
        for way, end in zip(("up", "down"), ends, strict=True)
        if end and product.directions in ("both", way)
    }


@dataclass(frozen=True, kw_only=True)
class Log:
    """One row per tick of a trial."""

    trial: Trial
    time_s: Floats
    """From the start of the trial."""
    utc_s: Floats
    applied: Floats
    grid_hz: Floats
    request_kw: Floats
    baseline_kw: Floats
    power_kw: Floats
    available_up_kw: Floats
    available_down_kw: Floats
    soc: Floats
    """Mean over the vehicles, by capacity."""
    valid: Bools
    """The reserve was running and its power was measured."""

    @property
    def response_kw(self) -> Floats:
        """What was not measured was not delivered."""
        return np.where(self.valid, self.power_kw - self.baseline_kw, 0.0)

    @property
    def step_s(self) -> float:
        return float(np.median(np.diff(self.time_s)))

    def rows(self, start_s: float, end_s: float) -> Bools:
        """After `start_s`, up to and with `end_s`."""
        return (self.time_s > start_s + STEP_S) & (self.time_s <= end_s + STEP_S)

    def mean_kw(self, start_s: float, end_s: float) -> float:
        response_kw = self.response_kw[self.rows(start_s, end_s)]
        return float(response_kw.mean()) if len(response_kw) else math.nan

    def latest_kw(self, time_s: float) -> float:
        """The response as last measured by then. Interpolating would credit what came later."""
        row = int(np.searchsorted(self.time_s, time_s + STEP_S, "right")) - 1
        return float(self.response_kw[max(row, 0)])


class Player:
    """A `Source` that holds its first value until `start`, then plays each trial after its lead-in."""

    def __init__(self, trials: Sequence[Trial], clock: Clock) -> None:
        self._trials, self._clock = trials, clock
        self._ends_s = np.cumsum([playing_time_s([trial]) for trial in trials])
        self._started_s: float | None = None
        self._rows: list[list[tuple[float, ...]]] = [[] for _ in trials]
        self._played = (0, -LEAD_IN_S, math.nan)

    @property
    def duration_s(self) -> float:
        return float(self._ends_s[-1])

    @property
    def started(self) -> bool:
        return self._started_s is not None

    @property
    def trial_number(self) -> int:
        return self._played[0]

    @property
    def done(self) -> float:
        """The share that has been played."""
        return (
            0.0
            if self._started_s is None
            else min((self._clock.monotonic() - self._started_s) / self.duration_s, 1.0)
        )

    def start(self, at_s: float) -> None:
        """`at_s` is the monotonic time at which a tick was due."""
        self._started_s = at_s

    def latest(self) -> Reading:
        now_s = self._clock.monotonic()
        played_s = 0.0 if self._started_s is None else now_s - self._started_s
        index = min(int(np.searchsorted(self._ends_s, played_s + 1e-6, "right")), len(self._trials) - 1)
        time_s = played_s - LEAD_IN_S - (float(self._ends_s[index - 1]) if index else 0.0)
        trial = self._trials[index]
        value = round(float(np.interp(time_s, trial.time_s, trial.values)), 6)
        self._played = (index, time_s, value)
        return Reading(value, now_s)

    def note(self, tick: Tick, grid_hz: float = math.nan) -> None:
        """Logs the tick that has just read this source."""
        index, time_s, value = self._played
        if not -1e-6 <= time_s <= self._trials[index].duration_s + STEP_S:
            return
        capacity_kwh = tick.snapshot.capacity_kwh * (tick.sessions > 0)
        soc = float(np.nan_to_num(tick.socs) @ capacity_kwh) / (float(capacity_kwh.sum()) or math.nan)
        self._rows[index].append(
            (
                *(
                    round(time_s, 6),
                    tick.utc_s,
                    value,
                    grid_hz,
                    tick.p_reg_kw,
                    tick.baseline_kw,
                    tick.power_kw,
                ),
                *(tick.available_up_kw, tick.available_down_kw, soc),
                tick.available and not math.isnan(tick.power_kw),
            )
        )

    def logs(self) -> list[Log]:
        """Of the trials that have been played."""
        names = [name for name in Log.__dataclass_fields__ if name not in ("trial", "valid")]
        tables = [
            (trial, np.array(rows).T)
            for trial, rows in zip(self._trials, self._rows, strict=True)
            if len(rows) > 1
        ]
        return [
            Log(trial=trial, **dict(zip(names, table, strict=False)), valid=table[-1] > 0)
            for trial, table in tables
        ]
