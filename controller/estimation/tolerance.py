"""How far from its setpoint a charger may be, and for how long."""

import numpy as np

from controller.arrays import Floats, Ints
from controller.fleet.table import Fleet

MIN_TOLERANCE_KW = 1.0
_SHARE = 0.1
TRANSPORT_S = 1.0
NEGLIGIBLE_KW = 0.001


def tolerance_for_kw(rating_kw: Floats) -> Floats:
    """Errors up to this, plus one step, are offsets."""
    return np.maximum(_SHARE * rating_kw, MIN_TOLERANCE_KW)


def answer_s(fleet: Fleet, rows: Ints) -> Floats:
    """The time in which a command has to show some effect."""
    return np.maximum(fleet.delay_s[rows], fleet.rise_delay_s[rows]) + fleet.sample_s[rows] + TRANSPORT_S
