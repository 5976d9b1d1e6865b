"""The `[[vehicle_type]]` tables of a schedule as a fleet that makes the same trips every day."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from controller.arrays import Floats
from controller.clock import DAY_S
from markets.scheduling.settings import VehicleType
from simulators.closed_loop.days import Cars
from simulators.fleets.sessions import Sessions


def _sessions(kind: VehicleType, zone: ZoneInfo, start_s: float, end_s: float) -> tuple[Floats, float]:
    """Rows of plug-in, plug-out and the kWh until the next plug-in; and the kWh driven before the first."""
    first, far_s = datetime.fromtimestamp(start_s, zone).date(), end_s + 2 * DAY_S
    rows: list[list[float]] = []
    come_s, before_kwh = start_s, 0.0
    for day in (first + timedelta(n) for n in range(int(far_s - start_s) // DAY_S + 1)):
        for trip in kind.trips:
            leave_s = datetime.combine(day, trip.leave, zone).timestamp()
            if come_s < leave_s:
                rows.append([come_s, leave_s, trip.kwh])
            elif rows:
                rows[-1][2] += trip.kwh
            elif leave_s >= start_s:
                before_kwh += trip.kwh
            back = (day, trip.back) if trip.back else (day + timedelta(1), time())
            come_s = max(datetime.combine(*back, zone).timestamp(), start_s)
    sessions = np.array(rows if kind.trips else [[start_s, far_s, 0.0]]).reshape(-1, 3)
    return sessions[sessions[:, 0] < end_s], before_kwh


def typed_cars(types: Sequence[VehicleType], timezone: str, start_utc_s: float, end_utc_s: float) -> Cars:
    """A trip without `back` ends at midnight."""
    zone = ZoneInfo(timezone)
    of_type, before_kwh = zip(*(_sessions(kind, zone, start_utc_s, end_utc_s) for kind in types), strict=True)
    numbers = np.repeat(np.arange(len(types)), [kind.count for kind in types])

    def each(name: str) -> Floats:
        return np.array([getattr(kind, name) for kind in types], dtype=np.float64)[numbers]

    plug_in_s, plug_out_s, trip_kwh = np.concatenate([of_type[number] for number in numbers]).T
    vehicle = np.repeat(np.arange(len(numbers)), [len(of_type[number]) for number in numbers])
    for_trip_soc = each("min_soc")[vehicle] + trip_kwh / each("capacity_kwh")[vehicle]
    shares = [1 if kind.discharge_kw is None else kind.discharge_kw / kind.charge_kw for kind in types]
    return Cars(
        **{name: each(name) for name in ("capacity_kwh", "min_soc", "max_soc", "efficiency")},
        start_soc=np.maximum(each("start_soc") - np.array(before_kwh)[numbers] / each("capacity_kwh"), 0.0),
        discharge_share=np.array(shares, dtype=np.float64)[numbers],
        sessions=Sessions(
            vehicle=vehicle,
            plug_in_utc_s=plug_in_s,
            plug_out_utc_s=plug_out_s,
            charger_kw=each("charge_kw")[vehicle],
            departure_soc=np.clip(for_trip_soc, each("departure_soc")[vehicle], each("max_soc")[vehicle]),
            trip_kwh=trip_kwh,
        ),
    )
