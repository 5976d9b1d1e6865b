"""How long a car with no stated departure can wait, judged by what waiting would have done to past sessions.

A plan charges some energy first, rests, and then charges flat out. It is worth the hours for which the car
rests with room in its battery, and it costs the chance that the driver leaves short.
"""

from typing import NamedTuple

import numpy as np

from controller.arrays import Bools, Floats

SHORT_KWH = 1.0
"""A car leaves short if it has this much less than charging on arrival would have given it."""
PRICES_H = np.geomspace(160.0, 8.0, 18)
"""The hours of reserve that are asked in return for one short departure, from cautious to bold."""
MOST_CHANCE = 0.15
"""However much it would gain, no plan may have left more than this share of like sessions short."""
# Even the least shows that the car is not full, and what power it takes.
_FIRST_KWH = (2.0, 5.0, 9.0, 14.0)
_RESUME_H = (*range(2, 19), *range(21, 49, 3))
# A handful of sessions does not show the earliest departure that there will be.
_SPARE_H = 0.25
_ROOM_H = 0.3
"""A resting car counts in full if it could take its full power for this long: the usual endurance."""


class Sample(NamedTuple):
    """Past sessions, one entry each. Energy and power are at the grid."""

    hours: Floats
    energy_kwh: Floats
    power_kw: Floats


class Waits(NamedTuple):
    """One plan for each of `PRICES_H`. A `resume_h` of zero is no wait."""

    first_kwh: Floats
    resume_h: Floats
    """Counted from the arrival."""


def leaves_short(sample: Sample, first_kwh: Floats, resume_h: Floats) -> Bools:
    hours, energy_kwh, power_kw = sample
    on_arrival_kwh = np.minimum(energy_kwh, power_kw * hours)
    waited_kwh = first_kwh + power_kw * np.maximum(hours - np.maximum(resume_h, first_kwh / power_kw), 0.0)
    return waited_kwh < on_arrival_kwh - SHORT_KWH


def _room_share(sample: Sample, first_kwh: Floats | float) -> Floats:
    share: Floats = np.clip((sample.energy_kwh - first_kwh) / (sample.power_kw * _ROOM_H), 0.0, 1.0)
    return share


def best_waits(sample: Sample, weight: Floats, arrival_h: float) -> Waits:
    """A wait ends on the hour, as bids do. The rest of a period that it ended in could not be sold."""
    first_kwh = np.array(_FIRST_KWH)[:, None, None]
    resume_h = np.array(_RESUME_H, dtype=np.float64)[:, None] - arrival_h % 1
    share = weight / weight.sum()
    rest_h = np.maximum(np.minimum(resume_h, sample.hours) - first_kwh / sample.power_kw, 0.0)
    worth_h = ((rest_h * _room_share(sample, first_kwh)) @ share).ravel()
    chance = (leaves_short(sample, first_kwh, resume_h + _SPARE_H) @ share).ravel()
    gain_h = np.where(chance <= MOST_CHANCE, worth_h - PRICES_H[:, None] * chance, 0.0)
    first, resume = np.divmod(gain_h.argmax(axis=1), len(_RESUME_H))
    return Waits(first_kwh.ravel()[first], resume_h.ravel()[resume] * (gain_h.max(axis=1) > 0))


def room_share(sample: Sample, weight: Floats, taken_kwh: float) -> float:
    """The part of its power that a car can be counted on to keep taking, if it still draws after this."""
    weight = weight * (sample.energy_kwh > taken_kwh)
    return float(_room_share(sample, taken_kwh) @ weight / weight.sum()) if weight.any() else 0.0
