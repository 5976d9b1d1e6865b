"""Synthetic grid frequency: a seeded stand-in for a measured trace, never to be reported as one.

Gaussian noise on three time scales, plus the swing that follows each full hour as traded schedules change.
The constants are fitted to Continental Europe in April 2025; docs/emulators.md compares the statistics.
"""

import math
from functools import cache

import numpy as np

from controller.arrays import Floats
from controller.clock import DAY_S, Clock
from controller.fleet.interfaces import Reading

LABEL = "synthetic"

# Standard deviation in Hz and correlation time in seconds.
_NOISE = ((0.0055, 5.0), (0.0170, 136.0), (0.0028, 5000.0))
_SWING_HZ = 0.088
_SWING_SCATTER_HZ = 0.008
_SWING_PEAK_S = 135.0
_SWING_REBOUND = 0.15
# Swings point up around 04:00 and 16:00 UTC and down six hours later.
_SWING_CYCLE_H, _SWING_HIGH_H = 12, 4

_FFT_SIZE = 2**17
_MEMORY_S = _FFT_SIZE - DAY_S


@cache
def _noise_filter() -> np.typing.NDArray[np.complex128]:
    """Spectrum of a filter `_MEMORY_S` long that turns white noise into the sum of the `_NOISE` processes."""
    cosine = np.cos(np.linspace(0, math.pi, _MEMORY_S // 2 + 1))
    power = np.zeros_like(cosine)
    for sigma_hz, time_s in _NOISE:
        kept = math.exp(-1 / time_s)
        power += sigma_hz**2 * (1 - kept**2) / (1 - 2 * kept * cosine + kept**2)
    return np.fft.rfft(np.fft.fftshift(np.fft.irfft(np.sqrt(power))), _FFT_SIZE)


@cache
def _swing_shape() -> Floats:
    """One hour: a quick peak, then a shallow rebound the other way; zero at both ends."""
    seconds = np.arange(3600.0)
    peak = seconds / _SWING_PEAK_S * np.exp(1 - seconds / _SWING_PEAK_S)
    shape: Floats = peak - _SWING_REBOUND * np.sin(math.pi * (seconds / 3600) ** 1.5)
    return shape


def _random(seed: int, day: int, stream: int) -> np.random.Generator:
    # Keyed by day, so any window can be drawn without those before it and windows agree where they overlap.
    return np.random.default_rng([seed % 2**64, day % 2**32, stream])


def _deviation_of_day(day: int, seed: int) -> Floats:
    white = np.concatenate(
        [
            _random(seed, day - 1, 1).standard_normal(_MEMORY_S),
            _random(seed, day, 0).standard_normal(DAY_S - _MEMORY_S),
            _random(seed, day, 1).standard_normal(_MEMORY_S),
        ]
    )
    noise = np.fft.irfft(np.fft.rfft(white) * _noise_filter())[_MEMORY_S:]
    swing_hz = _SWING_HZ * np.cos(2 * math.pi * (np.arange(24) - _SWING_HIGH_H) / _SWING_CYCLE_H)
    swing_hz += _SWING_SCATTER_HZ * _random(seed, day, 2).standard_normal(24)
    return noise + np.outer(swing_hz, _swing_shape()).ravel()


def synthetic_frequency(start_utc_s: float, seconds: int, seed: int, nominal_hz: float = 50) -> Floats:
    """One value in Hz for each second from `start_utc_s`. A seed fixes every second of history."""
    frequency_hz = np.empty(seconds)
    done = 0
    while done < seconds:
        day, offset = divmod(math.floor(start_utc_s) + done, DAY_S)
        part = _deviation_of_day(day, seed)[offset : offset + seconds - done]
        frequency_hz[done : done + len(part)] = part + nominal_hz
        done += len(part)
    return frequency_hz


class SyntheticSource:
    """An endless `Source`. It starts at the clock's UTC time and is deaf to later jumps of the wall clock."""

    label = LABEL

    def __init__(self, clock: Clock, seed: int = 0, nominal_hz: float = 50) -> None:
        self._clock, self._seed, self._nominal_hz = clock, seed, nominal_hz
        self._epoch_s = clock.utc() - clock.monotonic()
        self._day: tuple[int, Floats] | None = None

    def latest(self) -> Reading:
        utc_s = math.floor(self._epoch_s + self._clock.monotonic())
        day, second = divmod(utc_s, DAY_S)
        if self._day is None or self._day[0] != day:
            self._day = day, _deviation_of_day(day, self._seed)
        return Reading(self._nominal_hz + float(self._day[1][second]), utc_s - self._epoch_s)


class ConstantSource:
    """A grid that stays at `frequency_hz` until that is changed."""

    def __init__(self, clock: Clock, frequency_hz: float) -> None:
        self._clock, self.frequency_hz = clock, frequency_hz

    def latest(self) -> Reading:
        return Reading(self.frequency_hz, self._clock.monotonic())
