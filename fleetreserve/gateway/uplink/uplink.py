"""A gateway's decider: it takes the controller's orders, and goes by its share when none come."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from controller.controller import Controller
from controller.inputs import Mode, TickInputs
from controller.reserve.bids import BidBook, Schedule
from controller.tick import Tick
from drivers.config.product import ProductSettings
from drivers.mqtt.session import Link, Message
from fleetreserve.gateway.protocol.channel import TIMEOUT_S, Channel, Refused, new_counters, topic
from fleetreserve.gateway.protocol.product import for_a_share
from fleetreserve.gateway.protocol.settings import UplinkSettings
from fleetreserve.gateway.protocol.wire import (
    Order,
    Report,
    Table,
    decode,
    encode,
    or_none,
    share_status,
)
from fleetreserve.gateway.uplink.backfill import Backfiller
from fleetreserve.gateway.uplink.clock import ControllerClock, Leading
from fleetreserve.gateway.uplink.drivers import DriverCopy
from fleetreserve.gateway.uplink.errands import ErrandRunner
from fleetreserve.gateway.uplink.notebook import Notebook, Wording
from fleetreserve.gateway.uplink.planning import PlanReport
from fleetreserve.gateway.uplink.reporting import (
    Announcement,
    fleet_table,
    measured,
    site_values,
    unmetered,
    unpausable,
)
from fleetreserve.gateway.uplink.saved_orders import SavedOrders, apply_overrides, held_overrides
from fleetreserve.operations.remote import RemoteCommands
from fleetreserve.people.people import People
from fleetreserve.record.writer import Recorder
from fleetreserve.runtime.progress import Progress

Role: TypeAlias = Literal["steered", "local_droop", "share", "baseline", "withdrawn"]
_STRICTNESS: list[Mode] = ["running", "paused", "stopped"]
_LEAD_PERIODS = 0.3
"""A report leaves this long before the controller's tick."""

log = logging.getLogger(__name__)


class Uplink:
    """Connected from `async with` until its end.

    A steered gateway decides as each order comes. Its loop sends the reports, and decides when none has come.
    """

    remotes = ()

    def __init__(
        self,
        settings: UplinkSettings,
        product: ProductSettings,
        controller: Controller,
        recorder: Recorder,
        clock: ControllerClock,
        progress: Progress,
        rate_hz: float,
        inputs: Callable[[], TickInputs],
        tick: Callable[[], None],
        wording: Wording,
    ) -> None:
        """`inputs` gives the gateway's own mode and sites. `tick` has the service call `decide`."""
        self.id = settings.id
        self.role: Role = "baseline"
        self.counters = new_counters()
        self.saved = SavedOrders.load(recorder, product)
        self.product = for_a_share(self.saved.product.product())
        self.loop_clock = Leading(clock, _LEAD_PERIODS / rate_hz)
        self.link = Link(settings)
        self.link.subscribe(topic(settings.root, settings.id, "order"), self._receive)
        self._controller, self._fleet, self._recorder = controller, controller.fleet, recorder
        self._clock, self._progress, self._period_s = clock, progress, 1 / rate_hz
        self._inputs, self._tick = inputs, tick
        self._channel = Channel(self.link, topic(settings.root, settings.id, "report"), clock)
        self._announcement = Announcement(self._fleet)
        self._plans = PlanReport(self._fleet)
        self._notebook = Notebook(self._fleet, wording)
        self._errands = ErrandRunner(
            self._fleet, RemoteCommands(self._fleet, recorder), self._channel.session
        )
        self._backfiller = Backfiller(recorder.path, self._period_s)
        self._drivers: DriverCopy | None = None
        self._order: tuple[Order, Table] | None = None
        self._unobeyed = self._metering = self._leaving = False
        clock.assumed_skew_s = self.saved.skew_s

    async def __aenter__(self) -> Self:
        self._fleet.set_out_of_service(self.saved.out_of_service)
        await self.link.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        try:
            self._leave()
        finally:
            await self._errands.stop()
            await self.link.stop()

    def share_drivers(self, people: People) -> None:
        self._drivers = DriverCopy(people, self._recorder)

    def record(self, tick: Tick) -> None:
        self._recorder.add(tick)

    def status(self) -> dict[str, Any]:
        uplink = {
            "id": self.id,
            "role": self.role,
            "mode": self.saved.mode,
            **share_status(self.saved.share),
            "silent_s": or_none(round(self._clock.monotonic() - self._channel.heard_s, 1)),
            "clock_skew_s": round(self._clock.skew_s, 1),
        }
        return {"uplink": uplink}

    def beat(self) -> None:
        """One turn of the loop."""
        waited_s = self._progress.silent_s
        if self.role != "steered" or self._find_role() != "steered" or waited_s > 1.2 * self._period_s:
            self._tick()
        try:
            self._report()
        except Exception:
            self._progress.failed("the report")

    def _receive(self, message: Message) -> None:
        try:
            if self._leaving or (opened := self._channel.open(message)) is None:
                return
            order, table = decode(Order, opened[1])
        except Refused as refusal:
            self.counters[counter := f"refused_{refusal.cause}"] += 1
            if self.counters[counter] == 1:
                log.warning("refused an order (%s); more are only counted", refusal.cause)
            return
        self.counters["accepted"] += 1
        self._channel.accept(opened[0])
        self._clock.synchronise(opened[0].utc_s, self._channel.round_trip_s)
        self._order, self._unobeyed, mode = (order, table), True, self.saved.mode
        self._agree(self.saved.after(order, self._fleet, self._clock.skew_s))
        if order.steering != "none":
            apply_overrides(order.needs, self._fleet)
        if self._drivers:
            self._drivers.take(order.drivers)
        self._backfiller.ask(order.wanted)
        self._errands.take(order.errands)
        if "steered" in (self.role, self._find_role()) or order.mode != mode:
            self._tick()

    def _agree(self, saved: SavedOrders) -> None:
        if self._withdrawn:  # The controller is told so, and takes the share back.
            saved = saved.model_copy(update={"share": None})
        if saved.product != self.saved.product:
            self.product = for_a_share(saved.product.product())
        if saved.out_of_service != self.saved.out_of_service:
            self._fleet.set_out_of_service(saved.out_of_service)
        if saved != self.saved:
            self.saved = saved
            saved.save(self._recorder)

    @property
    def _withdrawn(self) -> bool:
        return self._leaving or self._inputs().mode != "running"

    @property
    def _linked(self) -> bool:
        # The half period makes it let go in the turn before the controller's tick that gives it up.
        return self._clock.monotonic() - self._channel.answered_s <= TIMEOUT_S - self._period_s / 2

    def _find_role(self) -> Role:
        if self._withdrawn:
            return "withdrawn"
        if self._order is not None and self._linked:
            if self._order[0].steering == "setpoints":
                return "steered"
            if self._order[0].steering == "droop":
                return "local_droop"
        share, utc_s = self.saved.share, self._clock.utc() + self._period_s / 2
        return "share" if share is not None and share.holds_at(utc_s) else "baseline"

    def decide(self, inputs: TickInputs) -> Tick:
        role = self._find_role()
        self._agree(self.saved)
        if role != self.role:
            self.role = role
            log.log(logging.WARNING if role in ("share", "baseline") else logging.INFO, "now: %s", role)
            self._recorder.event("uplink", role, **share_status(self.saved.share))
        # The gateway's own mode is the switch on the spot. The stricter of it and the controller's applies.
        inputs = replace(inputs, mode=max(inputs.mode, self.saved.mode, key=_STRICTNESS.index))
        self._fleet.waiting_is_barred = role == "steered" and not (self._order and self._order[0].may_wait)
        fresh, self._unobeyed = self._unobeyed, False
        return self._obey(inputs, fresh=fresh) if role == "steered" else self._go_by_share(inputs)

    def _obey(self, inputs: TickInputs, *, fresh: bool) -> Tick:
        assert self._order is not None
        (order, table), fleet = self._order, self._fleet
        ordered_kw, count = np.full(fleet.size, math.nan), min(table["session"].size, fleet.size)
        same_car = table["session"][:count] == fleet.session[:count]
        ordered_kw[:count] = np.where(same_car, table["setpoint_kw"][:count], math.nan)
        tick = self._noting_input(self._controller.tick_on_orders(inputs, ordered_kw, fresh=fresh))
        if not self._metering:
            frequency_hz, signal = (math.nan if v is None else v for v in (order.frequency_hz, order.signal))
            tick = replace(tick, frequency_hz=frequency_hz, signal=signal)
        return replace(tick, baseline_kw=order.baseline_kw)

    def _go_by_share(self, inputs: TickInputs) -> Tick:
        share = None if self.role == "baseline" else self.saved.share
        if share is not None and self.role == "local_droop" and self._order is not None:
            order = self._order[0]
            share = share.model_copy(update={"baseline_kw": order.baseline_kw, "firm": order.firm})
        inputs = replace(
            inputs,
            bids=BidBook(schedule=Schedule([share.bid()] if share else [])),
            position_kw=share.baseline_kw if share and share.firm else None,
        )
        return self._noting_input(self._controller.tick(inputs))

    def _noting_input(self, tick: Tick) -> Tick:
        self._metering = not math.isnan(tick.signal if self.product.follows_signal else tick.frequency_hz)
        return tick

    def _report(self) -> None:
        # One whose decision fails must fall silent, or the controller would go on counting on it.
        if self._progress.latest is None or not (self._progress.alive or self._leaving):
            return
        announcement, sites = self._announcement, self._inputs().sites
        announcement.refresh(sites)
        known = self._order is not None and self._order[0].digest == announcement.digest
        table = fleet_table(self._fleet, self._progress.latest)
        noted = None if self._order is None else self._order[0].noted
        self._plans.refresh()
        has_plans = self._order is not None and self._order[0].plans_digest in (None, self._plans.digest)
        report = Report.model_construct(
            digest=announcement.digest,
            roster=None if known else announcement.roster,
            lasting_sessions=True,
            withholding=np.flatnonzero(self._fleet.withholding & (table["setpoint_kw"] > 0)).tolist(),
            needs=held_overrides(self._fleet),
            unpausable=unpausable(self._fleet, self._progress.latest),
            unmetered=unmetered(self._fleet, self._progress.latest),
            plans_digest=self._plans.digest,
            plans=None if has_plans else self._plans.plans,
            off_the_grid_side=np.flatnonzero(~self._fleet.grid_side).tolist(),
            notes=None if noted is None else self._notebook.after(noted, self._progress.latest, self.product),
            answers=self._errands.answers(),
            drivers=self._drivers.report() if self._drivers else None,
            knows_all_terms=True,
            linked=self._linked,
            withdrawn=self._withdrawn,
            metering=self._metering,
            share=self.saved.share,
            skew_s=self._clock.skew_s,
            latest=measured(self._progress.latest),
            sites=site_values(sites, self._clock.monotonic()),
            backfill=self._backfiller.take(),
        )
        self._channel.send(encode(report, table))

    def _leave(self) -> None:
        """Hands the share back, so that the rest of the fleet takes it over at once."""
        self._leaving = True
        self._agree(self.saved)
        self._report()
