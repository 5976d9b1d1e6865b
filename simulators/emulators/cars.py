"""Cars and converters that do not simply deliver what is offered, whatever protocol is in front of them."""

import math
from collections.abc import Set

import numpy as np

from controller.fleet.interfaces import ConnectorSpec
from simulators.emulators.settings import Emulation, FaultKind

LEAST_AMPS = 6
_KEYS = (
    *("charge_ramp_kw_per_s", "discharge_ramp_kw_per_s", "car_max_charge_kw", "car_max_discharge_kw"),
    *("car_min_a", "car_start_s", "car_sleeps_after_s"),
)
_MOST_PAUSES = 5
# Amps, and the share of their apparent power that is real.
_POWER_FACTOR = ((6, 7, 8, 10), (0.07, 0.45, 0.95, 1.0))
_TWO_PHASE_TOP_A = 10
_HAIR_A = 0.01


def has_figures(emulation: Emulation) -> bool:
    return not emulation.model_fields_set.isdisjoint(_KEYS)


class Car:
    """One row's departures from the bank's plain physics. Only rows that have any get one."""

    def __init__(self, spec: ConnectorSpec, emulation: Emulation, kinds: Set[FaultKind]) -> None:
        self._spec = spec
        self.declines = False
        """It is offered power and takes none."""
        self._asleep = self._started = False
        self._paused_s = self._offered_s = 0.0
        self._pauses = 0
        self.refit(emulation, kinds)

    def refit(self, emulation: Emulation, kinds: Set[FaultKind]) -> None:
        def figure(key: float | None, kind: FaultKind, faulty: float, sound: float) -> float:
            return key if key is not None else faulty if kind in kinds else sound

        e, inf = emulation, math.inf
        self._kinds = kinds
        self._charge_ramp = figure(e.charge_ramp_kw_per_s, "slow_charge_ramp", 0.1, inf)
        self._discharge_ramp = figure(e.discharge_ramp_kw_per_s, "slow_discharge_ramp", 0.037, inf)
        self._top_kw = figure(e.car_max_charge_kw, "car_limits_charge", 5.5, inf)
        self._bottom_kw = -figure(e.car_max_discharge_kw, "car_limits_discharge", 3.7, inf)
        self._least_a = figure(e.car_min_a, "car_needs_10_a", 10, 0)
        self._start_s = figure(e.car_start_s, "car_starts_slowly", 20, 0)
        self._sleeps_after_s = figure(e.car_sleeps_after_s, "car_falls_asleep", 15, inf)
        self._asleep &= self._sleeps_after_s < inf
        self._offered_phases = 1 if "single_phase" in kinds else len(self._spec.phases)
        own_phases = 1 if "one_phase_car" in kinds else 2 if "two_phase_car_levels_off" in kinds else 3
        self.phases = min(own_phases, self._offered_phases)

    def wake(self) -> None:
        self._asleep, self._paused_s = False, 0.0

    def takes_kw(self, offer_kw: float, dt_s: float) -> float:
        """Where the power will settle under an offer that has stood for another `dt_s`."""
        amps = offer_kw * 1000 / (self._spec.voltage_v * self._offered_phases)
        if offer_kw == 0:
            self._pause(dt_s)
            power_kw = 0.0
        elif not self._runs(amps, dt_s):
            power_kw = 0.0
        elif offer_kw < 0:
            power_kw = max(offer_kw, self._bottom_kw)
        else:
            power_kw = min(self._active_a(amps) * self._spec.voltage_v * self.phases / 1000, self._top_kw)
        self.declines = offer_kw != 0 and power_kw == 0
        return power_kw

    def ramped_kw(self, before_kw: float, power_kw: float, dt_s: float) -> float:
        """Only power that grows is slowed: a converter lets go quickly."""
        lowest_kw = min(before_kw, 0.0) - self._discharge_ramp * dt_s
        return min(max(power_kw, lowest_kw), max(before_kw, 0.0) + self._charge_ramp * dt_s)

    def _pause(self, dt_s: float) -> None:
        self._pauses += self._started
        self._started, self._offered_s = False, 0.0
        self._paused_s += dt_s
        self._asleep |= self._paused_s >= self._sleeps_after_s

    def _runs(self, amps: float, dt_s: float) -> bool:
        self._paused_s = 0.0
        if self._asleep or (self._pauses >= _MOST_PAUSES and "car_gives_up_after_5_pauses" in self._kinds):
            return False
        self._offered_s += dt_s
        hesitates = "start_at_6_a_waits_five_minutes" in self._kinds and 0 < amps < 7 - _HAIR_A
        self._started |= self._offered_s >= (300 if hesitates else self._start_s)
        return self._started

    def _active_a(self, amps: float) -> float:
        least_a = self._least_a
        if "pilot_three_amps_low" in self._kinds:
            amps, least_a = amps - 3, max(least_a, LEAST_AMPS)
        if amps < least_a - _HAIR_A:
            return 0.0
        if "two_phase_car_levels_off" in self._kinds:
            amps = min(amps, _TWO_PHASE_TOP_A)
        if "power_collapses_at_low_current" in self._kinds:
            amps *= float(np.interp(amps, *_POWER_FACTOR))
        return amps
