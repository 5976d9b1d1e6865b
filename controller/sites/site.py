"""One grid connection as configured."""

import math
from dataclasses import dataclass

from controller.fleet.interfaces import SiteMeter


@dataclass(frozen=True, kw_only=True)
class Site:
    id: str
    import_kw: float = math.inf
    export_kw: float = math.inf
    phase_a: float = math.inf
    other_load_kw: float = 0.0
    """Assumed for the rest of the site where no meter says."""
    voltage_v: float = 230.0
    meter: SiteMeter | None = None


def as_constraints(power_kw: float, voltage_v: float) -> list[float]:
    """A balanced three-phase load in the terms of a site's four constraints: kW, then amps on L1 to L3."""
    return [power_kw, *[power_kw * 1000 / (3 * voltage_v)] * 3]
