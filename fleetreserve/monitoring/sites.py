"""What limits whom: each site's limits, what uses them up, and the connectors that they hold back."""

import math
from typing import Any

import numpy as np

from controller.arrays import Bools, Floats
from controller.sites.room import SiteRoom, by_site
from controller.tick import Tick
from fleetreserve.monitoring.reserve_status import known
from fleetreserve.monitoring.view import ServiceView

LISTED_CONNECTORS = 8
_EQUAL = 1e-6
_PHASES = ("L1", "L2", "L3")


def sites(service: ServiceView, offset: int, limit: int) -> dict[str, Any]:
    """As of the latest tick, in the order of the configuration."""
    tick = service.latest
    if tick is None or (room := tick.snapshot.sites) is None:
        return {"total": 0, "limiting": 0, "sites": []}
    limited = tick.decision.plan.site_limited
    held = np.zeros(room.rows.size, np.bool_) if limited is None else limited[room.rows]
    return {
        "total": len(room.limits),
        "limiting": np.unique(room.site[held]).size,
        "sites": [_site(service, tick, room, held, n) for n in range(len(room.limits))[offset:][:limit]],
    }


def _site(service: ServiceView, tick: Tick, room: SiteRoom, held: Bools, index: int) -> dict[str, Any]:
    site, members = room.limits[index], room.site == index
    limits, held_here = _limits(tick, room, index), np.flatnonzero(held & members)
    stale = site.id in tick.stale_site_meters
    return {
        "id": site.id,
        "meter": None if site.meter is None else "stale" if stale else "ok",
        "connectors": int(members.sum()),
        "offline": int((~service.fleet.online[room.rows[members]]).sum()),
        "limits": [limit for limit, _ in limits],
        "held_back_count": held_here.size,
        "held_back": [
            {
                **_connector(service, tick, int(room.rows[member])),
                "by": [limit["name"] for limit, bound in limits if bound[member]],
            }
            for member in held_here[:LISTED_CONNECTORS].tolist()
        ],
    }


def _limits(tick: Tick, room: SiteRoom, index: int) -> list[tuple[dict[str, Any], Bools]]:
    """Each limit that the site has, and the connectors for which it is the tightest and too tight."""
    site, snapshot = room.limits[index], tick.snapshot
    charge_kw = (snapshot.max_charge_kw * (snapshot.active & ~snapshot.full))[room.rows]
    discharge_kw = (snapshot.max_discharge_kw * snapshot.active)[room.rows]

    def here(values: Floats) -> list[float]:
        return list(by_site(values, room.site, len(room.limits))[:, index].tolist())

    drawn, other = here(room.drawn), room.other_load[:, index].tolist()
    ways = (
        ("import", site.import_kw, 1, room.import_room, charge_kw),
        ("export", site.export_kw, -1, room.export_room, discharge_kw),
    )
    found = []
    for way, limit_kw, sign, left, wanted_kw in ways:
        wanted = here(room.weights * wanted_kw)
        uses = (room.weights * wanted_kw > 0) & (room.site == index)
        share = np.where(uses, (left[:, index] / np.maximum(wanted, 1e-9))[:, None], np.inf)
        bound = (share < 1 - _EQUAL) & (share <= share.min(axis=0) + _EQUAL)
        for n, limit in enumerate((limit_kw, *[site.phase_a] * 3)):
            if math.isinf(limit):
                continue
            fields = {
                "name": f"{_PHASES[n - 1]} {way}" if n else way,
                "unit": "A" if n else "kW",
                "limit": limit,
                "other_load": known(sign * other[n]),
                "room": known(left[n, index]),
                "chargers": known(sign * drawn[n]),
                "wanted": known(wanted[n]),
                "binds": bool(bound[n].any()),
            }
            found.append((fields, bound[n]))
    return found


def _connector(service: ServiceView, tick: Tick, row: int) -> dict[str, Any]:
    spec = service.fleet.connectors[row].spec
    return {
        "id": spec.id,
        "connector": spec.connector,
        "name": service.drivers.names.get(spec.id),
        "power_kw": known(tick.powers_kw[row]),
        "could_take_kw": known(tick.snapshot.max_charge_kw[row]),
    }
