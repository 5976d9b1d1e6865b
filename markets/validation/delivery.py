"""What a fleet was asked and what it did, as columns."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats
from controller.clock import iso
from controller.errors import InputError
from controller.reserve.bids import Bid
from controller.reserve.declarations import Declaration

MAX_KW = 1e9
MAX_SPAN_S = 400 * 86_400
_BIDS = ("bid_up_kw", "bid_down_kw", "fcr_d_up_kw", "fcr_d_down_kw")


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
    available_up_kw: Floats | None = None
    available_down_kw: Floats | None = None
    """The capacity that the provider says it held, for all products together."""

    fcr_d_up_kw: Floats | None = None
    fcr_d_down_kw: Floats | None = None
    """Sold on top of FCR-N."""
    nem_kw: Floats | None = None
    fcr_d_up_nem_kw: Floats | None = None
    fcr_d_down_nem_kw: Floats | None = None
    """Each product's power of normal state energy management. Their sum is part of `baseline_kw`."""
    nem: Bools | None = None
    fcr_d_up_nem: Bools | None = None
    fcr_d_down_nem: Bools | None = None
    aem: Bools | None = None
    fcr_d_up_aem: Bools | None = None
    fcr_d_down_aem: Bools | None = None
    """Whether the product is in normal, and in alert, state energy management."""
    reservoir_up_kwh: Floats | None = None
    reservoir_down_kwh: Floats | None = None

    declared_kw: Floats | None = None
    declared_utc_s: Floats | None = None
    """The declared baseline that applies to the row, and when it was fixed."""
    emulated: Bools | None = None
    price_eur_mw_h: Floats | None = None
    fcr_d_up_price_eur_mw_h: Floats | None = None
    fcr_d_down_price_eur_mw_h: Floats | None = None
    """What the row's bids are paid."""

    sold: tuple[Bid, ...] | None = None
    """What was sold, whether or not there are rows for it. It outranks the rows' bids and prices."""
    declarations: tuple[Declaration, ...] | None = None
    """The declared baselines, if they are known apart from the rows."""

    @property
    def columns(self) -> dict[str, Floats | Bools]:
        """The columns that are present, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def __post_init__(self) -> None:
        columns = self.columns
        if len({len(column) for column in columns.values()}) > 1:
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
        for name, column in columns.items():
            if name in _BIDS:
                self._refuse(column < 0, name + " is negative at {}; both bids are magnitudes")
            if name.endswith("_kw"):
                self._refuse(np.abs(column) > MAX_KW, name + " is impossibly large at {}")

    def _refuse(self, wrong: Bools, message: str) -> None:
        if wrong.any():
            raise InputError(message.format(iso(self.utc_s[wrong.argmax()])))
