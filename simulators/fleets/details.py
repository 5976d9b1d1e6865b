"""The truth about each drawn session beyond its times and energy, and what the controller is told of it."""

import math
from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.fleet.habits import NO_EXPECTATION
from controller.fleet.interfaces import VehicleDefaults
from simulators.fleets.installed import SiteLimits
from simulators.fleets.sessions import Sessions


@dataclass(frozen=True, kw_only=True)
class Details:
    """One entry per session."""

    rating_kw: Floats
    least_kw: Floats
    """The charger's, on the phases that the car uses. A charger measures those within seconds."""
    power_kw: Floats
    discharge_kw: Floats
    """The most that the car really takes and gives there."""
    min_soc: Floats
    max_soc: Floats
    full_soc: Floats
    """At this the car stops by itself."""
    arrives_full: Bools
    may_pause: Bools
    """It has pauses enough for bids to count on them."""

    reports_soc: Bools
    stated_utc_s: Floats
    """The departure that the controller is told; minus infinity for none."""
    expected: Floats
    """[session, field of `Expectation`]"""
    guaranteed_soc: Floats
    guaranteed_kwh: Floats
    assumed_kwh: Floats
    """What a car with no SOC is taken to need."""

    @classmethod
    def ideal(
        cls, sessions: Sessions, min_soc: Floats, max_soc: Floats, discharge_share: Floats
    ) -> "Details":
        """Every car takes all that it is offered, and the controller is told the truth."""
        none, row = np.zeros(len(sessions)), sessions.vehicle
        usual = VehicleDefaults()
        return cls(
            rating_kw=sessions.charger_kw,
            least_kw=none,
            power_kw=sessions.charger_kw,
            discharge_kw=sessions.charger_kw * discharge_share[row],
            min_soc=min_soc[row],
            max_soc=max_soc[row],
            full_soc=none + 1,
            arrives_full=none > 0,
            may_pause=none == 0,
            reports_soc=none == 0,
            stated_utc_s=sessions.plug_out_utc_s,
            expected=np.tile(np.array(NO_EXPECTATION), (len(sessions), 1)),
            guaranteed_soc=none,
            guaranteed_kwh=none,
            assumed_kwh=none + (usual.target_soc - usual.assumed_soc) * usual.capacity_kwh,
        )


def even_sites(vehicles: int, chargers: int | None, import_kw: float, export_kw: float | None) -> SiteLimits:
    """Sites of so many chargers each, in the order of the vehicles. None is one site for all."""
    each = chargers or vehicles
    sites = np.ones(math.ceil(vehicles / each))
    return SiteLimits(
        of_vehicle=np.arange(vehicles) // each,
        import_kw=np.append(import_kw * sites, math.inf),
        export_kw=np.append((import_kw if export_kw is None else export_kw) * sites, math.inf),
    )


def assured_kw(sites: SiteLimits, vehicle: Ints, rating_kw: Floats) -> Floats:
    """Each session's part of its site's room, were every charger there in full use."""
    largest_kw = np.zeros(len(sites.of_vehicle))
    np.maximum.at(largest_kw, vehicle, rating_kw)
    # A charger that has no session in this span still has its part kept for it.
    largest_kw[largest_kw == 0] = rating_kw.max(initial=0.0)
    rated_kw = np.bincount(sites.of_vehicle, largest_kw, len(sites.import_kw))
    share: Floats = np.minimum(sites.import_kw / np.maximum(rated_kw, 1e-9), 1.0)
    return rating_kw * share[sites.of_vehicle[vehicle]]
