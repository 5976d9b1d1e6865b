"""One tick: snapshot, decide, write. Live control, benches and simulated days all run this."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from controller.arrays import Bools, Codes, Floats, Ints
from controller.baseline import offers_kw
from controller.bids import NO_BID, AutomaticBids, Bid, BidBook, both_ways
from controller.charge import ChargeEstimate
from controller.columns import Columns
from controller.decision import decide
from controller.dispatch import Strategy
from controller.fleet import Fleet
from controller.flexibility import offer_horizon_s
from controller.levels import Levels, between
from controller.meters import AlertState, Meter, choose_meter
from controller.products import Product
from controller.sites import Site, Sites
from controller.snapshot import Snapshot, State
from controller.tick import Mode, Tick
from controller.tracking import Tracker

HEADROOM = 1.25
REPLAN_S = 60.0
SLOW_INTERVAL_S = 2.0
SLOW_SAMPLE_S = 5.0
SILENCE_S = 3.0
"""A charger is silent this long after it has missed two samples."""
LEAVES_POOL_S = 300.0
"""A charger that has not followed for this long is ordinary load, no longer made up for by the others."""
WARM_UP_S = 20.0
"""After a start, an automatic bid waits this long for chargers to connect."""


class _Memory(Columns):
    stay: Ints
    operating_kw: Floats

    blank: ClassVar[dict[str, Any]] = {"stay": -1, "operating_kw": math.nan}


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
        self._tracker = Tracker()
        self._charge = ChargeEstimate()
        self._memory = _Memory()
        self._alert = AlertState()
        self._started_s = self._last_s = fleet.clock.monotonic()
        self._planned_s = -math.inf
        self._planned_for: tuple[Bid, bool] | None = None
        self._planned_active = 0

    def tick(self) -> Tick:
        """Reads the inputs and decides. Nothing is sent until `write`."""
        fleet, product = self.fleet, self.product
        now_s, utc_s = fleet.clock.monotonic(), fleet.clock.utc()
        meter = choose_meter(self.meters, product.nominal_hz, now_s)
        frequency_hz, signal = (meter.value if meter else math.nan), math.nan
        if self.signal is not None:
            self.signal.check(now_s, 0.0, 1.0 + 1e-6)
            signal = self.signal.value if self.signal.health == "ok" else math.nan
        activation = product.activation(signal if product.follows_signal else frequency_hz)
        available = self.mode == "running" and not math.isnan(activation)
        alert = self._alert.update(product, frequency_hz, now_s)
        if product.recharge_band_hz is None or product.follows_signal:
            strained = abs(activation) > 0.5
        else:
            strained = round(abs(frequency_hz - product.nominal_hz), 9) > product.recharge_band_hz

        view, reasons, metered, trusted = self._snapshot(
            now_s, utc_s, available, available and (alert or strained)
        )
        if self.bids.automatic is not None and self.bids.at(utc_s) is None:
            view = self._place_bid(self.bids.automatic, view, now_s)
        bid = view.bid
        p_reg_kw = 0.0 if math.isnan(activation) else bid.request_kw(activation)
        delivering = available and (bid.up_kw > 0 or bid.down_kw > 0)
        decision = decide(view, p_reg_kw if delivering else None, self.strategy)
        planned = decision.plan
        self._memory.operating_kw = np.where(view.active, planned.own_kw, math.nan)
        written = self._tracker.command(fleet, decision.setpoint_kw, view.commanded, now_s)
        measured = view.counted.any() or not (fleet.plugged.any() or not fleet.online.any())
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
            baseline_kw=planned.baseline_kw,
            power_kw=float((view.power_kw * view.counted).sum()) if measured else math.nan,
            shortfall_kw=decision.shortfall_kw if delivering else abs(p_reg_kw),
            available_up_kw=planned.available_up_kw if available else 0.0,
            available_down_kw=planned.available_down_kw if available else 0.0,
            written=written,
            setpoints_kw=np.where(view.commanded, decision.setpoint_kw, math.nan),
            powers_kw=np.where(metered, view.power_kw, math.nan),
            socs=np.where(fleet.plugged, view.soc, math.nan),
            soc_trusted=trusted,
            stays=fleet.stay * fleet.plugged,
            reasons=reasons,
            view=view,
            decision=decision,
        )

    def write(self, tick: Tick) -> None:
        """Hands the changed setpoints to the drivers, which never wait."""
        connectors = self.fleet.connectors
        for row, power_kw in zip(
            tick.written.tolist(), tick.setpoints_kw[tick.written].tolist(), strict=True
        ):
            if (actuator := connectors[row].actuator) is not None:
                actuator.set_power(power_kw)

    def _snapshot(
        self, now_s: float, utc_s: float, available: bool, strained: bool
    ) -> tuple[Snapshot, Codes, Bools, Bools]:
        fleet, tracker = self.fleet, self._tracker
        commanded = fleet.online & fleet.plugged
        metered = commanded & (now_s - fleet.power_at_s <= 2 * fleet.sample_s + SILENCE_S)
        power_kw = np.where(metered, fleet.power_kw, 0.0)
        arrived = self._note_changes(now_s, utc_s)
        # A long pause in the loop says nothing about what flowed during it.
        dt_s, self._last_s = min(now_s - self._last_s, 10.0), now_s
        soc, trusted = self._charge.update(fleet, arrived, power_kw, metered, dt_s)
        halted = commanded & (fleet.faulted | ~fleet.in_service | (self.mode == "stopped"))
        tracker.observe(fleet, metered & ~halted, now_s)
        active = metered & tracker.following & ~(halted | fleet.charge_now)

        target_soc, max_soc = fleet.target_soc.copy(), fleet.max_soc
        rows = np.flatnonzero(~np.isnan(fleet.goal_kwh))
        if rows.size:
            lacking = (fleet.goal_kwh[rows] - fleet.gained_kwh[rows]) / fleet.capacity_kwh[rows]
            target_soc[rows] = between(soc[rows] + lacking, 0.0, 1.0)
            max_soc = np.maximum(max_soc, target_soc)
        bid = self.bids.at(utc_s) or NO_BID
        automatic = self.bids.automatic is not None
        view = Snapshot(
            utc_s=utc_s,
            bid=bid,
            horizon_s=offer_horizon_s(self.product.endurance_s),
            offers_up=self.product.directions != "down",
            headroom=math.inf if automatic else self.headroom,
            replan=self._replan(now_s, bid, available, int(np.count_nonzero(active)), strained),
            hold_baseline=strained,
            may_discharge=available,
            commanded=commanded,
            active=active,
            counted=metered & (tracker.following | (now_s - tracker.failed_at_s < LEAVES_POOL_S)),
            halted=halted,
            charge_now=fleet.charge_now,
            slow=(fleet.min_interval_s > SLOW_INTERVAL_S) | (fleet.sample_s > SLOW_SAMPLE_S),
            locked=commanded & (now_s - tracker.sent_at_s < fleet.min_interval_s),
            probe_kw=np.where(
                tracker.following, math.nan, np.fmax(tracker.probe_kw, 0) + np.fmin(tracker.probe_kw, 0)
            ),
            soc=soc,
            target_soc=target_soc,
            min_soc=fleet.min_soc,
            max_soc=max_soc,
            taper_soc=fleet.taper_soc,
            capacity_kwh=fleet.capacity_kwh,
            efficiency=fleet.efficiency,
            departure_utc_s=fleet.departure_utc_s,
            levels=Levels.of(fleet.step_kw, fleet.min_charge_kw, fleet.min_discharge_kw),
            efficient_kw=fleet.efficient_kw,
            max_charge_kw=fleet.max_charge_kw,
            max_discharge_kw=np.minimum(fleet.max_discharge_kw, tracker.discharge_cap_kw) * trusted,
            charge_cap_kw=tracker.charge_cap_kw,
            reaction_s=fleet.delay_s + fleet.min_interval_s + fleet.sample_s,
            power_kw=power_kw,
            setpoint_kw=tracker.setpoint_kw,
            lowest_kw=tracker.lowest_kw,
            highest_kw=tracker.highest_kw,
            bias_kw=(tracker.bias_discharging_kw, tracker.bias_idle_kw, tracker.bias_charging_kw),
            operating_kw=self._memory.operating_kw,
            sites=self.sites.room(now_s, metered, tracker.lowest_kw, tracker.highest_kw),
        )
        return view, self._reasons(active, metered), metered, trusted

    def _note_changes(self, now_s: float, utc_s: float) -> Ints:
        """Forgets departed vehicles and lost commands. Returns the rows whose vehicle has changed."""
        fleet, tracker, memory = self.fleet, self._tracker, self._memory
        for columns in (tracker, memory, self._charge):
            columns.grow(fleet.size)
        stay = fleet.stay * fleet.plugged
        changed = stay != memory.stay
        arrived, memory.stay = np.flatnonzero(changed), stay
        tracker.reset(arrived)
        memory.operating_kw[arrived] = math.nan
        lost = np.flatnonzero(~fleet.online | ((fleet.resend | changed) & fleet.plugged))
        if lost.size:
            tracker.lose_control(fleet, lost, now_s)
            fleet.resend[lost] = False
        for row in np.flatnonzero(fleet.departure_lapses_utc_s <= utc_s):
            fleet.connectors[row].merge()
        return arrived

    def _replan(self, now_s: float, bid: Bid, available: bool, active: int, strained: bool) -> bool:
        fleet_changed = abs(active - self._planned_active) > 0.1 * self._planned_active
        due = not strained and (fleet_changed or now_s - self._planned_s >= REPLAN_S)
        if due or (bid, available) != self._planned_for:
            self._planned_s, self._planned_for, self._planned_active = now_s, (bid, available), active
            return True
        return False

    def _place_bid(self, rule: AutomaticBids, view: Snapshot, now_s: float) -> Snapshot:
        fleet, product = self.fleet, self.product
        all_here = (
            fleet.retired | (fleet.online & (view.active | ~fleet.plugged))
        ).all() and view.active.any()
        waited_s = now_s - self._started_s
        if waited_s < (WARM_UP_S / 4 if all_here else WARM_UP_S):
            return view
        start_utc_s, end_utc_s = rule.period(product, view.utc_s)
        up_kw, down_kw, both_kw = offers_kw(replace(view, bid=both_ways(1.0, product)), end_utc_s)
        if product.directions == "both" and (rule.symmetric or product.symmetric):
            up_kw = down_kw = both_kw
        ways = both_ways(1.0, product)
        self.bids.placed = Bid(
            up_kw=rule.size_kw(up_kw * ways.up_kw),
            down_kw=rule.size_kw(down_kw * ways.down_kw),
            start_utc_s=start_utc_s,
            end_utc_s=end_utc_s,
        )
        return replace(view, bid=self.bids.placed, replan=True)

    def _reasons(self, active: Bools, metered: Bools) -> Codes:
        fleet = self.fleet
        reasons = np.zeros(fleet.size, np.uint8)
        if not active.all():
            for state, applies in (  # The last that applies is the one shown.
                (State.STOPPED, ~active),
                (State.CHARGE_NOW, fleet.charge_now & (self.mode != "stopped")),
                (State.NOT_FOLLOWING, ~self._tracker.following),
                (State.SILENT, ~metered),
                (State.UNPLUGGED, ~fleet.plugged),
                (State.FAULTED, fleet.faulted),
                (State.OFFLINE, ~fleet.online),
                (State.OUT_OF_SERVICE, ~fleet.in_service),
                (State.RETIRED, fleet.retired),
            ):
                np.putmask(reasons, applies, int(state))
        return reasons
