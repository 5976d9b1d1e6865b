"""One tick: snapshot, decide, write. Live control, benches and simulated days all run this."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from controller.arrays import Floats, rows_where, total
from controller.dispatch.baseline import offers_kw, plan
from controller.dispatch.decision import decide
from controller.dispatch.delegated import DelegatedShares, without
from controller.dispatch.flexibility import offer_horizon_s
from controller.dispatch.local_droop import LocalDroop
from controller.dispatch.merit_order import Strategy
from controller.estimation.observer import Observer, Terms
from controller.estimation.snapshot import Snapshot
from controller.fleet.interfaces import CurveActuator
from controller.fleet.table import Fleet
from controller.reserve.bids import NO_BID, AutomaticBids, Bid, BidBook, both_ways
from controller.reserve.frequency import AlertState, Meter, choose_meter
from controller.reserve.products import Product
from controller.sites.limits import Site, Sites
from controller.tick import Mode, Tick

HEADROOM = 1.25
REPLAN_S = 60.0
WARM_UP_S = 20.0
"""After a start, an automatic bid waits this long for chargers to connect."""


class Controller:
    """Its public attributes may be changed between ticks."""

    def __init__(
        self,
        fleet: Fleet,
        product: Product,
        bids: BidBook,
        meters: Sequence[Meter],
        *,
        signal: Meter | None = None,
        sites: Sequence[Site] = (),
        strategy: Strategy = "lowest-soc",
        headroom: float = HEADROOM,
        injected: bool = False,
        local_droop: bool = False,
    ) -> None:
        self.fleet = fleet
        self.product = product
        self.bids = bids
        self.meters = list(meters)
        self.signal = signal
        self.sites = Sites(fleet, sites)
        self.strategy = strategy
        self.headroom = headroom
        self.injected = injected
        """The meter is a test sequence; every tick says so."""
        self.mode: Mode = "running"
        self._observer = Observer(fleet)
        self._alert = AlertState()
        # A station's own meter would not see an injected sequence.
        self._local = LocalDroop() if local_droop and not injected else None
        self._started_s = fleet.clock.monotonic()
        self._planned_s = -math.inf
        self._planned_for: tuple[Bid, bool] | None = None
        self._planned_active = 0

    def tick(
        self,
        *,
        delegated: DelegatedShares | None = None,
        ordered_kw: Floats | None = None,
        renew: bool = True,
    ) -> Tick:
        """Reads the inputs and decides. Nothing is sent until `write`.

        On a gateway, `ordered_kw` are the setpoints that it has been told, NaN for none. They stand in for
        operating points, so every limit applies to them. Without `renew` no discharge starts or is repeated.
        """
        fleet, product = self.fleet, self.product
        now_s, utc_s = fleet.clock.monotonic(), fleet.clock.utc()
        meter = choose_meter(self.meters, product.nominal_hz, now_s)
        frequency_hz, signal = (meter.value if meter else math.nan), math.nan
        if self.signal is not None:
            self.signal.check(now_s, 0.0, 1.0 + 1e-6)
            signal = self.signal.value if self.signal.health == "ok" else math.nan
        activation = product.activation(signal if product.follows_signal else frequency_hz)
        available = self.mode == "running" and (ordered_kw is not None or not math.isnan(activation))
        alert = self._alert.update(product, frequency_hz, now_s)
        if product.recharge_band_hz is None or product.follows_signal:
            strained = abs(activation) > 0.5
        else:
            strained = round(abs(frequency_hz - product.nominal_hz), 9) > product.recharge_band_hz

        bid = self.bids.at(utc_s)
        terms = Terms(
            bid=bid or NO_BID,
            horizon_s=offer_horizon_s(product.endurance_s),
            offers_up=product.directions != "down",
            headroom=self.headroom if self.bids.automatic is None else math.inf,
            hold_baseline=available and (alert or strained),
            may_discharge=available,
        )
        seen = self._observer.observe(terms, self.sites, stopped=self.mode == "stopped")
        snapshot = seen.snapshot
        if bid is None and self.bids.automatic is not None:
            bid = self._place_bid(self.bids.automatic, snapshot, now_s)
        bid = bid or NO_BID
        planned = seen.plan
        tracker, left = self._observer.tracker, without(bid, delegated.absent) if delegated else bid
        if delegated is not None:
            tracker.lowest_kw[delegated.returned] = -fleet.max_discharge_kw[delegated.returned]
            tracker.highest_kw[delegated.returned] = fleet.max_charge_kw[delegated.returned]
        if ordered_kw is not None:
            if not renew:
                ordered_kw = np.maximum(ordered_kw, np.fmin(tracker.setpoint_kw, 0.0))
            snapshot, planned = replace(snapshot, operating_kw=ordered_kw, hold_baseline=True), None
            self._planned_for = None
        elif self._replan(
            now_s, left, available, int(np.count_nonzero(snapshot.active)), terms.hold_baseline
        ):
            snapshot, planned = replace(snapshot, bid=left, replan=True), None
        p_reg_kw = 0.0 if math.isnan(activation) else bid.request_kw(activation)
        delivering = available and (bid.up_kw > 0 or bid.down_kw > 0)
        if planned is None:
            self._observer.keep(planned := plan(snapshot), snapshot)
        free_snapshot, free_plan, local = snapshot, planned, self._local
        if delegated is not None:
            left, (free_snapshot, free_plan) = (
                without(left, delegated.present),
                delegated.pin(snapshot, planned),
            )
        if local is not None:
            released = local.share_out(fleet, free_snapshot, free_plan, delivering=delivering)
            free_snapshot, free_plan = local.pin(free_snapshot, free_plan, activation)
        request_kw = left.request_kw(activation) if delivering else None
        decision = decide(free_snapshot, request_kw, self.strategy, free_plan)
        sendable = snapshot.commanded
        if not renew:
            sendable = sendable & ((decision.setpoint_kw >= 0) | (decision.setpoint_kw > tracker.setpoint_kw))
        written = tracker.command(fleet, decision.setpoint_kw, sendable, now_s, snapshot.sites)
        if local is not None:
            written = np.union1d(written[~local.holding[written]], rows_where(released))
        if free_plan is not planned:
            decision = replace(decision, plan=planned)
        # With no vehicle anywhere the fleet's power is known to be zero; otherwise it takes a measurement.
        measured = np.count_nonzero(free_snapshot.counted) or (fleet.online.any() and not fleet.plugged.any())
        return Tick(
            utc_s=utc_s,
            frequency_hz=frequency_hz,
            signal=signal,
            meter=meter.name if meter else None,
            injected=self.injected,
            mode=self.mode,
            available=available,
            alert=alert,
            bid=bid,
            p_reg_kw=p_reg_kw,
            baseline_kw=free_plan.baseline_kw,
            power_kw=total(snapshot.power_kw * free_snapshot.counted) if measured else math.nan,
            shortfall_kw=decision.shortfall_kw if delivering else abs(p_reg_kw),
            available_up_kw=planned.available_up_kw if available else 0.0,
            available_down_kw=planned.available_down_kw if available else 0.0,
            written=written,
            curves=() if local is None else local.due(fleet, product, now_s),
            setpoints_kw=np.where(snapshot.commanded, decision.setpoint_kw, math.nan),
            powers_kw=np.where(seen.metered, snapshot.power_kw, math.nan),
            socs=np.where(fleet.plugged, snapshot.soc, math.nan),
            soc_trusted=seen.soc_trusted,
            sessions=seen.sessions,
            reasons=seen.reasons,
            snapshot=snapshot,
            decision=decision,
        )

    def write(self, tick: Tick) -> None:
        """Hands the changed setpoints to the drivers, which never wait."""
        connectors = self.fleet.connectors
        setpoints_kw = tick.setpoints_kw[tick.written].tolist()
        for row, power_kw in zip(tick.written.tolist(), setpoints_kw, strict=True):
            if (actuator := connectors[row].actuator) is not None:
                actuator.set_power(power_kw)
        for row, baseline_kw, points in tick.curves:
            cast(CurveActuator, connectors[row].actuator).set_curve(baseline_kw, points)

    def _replan(self, now_s: float, bid: Bid, available: bool, active: int, strained: bool) -> bool:
        fleet_changed = abs(active - self._planned_active) > 0.1 * self._planned_active
        due = not strained and (fleet_changed or now_s - self._planned_s >= REPLAN_S)
        if due or (bid, available) != self._planned_for:
            self._planned_s, self._planned_for, self._planned_active = now_s, (bid, available), active
            return True
        return False

    def _place_bid(self, rule: AutomaticBids, snapshot: Snapshot, now_s: float) -> Bid | None:
        fleet, product = self.fleet, self.product
        all_here = (
            fleet.retired | (fleet.online & (snapshot.active | ~fleet.plugged))
        ).all() and snapshot.active.any()
        waited_s = now_s - self._started_s
        if waited_s < (WARM_UP_S / 4 if all_here else WARM_UP_S):
            return None
        start_utc_s, end_utc_s = rule.period(product, snapshot.utc_s)
        ways = both_ways(1.0, product)
        up_kw, down_kw, both_kw = offers_kw(replace(snapshot, bid=ways), end_utc_s)
        if product.directions == "both" and (rule.symmetric or product.symmetric):
            up_kw = down_kw = both_kw
        self.bids.placed = Bid(
            up_kw=rule.size_kw(up_kw * ways.up_kw),
            down_kw=rule.size_kw(down_kw * ways.down_kw),
            start_utc_s=start_utc_s,
            end_utc_s=end_utc_s,
        )
        return self.bids.placed
