"""Makes a drawn fleet a real one: cars and chargers that differ, and drivers who say little."""

import math
from collections.abc import Sequence
from dataclasses import replace
from datetime import time

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.clock import DAY_S
from controller.fleet.habits import NO_EXPECTATION, Caution, Expectation
from controller.fleet.interfaces import MOST_ON_ONE_PHASE_KW
from controller.fleet.merging import AC_PAUSES
from simulators.fleets.details import Details, even_sites
from simulators.fleets.history import History, history_of
from simulators.fleets.installed import SiteLimits
from simulators.fleets.model import FleetModel
from simulators.fleets.replay import replay
from simulators.fleets.sessions import DrawnFleet, draw_mix
from simulators.fleets.wallclock import to_utc, to_wall

_KW_PER_AMP = 0.23
_SHORTEST_STATED_S = 600.0
_RESUME = Expectation._fields.index("resume_s")
# Seeds of their own, so that the trips are the same with and without these details.
_DETAILS_STREAM, _PAST_STREAM = 101, 102
_PAST_VEHICLES, _PAST_DAYS, _SETTLED_DAYS = 40, 56, 14


def site_limits(model: FleetModel) -> SiteLimits | None:
    settings = model.settings
    if settings.site_kw is not None:
        return even_sites(
            settings.vehicles, settings.site_chargers, settings.site_kw, settings.site_export_kw
        )
    return model.installed.site_limits if model.installed else None


def details_of(model: FleetModel, fleet: DrawnFleet, seed: int | Sequence[int]) -> Details:
    settings, sessions, installed = model.settings, fleet.sessions, model.installed
    rng, row = np.random.default_rng([*np.atleast_1d(seed), _DETAILS_STREAM]), sessions.vehicle

    def given(name: str, scenario_value: float) -> Floats:
        return installed.column(name)[row] if installed else np.full(len(sessions), scenario_value)

    three_phase = sessions.charger_kw > MOST_ON_ONE_PHASE_KW
    on_one = three_phase & (rng.random(fleet.vehicles) < settings.single_phase_share)[row]
    phase_share = np.where(on_one, 1 / 3, 1.0)
    rating_kw = sessions.charger_kw * phase_share
    least_kw = np.maximum(
        model.chargers.min_a * _KW_PER_AMP * (1 + 2 * three_phase), model.chargers.min_charge_kw
    )
    least_kw = np.maximum(least_kw, given("min_charge_kw", 0.0)) * phase_share
    power_kw = np.minimum(rating_kw, draw_mix(settings.car_kw, fleet.vehicles, rng)[row])
    if model.history is not None:  # A record knows what each car really took.
        power_kw = np.fmin(power_kw, np.maximum(model.history.peak_kw[fleet.origin], 1.0))
    reports_soc = model.reports_soc[row]
    discharge_kw = np.minimum(power_kw, given("max_discharge_kw", math.inf)) * fleet.bidirectional
    max_soc = np.maximum(given("max_soc", fleet.max_soc), sessions.departure_soc)
    # A history shows all that a car took, so it shows no room above that, unless discharge makes some.
    at_target = (model.history is not None) & ~(reports_soc & (discharge_kw > 0))
    full_soc = np.where(at_target, sessions.departure_soc, max_soc)
    if settings.full_soc is not None:
        full_soc = np.maximum(settings.full_soc, sessions.departure_soc)
    pauses = given("max_pauses", 0.0)
    pauses = np.where(pauses > 0, pauses, model.chargers.max_pauses or math.inf)
    unpausable = np.array([spec.may_pause is False for spec in installed.specs])[row] if installed else False
    assumed_kwh = (sessions.departure_soc - given("assumed_soc", 0.0)) * fleet.capacity_kwh[row]
    if installed is None:  # An operator who does not know the cars allows for the largest, arriving empty.
        assumed_kwh = (full_soc - fleet.min_soc) * max(kwh for kwh, _ in settings.capacity_kwh)
    return Details(
        rating_kw=rating_kw,
        least_kw=least_kw,
        power_kw=power_kw,
        discharge_kw=discharge_kw,
        min_soc=given("min_soc", fleet.min_soc),
        max_soc=np.minimum(max_soc, full_soc),
        full_soc=full_soc,
        arrives_full=rng.random(len(sessions)) < settings.full_share,
        may_pause=(pauses >= AC_PAUSES) & np.logical_not(unpausable),
        reports_soc=reports_soc,
        stated_utc_s=_stated_utc_s(model, fleet, rng),
        expected=_expected(model, fleet, power_kw, reports_soc),
        guaranteed_soc=np.maximum(given("guaranteed_soc", 0.0), settings.guaranteed_soc),
        guaranteed_kwh=np.maximum(given("guaranteed_kwh", 0.0), settings.guaranteed_kwh),
        assumed_kwh=np.maximum(assumed_kwh, 0.0),
    )


def _stated_utc_s(model: FleetModel, fleet: DrawnFleet, rng: np.random.Generator) -> Floats:
    sessions, history = fleet.sessions, model.history
    if history is None:
        duration_s = sessions.plug_out_utc_s - sessions.plug_in_utc_s
        late_s = _stated_s(model, duration_s, np.full(len(sessions), math.nan), rng) - duration_s
    else:
        late_s = (_stated_in_history_s(model, history) - history.duration_s)[fleet.origin]
    stated_utc_s = np.nan_to_num(sessions.plug_out_utc_s + late_s, nan=-math.inf)
    if model.as_recorded:
        stated_utc_s = np.where(np.isnan(late_s), _daily_departure_utc_s(model, fleet), stated_utc_s)
    return stated_utc_s


def _stated_s(model: FleetModel, duration_s: Floats, own_s: Floats, rng: np.random.Generator) -> Floats:
    """The stay that the controller is told of, or NaN. `own_s` is what a history says was stated."""
    settings = model.settings
    if model.as_recorded:
        return own_s
    if settings.known_departure != "stated":
        return duration_s if settings.known_departure == "exact" else duration_s * math.nan
    drawn_s = duration_s + 3600 * rng.normal(0, settings.stated_error_h, len(duration_s))
    return np.where(np.isnan(own_s), np.maximum(drawn_s, _SHORTEST_STATED_S), own_s)


def _stated_in_history_s(model: FleetModel, history: History) -> Floats:
    """The same in every draw, since habits are learnt from it."""
    if "stated" not in model.kept:
        rng = np.random.default_rng(_PAST_STREAM)
        model.kept["stated"] = _stated_s(model, history.duration_s, history.stated_s, rng)
    stated_s: Floats = model.kept["stated"]
    return stated_s


def _daily_departure_utc_s(model: FleetModel, fleet: DrawnFleet) -> Floats:
    """The configured time of day that follows each arrival; minus infinity where there is none."""
    assert model.installed is not None
    times = [spec.vehicle.departure for spec in model.installed.specs]
    daily_s = np.array([3600 * t.hour + 60 * t.minute if isinstance(t, time) else -1 for t in times])
    daily_s = daily_s[fleet.sessions.vehicle]
    arrival_s = to_wall(fleet.sessions.plug_in_utc_s, model.timezone)
    return np.where(daily_s < 0, -math.inf, to_utc(arrival_s + (daily_s - arrival_s) % DAY_S, model.timezone))


def _expected(model: FleetModel, fleet: DrawnFleet, power_kw: Floats, reports_soc: Bools) -> Floats:
    expected = np.tile(np.array(NO_EXPECTATION), (len(power_kw), 1))
    settings = model.settings
    if model.informed or (model.installed and not model.history):  # A service with no record has no habits.
        return expected
    history = model.history or _past_of_trips(model)
    origin = fleet.origin if model.history else _like_in_past(history, fleet, model.timezone)
    unknown = model.as_recorded or settings.known_departure == "none" or not reports_soc.all()
    caution = Caution(risk=settings.departure_risk, delays=settings.delay_charging and unknown)
    # How long a car can wait depends on its power, which only a record holds.
    classes_kw = power_kw.round(1) * (caution.delays and model.installed is None)
    for class_kw in np.unique(classes_kw).tolist():
        if (key := ("expected", caution, class_kw)) not in model.kept:
            most_kwh = max(kwh for kwh, _ in settings.capacity_kwh) * (
                settings.history_soc - settings.min_soc
            )
            energy_kwh = np.minimum(
                history.energy_kwh, math.inf if model.installed else most_kwh / settings.efficiency
            )
            seen_kw = np.full(len(energy_kwh), class_kw) if class_kw else _recorded_kw(model, history)
            model.kept[key] = replay(
                history, caution, _stated_in_history_s(model, history), energy_kwh, seen_kw
            )
        these = classes_kw == class_kw
        expected[these] = model.kept[key][origin[these]]
    # A session may begin at another minute than the one that it repeats, but a wait still ends on the hour.
    resume_s, arrival_s = expected[:, _RESUME], to_wall(fleet.sessions.plug_in_utc_s, model.timezone)
    expected[:, _RESUME] = (np.round((arrival_s + resume_s) / 3600) * 3600 - arrival_s) * (resume_s > 0)
    return expected


def _recorded_kw(model: FleetModel, history: History) -> Floats:
    usual_kw = float(np.median(model.installed.column("max_charge_kw"))) if model.installed else 1.0
    return np.nan_to_num(history.peak_kw, nan=usual_kw)


def _past_of_trips(model: FleetModel) -> History:
    """Earlier weeks of other drivers with the same trip statistics."""
    if "past" not in model.kept:
        past = (
            replace(model.resized(_PAST_VEHICLES), timezone="UTC").draw(0, _PAST_DAYS, _PAST_STREAM).sessions
        )
        follows = np.flatnonzero(np.diff(past.vehicle) == 0) + 1
        model.kept["past"] = history_of(
            past.plug_in_utc_s[follows],
            past.plug_out_utc_s[follows],
            past.trip_kwh[follows - 1] / model.settings.efficiency,
            past.vehicle[follows].astype(str).tolist(),
            zone="UTC",
            source="the trips",
        )
    history: History = model.kept["past"]
    return history


def _like_in_past(past: History, fleet: DrawnFleet, zone: str) -> Ints:
    """For each session, one of the past's last weeks that began at the same time of the week."""
    settled = np.flatnonzero(past.arrival_s >= (_PAST_DAYS - _SETTLED_DAYS) * DAY_S)
    settled = settled[(past.arrival_s[settled] % (7 * DAY_S)).argsort()]
    in_week_s = to_wall(fleet.sessions.plug_in_utc_s, zone) % (7 * DAY_S)
    like: Ints = settled[(past.arrival_s[settled] % (7 * DAY_S)).searchsorted(in_week_s) % len(settled)]
    return like
