"""A gateway's fleet, sites and latest tick in the form of a report."""

import hashlib
import math
from collections.abc import Sequence

import numpy as np

from controller.fleet.connector import Connector
from controller.fleet.table import Fleet
from controller.sites.site import Site
from controller.tick import Tick
from fleetreserve.gateway.protocol.notes import clipped
from fleetreserve.gateway.protocol.wire import (
    MAX_TEXT,
    REPORT_COLUMNS,
    Entry,
    Measured,
    Roster,
    SiteEntry,
    SiteValue,
    Table,
    or_none,
)

# Binary fractions end in zero bytes, which halves the message.
_RESOLUTION = {
    **dict.fromkeys(("power_kw", "setpoint_kw", "metered_kwh"), 2.0**-10),
    **dict.fromkeys(("power_at_s", "soc_at_s", "l1_a", "l2_a", "l3_a"), 2.0**-5),
    "soc": 2.0**-16,
}
_DEVICES_EVERY_S = 10.0


def fleet_table(fleet: Fleet, tick: Tick) -> Table:
    """The fleet may have changed since the tick."""
    table = {
        name: getattr(fleet, name).astype(np.float64) for name in REPORT_COLUMNS if name != "setpoint_kw"
    }
    table["setpoint_kw"] = np.full(fleet.size, math.nan)
    rows = np.flatnonzero((tick.sessions > 0) & (fleet.session[: tick.sessions.size] == tick.sessions))
    table["setpoint_kw"][rows] = tick.setpoints_kw[rows]
    table["max_discharge_kw"][rows] *= tick.soc_trusted[rows]
    # A SOC that is seldom reported has been carried forward for longer than the controller may have watched.
    # One that has come since the tick is better than what the tick had, which may be a mere assumption.
    is_newer = fleet.clock.monotonic() - fleet.soc_at_s[rows] < fleet.clock.utc() - tick.utc_s
    carried = rows[~tick.soc_trusted[rows] & ~np.isnan(fleet.soc[rows]) & ~is_newer]
    table["soc"][carried] = tick.socs[carried]
    # A car's energy request reaches the controller as the SOC that meets it.
    asking = rows[~np.isnan(fleet.goal_kwh[rows])]
    table["target_soc"][asking] = tick.snapshot.target_soc[asking].round(3)
    # So that a controller that has just started knows what a car without an SOC has taken.
    taken_kwh = np.maximum(fleet.metered_kwh, fleet.gained_kwh / np.maximum(fleet.efficiency, 0.5))
    table["metered_kwh"] = taken_kwh * np.isnan(fleet.soc)
    for name, step in _RESOLUTION.items():
        table[name] = np.rint(table[name] / step) * step
    return table


def unpausable(fleet: Fleet, tick: Tick) -> list[int]:
    """Also those that have used up their pauses, which only the tick knows."""
    rows = np.union1d(np.flatnonzero(fleet.hold_kw > 0), np.flatnonzero(tick.snapshot.hold_kw > 0))
    return [int(row) for row in rows]


def unmetered(fleet: Fleet, tick: Tick) -> list[int]:
    """The controller allows a reading more time on its way, so it cannot tell these by their age."""
    lacking = fleet.online & fleet.plugged
    lacking[: tick.powers_kw.size] &= np.isnan(tick.powers_kw)
    return [int(row) for row in np.flatnonzero(lacking)]


def measured(tick: Tick) -> Measured:
    # An implausible reading is NaN by now, so the ranges hold.
    inputs = or_none(tick.frequency_hz), or_none(tick.signal)
    return Measured(*inputs, tick.baseline_kw, or_none(tick.power_kw), tick.shortfall_kw)


def site_values(sites: Sequence[Site], now_s: float) -> list[SiteValue | None]:
    values: list[SiteValue | None] = []
    for reading in (site.meter.latest() if site.meter else None for site in sites):
        if reading is None:
            values.append(None)
            continue
        power_kw, currents_a, at_s = reading
        if currents_a is not None and not all(abs(current) < 1e8 for current in currents_a):
            currents_a = None
        values.append(
            SiteValue(power_kw if abs(power_kw) < 1e8 else None, currents_a, max(now_s - at_s, 0.0))
        )
    return values


class Announcement:
    """The roster. A change of a device's name alone waits a little, as every plug-in looks like one."""

    def __init__(self, fleet: Fleet) -> None:
        self.roster = Roster(connectors=[], sites=[])
        self.digest = ""
        self._fleet = fleet
        self._made_for: object = None
        self._revision, self._made_s = -1, -math.inf

    def refresh(self, sites: Sequence[Site]) -> None:
        fleet, now_s = self._fleet, self._fleet.clock.monotonic()
        aged = fleet.revision != self._revision and now_s - self._made_s >= _DEVICES_EVERY_S
        if aged or self._made_for != (fleet.layout, sites):
            self._made_for, self._revision, self._made_s = (fleet.layout, sites), fleet.revision, now_s
            entries = [self._entry(connector) for connector in fleet.connectors]
            self.roster = Roster.model_construct(connectors=entries, sites=[_site(site) for site in sites])
            self.digest = hashlib.sha256(self.roster.model_dump_json().encode()).hexdigest()[:16]

    def _entry(self, connector: Connector) -> Entry:
        spec, device, retired = connector.spec, connector.device, bool(self._fleet.retired[connector.row])
        protocol, vendor, model = (
            clipped(text, MAX_TEXT) for text in (device.protocol, device.vendor, device.model)
        )
        return Entry(
            spec.id, spec.connector, retired, spec.site, spec.phases, spec.voltage_v, protocol, vendor, model
        )


def _site(site: Site) -> SiteEntry:
    limits = or_none(site.import_kw), or_none(site.export_kw), or_none(site.phase_a)
    return SiteEntry(site.id, *limits, site.other_load_kw, site.voltage_v, site.meter is not None)
