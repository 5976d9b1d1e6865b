"""Sessions from trip statistics: two trips a day, and a charger wherever the settings put one."""

import numpy as np

from controller.arrays import Floats
from controller.clock import DAY_S
from simulators.fleets.sessions import Sessions, draw_mix
from simulators.fleets.settings import FleetSettings, Spread
from simulators.fleets.wallclock import weekday

# Forecast errors of the FCR business-model thesis, table 3.3.
HOUR_ERROR = 0.5
RELATIVE_ERROR = 0.1
_SHORTEST_STOP_S = 600
_REDRAWS = 20


def misjudged(settings: FleetSettings, rng: np.random.Generator) -> FleetSettings:
    """The fleet as it might really be, if `settings` is only the aggregator's estimate of it."""

    def moved(spread: Spread, mean_error: float) -> Spread:
        mean, std = rng.normal((spread.mean, spread.std), (mean_error, RELATIVE_ERROR * spread.std))
        return spread.model_copy(update={"mean": mean, "std": abs(std)})

    return settings.model_copy(
        update={
            "distance_km": moved(settings.distance_km, RELATIVE_ERROR * abs(settings.distance_km.mean)),
            "leave_home_h": moved(settings.leave_home_h, HOUR_ERROR),
            "leave_work_h": moved(settings.leave_work_h, HOUR_ERROR),
        }
    )


def _draw(spread: Spread, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    sample = rng.lognormal if spread.lognormal else rng.normal
    values = sample(spread.mean, spread.std, shape)
    for _ in range(_REDRAWS):
        outside = (values < spread.min) | (values > spread.max)
        if not outside.any():
            break
        values[outside] = sample(spread.mean, spread.std, int(outside.sum()))
    return np.clip(values, spread.min, spread.max)


def _duration_s(settings: FleetSettings, km: Floats, rng: np.random.Generator) -> Floats:
    if settings.trip_minutes:
        return 60 * _draw(settings.trip_minutes, km.shape, rng)
    speed = _draw(settings.speed_kmh, km.shape, rng) if settings.speed_kmh else np.minimum(20 + 1.2 * km, 70)
    return np.minimum(3600 * km / np.maximum(speed, 1), DAY_S / 2)


def trip_sessions(
    settings: FleetSettings,
    capacity_kwh: Floats,
    home_kw: Floats,
    first_day: int,
    days: int,
    rng: np.random.Generator,
) -> Sessions:
    """Sessions in wall time, from the midnight that starts `first_day` to beyond the last day."""
    count = len(capacity_kwh)
    work_kw = draw_mix(settings.work_kw, count, rng) * (rng.random(count) < settings.work_share)
    # The last evening's session ends with a trip of the next working day.
    day = first_day + np.arange(days + (3 if settings.weekend_share < 1 else 1))
    shape = (count, len(day))

    # One column per trip.
    if settings.depot:
        km = _draw(settings.distance_km, (count, 2 * len(day)), rng)
    else:
        km = _draw(settings.distance_km, shape, rng).repeat(2, axis=1)
    hours = np.stack([_draw(settings.leave_home_h, shape, rng), _draw(settings.leave_work_h, shape, rng)], 2)
    leave_s = (3600 * hours + DAY_S * day[:, None]).reshape(count, -1)
    duration_s = _duration_s(settings, km, rng)
    made = ((weekday(day) < 5) | (rng.random(shape) < settings.weekend_share)).repeat(2, axis=1)
    parked_s = np.empty_like(leave_s)
    arrived_s = np.full(count, float(first_day * DAY_S))
    for trip in range(leave_s.shape[1]):
        parked_s[:, trip] = arrived_s
        leave_s[:, trip] = np.maximum(leave_s[:, trip], arrived_s + _SHORTEST_STOP_S)
        arrived_s = np.where(made[:, trip], leave_s[:, trip] + duration_s[:, trip], arrived_s)

    origin_kw = np.tile(np.stack([home_kw, home_kw if settings.depot else work_kw], 1), len(day))
    # With a charger at one end only, a charge has to last there and back.
    legs = np.where((origin_kw[:, :2] > 0).all(axis=1), 1, 2)[:, None]
    # What does not fit the SOC window is charged on the road.
    window_kwh = ((settings.max_soc - settings.min_soc) * capacity_kwh)[:, None]
    trip_kwh = np.minimum(km * settings.kwh_per_km * legs, window_kwh)
    wanted_kwh = trip_kwh
    if settings.ready_for_longest_trip:
        wanted_kwh = np.broadcast_to((trip_kwh * made).max(axis=1, keepdims=True), trip_kwh.shape)
    soc = np.clip(
        settings.min_soc + wanted_kwh / capacity_kwh[:, None], settings.departure_soc or 0, settings.max_soc
    )
    plugged = made & (origin_kw > 0)
    return Sessions(
        vehicle=np.nonzero(plugged)[0],
        plug_in_utc_s=parked_s[plugged],
        plug_out_utc_s=leave_s[plugged],
        charger_kw=origin_kw[plugged],
        departure_soc=soc[plugged],
        trip_kwh=trip_kwh[plugged],
    )
