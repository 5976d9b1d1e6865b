"""The running service: devices, controller, record and HTTP, from start to an orderly stop."""

import asyncio
import logging
import math
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from controller.clock import Clock, SystemClock
from controller.controller import Controller
from controller.errors import InputError
from controller.estimation.tracking import MIN_TOLERANCE_KW
from controller.fleet.interfaces import Source
from controller.fleet.table import Fleet
from controller.loop import Loop
from controller.reserve.bids import NO_BID, Bid, BidBook
from controller.reserve.frequency import Meter
from controller.reserve.products import Product
from controller.tick import Tick
from drivers.config.base import HostPort
from fleetreserve.config import Config
from fleetreserve.monitoring.alarms import Alarms
from fleetreserve.monitoring.event_log import EventLog
from fleetreserve.monitoring.totals import Totals
from fleetreserve.operations.operations import Operations
from fleetreserve.record.writer import MAX_WAITING_TICKS, Recorder
from fleetreserve.service.devices import Devices
from fleetreserve.service.reload import Reloader

if TYPE_CHECKING:
    from fleetreserve.gateway.hub.hub import Hub

_PLACED_BID = "bid/automatic"
_STALLED_S = 5.0
# After missing ticks for the first of these, the sockets get the second to empty.
_HELD_UP_S, _DRAIN_S = 3.0, 0.5

log = logging.getLogger(__name__)


class Service:
    """`async with Service(config) as service: await service.run()`.

    `injected` replaces the meters, or the signal, by a test sequence, and marks every tick as such.
    `bid` replaces the configured bids. `path` is the configuration's file, which a reload reads again.
    """

    clock: Clock
    product: Product
    fleet: Fleet
    loop: Loop
    totals: Totals
    recorder: Recorder
    devices: Devices
    controller: Controller
    operations: Operations
    alarms: Alarms
    http_address: HostPort
    hub: "Hub | None" = None
    """Of a controller with gateways."""
    is_gateway = False

    def __init__(
        self,
        config: Config,
        *,
        injected: Source | None = None,
        bid: Bid | None = None,
        clock: Clock | None = None,
        path: Path | None = None,
    ) -> None:
        if config.uplink is not None and not self.is_gateway:
            raise InputError(
                "uplink: this is a gateway's configuration; start it with `fleetreserve gateway`"
            )
        self.config = config
        self.reloader = Reloader(self, path)
        self.clock = clock or SystemClock()
        self.product = config.product.product()
        self.fleet = Fleet(self.clock)
        self.loop = Loop(self.clock, config.control.rate_hz, self._tick)
        self.totals = Totals(self.loop.period_s)
        self.latest: Tick | None = None
        self.listeners: list[Callable[[Tick], None]] = []
        """Called after each tick's setpoints are out. They must not wait."""
        self._injected = injected
        self.bids = config.bid.book(self.product) if bid is None else BidBook(standing=bid)
        self._placed: Bid | None = None
        self._ticked_s = self.clock.monotonic()
        self._missed, self._drained_s = 0, -math.inf
        self._failures: set[str] = set()
        self._stack = AsyncExitStack()

    async def __aenter__(self) -> Self:
        from fleetreserve.web.server import serve

        config = self.config
        async with AsyncExitStack() as stack:
            self.recorder = Recorder(config.service.data_dir, self.fleet, **dict(config.record))
            stack.push_async_callback(asyncio.to_thread, self.recorder.close)
            self.devices = Devices(config, self.fleet, self.recorder)
            self.controller = self._build_controller()
            self.operations, self.alarms = self._build_operations(), Alarms(self)
            self.listeners += [
                self._record,
                self._keep_placed_bid,
                EventLog(self.controller, self.recorder).add,
                self.operations.needs.add,
                self.alarms.add,
            ]
            self.http_address = await stack.enter_async_context(serve(self))
            stack.push_async_callback(self.devices.stop)
            if config.mqtt is not None and self.devices.mqtt is not None:
                from fleetreserve.mqtt.commands import Commands
                from fleetreserve.mqtt.telemetry import Telemetry

                link = self.devices.mqtt.link
                if config.gateway:
                    from fleetreserve.gateway.hub.hub import Hub

                    parts = (self.controller, config.product, self.recorder, self.loop.period_s)
                    self.hub = Hub(config.gateway, link, *parts)
                    self.devices.exchange = self.hub.counters
                await stack.enter_async_context(Telemetry(self, link, config.mqtt.connector_interval_s))
                await stack.enter_async_context(Commands(self, link, config.mqtt.commands))
            await self.devices.start()
            self.recorder.event("start", self.product.name, injected=self._injected is not None)
            stack.callback(self.recorder.event, "stop")
            self._ticked_s = self.clock.monotonic()
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    async def settle(self, timeout_s: float, *, bidding: bool = False) -> None:
        """Takes the chargers in hand before a test or demo. Nothing is recorded meanwhile."""
        controller, deadline_s = self.controller, self.clock.monotonic() + timeout_s
        controller.bids = self.bids if bidding else BidBook()
        try:
            while (now_s := self.clock.monotonic()) < deadline_s:
                tick = self._decide()
                controller.write(tick)
                self._ticked_s = now_s
                here = self.fleet.online.all() and (tick.snapshot.active == self.fleet.plugged).all()
                off_kw = abs(tick.powers_kw - tick.setpoints_kw)[tick.snapshot.active]
                if (
                    here
                    and tick.snapshot.active.any()
                    and (off_kw < MIN_TOLERANCE_KW).all()
                    and not tick.written.size
                ):
                    return
                await self.clock.sleep(0.5)
        finally:
            controller.bids = self.bids

    async def run(self, duration_s: float = math.inf) -> None:
        await self.loop.run(duration_s, self.devices.start_replays)

    @property
    def alive(self) -> bool:
        """The loop is deciding."""
        return self.clock.monotonic() - self._ticked_s < _STALLED_S

    def links(self) -> dict[str, Any]:
        """The status of a controller's gateways, or of a gateway's controller."""
        return {} if self.hub is None else {"gateways": [remote.status() for remote in self.hub.remotes]}

    def _build_operations(self) -> Operations:
        return Operations(self)

    def _build_controller(self) -> Controller:
        meters, signal = self.devices.meters, self.devices.signal
        if self._injected is not None and self.product.follows_signal:
            signal = Meter("injected", self._injected)
        elif self._injected is not None:
            meters = [Meter("injected", self._injected)]
        # An automatic bid is a commitment, so a restart within its period must not size it anew.
        if (placed := self.recorder.get(_PLACED_BID)) and placed["product"] == self.product.name:
            self.bids.placed = self._placed = Bid(**placed["bid"])
        return Controller(
            self.fleet,
            self.product,
            self.bids,
            meters,
            signal=signal,
            sites=self.devices.sites,
            strategy=self.config.control.dispatch,
            headroom=self.config.control.headroom,
            injected=self._injected is not None,
            local_droop=self.config.control.local_droop,
        )

    def _decide(self) -> Tick:
        return self.controller.tick() if self.hub is None else self.hub.tick()

    def _record(self, tick: Tick) -> None:
        hub, recorder = self.hub, self.recorder
        if hub is not None and hub.missing and tick.utc_s - recorder.last_utc_s > 1.5 * self.loop.period_s:
            # The gateways went on delivering while there were no ticks, and will account for that time.
            start_s, end_s = recorder.last_utc_s, min(tick.utc_s, hub.held_until_utc_s)
            step_s = max(self.loop.period_s, 2 * (end_s - start_s) / MAX_WAITING_TICKS)
            missing, utc_s = hub.missing, start_s
            while (utc_s := utc_s + step_s) < end_s - step_s / 2:
                recorder.add_unseen(utc_s, self.bids.at(utc_s) or NO_BID, missing)
        recorder.add(tick, hub.missing if hub else ())

    def _tick(self) -> None:
        began_s = self.clock.monotonic()
        self._drop_backlog(began_s)
        try:
            self.operations.before_tick()
            tick = self._decide()
            self.controller.write(tick)
        except Exception:
            # With no commands the devices' watchdogs end any discharge, and /healthz reports the stall.
            self._failed("the decision")
            return
        self.latest, self._ticked_s = tick, self.clock.monotonic()
        self.totals.add(tick, self._ticked_s - began_s, self.loop.lateness_s)
        for listener in self.listeners:
            try:
                listener(tick)
            except Exception:
                self._failed(listener.__qualname__)

    def _drop_backlog(self, now_s: float) -> None:
        """Measurements that waited in the sockets while the process stood still only look fresh."""
        if (self.loop.missed - self._missed) * self.loop.period_s >= _HELD_UP_S:
            self._drained_s = now_s + _DRAIN_S
        self._missed = self.loop.missed
        if now_s < self._drained_s + 2 * self.loop.period_s:
            self.fleet.power_at_s[self.fleet.power_at_s < self._drained_s] = -math.inf

    def _failed(self, what: str) -> None:
        self.totals.errors += 1
        if what not in self._failures:
            self._failures.add(what)
            log.exception("%s failed; further failures of it are only counted", what)

    def _keep_placed_bid(self, _: Tick) -> None:
        placed = self.controller.bids.placed
        if placed is not None and placed is not self._placed:
            self._placed = placed
            self.recorder.put(_PLACED_BID, {"product": self.product.name, "bid": asdict(placed)})
