"""Days of 1 s activation, prepared so that a whole step's energy takes one look-up.

Within a step a vehicle's power is piecewise linear in the activation, so the order of the seconds does not
matter: with them sorted and summed from the top, the mean of any such function is exact.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from controller.arrays import Floats, Ints
from controller.clock import DAY_S
from controller.reserve.products import Product
from simulators.fleets.wallclock import to_wall
from simulators.frequency import LABEL, synthetic_frequency

_SYNTHETIC_DAYS = 14
# More days add memory and nothing else; those used are spread over the whole trace.
MAX_DAYS = 64


@dataclass(frozen=True, kw_only=True)
class StepActivation:
    """One step of each run."""

    rising: Floats
    """[run, second], sorted."""
    tail: Floats
    """[run, k]: the sum of `rising[run, k:]`, divided by the number of seconds."""

    @property
    def mean(self) -> Floats:
        return self.tail[:, :1]

    def excess(self, level: Floats) -> Floats:
        """The mean over the step of max(activation - level, 0), for levels [run, any]."""
        runs, seconds = self.rising.shape
        below = np.empty(level.shape, np.int64)
        for run in range(runs):
            below[run] = self.rising[run].searchsorted(level[run])
        total: Floats = self.tail.take(below + (seconds + 1) * np.arange(runs)[:, None])
        total -= level * (1 - below / seconds)
        return total

    def deficit(self, level: Floats) -> Floats:
        """The mean over the step of max(-activation - level, 0)."""
        return self.excess(-level) - self.mean - level


@dataclass(frozen=True, kw_only=True)
class ActivationDays:
    """Whole days, each beginning at the market's start of day. The first follows the last."""

    values: Floats
    """[day, second], from -1 to 1."""
    label: str
    _tables: dict[int, tuple[Floats, Floats]] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def halves(self) -> tuple["ActivationDays", "ActivationDays"]:
        """Days to bid on, and other days to check the bids on. A single day has to serve both."""
        middle = (len(self) + 1) // 2
        later = self.values[middle:] if len(self) > 1 else self.values
        return (
            ActivationDays(values=self.values[:middle], label=self.label),
            ActivationDays(values=later, label=self.label),
        )

    def step(self, start_s: Ints, step_s: int) -> StepActivation:
        """For each run, the step that starts so many seconds after the start of the first day."""
        if step_s not in self._tables:
            rising = np.sort(self.values.reshape(-1, step_s))
            tail = np.zeros((len(rising), step_s + 1))
            tail[:, :-1] = np.cumsum(rising[:, ::-1], axis=1)[:, ::-1] / step_s
            self._tables[step_s] = rising, tail
        rising, tail = self._tables[step_s]
        rows = start_s // step_s % len(rising)
        return StepActivation(rising=rising[rows], tail=tail[rows])


def activation_days(values: Floats, start_utc_s: float, product: Product, label: str) -> ActivationDays:
    """From a frequency (or signal) for each second. Gaps count as no activation.

    Each second keeps its time of day. What is left over of a day is dropped; less than a day is repeated.
    """
    days = len(values) // DAY_S
    whole = values[: days * DAY_S].reshape(days, DAY_S) if days else np.resize(values, (1, DAY_S))
    whole = whole[np.isfinite(whole).mean(axis=1) >= 0.5 * np.isfinite(whole).mean()]
    whole = whole[np.unique(np.linspace(0, len(whole) - 1, MAX_DAYS).round().astype(int))]
    into_day_s = to_wall(np.array([float(start_utc_s)]), product.timezone)[0] - product.day_start_s
    activation = np.roll(np.nan_to_num(product.activations(whole)), int(into_day_s % DAY_S))
    return ActivationDays(values=activation, label=label)


def synthetic_days(product: Product, seed: int) -> ActivationDays:
    """A product that follows a signal gets that of a 200 mHz droop."""
    hz = synthetic_frequency(0, _SYNTHETIC_DAYS * DAY_S, seed, product.nominal_hz)
    return activation_days(
        (hz - product.nominal_hz) / 0.2 if product.follows_signal else hz, 0, product, LABEL
    )
