"""The `[[vehicle_type]]` tables of a schedule as the cars of a simulation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simulators.closed_loop.cars import Cars
from simulators.fleets.details import Details
from simulators.fleets.vehicle_types import VehicleType, typed_fleet


def typed_cars(types: Sequence[VehicleType], timezone: str, start_utc_s: float, end_utc_s: float) -> Cars:
    """Each type as many times as its `count`."""
    fleet = typed_fleet(types, timezone, start_utc_s, end_utc_s).with_trips_joined()
    sessions = fleet.sessions.where(fleet.sessions.plug_in_utc_s < end_utc_s)
    departure_soc = np.minimum(fleet.needed_soc(sessions), fleet.max_soc[sessions.vehicle])
    sessions = replace(sessions, departure_soc=departure_soc)

    numbers = fleet.type_of_vehicle
    of_type = [np.flatnonzero(sessions.vehicle == number) for number in range(len(types))]
    of_car = [of_type[number] for number in numbers]
    car = np.repeat(np.arange(len(numbers)), [len(own) for own in of_car])
    sessions = replace(sessions.where(np.concatenate(of_car)), vehicle=car)
    return Cars(
        capacity_kwh=fleet.capacity_kwh[numbers],
        start_soc=fleet.start_soc[numbers],
        efficiency=fleet.efficiency[numbers],
        sessions=sessions,
        details=Details.ideal(
            sessions,
            fleet.min_soc[numbers],
            fleet.max_soc[numbers],
            fleet.discharge_share[numbers],
        ),
    )
