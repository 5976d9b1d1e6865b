"""The setpoints a device accepts: multiples of its step, outside its forbidden band around zero."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats, Ints

EPSILON_KW = 1e-6


@dataclass(frozen=True, slots=True)
class Levels:
    step_kw: Floats
    first_charge_kw: Floats
    first_discharge_kw: Floats
    charge_band: bool = True
    discharge_band: bool = True
    """False if none of them has a forbidden band on that side, which spares all work on it."""

    @classmethod
    def of(cls, step_kw: Floats, min_charge_kw: Floats, min_discharge_kw: Floats) -> "Levels":
        def first(least_kw: Floats) -> Floats:
            return np.ceil((least_kw - EPSILON_KW) / step_kw) * step_kw

        charge_kw, discharge_kw = first(min_charge_kw), first(min_discharge_kw)
        bands = bool(np.count_nonzero(charge_kw)), bool(np.count_nonzero(discharge_kw))
        return cls(step_kw, charge_kw, discharge_kw, *bands)

    def take(self, rows: Ints) -> "Levels":
        first_kw = self.first_charge_kw[rows], self.first_discharge_kw[rows]
        return Levels(self.step_kw[rows], *first_kw, self.charge_band, self.discharge_band)

    def avoiding(self, band_kw: Floats) -> "Levels":
        """These levels without those nearer to zero than `band_kw`."""
        return Levels.of(
            self.step_kw,
            np.maximum(self.first_charge_kw, band_kw),
            np.maximum(self.first_discharge_kw, band_kw),
        )

    def below(self, power_kw: Floats) -> Floats:
        """The highest level not above the power."""
        level = self._step_below(power_kw + EPSILON_KW)
        if self.charge_band:
            _down_to_zero(level, self.first_charge_kw)
        if self.discharge_band:
            _down_from_zero(level, self.first_discharge_kw)
        return level

    def above(self, power_kw: Floats) -> Floats:
        """The mirror image of `below`."""
        level = self._step_below(EPSILON_KW - power_kw)
        if self.discharge_band:
            _down_to_zero(level, self.first_discharge_kw)
        if self.charge_band:
            _down_from_zero(level, self.first_charge_kw)
        return -level

    def towards_zero(self, power_kw: Floats) -> Floats:
        """The nearest level that is no further from zero than the power."""
        if not np.count_nonzero(negative := power_kw < 0):
            return self.below(power_kw)
        return np.where(negative, self.above(power_kw), self.below(power_kw))

    def nearest(self, power_kw: Floats) -> Floats:
        below, above = self.below(power_kw), self.above(power_kw)
        return np.where(above - power_kw < power_kw - below, above, below)

    def _step_below(self, power_kw: Floats) -> Floats:
        """In place."""
        power_kw /= self.step_kw
        np.floor(power_kw, out=power_kw)
        power_kw *= self.step_kw
        return power_kw


def _down_to_zero(level: Floats, first_kw: Floats) -> None:
    """Mends the levels in the band above zero."""
    level[(level > 0.0) & (level < first_kw)] = 0.0


def _down_from_zero(level: Floats, first_kw: Floats) -> None:
    """Mends the levels in the band below zero."""
    edge_kw = -first_kw
    np.putmask(level, (level < 0.0) & (level > edge_kw), edge_kw)
