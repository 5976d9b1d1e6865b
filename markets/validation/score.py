"""PJM's legacy performance score: the mean of accuracy, delay and precision."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from controller.arrays import Floats

SAMPLE_S = 10.0
LONGEST_SHIFT_S = 300.0
_WINDOW = 30
_SHORTEST_WINDOW = 6
_FLAT_KW = 1e-6


@dataclass(frozen=True, kw_only=True)
class Score:
    accuracy: float
    delay: float
    precision: float

    @property
    def total(self) -> float:
        return (self.accuracy + self.delay + self.precision) / 3


def performance_score(
    seconds: Floats, request_kw: Floats, response_kw: Floats, span_s: float
) -> Score | None:
    """Scores the first `span_s` of rows that last `seconds` each; later ones serve as the shifted response.

    None if the span is under a minute or the request never moves.
    """
    count = int(round(span_s, 1) // SAMPLE_S)
    if count < _SHORTEST_WINDOW:
        return None
    request = _samples(seconds, request_kw)[:count]
    response = _samples(seconds, response_kw)
    count = len(request)
    width, shifts = min(_WINDOW, count), int(LONGEST_SHIFT_S / SAMPLE_S) + 1
    starts = np.arange(0, count - width + 1, width)
    asked = sliding_window_view(request, width)[starts]
    moving = asked.std(axis=1) > _FLAT_KW
    if not moving.any():
        return None
    asked, starts = asked[moving], starts[moving]
    padded = np.concatenate([response, np.full(shifts, math.nan)])
    given = sliding_window_view(padded, width)[starts[:, None] + np.arange(shifts)]
    products = (given * (asked - asked.mean(axis=1, keepdims=True))[:, None]).mean(axis=2)
    spread = given.std(axis=2)
    correlation = np.divide(
        products, spread * asked.std(axis=1)[:, None], out=np.zeros_like(products), where=spread > _FLAT_KW
    )
    # Rounded so that equally good shifts go to the shortest.
    best = np.round(correlation, 6).argmax(axis=1)
    accuracy = correlation.max(axis=1).clip(0, 1)
    return Score(
        accuracy=float(accuracy.mean()),
        delay=float(np.where(accuracy > 0, 1 - best / (shifts - 1), 0).mean()),
        precision=max(0.0, 1 - float(np.abs(response[:count] - request).mean() / np.abs(request).mean())),
    )


def _samples(seconds: Floats, values: Floats) -> Floats:
    """Means over each 10 s."""
    edges_s = np.concatenate([[0.0], np.cumsum(seconds)])
    integral = np.concatenate([[0.0], np.cumsum(values * seconds)])
    sampled: Floats = np.interp(np.arange(0, edges_s[-1] + 0.1, SAMPLE_S), edges_s, integral)
    return np.diff(sampled) / SAMPLE_S
