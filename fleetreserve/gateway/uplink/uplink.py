"""The service as a gateway: it takes the controller's orders, and goes by its share when none come."""

import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from controller.clock import Clock, SystemClock
from controller.errors import InputError
from controller.loop import Loop
from controller.reserve.bids import BidBook, Schedule
from controller.tick import Mode, Tick
from drivers.mqtt.session import Link, Message
from fleetreserve.config import Config
from fleetreserve.gateway.hub.remote import share_status
from fleetreserve.gateway.protocol.channel import TIMEOUT_S, Channel, Refused, new_counters, topic
from fleetreserve.gateway.protocol.wire import MAX_CONNECTORS, Order, Report, Table, decode, encode, or_none
from fleetreserve.gateway.uplink.backfill import Backfiller
from fleetreserve.gateway.uplink.clock import ControllerClock, Leading
from fleetreserve.gateway.uplink.reporting import Announcement, fleet_table, measured, site_values
from fleetreserve.gateway.uplink.saved_orders import Terms, apply_needs
from fleetreserve.operations.operations import Operations
from fleetreserve.service.service import Service

Role: TypeAlias = Literal["steered", "local_droop", "share", "baseline", "withdrawn"]
_STRICTNESS: list[Mode] = ["running", "paused", "stopped"]
_LEAD_PERIODS = 0.3
"""A report leaves this long before the controller's tick."""

log = logging.getLogger(__name__)


class _LocalOperations(Operations):
    def _require_record(self) -> None:
        """Everything but a change of mode passes here, and the next order would undo it."""
        raise InputError("this is a gateway: make that change at its controller")


class Gateway(Service):
    """`async with Gateway(config) as gateway: await gateway.run()`.

    A steered gateway decides as each order comes. Its loop sends the reports, and decides when none has come.
    """

    is_gateway = True
    terms: Terms

    def __init__(self, config: Config, *, clock: Clock | None = None, path: Path | None = None) -> None:
        if (uplink := config.uplink) is None:
            raise InputError("uplink: a gateway needs this table, with its id and the controller's broker")
        if sum(charger.connectors for charger in config.charger) > MAX_CONNECTORS:
            raise InputError(f"charger: a gateway holds at most {MAX_CONNECTORS:,} connectors")
        self._time = ControllerClock(clock or SystemClock())
        super().__init__(config, clock=self._time, path=path)
        lead = Leading(self.clock, _LEAD_PERIODS * self.loop.period_s)
        self.loop = Loop(lead, config.control.rate_hz, self.beat)
        self.id = uplink.id
        self.role: Role = "baseline"
        self.counters = new_counters()
        self.link = Link(uplink)
        self.link.subscribe(topic(uplink.root, uplink.id, "order"), self._receive)
        self._channel = Channel(self.link, topic(uplink.root, uplink.id, "report"), self.clock)
        self._announcement = Announcement(self.fleet)
        self._order: tuple[Order, Table] | None = None
        self._unobeyed = self._metering = self._leaving = False

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        self.devices.exchange = self.counters
        self._backfiller = Backfiller(self.recorder.path, self.loop.period_s)
        self.terms = Terms.load(self.recorder, self.config.product)
        self.product = self.controller.product = self.terms.product.product()
        self._time.assumed_skew_s = self.terms.skew_s
        await self._stack.enter_async_context(self.link)
        self._stack.callback(self._leave)
        return self

    def links(self) -> dict[str, Any]:
        uplink = {
            "id": self.id,
            "role": self.role,
            "mode": self.terms.mode,
            **share_status(self.terms.share),
            "silent_s": or_none(round(self.clock.monotonic() - self._channel.heard_s, 1)),
            "clock_skew_s": round(self._time.skew_s, 1),
        }
        return {"uplink": uplink}

    def beat(self) -> None:
        """One turn of the loop."""
        waited_s = self.clock.monotonic() - self._ticked_s
        if self.role != "steered" or self._find_role() != "steered" or waited_s > 1.2 * self.loop.period_s:
            self._tick()
        try:
            self._report()
        except Exception:
            self._failed("the report")

    def _build_operations(self) -> Operations:
        return _LocalOperations(self)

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
        self._time.synchronise(opened[0].utc_s, self._channel.round_trip_s)
        self._order, self._unobeyed, mode = (order, table), True, self.terms.mode
        self._agree(self.terms.after(order, self.fleet, self._time.skew_s))
        if order.steering != "none":
            apply_needs(order.needs, self.fleet, self.operations.needs)
        self._backfiller.ask(order.wanted)
        if "steered" in (self.role, self._find_role()) or order.mode != mode:
            self._tick()

    def _agree(self, terms: Terms) -> None:
        if self._withdrawn:  # The controller is told so, and takes the share back.
            terms = terms.model_copy(update={"share": None})
        if terms.product != self.terms.product:
            self.product = self.controller.product = terms.product.product()
        if terms != self.terms:
            self.terms = terms
            terms.save(self.recorder)

    @property
    def _withdrawn(self) -> bool:
        return self._leaving or self.controller.mode != "running"

    @property
    def _linked(self) -> bool:
        # The half period makes it let go in the turn before the controller's tick that gives it up.
        return self.clock.monotonic() - self._channel.answered_s <= TIMEOUT_S - self.loop.period_s / 2

    def _find_role(self) -> Role:
        if self._withdrawn:
            return "withdrawn"
        if self._order is not None and self._linked:
            if self._order[0].steering == "setpoints":
                return "steered"
            if self._order[0].steering == "droop":
                return "local_droop"
        share, utc_s = self.terms.share, self.clock.utc() + self.loop.period_s / 2
        return "share" if share is not None and share.holds_at(utc_s) else "baseline"

    def _decide(self) -> Tick:
        controller, role = self.controller, self._find_role()
        self._agree(self.terms)
        if role != self.role:
            self.role = role
            log.log(logging.WARNING if role in ("share", "baseline") else logging.INFO, "now: %s", role)
            self.recorder.event("uplink", role, **share_status(self.terms.share))
        self.terms.hold_out_of_service(self.fleet)
        # `controller.mode` is the switch on the spot. The stricter of it and the controller's applies.
        own_mode = controller.mode
        controller.mode = max(own_mode, self.terms.mode, key=_STRICTNESS.index)
        try:
            return self._obey() if role == "steered" else self._go_by_share()
        finally:
            controller.mode, self._unobeyed = own_mode, False

    def _obey(self) -> Tick:
        assert self._order is not None
        (order, table), fleet = self._order, self.fleet
        ordered_kw, count = np.full(fleet.size, math.nan), min(table["session"].size, fleet.size)
        same_car = table["session"][:count] == fleet.session[:count]
        ordered_kw[:count] = np.where(same_car, table["setpoint_kw"][:count], math.nan)
        self.controller.bids = BidBook()
        tick = self._noting_input(self.controller.tick(ordered_kw=ordered_kw, renew=self._unobeyed))
        if not self._metering:
            frequency_hz, signal = (math.nan if v is None else v for v in (order.frequency_hz, order.signal))
            tick = replace(tick, frequency_hz=frequency_hz, signal=signal)
        return replace(tick, baseline_kw=order.baseline_kw)

    def _go_by_share(self) -> Tick:
        bids = [] if self.terms.share is None or self.role == "baseline" else [self.terms.share.bid()]
        if self.role == "local_droop" and self._order is not None:
            bids = [replace(bid, baseline_kw=self._order[0].baseline_kw) for bid in bids]
        self.controller.bids = BidBook(schedule=Schedule(bids))
        return self._noting_input(self.controller.tick())

    def _noting_input(self, tick: Tick) -> Tick:
        self._metering = not math.isnan(tick.signal if self.product.follows_signal else tick.frequency_hz)
        return tick

    def _report(self) -> None:
        # One whose decision fails must fall silent, or the controller would go on counting on it.
        if self.latest is None or not (self.alive or self._leaving):
            return
        announcement, sites = self._announcement, self.controller.sites.sites
        announcement.refresh(sites)
        known = self._order is not None and self._order[0].digest == announcement.digest
        report = Report.model_construct(
            digest=announcement.digest,
            roster=None if known else announcement.roster,
            linked=self._linked,
            withdrawn=self._withdrawn,
            metering=self._metering,
            share=self.terms.share,
            skew_s=self._time.skew_s,
            latest=measured(self.latest),
            sites=site_values(sites, self.clock.monotonic()),
            backfill=self._backfiller.take(),
        )
        self._channel.send(encode(report, fleet_table(self.fleet, self.latest)))

    def _leave(self) -> None:
        """Hands the share back, so that the rest of the fleet takes it over at once."""
        self._leaving = True
        self._agree(self.terms)
        self._report()
