"""The service as the buyer's outstation: it runs the servers, and answers them from the latest tick."""

import asyncio
import math
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import AsyncExitStack
from typing import Any, Literal, Self

from controller.clock import Clock
from controller.inputs import Mode
from controller.reserve.bids import Bid
from controller.reserve.products import Product
from controller.tick import Tick
from drivers.config.base import HostPort
from drivers.telecontrol.listener import Listener, Peer
from drivers.telecontrol.modbus_server import ModbusServer
from drivers.telecontrol.names import SIGNALS
from drivers.telecontrol.outstation import Connection, Write
from drivers.telecontrol.point import Point
from drivers.telecontrol.settings import TelecontrolSettings
from drivers.telecontrol.signal import BuyerSignal
from fleetreserve.operations.operations import Operations
from fleetreserve.record.writer import Recorder
from fleetreserve.runtime.progress import Progress
from fleetreserve.telecontrol.audit import Audit
from fleetreserve.telecontrol.capacity import SoldCapacity
from fleetreserve.telecontrol.status import TelecontrolServer, TelecontrolStatus
from fleetreserve.telecontrol.values import TickValues
from fleetreserve.telecontrol.writes import Writes, check

_WATCH_EVERY_S = 0.5
# A Modbus master may connect anew for each poll.
_AWAY_AFTER_S = 60.0
_HOLD = "buyer has disabled the reserve, and only the buyer can enable it again"
_ECHOES = {"enable": "enable", "heartbeat_echo": "heartbeat"}


class Telecontrol:
    """An `Outstation` to the servers, and a `Partner` to monitoring. Entering it opens the ports."""

    name = "telecontrol"

    def __init__(
        self,
        settings: TelecontrolSettings,
        signal: BuyerSignal,
        operations: Operations,
        product: Product,
        placed_bid: Callable[[], Bid | None],
        progress: Progress,
        recorder: Recorder,
        clock: Clock,
    ) -> None:
        self.counters = Counter[str]()
        self.listeners: dict[str, Listener] = {}
        self._settings, self._signal, self._progress, self._clock = settings, signal, progress, clock
        self._audit = Audit(recorder, clock)
        self._capacity = SoldCapacity(operations, product, clock, placed_bid, settings.capacity_lead_s)
        self._writes = Writes(settings, signal, self._capacity, self._audit, recorder, clock)
        signal.sold = lambda: self._capacity.at(clock.utc())
        operations.other_hold = lambda: None if self._writes.enabled else f"the {_HOLD}"
        self._point_count, self._written = len(settings.points()), settings.written
        self._values: TickValues | None = None
        self._publish: Callable[[], None] = lambda: None
        self._started_s, self._connected_s = clock.monotonic(), -math.inf
        self._last_refusal: str | None = None
        self._stack = AsyncExitStack()
        progress.listen(self._take)

    async def __aenter__(self) -> Self:
        settings = self._settings
        async with AsyncExitStack() as stack:
            stack.callback(self._audit.summarise, after_s=0)
            stack.push_async_callback(self._capacity.finish)
            if settings.iec104 is not None:
                from drivers.telecontrol.iec104_link import Iec104Server  # Needs the extra.

                server = Iec104Server(settings, self, self._clock)
                self._publish = server.publish
                await stack.enter_async_context(self._listener("iec104", settings.iec104, server.serve))
            if settings.modbus is not None:
                serve = ModbusServer(settings, self).serve
                await stack.enter_async_context(self._listener("modbus", settings.modbus, serve))
            stack.callback(asyncio.create_task(self._watch()).cancel)
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def limited(self, mode: Mode) -> Mode:
        """The operator's mode, or a pause if the buyer has disabled the reserve."""
        return "paused" if mode == "running" and not self._writes.enabled else mode

    @property
    def measured_utc_s(self) -> float:
        return self._clock.utc() if (values := self._current()) is None else values.tick.utc_s

    def read(self, point: Point) -> float:
        if point.write is not None:
            return self._writes.in_force(point.write)
        if (values := self._current()) is None:
            return math.nan
        return self._writes.in_force(_ECHOES[point.name]) if point.name in _ECHOES else values.get(point.name)

    def check(self, write: Write) -> None:
        check(write)

    def write(self, writes: Sequence[Write], connection: Connection) -> bool:
        is_done = self._writes.apply(writes, connection)
        self.counters["writes"] += len(writes)
        return is_done

    async def until_saved(self) -> None:
        await self._writes.until_saved()

    def note_refusal(self, who: str, what: str, cause: str) -> None:
        self.counters[f"refused_{what}s"] += 1
        self._last_refusal = f"A {what} by {who.partition(' ')[0]}: {cause}"
        self._audit.refused(who, what, cause)

    def status(self) -> dict[str, Any]:
        silent_s = self._signal.silent_s
        return TelecontrolStatus(
            servers=[
                TelecontrolServer(protocol=protocol, listen=str(each.address), connections=each.connections)
                for protocol, each in self.listeners.items()
            ],
            connected=self._is_connected(),
            points=self._point_count,
            writable=sorted(self._written),
            heartbeat=self._heartbeat(),
            heartbeat_age_s=round(silent_s, 1) if math.isfinite(silent_s) else None,
            enabled=self._writes.enabled if "enable" in self._written else None,
            refused=sum(count for event, count in self.counters.items() if event.startswith("refused")),
            last_refusal=self._last_refusal,
        ).model_dump()

    def conditions(self) -> Iterator[tuple[str, str]]:
        running_s, timeout_s = self._clock.monotonic() - self._started_s, self._signal.timeout_s
        if self._heartbeat() not in (None, "ok") and running_s > timeout_s:
            has_heartbeat = "heartbeat" in self._written
            what = "heartbeat has not changed" if has_heartbeat else "signal has not been written"
            effect = "" if self._written.isdisjoint(SIGNALS) else ", so no signal is followed"
            yield "buyer_heartbeat_lost", f"The buyer's {what} for over {timeout_s:g} s{effect}"
        if not self._is_connected() and running_s > _AWAY_AFTER_S:
            yield "buyer_away", "Nobody is connected to the telecontrol servers, so the buyer gets no values"
        if not self._writes.enabled:
            yield "buyer_disabled", f"The {_HOLD}"

    def _listener(
        self, protocol: str, address: HostPort, serve: Callable[[Peer], Awaitable[None]]
    ) -> Listener:
        async def attend(peer: Peer) -> None:
            self.counters["connections"] += 1
            try:
                await serve(peer)
            finally:
                self._signal.end(peer)
                self._connected_s = self._clock.monotonic()

        self.listeners[protocol] = Listener(protocol, address, self._settings, self, attend)
        return self.listeners[protocol]

    def _is_connected(self) -> bool:
        recently = self._clock.monotonic() - self._connected_s < _AWAY_AFTER_S
        return recently or any(listener.connections for listener in self.listeners.values())

    def _heartbeat(self) -> Literal["ok", "waiting", "lapsed"] | None:
        if self._written.isdisjoint((*SIGNALS, "heartbeat")):
            return None
        if self._signal.alive:
            return "ok"
        return "lapsed" if math.isfinite(self._signal.silent_s) else "waiting"

    def _current(self) -> TickValues | None:
        """None before the first tick, and while the loop has stalled."""
        return self._values if self._progress.alive else None

    def _take(self, tick: Tick) -> None:
        self._values = TickValues(tick)
        self._publish()

    async def _watch(self) -> None:
        """Apart from the ticks, since the buyer must hear that those have stopped."""
        while True:
            await asyncio.sleep(_WATCH_EVERY_S)
            self._audit.summarise()
            if self._current() is None:
                self._publish()
