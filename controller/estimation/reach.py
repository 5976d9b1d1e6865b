"""How far each charger's power can move within a product's time, as far as its pace is known."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats
from controller.fleet.columns import MOVES
from controller.fleet.table import Fleet

# One sample in this time is enough for any product, since ticks come about as seldom.
_OFTEN_ENOUGH_S = 2.5
_AT_ONCE_KW_PER_S = 1e6


def seldom_sampled(fleet: Fleet, full_s: float) -> Bools:
    """Those whose response would not be seen before it is due."""
    return fleet.sample_s >= np.maximum(
        full_s - np.nan_to_num(fleet.release_delay_s), max(full_s / 2, _OFTEN_ENOUGH_S)
    )


@dataclass(frozen=True, slots=True)
class Reach:
    """By `MOVES`: the time that is left after the delay, and the ramp."""

    left_s: tuple[Floats, ...]
    ramp_kw_per_s: tuple[Floats, ...]

    @classmethod
    def of(cls, fleet: Fleet, full_s: float) -> "Reach | None":
        """None if all get anywhere in time, which spares a plan all work on it."""
        left_s = tuple(full_s - np.nan_to_num(getattr(fleet, f"{move}_delay_s")) for move in MOVES)
        ramps = tuple(
            np.nan_to_num(getattr(fleet, f"{move}_ramp_kw_per_s"), nan=_AT_ONCE_KW_PER_S) for move in MOVES
        )
        span_kw = fleet.max_charge_kw + fleet.max_discharge_kw
        in_time = np.minimum.reduce(left_s) * np.minimum.reduce(ramps) >= span_kw
        return None if (in_time | ~fleet.plugged).all() else cls(left_s, ramps)

    def furthest_kw(self, from_kw: Floats, sign: int) -> Floats:
        """The highest power that is reached in time, or with a negative `sign` the lowest."""
        onward = MOVES.index("charge" if sign > 0 else "discharge")
        to_zero_kw = np.maximum(-sign * from_kw, 0.0)
        released_kw = np.minimum(np.maximum(self.left_s[0], 0.0) * self.ramp_kw_per_s[0], to_zero_kw)
        onward_s = np.maximum(self.left_s[onward] - to_zero_kw / self.ramp_kw_per_s[0], 0.0)
        onward_kw = onward_s * self.ramp_kw_per_s[onward] * (released_kw >= to_zero_kw)
        return from_kw + sign * (released_kw + onward_kw)
