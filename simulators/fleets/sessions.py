"""A drawn fleet: its vehicles, and their sessions at a charger."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, Ints

HIGH_SOC = 0.8
"""A battery ages faster above this."""


@dataclass(frozen=True, kw_only=True)
class Sessions:
    """One entry per session, ordered by vehicle and then by time. A vehicle's sessions never overlap."""

    vehicle: Ints
    plug_in_utc_s: Floats
    """The start of the simulation for a vehicle that is already there."""
    plug_out_utc_s: Floats
    """May lie after the end of the simulation."""
    charger_kw: Floats
    departure_soc: Floats
    """What the driver needs at plug-out. A short session may be unable to reach it."""
    trip_kwh: Floats
    """Taken from the battery between this plug-out and the next plug-in."""

    def __len__(self) -> int:
        return len(self.vehicle)

    def where(self, chosen: Bools | Ints) -> "Sessions":
        return Sessions(**{name: column[chosen] for name, column in vars(self).items()})


@dataclass(frozen=True, kw_only=True)
class DrawnFleet:
    capacity_kwh: Floats
    """One entry per vehicle."""
    start_soc: Floats
    """At each vehicle's first plug-in."""
    min_soc: float
    max_soc: float
    efficiency: float
    bidirectional: bool
    """If so, a session may discharge at its `charger_kw`."""
    sessions: Sessions
    origin: Ints
    """The session of the history that each one repeats; -1 for a trip."""

    @property
    def vehicles(self) -> int:
        return len(self.capacity_kwh)


def draw_mix(mix: tuple[tuple[float, float], ...], count: int, rng: np.random.Generator) -> Floats:
    """`count` values from (value, share) pairs."""
    values, shares = np.array(mix, dtype=np.float64).T
    drawn: Floats = values[np.searchsorted(np.cumsum(shares)[:-1] / shares.sum(), rng.random(count), "right")]
    return drawn
