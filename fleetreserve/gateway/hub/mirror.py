"""One gateway's connectors and sites as rows and sites of the controller's fleet."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller.arrays import Bools, Floats, Ints, rows_where
from controller.fleet.interfaces import ConnectorSpec, Device, GivenPlan, SiteReading, VehicleDefaults
from controller.fleet.session import Identity, Override
from controller.fleet.table import Fleet
from controller.sites.reservation import loan_life_s
from controller.sites.site import Site
from fleetreserve.gateway.hub.errands import Errands
from fleetreserve.gateway.hub.relays import Relays
from fleetreserve.gateway.protocol.channel import LIFE_S, Refused
from fleetreserve.gateway.protocol.plans import NO_LIMIT, PLAN_NAMES, plans_from_json
from fleetreserve.gateway.protocol.settings import SEPARATOR
from fleetreserve.gateway.protocol.wire import (
    LIMITS,
    MAX_CONNECTORS,
    REPORT_COLUMNS,
    Entry,
    Report,
    Roster,
    SiteEntry,
    SiteValue,
    Table,
)

# Rows are never freed, so a gateway that keeps renaming its chargers must not fill the memory.
_MAX_NAMES = 2 * MAX_CONNECTORS
# A gateway that has just started may not yet know of a car that is there.
_REPORTS_CARS_WITHIN_S = 30.0
_MEASURED = ("power_kw", "soc", "metered_kwh", "l1_a", "l2_a", "l3_a")
_VEHICLE_KEYS = ("capacity_kwh", "target_soc", "min_soc", "max_soc", "assumed_soc", "taper_soc")
# All but the first come as optional keys, since the columns of a version are fixed.
_LIMITS = (*LIMITS, "may_pause", "grid_side", *PLAN_NAMES)
_OUTSIDE = _LIMITS.index("outside")
_NEVER_S = REPORT_COLUMNS["soc_at_s"][0]
_NOT_SAID = -1.0


def _limits_of(report: Report, table: Table, plans: Floats) -> Floats:
    places = np.arange(table["session"].size)
    may_pause = np.full(places.size, _NOT_SAID)
    if report.unpausable is not None:
        may_pause[:] = ~np.isin(places, report.unpausable)
    grid_side = ~np.isin(places, report.off_the_grid_side)
    return np.array([*(table[name] for name in LIMITS), may_pause, grid_side, *plans])


class _RelayedMeter:
    reading: SiteReading | None = None

    def latest(self) -> SiteReading | None:
        return self.reading


class Mirror:
    """Its arrays have one value for each entry of the gateway's roster."""

    def __init__(self, fleet: Fleet, gateway_id: str, period_s: float, errands: Errands) -> None:
        self.relays = Relays(errands)
        self.rows: Ints = np.zeros(0, np.int64)
        """The fleet's row, or -1 for an entry that is retired or has yet to be taken in."""
        self.sessions: Ints = np.zeros(0, np.int64)
        """The gateway's number for the session that the row shows; zero without a vehicle, -1 if unknown."""
        self.sites: list[Site] = []
        self.complete = False
        """Every row shows the gateway's latest report."""
        self._fleet, self._prefix, self._period_s = fleet, gateway_id + SEPARATOR, period_s
        self._entries: list[Entry] = []
        self._site_entries: list[SiteEntry] = []
        self._names: set[tuple[str, int]] = set()
        self._limits: Floats = np.zeros((len(_LIMITS), 0))
        self._due: Bools = np.zeros(0, np.bool_)
        """The entry has changed, and the row's spec not yet."""
        self._online: Bools = np.zeros(0, np.bool_)
        self._clock_offset_s = math.inf
        self._restarted_s, self._id_source = -math.inf, self._prefix

    def restart(self, run: str) -> None:
        """The gateway has begun anew. `run` names this run, if its session ids hold only within it."""
        self.show(attached=False)
        self.relays.restart()
        self.sessions[:], self._id_source = -1, self._prefix + run
        self._clock_offset_s, self._restarted_s = math.inf, self._fleet.clock.monotonic()

    def check(self, roster: Roster | None, table: Table, sites: Sequence[SiteValue | None]) -> None:
        """Refuses a report whose parts do not fit together."""
        entries, site_entries = (roster.connectors, roster.sites) if roster else (self._entries, self.sites)
        if table["session"].size != len(entries) or len(sites) != len(site_entries):
            raise Refused("malformed")
        if roster and len(self._names.union(entry[:2] for entry in entries)) > _MAX_NAMES:
            raise Refused("oversized")

    def set_roster(self, roster: Roster) -> None:
        fleet, entries = self._fleet, roster.connectors
        places = {entry[:2]: place for place, entry in enumerate(self._entries) if self.rows[place] >= 0}
        before = np.array([-1 if e.retired else places.pop(e[:2], -1) for e in entries], dtype=np.int64)
        for place in places.values():
            self.relays.drop(int(self.rows[place]))
            fleet.retire(fleet.connectors[self.rows[place]])
        changed = [p < 0 or self._entries[p] != e for p, e in zip(before.tolist(), entries, strict=True)]
        # Each array gets one more value, for the index -1 of an entry that is new.
        self.rows, self.sessions = np.append(self.rows, -1)[before], np.append(self.sessions, -1)[before]
        self._limits = np.column_stack([self._limits, np.zeros(len(_LIMITS))])[:, before]
        self._due = np.append(self._due, True)[before] | np.array(changed, dtype=np.bool_)
        self._due &= np.array([not entry.retired for entry in entries], dtype=np.bool_)
        self._entries = entries
        self._names.update(entry[:2] for entry in entries)
        if roster.sites != self._site_entries:
            self._site_entries, self.sites = roster.sites, [self._site(entry) for entry in roster.sites]

    def update(
        self, report: Report, table: Table, clock_s: float, budget: int, plans: Floats | None = None
    ) -> int:
        """Takes in a report. At most `budget` rows get a new spec or vehicle; returns how many did."""
        fleet, now_s = self._fleet, self._fleet.clock.monotonic()
        # Kept steady, since a measurement counts as new whenever its time changes.
        if not -0.1 < now_s - clock_s - self._clock_offset_s < 2 * LIFE_S:
            self._clock_offset_s = now_s - clock_s
        limits = _limits_of(report, table, plans_from_json({}, self.rows.size) if plans is None else plans)
        sessions = (table["session"] * (table["plugged"] > 0)).astype(np.int64)
        young = now_s - self._restarted_s < _REPORTS_CARS_WITHIN_S
        awaited = (self.sessions < 0) & (table["session"] == 0) & ((table["online"] == 0) | young)
        awaited &= self.rows >= 0
        awaited[awaited] = fleet.plugged[self.rows[awaited]]
        differs = ((sessions != self.sessions) & ~awaited) | (limits != self._limits).any(axis=0)
        waiting = rows_where(self._due | (differs & (self.rows >= 0)))
        places = waiting[:budget]
        self._respecify(places, limits)
        if changed := places[(sessions[places] != self.sessions[places]) & ~awaited[places]].tolist():
            held = {entry.row: entry.override() for entry in report.needs}
            for place in changed:
                self._show_session(place, int(sessions[place]), held.get(place))
        self.complete = places.size == waiting.size

        shown = (self.rows >= 0) & (sessions == self.sessions)
        self._online = shown & (table["online"] > 0)
        measured = {name: table[name][shown] for name in _MEASURED}
        for name, quantity in (("power_at_s", "power_kw"), ("soc_at_s", "soc")):
            at_s = np.minimum(table[name], clock_s) + self._clock_offset_s
            undated = np.isnan(table[quantity]) | (table[name] <= _NEVER_S)
            measured[name] = np.where(undated, -math.inf, at_s)[shown]
        faulted, withholding = table["faulted"] > 0, np.isin(np.arange(shown.size), report.withholding)
        fleet.measure_rows(
            self.rows[shown], faulted=faulted[shown], withholding=withholding[shown], **measured
        )
        for site, value in zip(self.sites, report.sites, strict=True):
            if isinstance(site.meter, _RelayedMeter) and value is not None:
                power_kw = math.nan if value.power_kw is None else value.power_kw
                site.meter.reading = SiteReading(power_kw, value.currents_a, now_s - value.age_s)
        return places.size + self.relays.take(report, self.rows, budget - places.size)

    def show(self, attached: bool) -> None:
        """The rows are online only while the controller counts on the gateway."""
        fleet, known = self._fleet, self.rows >= 0
        self.relays.set_attached(attached)
        rows, online = self.rows[known], self._online[known] & attached
        for place in rows_where(online != fleet.online[rows]).tolist():
            fleet.connectors[rows[place]].set_online(bool(online[place]))

    def _show_session(self, place: int, session: int, held: Override | None) -> None:
        """The gateway's override counts only for a session that is new here. From then on it is ours."""
        connector, self.sessions[place] = self._fleet.connectors[self.rows[place]], session
        before = connector.session
        connector.set_plugged(session > 0, Identity(self._id_source, str(session)) if session else None)
        if held is not None and connector.session is not before:
            connector.set_override(held)

    def _respecify(self, places: Ints, limits: Floats) -> None:
        fleet = self._fleet
        places = places[self._due[places] | (limits[:, places] != self._limits[:, places]).any(axis=0)]
        columns = zip(places.tolist(), limits[:, places].T.tolist(), strict=True)
        described = {place: self._describe(self._entries[place], values) for place, values in columns}
        if new := places[self._due[places]].tolist():
            self.rows[new] = [c.row for c in fleet.configure(described[place][0] for place in new)]
        for place, (spec, device) in described.items():
            connector = fleet.connectors[self.rows[place]]
            noted = connector.device
            connector.set_spec(spec, replace(device, firmware=noted.firmware, serial=noted.serial))
            self.relays.add(connector, self._entries[place].id)
            self.relays.show_outside(connector.row, limits[_OUTSIDE, place])
        self._due[places], self._limits[:, places] = False, limits[:, places]

    def _describe(self, entry: Entry, values: list[float]) -> tuple[ConnectorSpec, Device]:
        limit = dict(zip(_LIMITS, values, strict=True))
        may_pause, max_pauses, _ = limit.pop("may_pause"), limit.pop("max_pauses"), limit.pop("outside")
        plan = GivenPlan(
            ready_utc_s=limit.pop("ready_utc_s") or math.inf,
            waits_until_utc_s=limit.pop("waits_until_utc_s") or -math.inf,
            room_share=limit.pop("room_share"),
        )
        vehicle = VehicleDefaults(
            **{key: limit.pop(key) for key in _VEHICLE_KEYS},
            departure=limit.pop("departure_utc_s") or None,
            timezone=None,
            learns=False,
            guaranteed_soc=limit.pop("guaranteed_soc"),
            plan=plan,
        )
        device = Device(
            protocol=entry.protocol,
            vendor=entry.vendor,
            model=entry.model,
            grid_side=limit.pop("grid_side") > 0,
            max_discharge_kw=math.inf,
            # A measurement waits up to a tick for its report, and a setpoint has further to go.
            sample_s=limit.pop("sample_s") + self._period_s,
            watchdog_s=limit["watchdog_s"],
            fallback_kw=limit["fallback_kw"],
            allowed_delay_s=limit.pop("delay_s") + LIFE_S / 2,
            allowed_ramp_kw_per_s=limit.pop("ramp_kw_per_s"),
        )
        spec = ConnectorSpec(
            id=self._prefix + entry.id,
            connector=entry.connector,
            site=entry.site and self._prefix + entry.site,
            phases=entry.phases,
            # A car on fewer phases draws more amps per kW, just as it would at a lower voltage.
            voltage_v=entry.voltage_v * limit.pop("phase_share"),
            vehicle=vehicle,
            discharge_without_watchdog=False,
            may_pause=None if may_pause == _NOT_SAID else may_pause > 0,
            max_pauses=math.inf if max_pauses >= NO_LIMIT else max_pauses or None,
            **limit,
        )
        # The gateway knows the true life of a loan, and holds its sites to their limits by that.
        return spec, replace(device, loan_s=loan_life_s(spec, limit["min_interval_s"]))

    def _site(self, entry: SiteEntry) -> Site:
        return Site(
            id=self._prefix + entry.id,
            import_kw=math.inf if entry.import_kw is None else entry.import_kw,
            export_kw=math.inf if entry.export_kw is None else entry.export_kw,
            phase_a=math.inf if entry.phase_a is None else entry.phase_a,
            other_load_kw=entry.other_load_kw,
            voltage_v=entry.voltage_v,
            meter=_RelayedMeter() if entry.metered else None,
        )
