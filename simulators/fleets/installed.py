"""The connectors of a real service, which stand in for a scenario's own."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from controller.arrays import Floats, Ints
from controller.fleet.interfaces import ConnectorSpec
from controller.sites.reservation import site_share
from controller.sites.site import Site
from simulators.fleets.sessions import draw_mix


@dataclass(frozen=True, kw_only=True)
class SiteLimits:
    """What the chargers of each site have between them."""

    of_vehicle: Ints
    """Each vehicle's site. Those with none share the last, which has no limit."""
    import_kw: Floats
    export_kw: Floats


@dataclass(frozen=True, kw_only=True)
class Installed:
    specs: tuple[ConnectorSpec, ...]
    """One for each vehicle, with what has been learnt of it in place of what was left open."""
    sites: tuple[Site, ...] = ()
    reports_soc: tuple[bool, ...]

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        return {}

    def column(self, name: str) -> Floats:
        """A field of the specs, or of their vehicles. None is zero."""
        if name not in self._columns:
            sources = (spec if hasattr(spec, name) else spec.vehicle for spec in self.specs)
            self._columns[name] = np.array([getattr(source, name) or 0.0 for source in sources], np.float64)
        return self._columns[name]

    def first(self, count: int) -> "Installed":
        """So many connectors. A larger fleet repeats these, each time with sites of its own."""
        size = len(self.specs)

        def numbered(name: str, copy: int) -> str:
            return f"{name} #{copy + 1}" if copy else name

        specs = (self.specs[n % size] for n in range(count))
        return Installed(
            specs=tuple(
                replace(
                    spec, id=numbered(spec.id, n // size), site=spec.site and numbered(spec.site, n // size)
                )
                for n, spec in enumerate(specs)
            ),
            sites=tuple(
                replace(site, id=numbered(site.id, copy))
                for copy in range(math.ceil(count / size))
                for site in self.sites
            ),
            reports_soc=tuple(self.reports_soc[n % size] for n in range(count)),
        )

    def rated(self, mix: tuple[tuple[float, float], ...]) -> "Installed":
        """With these (kW, share) pairs as the ratings."""
        ratings_kw = draw_mix(mix, len(self.specs), np.random.default_rng(0)).tolist()
        specs = (
            replace(spec, max_charge_kw=kw, max_discharge_kw=kw * (spec.max_discharge_kw > 0))
            for spec, kw in zip(self.specs, ratings_kw, strict=True)
        )
        return replace(self, specs=tuple(specs))

    @cached_property
    def site_limits(self) -> SiteLimits | None:
        if not self.sites:
            return None
        numbers: dict[str | None, int] = {site.id: number for number, site in enumerate(self.sites)}
        of_vehicle = np.array([numbers.get(spec.site, len(self.sites)) for spec in self.specs])
        import_kw, export_kw = [], []
        for number, site in enumerate(self.sites):
            members = [replace(self.specs[n], fallback_kw=None) for n in np.flatnonzero(of_vehicle == number)]
            rated_kw = sum(spec.max_charge_kw for spec in members)
            import_kw.append(rated_kw * site_share(site, members))
            by_current = replace(site, import_kw=math.inf, other_load_kw=0.0)
            export_kw.append(min(site.export_kw, rated_kw * site_share(by_current, members)))
        return SiteLimits(
            of_vehicle=of_vehicle,
            import_kw=np.array([*import_kw, math.inf]),
            export_kw=np.array([*export_kw, math.inf]),
        )
