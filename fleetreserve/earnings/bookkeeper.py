"""Keeps the ledger of a running service: the tick feeds it, and a worker process works out the days."""

import asyncio
import logging
import math
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import asynccontextmanager, suppress
from datetime import datetime, tzinfo
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from controller.errors import InputError
from controller.fleet.table import Fleet
from controller.tick import Tick
from drivers.config.product import ProductSettings
from fleetreserve.earnings import reading
from fleetreserve.earnings.holdings import Block, Tally
from fleetreserve.earnings.ledger import Day, enter_holdings, store_day, stored_days
from fleetreserve.earnings.names import keep_chargers
from fleetreserve.earnings.settings import EarningsSettings
from fleetreserve.earnings.split import Money
from fleetreserve.earnings.statement import added
from fleetreserve.earnings.stints import enter_stint
from fleetreserve.earnings.terms import Terms, enter_terms
from fleetreserve.record.reading import Record, open_record
from fleetreserve.record.writer import Recorder
from fleetreserve.runtime.worker import WorkerFailed, in_worker

if TYPE_CHECKING:
    from fleetreserve.earnings.settlement import Round

_SAVE_EVERY_S = 5.0
_CATCH_UP_AFTER_S, _FIRST_ROUND_S, _ROUND_EVERY_S = 5.0, 60.0, 300.0
_FRESH_S = 10.0
_PHONE_WAITS_S = 3.0
# However slow a round is, the worker rests this many times as long: between requests, and on its own.
_REST_IF_ASKED, _REST = 4, 30
_T = TypeVar("_T")

log = logging.getLogger(__name__)


class _Zoned(Protocol):
    @property
    def zone(self) -> tzinfo | None: ...


class _Named(Protocol):
    @property
    def id(self) -> str: ...
    @property
    def name(self) -> str | None: ...


class Configured(Protocol):
    """The configuration, as far as it concerns earnings."""

    @property
    def earnings(self) -> EarningsSettings: ...
    @property
    def product(self) -> ProductSettings: ...
    @property
    def service(self) -> _Zoned: ...
    @property
    def charger(self) -> Sequence[_Named]: ...


def _settle(path: Path, zone: tzinfo | None, terms: Terms, now_utc_s: float) -> "Round":
    from fleetreserve.earnings.settlement import settle  # Only the worker loads the validator.

    return settle(path, zone, terms, now_utc_s)


class Bookkeeper:
    """It is also a `Partner`, for its alarm."""

    name = "earnings"

    def __init__(
        self,
        fleet: Fleet,
        recorder: Recorder,
        period_s: float,
        config: Callable[[], Configured],
        *,
        sells: bool,
    ) -> None:
        """A gateway and a test sequence do not sell, and leave the ledger as it is."""
        self.counters: Counter[str] = Counter()
        self.behind = False
        """It is still catching up with past days."""
        self.failure: str | None = None
        self._clock, self._recorder, self._config, self._sells = fleet.clock, recorder, config, sells
        self._tally = Tally(fleet, period_s)
        self._entered: Configured | None = None
        self._connectors = 0
        self._saved_utc_s = -math.inf
        self._days: list[Day] = []
        self._round: asyncio.Task[None] | None = None
        self._worked_at_s, self._took_s = -math.inf, 0.0
        self._has_past = math.isfinite(recorder.last_utc_s)

    @property
    def zone(self) -> tzinfo | None:
        return self._config().service.zone

    def add(self, tick: Tick) -> None:
        if not self._sells:
            return
        config = self._config()
        if config is not self._entered or len(tick.roster) != self._connectors:
            self._connectors = len(tick.roster)
            keep_chargers(self._recorder, tick.roster, {each.id: each.name for each in config.charger})
        if config is not self._entered:
            self._entered, utc_ms = config, round(tick.utc_s * 1000)
            self._recorder.write(("terms", utc_ms), partial(enter_terms, utc_ms=utc_ms, terms=self._terms()))
        finished = self._tally.add(tick)
        for stint, vehicle in self._tally.take_recognised():
            self._recorder.write(stint, partial(enter_stint, stint=stint, vehicle=vehicle))
        self._save(finished)
        if finished is not None or tick.utc_s - self._saved_utc_s >= _SAVE_EVERY_S:
            self._saved_utc_s = tick.utc_s
            self._save(self._tally.block())

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        rounds = asyncio.create_task(self._work())
        try:
            yield
        finally:
            self._save(self._tally.block())
            tasks = [task for task in (rounds, self._round) if task is not None]
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)

    async def read(self, reader: Callable[[Record], _T]) -> _T:
        """Brings the ledger up to date, unless it nearly is, and reads it on a thread."""
        await self.refresh()
        return await asyncio.to_thread(self._read, reader)

    async def of_vehicle(self, vehicle_id: str) -> dict[str, Any]:
        """For a driver's page, which would rather be a round behind than wait for a slow one."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_PHONE_WAITS_S):
                await self.refresh()
        reader = partial(
            reading.of_vehicle, vehicle_id=vehicle_id, now_utc_s=self._clock.utc(), zone=self.zone
        )
        return await asyncio.to_thread(self._read, reader)

    async def refresh(self) -> None:
        """Those who ask at the same time share one round. If that fails, the ledger stays as it was."""
        age_s = self._clock.monotonic() - self._worked_at_s
        if age_s >= max(_FRESH_S, _REST_IF_ASKED * self._took_s) and not self.behind:
            await self._join_round()

    def totals(self) -> dict[str, Money]:
        """Of today and of this month, as of the latest round."""
        today = datetime.fromtimestamp(self._clock.utc(), self.zone).date().isoformat()
        dates = {"today": today, "month": today[:-3]}
        return {
            span: added(Money(), (day.money for day in self._days if day.date.startswith(date)))
            for span, date in (dates.items() if self._worked_at_s > -math.inf else ())
        }

    def status(self) -> None:
        """Money has routes of its own."""

    def conditions(self) -> Iterable[tuple[str, str]]:
        if self.failure is not None:
            yield "earnings_failing", f"earnings cannot be worked out, and old ticks are kept: {self.failure}"

    def _terms(self) -> Terms:
        return Terms(earnings=self._config().earnings, product=self._config().product)

    def _save(self, block: Block | None) -> None:
        if block is not None:
            self._recorder.write(("holdings", block.first_ms), partial(enter_holdings, block=block))

    def _read(self, reader: Callable[[Record], _T]) -> _T:
        with open_record(self._recorder.path) as record:
            return reader(record)

    async def _work(self) -> None:
        await asyncio.sleep(_CATCH_UP_AFTER_S if self._has_past else _FIRST_ROUND_S)
        while self._sells:
            await self._join_round()
            due = self.behind or self._round is None
            await asyncio.sleep(1.0 if due else max(_ROUND_EVERY_S, _REST * self._took_s))

    async def _join_round(self) -> None:
        # Before the first tick, the record does not yet say what was sold through an outage.
        if self._entered is not None:
            if self._round is None or self._round.done():
                self._round = asyncio.create_task(self._one_round())
            await asyncio.wait([self._round])

    async def _one_round(self) -> None:
        began_s, at_s = time.monotonic(), self._clock.monotonic()
        try:
            await self._settle_and_store()
        except (InputError, WorkerFailed) as error:
            cause = str(error).removeprefix(f"{self._recorder.path}: ")
            if self.failure is None:
                log.error("earnings cannot be worked out: %s", cause)
            self.failure, self.behind = cause, False
        else:
            self.failure = None
        self._worked_at_s, self._took_s = at_s, time.monotonic() - began_s

    async def _settle_and_store(self) -> None:
        recorder, now_utc_s = self._recorder, self._clock.utc()
        self._save(self._tally.block())
        await self._written()  # Ticks that still wait in memory would be taken for an outage.
        done = await in_worker(partial(_settle, recorder.path, self.zone, self._terms(), now_utc_s))
        for worked in done.days:
            recorder.write(("day", worked.day.start_ms), partial(store_day, worked=worked))
        await self._written()
        recorder.keep_from(done.needed_from_utc_s)
        self._days, self.behind = await asyncio.to_thread(self._read, stored_days), done.behind

    async def _written(self) -> None:
        if not await self._recorder.saved(timeout_s=60):
            raise WorkerFailed("the record cannot be written")
