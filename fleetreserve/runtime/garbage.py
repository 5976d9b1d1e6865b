"""Keeps the garbage collector from looking, again and again, through libraries that stay loaded."""

import atexit
import gc

_USUAL_THRESHOLDS = gc.get_threshold()
_RARE_THRESHOLD = 50_000


def collect_rarely() -> None:
    """For the start of a process."""
    gc.set_threshold(_RARE_THRESHOLD)
    atexit.register(gc.freeze)  # The last collection would only free what the system takes back anyway.


def collect_as_usual() -> None:
    """For work with deadlines, which many short pauses disturb less than a few long ones."""
    gc.set_threshold(*_USUAL_THRESHOLDS)
