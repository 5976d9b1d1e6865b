"""Tells a discharge that nobody wants from one that is only slow to end."""

import math

from controller.fleet.connector import Connector

# Well under the slowest ramp on record, the 35 W/s of a Wallbox Quasar.
_SLOWEST_KW_PER_S = 0.02


class Retreat:
    """Each step that the power takes towards zero earns the unit the time for another."""

    def __init__(self, connector: Connector) -> None:
        self._connector = connector
        self._unwanted_from_s = self._stepped_s = -math.inf
        self._mark_kw = math.inf

    @property
    def _delay_s(self) -> float:
        spec, device = self._connector.spec, self._connector.device
        return next(s for s in (spec.delay_s, device.delay_s, device.allowed_delay_s) if s is not None)

    @property
    def _patience_s(self) -> float:
        """By the stated figures, since slow ones that are learnt would shield a runaway."""
        spec, device = self._connector.spec, self._connector.device
        ramp_kw_per_s = spec.ramp_kw_per_s or device.ramp_kw_per_s or device.allowed_ramp_kw_per_s
        return max(spec.watchdog_s, 2 * (self._delay_s + spec.max_discharge_kw / ramp_kw_per_s))

    def see(self, now_s: float, unwanted_from_s: float, power_kw: float) -> None:
        if now_s < unwanted_from_s or unwanted_from_s != self._unwanted_from_s:
            self._unwanted_from_s, self._stepped_s, self._mark_kw = unwanted_from_s, -math.inf, power_kw
        elif power_kw >= self._mark_kw + _SLOWEST_KW_PER_S * (self._patience_s - self._delay_s):
            self._stepped_s, self._mark_kw = now_s, power_kw
        elif now_s <= unwanted_from_s + self._delay_s:
            # It may still be following the command before. Later, a swing must not pass for progress.
            self._mark_kw = min(self._mark_kw, power_kw)

    def is_overdue(self, now_s: float, unwanted_from_s: float) -> bool:
        return now_s - max(unwanted_from_s, self._stepped_s) >= self._patience_s
