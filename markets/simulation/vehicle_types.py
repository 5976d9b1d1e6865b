"""The `[[vehicle_type]]` tables of a schedule as a fleet that makes the same trips every day."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from controller.arrays import Floats
from markets.scheduling.settings import VehicleType
from simulators.days import Cars
from simulators.fleets.stays import Stays

_FAR_S = 2 * 86_400


def _stays(kind: VehicleType, zone: ZoneInfo, start_s: float, end_s: float) -> Floats:
    """Rows of plug-in, plug-out and the trip's kWh."""
    first = datetime.fromtimestamp(start_s, zone).date()
    rows, come_s = [], start_s
    for day in (first + timedelta(n) for n in range(int(end_s - start_s + _FAR_S) // 86_400 + 1)):
        for trip in kind.trips:
            rows.append((come_s, datetime.combine(day, trip.leave, zone).timestamp(), trip.kwh))
            back = (day, trip.back) if trip.back else (day + timedelta(1), time())
            come_s = max(datetime.combine(*back, zone).timestamp(), start_s)
    stays = np.array(rows or [(start_s, end_s + _FAR_S, 0.0)])
    kept: Floats = stays[(stays[:, 0] < stays[:, 1]) & (stays[:, 0] < end_s)]
    return kept


def typed_cars(types: Sequence[VehicleType], timezone: str, start_utc_s: float, end_utc_s: float) -> Cars:
    """A trip without `back` ends at midnight."""
    of_type = [_stays(kind, ZoneInfo(timezone), start_utc_s, end_utc_s) for kind in types]
    numbers = np.repeat(np.arange(len(types)), [kind.count for kind in types])

    def each(name: str) -> Floats:
        return np.array([getattr(kind, name) for kind in types], dtype=np.float64)[numbers]

    plug_in_s, plug_out_s, trip_kwh = np.concatenate([of_type[number] for number in numbers]).T
    vehicle = np.repeat(np.arange(len(numbers)), [len(of_type[number]) for number in numbers])
    for_trip_soc = each("min_soc")[vehicle] + trip_kwh / each("capacity_kwh")[vehicle]
    shares = [1 if kind.discharge_kw is None else kind.discharge_kw / kind.charge_kw for kind in types]
    return Cars(
        **{name: each(name) for name in ("capacity_kwh", "start_soc", "min_soc", "max_soc", "efficiency")},
        discharge_share=np.array(shares, dtype=np.float64)[numbers],
        stays=Stays(
            vehicle=vehicle,
            plug_in_utc_s=plug_in_s,
            plug_out_utc_s=plug_out_s,
            charger_kw=each("charge_kw")[vehicle],
            departure_soc=np.clip(for_trip_soc, each("departure_soc")[vehicle], each("max_soc")[vehicle]),
            trip_kwh=trip_kwh,
        ),
    )
