"""The load at each site other than its measured chargers, from the site's meter or its configuration."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, between
from controller.sites.credibility import MOVE_KW, Credibility
from controller.sites.site import Site, as_constraints

SITE_METER_MAX_AGE_S = 10.0
CURRENT_S = 1.5
"""A charger's sample that is older than this may not show what the site meter sees of it."""
# Lets one charger start at 6 A, so that a meter can prove itself where the limit alone leaves no room.
_TRIAL_KW = 4.5
_DIP_KW, _DIP_AFTER_S, _DIP_S, _DIP_EVERY_S = 1.5 * MOVE_KW, 30.0, 20.0, 900.0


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
        """The sites whose meter is silent or cannot be believed."""
        self._sites = sites
        self._assumed = np.array([as_constraints(site.other_load_kw, site.voltage_v) for site in sites]).T
        self._last = Span(np.zeros_like(self._assumed), np.zeros_like(self._assumed))
        self._unmetered = (
            Span(self._last.least, np.maximum(self._assumed, 0.0)),
            np.zeros(len(sites), np.bool_),
        )
        self._without_chargers = self._assumed
        self._settled_s = np.full(len(sites), math.inf)
        self._recent: deque[_Sample] = deque()
        self._meters = {
            index: Credibility(site) for index, site in enumerate(sites) if site.meter is not None
        }
        trial = np.array([as_constraints(_TRIAL_KW, site.voltage_v) for site in sites]).T
        self._import_limit = np.array([[site.import_kw, *[site.phase_a] * 3] for site in sites]).T
        export_limit = np.array([[site.export_kw, *[site.phase_a] * 3] for site in sites]).T
        self._unproven = Span(np.maximum(trial - export_limit, 0.0), self._import_limit - trial)
        self._dip = trial * _DIP_KW / _TRIAL_KW
        self._held_back_since_s = np.full(len(sites), math.inf)
        self._before_dip = np.zeros_like(self._assumed)

    def update(
        self, now_s: float, fresh_after_s: float, measured: Floats, possible: Span, regrouped: Bools
    ) -> tuple[Span, Bools]:
        """The other load, and where a meter vouches for it.

        `measured` is the sum of the chargers' last samples, and `possible` what they may have moved to since.
        At a `regrouped` site a charger has gained or lost its measurement, and so left or joined the rest.
        """
        if not self._meters:
            return self._unmetered
        self._settled_s[regrouped | np.isinf(self._settled_s)] = now_s + 2 * CURRENT_S
        proven, doubted = np.zeros((2, len(self._sites)), np.bool_)
        least_kw, most_kw = possible.least[0].tolist(), possible.most[0].tolist()
        for index, meter in self._meters.items():
            meter.see_chargers(now_s, least_kw[index], most_kw[index], regrouped=bool(regrouped[index]))
        reading = self._read_meters(now_s, fresh_after_s)
        for index, meter in self._meters.items():
            proven[index], doubted[index] = meter.proven, bool(meter.doubt)
        known = ~np.isnan(reading)
        found, last = self._less_chargers(now_s, reading, measured, possible), self._last
        # What a wrong meter showed before it was found out is just as wrong.
        self._last = last = Span(
            np.where(known, found.least, last.least * ~doubted),
            np.where(known, found.most, last.most * ~doubted),
        )
        if np.count_nonzero(unproven := known & ~proven):
            last = self._without_credit(now_s, last, measured, unproven)
        # Without a reading, assume the worse of the last one and the configured load, in each direction.
        least = np.where(known, last.least, np.minimum(last.least, 0.0))
        return Span(least, np.where(known, last.most, np.maximum(last.most, self._assumed))), known

    def unmeasured_part(self, reserved: Floats, from_meter: Bools) -> Floats:
        """How much of the last `update`'s load is put down to unmeasured chargers with `reserved` room.

        The meter sees them too, and counting them twice could leave their neighbours nothing. They are
        credited with the rise since all chargers were last measured, or else over the configured load.
        """
        self.note_all_measured(from_meter & ~reserved.any(axis=0))
        return between(self._last.most - self._without_chargers, 0.0, reserved) * from_meter

    def note_all_measured(self, where: Bools) -> None:
        """There the last `update`'s load has no unmeasured charger in it."""
        self._without_chargers = np.where(where, self._last.most, self._without_chargers)

    def _without_credit(self, now_s: float, load: Span, measured: Floats, unproven: Bools) -> Span:
        """Until a meter is proven, its export makes no room for charging, nor its load for discharging."""
        # With a wrong sign, that export is load.
        floor = np.minimum(between(-load.most, 0.0, self._assumed), self._unproven.most)
        # Chargers that rest against this floor would never prove the meter, so they are dipped for a moment.
        exporting = unproven & (load.most < -self._dip) & (measured > self._dip)
        held_back = (exporting & (measured > self._unproven.most - floor)).any(axis=0)
        since_s = np.minimum(self._held_back_since_s, now_s)
        into_dip_s = (now_s - since_s) % _DIP_EVERY_S - _DIP_AFTER_S
        dipping = (into_dip_s >= 0) & (into_dip_s < _DIP_S)
        self._held_back_since_s = np.where(held_back | dipping, since_s, math.inf)
        self._before_dip = np.where(dipping, self._before_dip, measured)
        room = np.maximum(self._before_dip - self._dip, 0.0)
        limited = dipping & np.isfinite(self._import_limit)
        floor = np.where(limited, np.maximum(floor, self._import_limit - room), floor)
        return Span(
            np.where(unproven, np.minimum(load.least, self._unproven.least), load.least),
            np.where(unproven, np.maximum(load.most, floor), load.most),
        )

    def _less_chargers(self, now_s: float, reading: Floats, measured: Floats, possible: Span) -> Span:
        """The meter is read at other moments than the chargers, which may have moved in between.

        Taking that for a change of load would make the site oscillate, so the last load stands as long as it
        explains the recent readings.
        """
        recent = self._recent
        recent.append(_Sample(now_s, reading, measured))
        while now_s - recent[0].at_s > 2 * CURRENT_S:
            recent.popleft()
        sums = np.array([*possible, *(sample.chargers for sample in recent)])
        readings = np.array([sample.reading for sample in recent if now_s - sample.at_s <= CURRENT_S])
        least = np.fmin.reduce(readings) - np.maximum.reduce(sums)
        most = np.fmax.reduce(readings) - np.minimum.reduce(sums)
        overlap = Span(np.maximum(least, self._last.least), np.minimum(most, self._last.most))
        stands = (overlap.least <= overlap.most + 1e-6) & (now_s > self._settled_s)
        return Span(np.where(stands, overlap.least, least), np.where(stands, overlap.most, most))

    def _read_meters(self, now_s: float, fresh_after_s: float) -> Floats:
        """NaN where there is no reading that can be believed."""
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
            power_kw, *currents_a = load[:, index].tolist()
            peak_kw = power_kw
            if reading.currents_a is not None:
                peak_kw = max(power_kw, *(3 * a * site.voltage_v / 1000 for a in currents_a), key=abs)
            if math.isfinite(power_kw) and not self._meters[index].believes(
                now_s, reading.at_s, power_kw, peak_kw
            ):
                load[:, index] = np.nan
                stale.append(site.id)
        self.stale = tuple(stale)
        return np.where(np.isfinite(load), load, np.nan)
