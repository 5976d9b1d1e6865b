"""The setpoints a device accepts: multiples of its step, outside its forbidden band around zero."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats, Ints, rows_where

EPSILON_KW = 1e-6


@dataclass(frozen=True, slots=True)
class Levels:
    step_kw: Floats
    first_charge_kw: Floats
    first_discharge_kw: Floats
    banded: bool = True
    """False if none of them has a forbidden band, which spares all work on those."""

    @classmethod
    def of(cls, step_kw: Floats, min_charge_kw: Floats, min_discharge_kw: Floats) -> "Levels":
        def first(least_kw: Floats) -> Floats:
            return np.ceil((least_kw - EPSILON_KW) / step_kw) * step_kw

        charge_kw, discharge_kw = first(min_charge_kw), first(min_discharge_kw)
        return cls(
            step_kw,
            charge_kw,
            discharge_kw,
            bool(np.count_nonzero(charge_kw) or np.count_nonzero(discharge_kw)),
        )

    def take(self, rows: Ints) -> "Levels":
        return Levels(
            self.step_kw[rows], self.first_charge_kw[rows], self.first_discharge_kw[rows], self.banded
        )

    def avoiding(self, band_kw: Floats) -> "Levels":
        """These levels without those nearer to zero than `band_kw`."""
        return Levels.of(
            self.step_kw,
            np.maximum(self.first_charge_kw, band_kw),
            np.maximum(self.first_discharge_kw, band_kw),
        )

    def below(self, power_kw: Floats) -> Floats:
        """The highest level not above the power."""
        return self._below(power_kw, self.first_charge_kw, self.first_discharge_kw)

    def above(self, power_kw: Floats) -> Floats:
        return -self._below(-power_kw, self.first_discharge_kw, self.first_charge_kw)

    def towards_zero(self, power_kw: Floats) -> Floats:
        """The nearest level that is no further from zero than the power."""
        if not np.count_nonzero(negative := power_kw < 0):
            return self.below(power_kw)
        return np.where(negative, self.above(power_kw), self.below(power_kw))

    def nearest(self, power_kw: Floats) -> Floats:
        below, above = self.below(power_kw), self.above(power_kw)
        return np.where(above - power_kw < power_kw - below, above, below)

    def _below(self, power_kw: Floats, first_positive_kw: Floats, first_negative_kw: Floats) -> Floats:
        level: Floats = power_kw + EPSILON_KW
        level /= self.step_kw
        np.floor(level, out=level)
        level *= self.step_kw
        if self.banded:
            # Few lie in a band, and mending those alone is several times faster than choosing for all.
            rows = rows_where((level < first_positive_kw) & (-level < first_negative_kw) & (level != 0))
            if rows.size:
                level[rows] = np.where(level[rows] > 0, 0.0, -first_negative_kw[rows])
        return level
