"""What is counted for a vehicle."""

from typing import NamedTuple


class Figures(NamedTuple):
    """In whole numbers, so that sums do not depend on their order."""

    earned_ct: int = 0
    held_wh: int = 0
    """The capacity that it held while reserve was sold, times the time."""
    charged_wh: int = 0
    discharged_wh: int = 0
    """On the grid's side."""
    losses_wh: int = 0
    microcycles: int = 0
    plugged_ms: int = 0
    measured_ms: int = 0
    """The part of that time in which its power was known."""
    sessions: int = 0
    """How many began."""


FIGURES = Figures._fields[:-1]
"""Those that a session has, which are columns of `shares`."""
USAGE = FIGURES[1:]
"""Those that are summed tick by tick."""
HELD = USAGE.index("held_wh")
