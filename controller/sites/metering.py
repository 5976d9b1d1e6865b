"""The load at each site other than its measured chargers, from the site's meter or its configuration."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, between
from controller.sites.site import Site, as_constraints

SITE_METER_MAX_AGE_S = 10.0
CURRENT_S = 1.5
"""A charger's sample that is older than this may not show what the site meter sees of it."""


class Span(NamedTuple):
    """Each is (constraint, site)."""

    least: Floats
    most: Floats


class _Sample(NamedTuple):
    at_s: float
    reading: Floats
    chargers: Floats


class OtherLoad:
    def __init__(self, sites: Sequence[Site]) -> None:
        self.stale: tuple[str, ...] = ()
        """The sites whose meter is silent."""
        self._sites = sites
        self._assumed = np.array([as_constraints(site.other_load_kw, site.voltage_v) for site in sites]).T
        self._last = Span(np.zeros_like(self._assumed), np.zeros_like(self._assumed))
        self._without_chargers = self._assumed
        self._settled_s = np.full(len(sites), math.inf)
        self._recent: deque[_Sample] = deque()

    def update(
        self, now_s: float, fresh_after_s: float, measured: Floats, possible: Span, regrouped: Bools
    ) -> tuple[Span, Bools]:
        """The other load, and where a meter vouches for it.

        `measured` is the sum of the chargers' last samples, and `possible` what they may have moved to since.
        At a `regrouped` site a charger has gained or lost its measurement, and so left or joined the rest.
        """
        self._settled_s[regrouped | np.isinf(self._settled_s)] = now_s + 2 * CURRENT_S
        reading = self._read_meters(now_s, fresh_after_s)
        known = ~np.isnan(reading)
        found, last = self._less_chargers(now_s, reading, measured, possible), self._last
        self._last = last = Span(
            np.where(known, found.least, last.least), np.where(known, found.most, last.most)
        )
        # Without a reading, assume the worse of the last one and the configured load, in each direction.
        least = np.where(known, last.least, np.minimum(last.least, 0.0))
        return Span(least, np.where(known, last.most, np.maximum(last.most, self._assumed))), known

    def unmeasured_part(self, reserved: Floats, from_meter: Bools) -> Floats:
        """How much of the last `update`'s load is put down to unmeasured chargers with `reserved` room.

        The meter sees them too, and counting them twice could leave their neighbours nothing. They are
        credited with the rise since all chargers were last measured, or else over the configured load.
        """
        most, all_measured = self._last.most, from_meter & ~reserved.any(axis=0)
        self._without_chargers = np.where(all_measured, most, self._without_chargers)
        return between(most - self._without_chargers, 0.0, reserved) * from_meter

    def _less_chargers(self, now_s: float, reading: Floats, measured: Floats, possible: Span) -> Span:
        """The meter is read at other moments than the chargers, which may have moved in between.

        Taking that for a change of load would make the site oscillate, so the last load stands as long as it
        explains the recent readings.
        """
        recent = self._recent
        recent.append(_Sample(now_s, reading, measured))
        while now_s - recent[0].at_s > 2 * CURRENT_S:
            recent.popleft()
        sums = [*possible, *(sample.chargers for sample in recent)]
        readings = [sample.reading for sample in recent if now_s - sample.at_s <= CURRENT_S]
        least, most = np.fmin.reduce(readings) - np.max(sums, 0), np.fmax.reduce(readings) - np.min(sums, 0)
        overlap = Span(np.maximum(least, self._last.least), np.minimum(most, self._last.most))
        stands = (overlap.least <= overlap.most + 1e-6) & (now_s > self._settled_s)
        return Span(np.where(stands, overlap.least, least), np.where(stands, overlap.most, most))

    def _read_meters(self, now_s: float, fresh_after_s: float) -> Floats:
        """NaN where there is no reading."""
        load, stale = np.full((4, len(self._sites)), np.nan), []
        for index, site in enumerate(self._sites):
            if site.meter is None:
                continue
            reading = site.meter.latest()
            if reading is None or reading.at_s < max(now_s - SITE_METER_MAX_AGE_S, fresh_after_s):
                stale.append(site.id)
                continue
            load[:, index] = as_constraints(reading.power_kw, site.voltage_v)
            if reading.currents_a is not None:
                load[1:, index] = reading.currents_a
                if math.isnan(reading.power_kw):
                    load[0, index] = sum(reading.currents_a) * site.voltage_v / 1000
        self.stale = tuple(stale)
        return np.where(np.isfinite(load), load, np.nan)
