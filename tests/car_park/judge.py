"""Judges a day by the emulated devices and the script alone. It never looks at the controller."""

import math
from dataclasses import dataclass

import numpy as np

from simulators.closed_loop.departures import charged_soc
from tests.car_park.day import CAPACITY_KWH, MIDNIGHT

_SLACK_KW, _SLACK_SOC = 0.02, 0.01
# The slowest charger's delay, and its ramp from full power.
_LETS_GO_S = 6 + 22.08 / 4 + 2
_UNSEEN_S = 900
_EFFICIENCY, _TAPER_SOC, _MIN_SOC, _MAX_SOC = 0.9, 0.8, 0.2, 0.9
# A departure is owed if this share of the power that the car could count on would have reached the target.
_OWED_SHARE = 0.8


@dataclass
class Present:
    visit: object
    told_s: float | None
    """Since when the controller could know what the driver needs."""
    soc_when_told: float


def _overlap_s(starts_s, ends_s, other_starts_s, other_ends_s):
    return max(min(ends_s, other_ends_s) - max(starts_s, other_starts_s), 0)


class Judge:
    """It is also the fleet's session log, so that it sees the history that would be recorded."""

    def __init__(self, day):
        self.day, self.bank, self.faults = day, None, []
        self.departures = self.owed = 0
        self._present, self._found = {}, set()
        specs = [charger.spec for charger in day.chargers]
        self._use = {
            site.id: np.array([[1.0] + [(p in s.phases) / s.kw_per_amp for p in (1, 2, 3)] for s in specs]).T
            * [spec.site == site.id for spec in specs]
            for site in day.sites
        }
        self._rest = {site.id: site.other_load_kw * np.array([1, *[1 / 0.69] * 3]) for site in day.sites}
        self._import = {site.id: np.array([site.import_kw, *[site.phase_a] * 3]) for site in day.sites}
        self._export = {site.id: np.array([site.export_kw, *[site.phase_a] * 3]) for site in day.sites}
        # Every limit of every site, in both directions, as one product with the chargers' powers.
        use, rest, most_in, most_out = (
            np.concatenate(list(by_site.values()))
            for by_site in (self._use, self._rest, self._import, self._export)
        )
        self._all_use = np.concatenate([use, -use])
        self._all_room = np.concatenate([most_in - rest, most_out + rest])

    def site_load(self, site):
        return self._use[site.id] @ self.bank.power_kw + self._rest[site.id]

    def look(self):
        power_kw = self.bank.power_kw
        if np.count_nonzero(self._all_use @ power_kw > self._all_room + _SLACK_KW):
            self._judge_sites()
        for row in (power_kw < 0).nonzero()[0].tolist():
            self._judge_discharge(row)

    def arrived(self, visit):
        told_s = None if visit.told_by in ("operator", "nobody") else visit.arrives_s
        self._present[visit.row] = Present(visit, told_s, visit.soc)

    def told(self, visit):
        present = self._present[visit.row]
        present.told_s, present.soc_when_told = self.bank.time_s, self.bank.soc[visit.row]

    def leaves(self, visit):
        present, soc = self._present.pop(visit.row), self.bank.soc[visit.row]
        self.departures += 1
        if self._is_owed(present):
            self.owed += 1
            if soc < visit.target_soc - _SLACK_SOC:
                self._fault("short", visit.row, f"left at {soc:.3f}: {visit}")
        charger = self.day.chargers[visit.row]
        if charger.reports_soc:
            alone_s = sum(lasts_s + 60 for lasts_s in self._outages_s(visit))
            alone_soc = self.bank.fallback_kw[visit.row] * alone_s / 3600 / CAPACITY_KWH
            if soc > max(_MAX_SOC, visit.soc) + alone_soc + _SLACK_SOC:
                self._fault("overcharged", visit.row, f"left at {soc:.3f}: {visit}")

    def saved(self, spec, session):
        row, starts_s = int(spec.id[1:]), session.arrival_utc_s - MIDNIGHT
        ends_s = session.last_seen.utc_s - MIDNIGHT
        visits = [visit for visit in self.day.visits if visit.row == row]
        if sum(_overlap_s(starts_s, ends_s, v.arrives_s, v.leaves_s) > 0 for v in visits) > 1:
            self._fault("merged", row, f"one session from {starts_s} to {ends_s}")

    def ended(self, spec, session, *, unseen):
        self.saved(spec, session)
        present = self._present.get(int(spec.id[1:]))
        same_car = present and present.visit.arrives_s <= session.arrival_utc_s - MIDNIGHT
        if same_car and not self._may_be_forgotten(present.visit):
            self._fault("split", present.visit.row, f"{present.visit}")

    def _fault(self, kind, where, detail):
        if (kind, where) not in self._found:
            self._found.add((kind, where))
            self.faults.append(
                f"seed {self.day.seed} at {self.bank.time_s:.0f} s: {kind} at {where}: {detail}"
            )

    def _judge_sites(self):
        for site in self.day.sites:
            load = self.site_load(site)
            if (load > self._import[site.id] + _SLACK_KW).any():
                self._judge_import(site, load)
            if (-load > self._export[site.id] + _SLACK_KW).any():
                self._fault("export", site.id, f"{load.round(2)} against {self._export[site.id]}")

    def _judge_import(self, site, load):
        """A car that has just arrived takes its fallback power before anybody can make room for it."""
        now_s, newcomers_kw = self.bank.time_s, np.zeros(self.bank.size)
        for row, present in self._present.items():
            known_s = present.visit.arrives_s
            for outage in self.day.outages:
                if outage.row == row and outage.starts_s <= known_s < outage.starts_s + outage.hangs_for_s:
                    known_s = outage.starts_s + outage.hangs_for_s
            # A neighbour's loan lasts half a watchdog, if that neighbour cannot be reached just then.
            if now_s < known_s + 15 + _LETS_GO_S:
                newcomers_kw[row] = self.bank.fallback_kw[row]
        if (load - self._use[site.id] @ newcomers_kw > self._import[site.id] + _SLACK_KW).any():
            powers = self.bank.power_kw.round(2)
            self._fault("import", site.id, f"{load.round(2)} against {self._import[site.id]}, {powers}")

    def _judge_discharge(self, row):
        bank, charger, visit = self.bank, self.day.chargers[row], self._present[row].visit
        if not charger.reports_soc:
            self._fault("discharged without a SOC", row, f"{visit}")
        if bank.soc[row] < min(_MIN_SOC, visit.soc) - _SLACK_SOC:
            self._fault("drained", row, f"to {bank.soc[row]:.3f}")
        if not bank.time_s - bank.heard_at_s[row] <= charger.spec.watchdog_s + _LETS_GO_S:
            self._fault("watchdog", row, f"last commanded at {bank.heard_at_s[row]}")

    def _outages_s(self, visit):
        """How long each outage that touches the visit, its charger's or the controller's, lasts."""
        return [
            outage.ends_s - outage.starts_s
            for outage in self.day.outages
            if outage.row in (None, visit.row)
            and outage.starts_s <= visit.leaves_s
            and outage.ends_s >= visit.arrives_s
        ]

    def _may_be_forgotten(self, visit):
        """Without a name, a car that was long out of sight cannot be known again. It is saved each minute."""
        named = self.day.chargers[visit.row].names_sessions
        return not named and sum(self._outages_s(visit)) + 70 > _UNSEEN_S

    def _is_owed(self, present):
        visit = present.visit
        if present.told_s is None or (visit.told_by == "operator" and self._may_be_forgotten(visit)):
            return False
        hours = (visit.due_s - present.told_s - 300) / 3600
        power_kw = min(self._power_to_count_on_kw(visit), visit.car_kw)
        gain = _OWED_SHARE * power_kw * _EFFICIENCY * max(hours, 0) / CAPACITY_KWH
        if self._outages_s(visit) and not self.bank.fallback_kw[visit.row]:
            return False  # Its share of the site is too small to charge on alone.
        return charged_soc(present.soc_when_told, gain, _TAPER_SOC) >= visit.target_soc

    def _power_to_count_on_kw(self, visit):
        """Its fallback power; or the site's room, if no neighbour needs any and nothing is out of touch."""
        spec, fallback_kw = self.day.chargers[visit.row].spec, self.bank.fallback_kw[visit.row]
        if spec.site is None:
            return fallback_kw
        use, span = self._use[spec.site], (visit.arrives_s - 60, visit.leaves_s)
        disturbed = any(
            (o.row is None or use[0, o.row]) and _overlap_s(*span, o.starts_s, o.ends_s + 1)
            for o in self.day.outages
        )
        neighbours = [
            other
            for other in self.day.visits
            if other is not visit and use[0, other.row] and _overlap_s(*span, other.arrives_s, other.leaves_s)
        ]
        if disturbed or any(other.soc < 1 for other in neighbours):
            return fallback_kw
        room = self._import[spec.site] - self._rest[spec.site]
        room_kw = min(
            left / each if each else math.inf for left, each in zip(room, use[:, visit.row], strict=True)
        )
        return room_kw if room_kw >= self.day.chargers[visit.row].emulation.min_charge_kw else 0.0
