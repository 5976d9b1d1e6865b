"""What the controller would have expected of each session of a history, from those that had ended by then."""

from dataclasses import replace
from datetime import UTC

import numpy as np

from controller.arrays import Floats
from controller.errors import InputError
from controller.fleet.habits import Arrival, Caution, Expectation, Habits, PastSession
from simulators.fleets.history import History

MAX_REPLAYED_SESSIONS = 200_000
"""About a minute's work."""


def replay(
    history: History, caution: Caution, stated_s: Floats, energy_kwh: Floats, power_kw: Floats
) -> Floats:
    """[session, field of `Expectation`]. The three columns are as the controller would have seen them."""
    count = len(history.arrival_s)
    if count > MAX_REPLAYED_SESSIONS:
        raise InputError(
            f"{history.source}: has {count:,} sessions, and habits are learnt from at most "
            f"{MAX_REPLAYED_SESSIONS:,}; give the latest part of it"
        )
    habits, expected = Habits(replace(caution, zone=UTC)), np.empty((count, len(Expectation._fields)))
    arrivals = [
        Arrival(str(unit), None if driver < 0 else str(driver), wall_s)
        for unit, driver, wall_s in zip(
            history.unit.tolist(), history.driver.tolist(), history.arrival_s.tolist(), strict=True
        )
    ]
    # Departures come first in this list, so one at the very time of an arrival is already past.
    moments_s = np.concatenate([history.arrival_s + history.duration_s, history.arrival_s])
    for event in moments_s.argsort(kind="stable").tolist():
        arrives, n = divmod(event, count)
        if arrives:
            expected[n] = habits.expect(arrivals[n])
            continue
        stated = None if np.isnan(stated_s[n]) else float(stated_s[n])
        seen = float(history.duration_s[n]), float(energy_kwh[n]), float(power_kw[n])
        habits.learn(PastSession(arrivals[n], *seen, stated, bool(history.finished[n])))
    return expected
