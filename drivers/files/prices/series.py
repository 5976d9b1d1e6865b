"""Prices over spans of time."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.arrays import Floats
from controller.clock import iso
from controller.errors import InputError

PriceUnit = Literal["EUR/MWh", "EUR/MW/h"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Prices:
    """At least one row, in order of time. Rows do not overlap, but may leave gaps."""

    start_utc_s: Floats
    end_utc_s: Floats
    price: Floats
    """In `unit`; NaN where the file has a row without a price."""
    unit: PriceUnit | None = None
    """None if the file does not say."""
    source: str = "prices"
    """The file's path, for messages."""
    notes: tuple[str, ...] = ()
    """What the reader assumed or left out, as sentences for the user."""

    def mean(self, edges_utc_s: Floats, *, partial: bool = False) -> Floats:
        """The time-weighted price between each two edges.

        NaN for a period that lacks a price for some of its time or, with `partial`, for all of it.
        """
        return self._mean(self.price, edges_utc_s, partial)

    def covering(self, edges_utc_s: Floats) -> Floats:
        """`mean`, but refuses a period that lacks a price."""
        means = self.mean(edges_utc_s)
        if (lacking := np.flatnonzero(np.isnan(means))).size:
            raise InputError(
                f"{self.source}: has no price for the period from {iso(edges_utc_s[lacking[0]])}; "
                f"the file covers {iso(self.start_utc_s[0])} to {iso(self.end_utc_s[-1])}"
            )
        return means

    def _mean(self, values: Floats, edges_utc_s: Floats, partial: bool) -> Floats:
        length_s = self.end_utc_s - self.start_utc_s
        rows = np.maximum(np.searchsorted(self.start_utc_s, edges_utc_s, "right") - 1, 0)
        inside_s = np.clip(edges_utc_s - self.start_utc_s[rows], 0, length_s[rows])

        def integral(rate: Floats) -> Floats:
            before = np.concatenate(([0.0], np.cumsum(rate * length_s)))
            return np.diff(before[rows] + rate[rows] * inside_s)

        covered_s = integral(np.isfinite(values).astype(np.float64))
        enough = (covered_s > 0) & (partial | (covered_s >= np.diff(edges_utc_s) - 1e-3))
        means = integral(np.nan_to_num(values)) / np.where(enough, covered_s, np.nan)
        return means.round(8) + 0.0  # Differences of a year's running sum are not exact.


@dataclass(frozen=True, kw_only=True, eq=False)
class Activations(Prices):
    """Balancing energy of one reserve type and direction."""

    volume_mw: Floats
    """Mean activated power over the row's span."""

    def mean_volume_mw(self, edges_utc_s: Floats, *, partial: bool = False) -> Floats:
        return self._mean(self.volume_mw, edges_utc_s, partial)
