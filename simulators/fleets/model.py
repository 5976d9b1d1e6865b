"""The entry point: a model from which any number of fleets can be drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.clock import DAY_S
from simulators.fleets.history import History, resampled_sessions
from simulators.fleets.sessions import DrawnFleet, draw_mix
from simulators.fleets.settings import FleetSettings
from simulators.fleets.trips import misjudged, trip_sessions
from simulators.fleets.wallclock import to_utc, to_wall


@dataclass(frozen=True, kw_only=True)
class FleetModel:
    settings: FleetSettings
    timezone: str = "UTC"
    """The clock that the drivers keep to."""
    history: History | None = None
    """The content of `settings.history`."""

    def resized(self, vehicles: int) -> "FleetModel":
        return replace(self, settings=self.settings.model_copy(update={"vehicles": vehicles}))

    def draw(
        self, start_utc_s: float, days: float, seed: int | Sequence[int], *, forecast_error: bool = False
    ) -> DrawnFleet:
        """The sessions that touch `days` × 24 h from the start. The same arguments give the same fleet.

        With `forecast_error` the fleet's habits are themselves drawn, around those of the settings.
        """
        settings, rng = self.settings, np.random.default_rng(seed)
        end_utc_s = start_utc_s + days * DAY_S
        first_day, last_day = to_wall(np.array([start_utc_s, end_utc_s - 1]), self.timezone) // DAY_S
        span = int(first_day), int(last_day - first_day) + 1
        capacity_kwh = draw_mix(settings.capacity_kwh, settings.vehicles, rng)
        arrival_soc = None
        if self.history:
            sessions, arrival_soc = resampled_sessions(
                self.history, settings, capacity_kwh, *span, rng, forecast_error
            )
        else:
            sessions = trip_sessions(
                misjudged(settings, rng) if forecast_error else settings, capacity_kwh, *span, rng
            )
        plug_in_s = to_utc(sessions.plug_in_utc_s, self.timezone)
        plug_out_s = to_utc(sessions.plug_out_utc_s, self.timezone)
        sessions = replace(
            sessions, plug_in_utc_s=np.maximum(plug_in_s, start_utc_s), plug_out_utc_s=plug_out_s
        )
        kept = (sessions.plug_out_utc_s > sessions.plug_in_utc_s) & (plug_in_s < end_utc_s)
        sessions = sessions.where(kept)

        start_soc = np.full(
            settings.vehicles, np.clip(settings.start_soc, settings.min_soc, settings.max_soc)
        )
        if arrival_soc is not None:
            first = np.flatnonzero(np.diff(sessions.vehicle, prepend=-1))
            # A vehicle that is already there has been charging evenly since it came.
            came_s = plug_in_s[kept][first]
            done = (sessions.plug_in_utc_s[first] - came_s) / (sessions.plug_out_utc_s[first] - came_s)
            soc = arrival_soc[kept][first]
            start_soc[sessions.vehicle[first]] = soc + done * (sessions.departure_soc[first] - soc)
        return DrawnFleet(
            capacity_kwh=capacity_kwh,
            start_soc=start_soc,
            min_soc=settings.min_soc,
            max_soc=settings.max_soc,
            efficiency=settings.efficiency,
            bidirectional=settings.bidirectional,
            sessions=sessions,
        )
