"""The vehicles of a simulation, and the connectors and sites that the controller is configured with."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Floats
from controller.fleet.interfaces import ConnectorSpec, Vehicle, VehicleDefaults
from controller.sites.site import Site
from simulators.fleets.car_park import details_of, site_limits
from simulators.fleets.chargers import ChargerDynamics
from simulators.fleets.details import Details
from simulators.fleets.installed import Installed, SiteLimits
from simulators.fleets.model import FleetModel
from simulators.fleets.sessions import Sessions


@dataclass(frozen=True, kw_only=True)
class Cars:
    """One entry per vehicle, and their sessions."""

    capacity_kwh: Floats
    start_soc: Floats
    efficiency: Floats
    sessions: Sessions
    details: Details
    sites: SiteLimits | None = None
    installed: Installed | None = None

    @classmethod
    def drawn(cls, model: FleetModel, start_utc_s: float, days: float, seed: int) -> "Cars":
        fleet, installed = model.draw(start_utc_s, days, seed), model.installed
        return cls(
            capacity_kwh=fleet.capacity_kwh,
            start_soc=fleet.start_soc,
            efficiency=installed.column("efficiency")
            if installed
            else np.full(fleet.vehicles, fleet.efficiency),
            sessions=fleet.sessions,
            details=details_of(model, fleet, seed),
            sites=site_limits(model),
            installed=installed,
        )

    def __len__(self) -> int:
        return len(self.capacity_kwh)

    def configured(self, chargers: ChargerDynamics) -> tuple[list[ConnectorSpec], Sequence[Site]]:
        """Each has its largest rating, until a session brings its own."""
        largest_kw, slowest = np.zeros(len(self)), chargers.slowest()
        np.maximum.at(largest_kw, self.sessions.vehicle, self.details.rating_kw)
        plain = ConnectorSpec(id="", max_charge_kw=0.0, vehicle=VehicleDefaults(taper_soc=chargers.taper_soc))
        specs = [
            replace(
                spec,
                id=f"ev{row + 1}",
                connector=1,
                max_charge_kw=float(largest_kw[row]) or spec.max_charge_kw,
                delay_s=slowest.delay_s,
                ramp_kw_per_s=slowest.ramp_kw_per_s,
                efficiency=float(self.efficiency[row]),
                min_on_s=max(spec.min_on_s, chargers.min_on_s),
                min_off_s=max(spec.min_off_s, chargers.min_off_s),
                max_pauses=spec.max_pauses or chargers.max_pauses,
                vehicle=replace(spec.vehicle, capacity_kwh=float(self.capacity_kwh[row]), departure=None),
            )
            for row, spec in enumerate(self.installed.specs if self.installed else [plain] * len(self))
        ]
        if self.sites is None:
            return specs, ()
        if self.installed is not None and self.sites is self.installed.site_limits:
            return specs, self.installed.sites
        limits = zip(self.sites.import_kw[:-1].tolist(), self.sites.export_kw[:-1].tolist(), strict=True)
        return (
            [replace(spec, site=str(site)) for spec, site in zip(specs, self.sites.of_vehicle, strict=True)],
            [Site(id=str(n), import_kw=in_kw, export_kw=out_kw) for n, (in_kw, out_kw) in enumerate(limits)],
        )

    def spec_for(self, session: int, spec: ConnectorSpec) -> ConnectorSpec:
        """What the operator has configured of this session's charger and car."""
        truth, row = self.details, self.sessions.vehicle[session]
        defaults = replace(
            spec.vehicle,
            min_soc=float(truth.min_soc[session]),
            max_soc=float(truth.max_soc[session]),
            guaranteed_soc=float(truth.guaranteed_soc[session]),
            guaranteed_kwh=float(truth.guaranteed_kwh[session]),
        )
        if not truth.reports_soc[session] and self.installed is None:
            # The same defaults for every car, so that they give nothing away.
            window = defaults.max_soc - defaults.min_soc
            capacity_kwh = (
                float(truth.assumed_kwh[session] / window) if window > 0 else self.capacity_kwh[row]
            )
            defaults = replace(
                defaults, capacity_kwh=capacity_kwh, assumed_soc=defaults.min_soc, target_soc=defaults.max_soc
            )
        return replace(
            spec,
            max_charge_kw=float(truth.rating_kw[session]),
            max_discharge_kw=float(truth.discharge_kw[session]),
            min_charge_kw=float(truth.least_kw[session]) or None,
            vehicle=defaults,
        )

    def report_of(self, session: int) -> Vehicle:
        """What the controller is told at plug-in."""
        truth = self.details
        stated_utc_s = float(truth.stated_utc_s[session])
        told = Vehicle(departure_utc_s=stated_utc_s if stated_utc_s > -math.inf else None)
        if not truth.reports_soc[session]:
            return told
        target_soc = float(self.sessions.departure_soc[session])
        return replace(told, max_charge_kw=float(truth.power_kw[session]), target_soc=target_soc)
