"""One working day of each vehicle, which the heuristic repeats all year."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Floats
from simulators.fleets.sessions import draw_mix
from simulators.fleets.settings import FleetSettings
from simulators.fleets.trips import trip_sessions


@dataclass(frozen=True, kw_only=True)
class Commutes:
    """One entry per vehicle. Times are seconds after midnight on the drivers' clock."""

    capacity_kwh: Floats
    home_kw: Floats
    work_kw: Floats
    leave_home_s: Floats
    reach_work_s: Floats
    leave_work_s: Floats
    reach_home_s: Floats
    outward_kwh: Floats
    return_kwh: Floats

    def __len__(self) -> int:
        return len(self.capacity_kwh)

    @property
    def daily_kwh(self) -> Floats:
        return self.outward_kwh + self.return_kwh

    def part(self, vehicles: slice) -> "Commutes":
        return Commutes(**{name: column[vehicles] for name, column in vars(self).items()})


def draw_commutes(fleet: FleetSettings, seed: int) -> Commutes:
    rng, count = np.random.default_rng(seed), fleet.vehicles
    capacity_kwh = draw_mix(fleet.capacity_kwh, count, rng)
    # With a charger at both ends and no day off, every vehicle has the same number of sessions.
    anywhere = ((1.0, 1.0),)
    regular = fleet.model_copy(
        update={"home_kw": anywhere, "work_kw": anywhere, "work_share": 1.0, "weekend_share": 1.0}
    )
    home_kw = draw_mix(regular.home_kw, len(capacity_kwh), rng)
    sessions = trip_sessions(regular, capacity_kwh, home_kw, 0, 1, rng)
    reach_s, leave_s, trip_kwh = (
        column.reshape(count, -1)
        for column in (sessions.plug_in_utc_s, sessions.plug_out_utc_s, sessions.trip_kwh)
    )
    home_kw = draw_mix(fleet.home_kw, count, rng)
    work_kw = draw_mix(fleet.work_kw, count, rng) * (rng.random(count) < fleet.work_share)
    return Commutes(
        capacity_kwh=capacity_kwh,
        home_kw=home_kw,
        work_kw=home_kw if fleet.depot else work_kw,
        leave_home_s=leave_s[:, 0],
        reach_work_s=reach_s[:, 1],
        leave_work_s=leave_s[:, 1],
        reach_home_s=reach_s[:, 2],
        outward_kwh=trip_kwh[:, 0],
        return_kwh=trip_kwh[:, 1],
    )
