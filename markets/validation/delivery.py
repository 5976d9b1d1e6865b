"""What a fleet was asked and what it did, as columns."""

from dataclasses import dataclass, fields

import numpy as np

from controller.arrays import Bools, Floats
from controller.clock import iso
from controller.errors import InputError

MAX_KW = 1e9
MAX_SPAN_S = 400 * 86_400


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """One row per sample, in order of time. NaN is an unknown value; positive power is charging."""

    utc_s: Floats
    frequency_hz: Floats
    bid_up_kw: Floats
    bid_down_kw: Floats
    baseline_kw: Floats
    power_kw: Floats
    signal: Floats | None = None
    """The external regulation signal, -1 to 1, for products that follow one."""
    injected: Bools | None = None
    """A test sequence replaced the meter."""
    available: Bools | None = None
    """False where the provider declared itself unavailable."""

    def __post_init__(self) -> None:
        columns = (getattr(self, field.name) for field in fields(self))
        if len({len(column) for column in columns if column is not None}) > 1:
            raise InputError("the columns differ in length")
        if not np.isfinite(self.utc_s).all():
            raise InputError("a row has no time")
        steps_s = np.diff(self.utc_s)
        self._refuse(steps_s < 0, "time runs backwards after {}")
        self._refuse(steps_s == 0, "two rows have the time {}")
        if steps_s.sum() > MAX_SPAN_S:
            raise InputError(
                f"runs from {iso(self.utc_s[0])} to {iso(self.utc_s[-1])}, "
                f"which is more than the limit of {MAX_SPAN_S // 86_400} days"
            )
        for name in ("bid_up_kw", "bid_down_kw"):
            self._refuse(getattr(self, name) < 0, name + " is negative at {}; both bids are magnitudes")
        for name in ("bid_up_kw", "bid_down_kw", "baseline_kw", "power_kw"):
            self._refuse(np.abs(getattr(self, name)) > MAX_KW, name + " is impossibly large at {}")

    def _refuse(self, wrong: Bools, message: str) -> None:
        if wrong.any():
            raise InputError(message.format(iso(self.utc_s[wrong.argmax()])))
