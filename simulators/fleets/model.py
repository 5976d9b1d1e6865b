"""The entry point: a model from which any number of fleets can be drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from controller.arrays import Bools, Floats
from controller.clock import DAY_S
from drivers.config.base import Settings
from simulators.fleets.chargers import ChargerDynamics
from simulators.fleets.history import History, resampled_sessions
from simulators.fleets.installed import Installed
from simulators.fleets.sessions import DrawnFleet, draw_mix
from simulators.fleets.settings import FleetSettings
from simulators.fleets.trips import misjudged, trip_sessions
from simulators.fleets.wallclock import to_utc, to_wall

_REAL_CARS = (
    "guaranteed_soc", "guaranteed_kwh", "full_soc", "full_share", "car_kw", "single_phase_share", "site_kw",
)  # fmt: skip
_REAL_CHARGERS = ("min_charge_kw", "min_a", "min_on_s", "min_off_s", "max_pauses")


def _any_set(table: Settings, keys: Sequence[str]) -> bool:
    return any(getattr(table, key) != type(table).model_fields[key].default for key in keys)


@dataclass(frozen=True, kw_only=True)
class FleetModel:
    settings: FleetSettings
    timezone: str = "UTC"
    """The clock that the drivers keep to."""
    history: History | None = None
    """The content of `settings.history`."""
    chargers: ChargerDynamics = field(default_factory=ChargerDynamics)
    installed: Installed | None = None
    """If set, these are the home chargers and the vehicles' defaults."""
    notes: tuple[str, ...] = ()
    kept: dict[object, Any] = field(default_factory=dict, repr=False)
    """What has been learnt from the history, for all draws and sizes."""

    @property
    def as_recorded(self) -> bool:
        """The controller is told of departures whatever the service is."""
        return self.installed is not None and "known_departure" not in self.settings.model_fields_set

    @property
    def reports_soc(self) -> Bools:
        """For each vehicle: as the service has found it, unless the scenario says."""
        if self.installed is not None and "known_soc" not in self.settings.model_fields_set:
            return np.array(self.installed.reports_soc)
        return np.full(self.settings.vehicles, self.settings.known_soc)

    @property
    def informed(self) -> bool:
        """The controller is told every car's SOC, need and true departure."""
        exact = self.settings.known_departure == "exact" and not self.as_recorded
        return exact and bool(self.reports_soc.all())

    @property
    def weekly(self) -> bool:
        """Whether the days of the week differ."""
        return self.history is not None or self.settings.weekend_share < 1

    @property
    def discharges(self) -> bool:
        if self.installed is not None and not self.installed.column("max_discharge_kw").any():
            return False
        return self.settings.bidirectional and self.settings.known_soc

    @property
    def has_real_cars(self) -> bool:
        return _any_set(self.settings, _REAL_CARS)

    @property
    def ideal(self) -> bool:
        """It is a fleet as the published models have it."""
        real = self.has_real_cars or _any_set(self.chargers, _REAL_CHARGERS)
        return self.informed and not (real or self.history or self.installed)

    def resized(self, vehicles: int) -> "FleetModel":
        if vehicles == self.settings.vehicles:
            return self
        settings = self.settings.model_copy(update={"vehicles": vehicles})
        return replace(self, settings=settings, installed=self.installed and self.installed.first(vehicles))

    def _each(self, name: str, usual: Floats | float) -> Floats:
        return self.installed.column(name) if self.installed else np.zeros(self.settings.vehicles) + usual

    def draw(
        self,
        start_utc_s: float,
        days: float,
        seed: int | Sequence[int],
        *,
        forecast_error: bool = False,
        sampling_error: bool = False,
    ) -> DrawnFleet:
        """The sessions that touch `days` × 24 h from the start. The same arguments give the same fleet.

        With `forecast_error` the fleet's habits are themselves drawn, around those of the settings. With
        `sampling_error` the weeks of a history are, since it is only a sample of what the drivers do.
        """
        settings, rng = self.settings, np.random.default_rng(seed)
        end_utc_s = start_utc_s + days * DAY_S
        first_day, last_day = to_wall(np.array([start_utc_s, end_utc_s - 1]), self.timezone) // DAY_S
        span = int(first_day), int(last_day - first_day) + 1
        capacity_kwh = self._each("capacity_kwh", draw_mix(settings.capacity_kwh, settings.vehicles, rng))
        habits = misjudged(settings, rng) if forecast_error and not self.history else settings
        home_kw = self._each("max_charge_kw", draw_mix(settings.home_kw, settings.vehicles, rng))
        window = self._each("min_soc", settings.min_soc), self._each("target_soc", settings.history_soc)
        arrival_soc = None
        if self.history:
            sessions, arrival_soc, origin = resampled_sessions(
                self.history,
                settings,
                capacity_kwh,
                home_kw,
                window,
                *span,
                rng,
                forecast_error=forecast_error,
                sampling_error=sampling_error,
            )
        else:
            sessions = trip_sessions(habits, capacity_kwh, home_kw, *span, rng)
            origin = np.full(len(sessions), -1)
            if self.installed:
                sessions = replace(sessions, departure_soc=window[1][sessions.vehicle])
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
        if self.installed:
            start_soc = window[1].copy()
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
            origin=origin[kept],
        )
