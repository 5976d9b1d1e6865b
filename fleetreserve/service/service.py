"""The running service: it wires devices, controller, record and HTTP, from start to an orderly stop."""

import asyncio
import math
from contextlib import AbstractAsyncContextManager, AsyncExitStack
from dataclasses import asdict, replace
from pathlib import Path
from typing import Self

from controller.clock import Clock, SystemClock
from controller.controller import Controller
from controller.estimation.tolerance import MIN_TOLERANCE_KW
from controller.fleet.habits import Habits
from controller.fleet.interfaces import Source
from controller.fleet.memory import Memory
from controller.fleet.table import Fleet
from controller.inputs import TickInputs
from controller.loop import Loop
from controller.reserve.bids import Bid, BidBook
from controller.reserve.frequency import Meter
from controller.tick import Tick
from drivers.config.base import HostPort
from fleetreserve.access.contact import leaving_contact
from fleetreserve.access.tokens import Tokens
from fleetreserve.config import Config
from fleetreserve.earnings.bookkeeper import Bookkeeper
from fleetreserve.gateway.protocol.settings import SEPARATOR
from fleetreserve.gateway.uplink.clock import ControllerClock
from fleetreserve.market.watcher import MarketWatcher
from fleetreserve.monitoring.alarm_checks import AlarmChecks
from fleetreserve.monitoring.alarms import AlarmBoard
from fleetreserve.monitoring.backends import Backends
from fleetreserve.monitoring.event_log import EventLog
from fleetreserve.monitoring.reasons import advice_for, learnt_of
from fleetreserve.monitoring.totals import Totals
from fleetreserve.monitoring.view import Partner, ServiceView
from fleetreserve.monitoring.webhook import Webhook
from fleetreserve.onboarding.knocks import Knocks
from fleetreserve.onboarding.live import LiveOnboarding
from fleetreserve.operations.forecast import Forecast
from fleetreserve.operations.operations import Operations
from fleetreserve.operations.remote import RemoteCommands
from fleetreserve.people.operations import DriverOperations
from fleetreserve.people.people import People
from fleetreserve.record.declarations import declarations_to_keep
from fleetreserve.record.past import past_sessions
from fleetreserve.record.sessions import SessionHistory
from fleetreserve.record.upgrade import gather_sessions
from fleetreserve.record.writer import Recorder
from fleetreserve.runtime.progress import Progress
from fleetreserve.service.decider import Decider, LocalDecider
from fleetreserve.service.devices import Devices
from fleetreserve.service.evidence import EmulatorWatch, Evidence
from fleetreserve.service.reload import Reloader
from fleetreserve.service.stall import StallWatch
from fleetreserve.telecontrol.telecontrol import Telecontrol

_PLACED_BID = "bid/automatic"
# The controller's next order would undo any other change.
_ON_A_GATEWAY = "this is a gateway: make that change at its controller"


class Service:
    """`async with Service(config) as service: await service.run()`. With `[uplink]` it is a gateway.

    `injected` replaces the meters, or the signal, by a test sequence, and marks every tick as such.
    `path` is the configuration's file, which a reload reads again. `demo` marks every tick as emulated.

    No part is handed this object: readers get `view`, and writers get `operations`.
    """

    fleet: Fleet
    recorder: Recorder
    devices: Devices
    controller: Controller
    operations: Operations
    people: People
    bookkeeper: Bookkeeper
    reloader: Reloader
    decider: Decider
    loop: Loop
    view: ServiceView
    http_address: HostPort

    def __init__(
        self,
        config: Config,
        *,
        injected: Source | None = None,
        test_bid: Bid | None = None,
        clock: Clock | None = None,
        path: Path | None = None,
        demo: bool = False,
    ) -> None:
        clock = clock or SystemClock()
        self.clock = clock if config.uplink is None else ControllerClock(clock)
        self.progress = Progress(self.clock)
        self.test_bid = test_bid
        """If set, it stands in for all other bids."""
        self._first_config, self._path, self._injected = config, path, injected
        self._demo = demo
        self._sells = config.uplink is None and injected is None and test_bid is None
        self._product = config.product.product()
        self._configured_bids = config.bid.book(self._product)
        self._totals = Totals(1 / config.control.rate_hz)
        self._saved_bid: Bid | None = None
        self._partners: list[Partner] = []
        self.telecontrol: Telecontrol | None = None
        self._stack = AsyncExitStack()

    async def __aenter__(self) -> Self:
        """Whatever is started is stopped in the reverse order, so the record closes last."""
        config = self._first_config
        async with AsyncExitStack() as stack:
            await self._restore_fleet(config, stack)
            self.devices = Devices(config, self.fleet, self.recorder)
            self.controller = self._build_controller(config)
            uplink = self._build_decider(config)
            self._stalls = StallWatch(self.loop.period_s)
            self._evidence = Evidence(config, self.recorder, sells=self._sells)
            self.bookkeeper = Bookkeeper(
                self.fleet, self.recorder, self.loop.period_s, lambda: self.reloader.config, sells=self._sells
            )
            self._build_operations_and_view(config)
            self._connect_record(config)
            await self._start_reporting(config, stack)
            await self._serve_http(config, stack)
            await self._start_telecontrol(config, stack)
            stack.push_async_callback(self.devices.stop)
            await self._start_mqtt(config, stack)
            await self.devices.start()
            self.recorder.event("start", self._product.name, injected=self._injected is not None)
            stack.callback(self.recorder.event, "stop")
            await self._start_market(config, stack)
            if uplink is not None:
                await stack.enter_async_context(uplink)
            self.progress.touch()
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, failure: object = None, *_: object) -> None:
        if failure is None:
            self._evidence.stop(self.clock.utc())
        await self._stack.aclose()

    async def run(self, duration_s: float = math.inf) -> None:
        await self.loop.run(duration_s, self.devices.start_replays)

    async def settle(self, timeout_s: float, *, bidding: bool = False) -> None:
        """Takes the chargers in hand before a test or demo. Nothing is recorded meanwhile."""
        deadline_s = self.clock.monotonic() + timeout_s
        while self.clock.monotonic() < deadline_s:
            self.people.recogniser.review()
            tick = self.decider.decide(self.inputs() if bidding else replace(self.inputs(), bids=BidBook()))
            self.controller.write(tick)
            self.progress.touch()
            active = tick.snapshot.active
            all_here = self.fleet.online.all() and (active == self.fleet.plugged).all() and active.any()
            on_setpoint = (abs(tick.powers_kw - tick.setpoints_kw)[active] < MIN_TOLERANCE_KW).all()
            if (
                all_here
                and on_setpoint
                and not (tick.written.size or tick.decision.plan.ranges.proving.any())
            ):
                return
            await self.clock.sleep(0.5)

    def inputs(self) -> TickInputs:
        control = self.reloader.config.control
        return TickInputs(
            product=self.decider.product,
            bids=self.operations.bids if self.test_bid is None else BidBook(standing=self.test_bid),
            mode=self.telecontrol.limited(self.operations.mode) if self.telecontrol else self.operations.mode,
            sites=self.devices.sites,
            strategy=control.dispatch,
            headroom=control.headroom,
        )

    def tick(self) -> None:
        began_s = self.clock.monotonic()
        if stall := self._stalls.check(began_s):
            self.controller.discard_before(stall.drained_s, stall.began_s)
        try:
            self.people.recogniser.review()
            tick = self.decider.decide(self.inputs())
            self.controller.write(tick)
        except Exception:
            # With no commands the devices' watchdogs end any discharge, and /healthz reports the stall.
            self.progress.failed("the decision")
            self._record_bids()
            return
        self._totals.add(tick, self.clock.monotonic() - began_s, self.loop.lateness_s)
        self.progress.publish(tick)

    async def _restore_fleet(self, config: Config, stack: AsyncExitStack) -> None:
        """Opens the record, and takes the sessions, habits and drivers from it."""
        self.recorder = Recorder(
            config.service.data_dir, self.clock, **dict(config.record), settles=config.uplink is None
        )
        stack.push_async_callback(asyncio.to_thread, self.recorder.close)
        gather_sessions(self.recorder)
        # A gateway learns the habits at its own chargers.
        past = past_sessions(self.recorder.path, self.clock.utc(), not_named_with=SEPARATOR)
        memory, habits = Memory(self.recorder, SessionHistory(self.recorder)), Habits(config.caution(), past)
        self.fleet = Fleet(self.clock, memory=memory, habits=habits)
        prefix = "" if config.uplink is None else config.uplink.id + SEPARATOR
        self.people = await stack.enter_async_context(People(self.fleet, self.recorder, habits, prefix))
        stack.callback(self.fleet.save_sessions)

    def _build_controller(self, config: Config) -> Controller:
        meters, signal = self.devices.meters, self.devices.signal
        if self._injected is not None and self._product.follows_signal:
            signal = Meter("injected", self._injected)
        elif self._injected is not None:
            meters = [Meter("injected", self._injected)]
        # An automatic bid is a commitment, so a restart within its period must not size it anew.
        if (placed := self.recorder.get(_PLACED_BID)) and placed["product"] == self._product.name:
            self._saved_bid = Bid(**placed["bid"])
        declarations = declarations_to_keep(self.recorder.path, self._product, self.clock.utc())
        return Controller(
            self.fleet,
            meters,
            signal=signal,
            injected=self._injected is not None,
            local_droop=config.control.local_droop,
            placed_bid=self._saved_bid,
            declarations=declarations if self._sells else (),
        )

    def _build_decider(self, config: Config) -> AbstractAsyncContextManager[object] | None:
        """Also the loop. Returns the link that a gateway has to open, once its devices have started."""
        controller, recorder, rate_hz = self.controller, self.recorder, config.control.rate_hz
        if config.uplink is not None:
            from fleetreserve.gateway.uplink.notebook import Wording
            from fleetreserve.gateway.uplink.uplink import Uplink  # Brings in aiomqtt, as the hub does.

            assert isinstance(self.clock, ControllerClock)
            parts = (controller, recorder, self.clock, self.progress, rate_hz, self.inputs, self.tick)
            self.decider = uplink = Uplink(
                config.uplink, config.product, *parts, Wording(advice_for, learnt_of)
            )
            uplink.share_drivers(self.people)
            self.loop = Loop(uplink.loop_clock, rate_hz, uplink.beat)
            return uplink
        self.loop = Loop(self.clock, rate_hz, self.tick)
        if config.gateway and self.devices.mqtt is not None:
            from fleetreserve.gateway.hub.hub import Hub

            link = self.devices.mqtt.link
            self.decider = Hub(config.gateway, link, controller, config.product, recorder, 1 / rate_hz)
            self.decider.share_drivers(self.people, lambda: self.view.settings().timezone)
        else:
            self.decider = LocalDecider(controller, self._product, recorder)
        return None

    def _build_operations_and_view(self, config: Config) -> None:
        fleet, recorder, alarms = self.fleet, self.recorder, AlarmBoard(self.recorder)
        forecast = Forecast(self.clock, self.progress, recorder.path, lambda: self.view.settings().zone)
        refusal = None if config.uplink is None else _ON_A_GATEWAY
        self.operations = Operations(
            fleet, recorder, self._product, self._configured_bids, forecast, refusal=refusal
        )
        self.reloader = Reloader(config, self._path, fleet, self.devices, self.operations, recorder)
        self.view = ServiceView(
            clock=self.clock,
            fleet=fleet,
            loop=self.loop,
            progress=self.progress,
            totals=self._totals,
            alarms=alarms,
            forecast=forecast,
            controller=self.controller,
            record=recorder,
            earnings=self.bookkeeper,
            drivers=self.devices,
            links=self.decider,
            partners=self._partners,
            inputs=self.inputs,
            settings=lambda: self.reloader.config.service,
        )
        for listener in (
            self.decider.record,
            lambda tick: self._evidence.name_origin(tick.utc_s, self.reloader.config),
            self._evidence.add,
            self._record_bids,
            self._save_placed_bid,
            self.bookkeeper.add,
            EventLog(self.view, recorder).add,
            AlarmChecks(self.view, alarms).add,
        ):
            self.progress.listen(listener)

    def _connect_record(self, config: Config) -> None:
        meter_names = [meter.name for meter in self.devices.meters]
        self.recorder.is_emulated = EmulatorWatch(
            config, self.fleet, meter_names, demo=self._demo
        ).is_emulated
        self.recorder.before_saving = self._record_bids

    def _record_bids(self, tick: Tick | None = None) -> None:
        utc_s = self.clock.utc() if tick is None else tick.utc_s
        self._evidence.sell(utc_s, self.operations.bids, self.controller.placed_bid)

    async def _start_reporting(self, config: Config, stack: AsyncExitStack) -> None:
        await stack.enter_async_context(self.bookkeeper.running())
        backends = Backends(self.fleet, self.devices.ocpp.proxies, has_gateways=bool(config.gateway))
        webhook = Webhook(self.view, self.recorder, lambda: self.reloader.config.webhook)
        self._partners += [self.bookkeeper, backends, await stack.enter_async_context(webhook)]

    async def _serve_http(self, config: Config, stack: AsyncExitStack) -> None:
        from fleetreserve.web.app import build_app
        from fleetreserve.web.phone.site import PhoneSite
        from fleetreserve.web.server import serve

        view, operations, recorder = self.view, self.operations, self.recorder
        onboarding = LiveOnboarding(self.reloader, self._path, self.devices, Knocks(self.clock), operations)
        self.devices.ocpp.on_unknown = onboarding.knocks.hear
        tokens = Tokens(recorder, self.clock, operations, lambda: view.settings().token)
        drivers = DriverOperations(self.people, operations, recorder)
        self.phone = PhoneSite(config.drivers, view, drivers, self.bookkeeper.of_vehicle)
        await stack.enter_async_context(self.phone.listening(tokens))
        commands = RemoteCommands(self.fleet, recorder)
        app = build_app(view, self.phone, tokens, operations, commands, self.reloader, onboarding)
        self.http_address = await stack.enter_async_context(serve(app, config.service.http))
        if self._path is not None:
            contact = (self._path, config.service.data_dir, self.http_address, tokens.contact_secret)
            await stack.enter_async_context(leaving_contact(*contact))

    async def _start_market(self, config: Config, stack: AsyncExitStack) -> None:
        if config.market is not None and self._sells:
            market = MarketWatcher(
                config.market, self._product, self.operations, self.view.forecast, self.recorder, self.clock
            )
            self._partners.append(await stack.enter_async_context(market))

    async def _start_telecontrol(self, config: Config, stack: AsyncExitStack) -> None:
        if config.telecontrol is not None and (signal := self.devices.buyer_signal) is not None:
            self.telecontrol = Telecontrol(
                config.telecontrol,
                signal,
                self.operations,
                self._product,
                lambda: self.controller.placed_bid,
                self.progress,
                self.recorder,
                self.clock,
            )
            self._partners.append(await stack.enter_async_context(self.telecontrol))

    async def _start_mqtt(self, config: Config, stack: AsyncExitStack) -> None:
        if config.mqtt is not None and self.devices.mqtt is not None:
            from fleetreserve.mqtt.commands import Commands
            from fleetreserve.mqtt.telemetry import Telemetry

            link = self.devices.mqtt.link
            await stack.enter_async_context(Telemetry(self.view, link, config.mqtt.connector_interval_s))
            await stack.enter_async_context(Commands(self.view, self.operations, link, config.mqtt.commands))

    def _save_placed_bid(self, _: Tick) -> None:
        placed = self.controller.placed_bid
        if placed is not None and placed is not self._saved_bid:
            self._saved_bid = placed
            self.recorder.put(_PLACED_BID, {"product": self._product.name, "bid": asdict(placed)})
