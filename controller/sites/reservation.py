"""What a connector may draw if it does not hear us, and until when. Nothing else answers that question.

Left alone, a device keeps its last command for that command's life and then goes to its fallback power. The
fallback powers of a site are shares that add up to its limits. A command above a connector's share is a loan
of its neighbours' room, and has a short life, so that it is over before they fall back.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, Ints, rows_where, slide
from controller.columns import Columns
from controller.fleet.connector import Connector
from controller.fleet.interfaces import ConnectorSpec
from controller.fleet.table import Fleet
from controller.sites.room import SiteRoom, at_sites_with
from controller.sites.site import Site, as_constraints

LOAN_KW = 0.01
_LOAN_SHARE = 0.5
_TRANSPORT_S = 1.0


def site_share(site: Site, members: Sequence[ConnectorSpec]) -> float:
    """The part of its configured fallback power that each member may draw if all do so at once."""
    other_kw, other_a, *_ = as_constraints(site.other_load_kw, site.voltage_v)
    rooms_and_uses = [(site.import_kw - other_kw, sum(spec.unattended_kw for spec in members))]
    for phase in (1, 2, 3):
        use_a = sum(spec.unattended_kw / spec.kw_per_amp for spec in members if phase in spec.phases)
        rooms_and_uses.append((site.phase_a - other_a, use_a))
    return max(min([1.0, *(room / use for room, use in rooms_and_uses if use > 0)]), 0.0)


def share_fallbacks(fleet: Fleet, sites: Sequence[Site]) -> None:
    """Gives every connector its share. Those whose share changes tell their drivers."""
    members: dict[str | None, list[Connector]] = {}
    for connector, retired in zip(fleet.connectors, fleet.retired.tolist(), strict=True):
        if not retired:
            members.setdefault(connector.spec.site, []).append(connector)
    shares = {site.id: site_share(site, [c.spec for c in members.get(site.id, ())]) for site in sites}
    for name, connectors in members.items():
        if name is None or name in shares:
            for connector in connectors:
                connector.set_share(1.0 if name is None else shares[name])


def borrows(connector: Connector, power_kw: float) -> bool:
    """Whether this setpoint is a loan."""
    return connector.spec.site is not None and power_kw > connector.vehicle_share_kw + LOAN_KW


def loan_life_s(spec: ConnectorSpec, min_interval_s: float) -> float:
    """The life that a driver is to give a loan: as short as it can still be renewed in."""
    return max(_LOAN_SHARE * spec.watchdog_s, 3 * min_interval_s, 3.0)


def outlasting_loans(fleet: Fleet, rows: Ints, site: Ints) -> Bools:
    """Those of these connectors whose loan would outlast the command of a neighbour, if we died."""
    present, loan_s = fleet.online[rows] & fleet.plugged[rows], fleet.loan_s[rows]
    hold_s, watchdog_s = fleet.hold_s[rows], fleet.watchdog_s[rows]
    # A long command may be a third over, since it is not renewed at every tick.
    left_s = np.where(hold_s < 2 * watchdog_s, hold_s, hold_s * (2 / 3))
    left_s = np.where(fleet.max_discharge_kw[rows] > 0, np.minimum(left_s, watchdog_s), left_s)
    shortest_s = np.full(site.max(initial=0) + 1, math.inf)
    np.minimum.at(shortest_s, site[present], np.maximum(left_s, loan_s)[present])
    outlasting: Bools = present & (loan_s > shortest_s[site])
    return outlasting


def renewal_lives_s(fleet: Fleet, setpoint_kw: Floats, commanded: Bools, sites: SiteRoom | None) -> Floats:
    """The time within which each setpoint has to be sent again."""
    life_s = np.where(setpoint_kw < 0, fleet.watchdog_s, fleet.hold_s)
    if sites is not None:
        rows = sites.rows
        borrowing = commanded[rows] & (setpoint_kw[rows] > fleet.share_kw[rows] + LOAN_KW)
        if not np.count_nonzero(borrowing):
            return life_s
        lending = at_sites_with(borrowing, sites.site) & (setpoint_kw[rows] < fleet.fallback_kw[rows])
        # A lender's command must outlast the loan, so it is renewed at every tick unless it is long anyway.
        life_s[rows[lending & (life_s[rows] < 2 * fleet.watchdog_s[rows])]] = 0.0
        borrowers = rows[borrowing]
        life_s[borrowers] = np.minimum(_LOAN_SHARE * fleet.watchdog_s[borrowers], fleet.loan_s[borrowers])
    return life_s


class Unheard(NamedTuple):
    """Magnitudes. Both are zero for a connector that is known to hear us."""

    charge_kw: Floats
    discharge_kw: Floats


class Reservation(Columns):
    """Follows the connectors that are out of touch: offline, unmeasured, or lately losing commands."""

    out_of_touch: Bools
    lost_at_s: Floats
    charge_kw: Floats
    charge_at_s: Floats
    next_charge_kw: Floats
    discharge_kw: Floats
    discharge_at_s: Floats
    next_discharge_kw: Floats
    """For each direction the largest command that the device may still hold, as `slide` keeps it."""

    blank: ClassVar[dict[str, Any]] = {
        "out_of_touch": True,
        **dict.fromkeys(("lost_at_s", "next_charge_kw", "next_discharge_kw"), -math.inf),
        **dict.fromkeys(("charge_kw", "charge_at_s", "discharge_kw", "discharge_at_s"), 0.0),
    }

    def __init__(self, fleet: Fleet) -> None:
        super().__init__()
        self._fleet = fleet
        self._nothing = Unheard(np.zeros(0), np.zeros(0))

    def grow(self, size: int) -> None:
        """Until it is heard from, a connector may hold any command of the run before this one."""
        if size > (first := self.size):
            super().grow(size)
            specs = [connector.spec for connector in self._fleet.connectors[first:size]]
            self.charge_kw[first:] = [spec.max_charge_kw for spec in specs]
            self.discharge_kw[first:] = [spec.max_discharge_kw for spec in specs]
            self.charge_at_s[first:] = self.discharge_at_s[first:] = self._fleet.clock.monotonic()
            self._nothing = Unheard(np.zeros(size), np.zeros(size))

    def lose_commands(self, rows: Ints, now_s: float) -> None:
        """These devices are online, but did not take a command or have dropped it."""
        self.lost_at_s[rows] = now_s

    def update(
        self, now_s: float, metered: Bools, sent_kw: Floats, lowest_kw: Floats, highest_kw: Floats
    ) -> Unheard:
        """`sent_kw` are the setpoints last sent, NaN for none; the other two span those lately acting."""
        fleet, was_out = self._fleet, self.out_of_touch
        unsure = ~metered | (now_s - self.lost_at_s < fleet.watchdog_s)
        self.out_of_touch = out = ~fleet.online | (fleet.plugged & unsure)
        if not np.count_nonzero(out):
            return self._nothing
        rows = rows_where(out & ~was_out)
        # It may have stopped hearing us before we noticed, so its last measurement counts too.
        self.charge_kw[rows] = np.fmax(np.maximum(highest_kw[rows], 0.0), fleet.power_kw[rows])
        self.discharge_kw[rows] = np.fmax(np.maximum(-lowest_kw[rows], 0.0), -fleet.power_kw[rows])
        self.charge_at_s[rows] = self.discharge_at_s[rows] = now_s
        self.next_charge_kw[rows] = self.next_discharge_kw[rows] = -math.inf

        charge_life_s = np.where(self.charge_kw > fleet.share_kw + LOAN_KW, fleet.loan_s, fleet.hold_s)
        for held_kw, at_s, next_kw, life_s, sign in (
            (self.charge_kw, self.charge_at_s, self.next_charge_kw, charge_life_s, 1),
            (self.discharge_kw, self.discharge_at_s, self.next_discharge_kw, fleet.discharge_life_s, -1),
        ):
            letting_go_s = fleet.delay_s + held_kw / fleet.ramp_kw_per_s + _TRANSPORT_S
            slide(held_kw, at_s, next_kw, np.fmax(sign * sent_kw, 0.0), life_s + letting_go_s, now_s, 1)
        return Unheard(np.maximum(self.charge_kw, fleet.fallback_kw) * out, self.discharge_kw * out)
