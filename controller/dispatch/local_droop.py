"""Local droop: stations that measure frequency get a curve and a baseline in place of setpoints.

The controller still works out what each curve should be giving. So these stations are watched like any
other, and the rest of the fleet makes up for whatever their curves leave uncovered.
"""

import math
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from controller.arrays import Bools, Floats, between, rows_where
from controller.columns import Columns
from controller.dispatch.baseline import Plan, Pool
from controller.estimation.snapshot import Snapshot
from controller.fleet.levels import EPSILON_KW
from controller.fleet.table import Fleet
from controller.reserve.products import Product

MAX_POINTS = 20
"""OCPP 2.1's limit for a curve."""
# A new curve is a new profile on the station, so small changes are not worth one.
_DEADBAND_KW = 0.25
_HYSTERESIS_SOC = 0.02
_DEADBAND_EDGE_HZ = 0.001


class Curve(NamedTuple):
    row: int
    baseline_kw: float
    points: tuple[tuple[float, float], ...]


def corner_frequencies_hz(product: Product) -> Floats:
    """Between these, the product's response is a straight line for any pair of bids."""
    edges = [product.deadband_hz, product.deadband_hz + _DEADBAND_EDGE_HZ] if product.deadband_hz else []
    deviations = [0.0, *(hz for hz, _ in product.curve), *edges, *(-hz for hz in edges)]
    return np.unique(np.round(product.nominal_hz + np.array(deviations), 6))


class LocalDroop(Columns):
    base_kw: Floats
    up_kw: Floats
    down_kw: Floats
    sent_at_s: Floats

    blank: ClassVar[dict[str, Any]] = {"base_kw": 0.0, "up_kw": 0.0, "down_kw": 0.0, "sent_at_s": -math.inf}

    @property
    def holding(self) -> Bools:
        return self.up_kw + self.down_kw > 0

    def share_out(self, fleet: Fleet, snapshot: Snapshot, plan: Plan, *, delivering: bool) -> Bools:
        """Brings the shares up to date. Returns the stations that have just lost their curve."""
        self.grow(fleet.size)
        held, limits, own_kw = self.holding, plan.ranges, plan.own_kw
        # A curve runs through every power between its ends, and knows nothing of a site's other load.
        able = (
            snapshot.active
            & fleet.local_droop
            & (fleet.min_charge_kw + fleet.min_discharge_kw == 0)
            & delivering
        )
        if snapshot.sites is not None:
            able[snapshot.sites.rows] = False
        safe = self.base_kw - self.up_kw >= limits.hard_low_kw - EPSILON_KW
        safe &= self.base_kw + self.down_kw <= limits.hard_high_kw + EPSILON_KW
        good = able & safe & (np.abs(self.base_kw - own_kw) < _DEADBAND_KW)
        if snapshot.replan or (held & ~good).any():
            up_kw = _fill(own_kw - limits.low_kw, able, -plan.merit, self.up_kw, snapshot.bid.up_kw)
            down_kw = _fill(limits.high_kw - own_kw, able, plan.merit, self.down_kw, snapshot.bid.down_kw)
            moved_kw = np.maximum(np.abs(up_kw - self.up_kw), np.abs(down_kw - self.down_kw))
            rows = rows_where(~good | (moved_kw >= _DEADBAND_KW))
            self.base_kw[rows], self.up_kw[rows], self.down_kw[rows] = (
                own_kw[rows],
                up_kw[rows],
                down_kw[rows],
            )
            self.sent_at_s[rows] = -math.inf
        self.sent_at_s[np.isnan(snapshot.setpoint_kw)] = -math.inf
        return held & ~self.holding & snapshot.commanded

    def narrow(self, pool: Pool, activation: float) -> Pool:
        """Holds each curve's station at what it is doing, so that only the others are dispatched."""
        holding = self.holding
        doing_kw = self.base_kw + activation * (self.down_kw if activation > 0 else self.up_kw)
        snapshot = replace(pool.snapshot, locked=pool.snapshot.locked & ~holding)
        return Pool(snapshot, pool.plan.pinned(holding, doing_kw), pool.bid)

    def due(self, fleet: Fleet, product: Product, now_s: float) -> tuple[Curve, ...]:
        """The curves to send: new ones, and all often enough to feed the stations' watchdogs."""
        rows = rows_where(self.holding & (now_s - self.sent_at_s >= fleet.watchdog_s / 3 - 0.05))
        self.sent_at_s[rows] = now_s
        frequencies_hz = corner_frequencies_hz(product)
        shares = product.activations(frequencies_hz)
        curves = []
        for row in rows.tolist():
            powers_kw = (shares * np.where(shares > 0, self.down_kw[row], self.up_kw[row])).round(3) + 0.0
            points = tuple(zip(frequencies_hz.tolist(), powers_kw.tolist(), strict=True))
            curves.append(Curve(row, round(float(self.base_kw[row]), 3), points))
        return tuple(curves)


def _fill(offer_kw: Floats, able: Bools, merit: Floats, held_kw: Floats, bid_kw: float) -> Floats:
    """Whole offers in merit order until the bid is covered, so that most curves outlast a change."""
    order = (merit - _HYSTERESIS_SOC * (held_kw > 0)).argsort()
    offered_kw = (np.maximum(offer_kw, 0.0) * able)[order]
    share_kw = np.empty_like(offer_kw)
    share_kw[order] = between(bid_kw - (offered_kw.cumsum() - offered_kw), 0.0, offered_kw)
    return share_kw * (share_kw > EPSILON_KW)
