"""The market's side of the running service: it watches the inbox, enters results and raises alarms."""

import asyncio
import contextlib
import logging
import math
import sqlite3
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from typing import Any, Self

from controller.clock import Clock, iso
from controller.errors import InputError
from controller.reserve.products import Product
from fleetreserve.market.awards import Sold
from fleetreserve.market.entering import ENTERED, as_stored, entries_for, from_stored, not_entered
from fleetreserve.market.inbox import Inbox, Reading
from fleetreserve.market.ledger import FOLDER, Ledger
from fleetreserve.market.outbox import hand_over
from fleetreserve.market.position import Position, read_position
from fleetreserve.market.settings import MarketSettings
from fleetreserve.market.wording import in_words
from fleetreserve.operations.forecast import Forecast
from fleetreserve.operations.operations import Operations
from fleetreserve.record.writer import Recorder, lock_folder
from fleetreserve.runtime.text import listed, printable
from markets.documents.rules import HOUR_S, Slot, market_day

LOOK_EVERY_S = 1.0
_REFRESH_S = 30.0
"""Hours end and answers become overdue without any change in the ledger."""
_FORECAST_EVERY_S = 60.0
"""A forecast costs plans of the whole fleet."""
_PATIENCE_S = 5.0
"""A shared folder that hangs must hold up neither the start nor the chargers' release."""
_STUCK_S = 120.0
_READING_BUDGET_S = 0.1
"""A thread that parses for long would slow the tick down."""

log = logging.getLogger(__name__)


def service_is_running(data_dir: Path) -> bool:
    """Looks for the watcher's lock, since trying that of the record could make a starting service fail."""
    try:
        lock_folder(data_dir / FOLDER).close()
    except InputError:
        return True
    return False


class MarketWatcher:
    """A `Partner`. It alone turns results into bids, whichever process has read them into the ledger."""

    name = "market"

    def __init__(
        self,
        settings: MarketSettings,
        product: Product,
        operations: Operations,
        forecast: Forecast,
        recorder: Recorder,
        clock: Clock,
    ) -> None:
        self.counters: Counter[str] = Counter()
        self._settings, self._product, self._clock = settings, product, clock
        self._operations, self._forecast, self._recorder = operations, forecast, recorder
        self._ledger = Ledger(recorder.path.parent)
        self._inbox = None if settings.inbox is None else Inbox(settings.inbox, self._ledger, settings)
        self._presence: sqlite3.Connection | None = None
        self._position = Position()
        self._read_at: tuple[object, float] = (None, -math.inf)
        self._waiting: dict[Slot, Sold] = {}
        self._folder_problems: list[str] = []
        self._above_forecast: list[int] = []
        self._forecast_s = -math.inf
        self._busy_since_s = math.inf
        self._failure: str | None = None
        """Why results cannot be entered now."""
        self._turn, self._looked, self._stopping = asyncio.Lock(), asyncio.Event(), asyncio.Event()

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._watch())
        # Before the first tick, which would otherwise deliver a configured bid that was not accepted.
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._looked.wait(), _PATIENCE_S)
        return self

    async def __aexit__(self, *_: object) -> None:
        self._stopping.set()
        try:
            await asyncio.wait_for(self._task, _PATIENCE_S)
            self._ledger.close()  # Not after a timeout, when a thread may still be using it.
        except TimeoutError:
            log.warning("the market's folders do not answer")
        if self._presence is not None:
            self._presence.close()

    async def _watch(self) -> None:
        while not self._stopping.is_set():
            await self.look()
            self._looked.set()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._stopping.wait(), LOOK_EVERY_S)

    async def look(self) -> None:
        """Reads what is new, and enters it. What fails is tried again the next time."""
        async with self._turn:
            self._busy_since_s = self._clock.monotonic()
            try:
                readings, self._folder_problems = await asyncio.to_thread(self._read, self._clock.utc())
                self._log(readings)
                await self._enter()
                self._failure = None
                await self._hold_against_forecast()
            except Exception as error:
                failure = printable(str(error))
                if failure != self._failure:
                    unforeseen = not isinstance(error, InputError)
                    log.error("the market's results cannot be entered: %s", failure, exc_info=unforeseen)
                self._failure = failure
            self._busy_since_s = math.inf

    def _read(self, utc_s: float) -> tuple[list[Reading], list[str]]:
        """All that waits for a disk. Trouble with either folder must not keep results from being entered."""
        if self._presence is None:
            with contextlib.suppress(InputError):  # A command is looking for us at this very moment.
                self._presence = lock_folder(self._ledger.path.parent)
        readings: list[Reading] = []
        problems = []
        if self._inbox is not None:
            try:
                readings = self._inbox.look(utc_s, _READING_BUDGET_S)
            except InputError as error:
                problems.append(str(error))
            if faulty := self._inbox.faulty():
                problems.append(listed([f"{each.path.name}: {each.detail}" for each in faulty]))
        try:
            hand_over(self._ledger, self._settings.outbox)
        except InputError as error:
            problems.append(str(error))
        with self._ledger.transaction(writing=False):
            mark = self._ledger.change_mark()
        last_mark, last_s = self._read_at
        if mark != last_mark or not 0 <= utc_s - last_s < _REFRESH_S:
            self._position = read_position(self._ledger, self._settings, self._product, utc_s)
            self._read_at = mark, utc_s
        return readings, problems

    def _log(self, readings: list[Reading]) -> None:
        for reading in readings:
            self.counters[f"files_{reading.outcome}"] += 1
            level = {"read": logging.INFO, "faulty": logging.WARNING}.get(reading.outcome, logging.DEBUG)
            log.log(level, "%s", printable(str(reading)))

    async def _enter(self) -> None:
        """Day by day, so that what the service refuses holds up no other day. Raises the first refusal."""
        utc_s = self._clock.utc()
        entered = from_stored(self._recorder.get(ENTERED), self._product, utc_s)
        self._waiting, refusals = not_entered(self._position, entered, utc_s), []
        for _, slots in groupby(list(self._waiting), key=lambda slot: market_day(slot.start_utc_s)):
            day = {slot: self._waiting[slot] for slot in slots}
            try:
                await self._submit(day)
            except InputError as error:
                refusals.append(error)
                continue
            entered |= day
            self._recorder.put(ENTERED, as_stored(entered, self._product))
            self._waiting = {slot: amount for slot, amount in self._waiting.items() if slot not in day}
        if refusals:
            raise refusals[0]

    async def _submit(self, sold: dict[Slot, Sold]) -> None:
        book = self._operations.bids
        entries = [entry for slot in sold for entry in entries_for(slot, sold[slot], self._product, book)]
        receipt = await self._operations.submit_bids(entries, who="market")
        self.counters["hours_entered"] += _hours(sold)
        self._forecast_s = -math.inf
        for warning in receipt.warnings:
            log.warning("sold on the market: %s", warning)

    async def _hold_against_forecast(self) -> None:
        """Again and again, since vehicles come and go between a result and its hours."""
        if self._clock.monotonic() - self._forecast_s < _FORECAST_EVERY_S:
            return
        self._forecast_s = self._clock.monotonic()
        utc_s, book, bids = self._clock.utc(), self._operations.bids, {}
        for hour_s in sorted({slot.start_utc_s for slot in self._sold_ahead()}):
            start_s = max(hour_s, utc_s)
            if (bid := book.at(start_s)) is not None and bid.sells:
                bids[hour_s] = replace(bid, start_utc_s=start_s, end_utc_s=hour_s + HOUR_S)
        capacities = await self._forecast.capacities(list(bids.values())) if bids else []
        expected = zip(bids, capacities, strict=True)
        self._above_forecast = [hour_s for hour_s, capacity in expected if capacity and not capacity.suffices]

    def _sold_ahead(self) -> dict[Slot, Sold]:
        utc_s, sold = self._clock.utc(), self._position.sold
        return {slot: amount for slot, amount in sold.items() if amount.kw and slot.end_utc_s > utc_s}

    def _problems(self) -> list[str]:
        problems = [*self._folder_problems, *self._position.problems]
        if hours := [iso(hour_s) for hour_s in self._above_forecast]:
            problems.append(f"more is sold than the forecast capacity, in the hours from {listed(hours)}")
        return problems

    def status(self) -> dict[str, Any]:
        position, sold = self._position, self._sold_ahead()
        last_s = position.last_result_utc_s
        return {
            "party": self._settings.party,
            "standing_bids": position.standing_bids,
            "unanswered_documents": position.unanswered_documents,
            "sold_hours": _hours(sold),
            "sold_until": iso(max(sold).end_utc_s) if sold else None,
            "waiting_hours": _hours(self._waiting),
            "last_result": None if last_s is None else iso(last_s),
            "rejections": [rejection.fields() for rejection in position.rejections],
            "problems": [*filter(None, [self._failure]), *self._problems()],
        }

    def conditions(self) -> Iterator[tuple[str, str]]:
        position = self._position
        if position.rejections:
            yield "market_rejected", printable(listed([str(each) for each in position.rejections]))
        if self._clock.monotonic() - self._busy_since_s > _STUCK_S:
            yield "market_not_entered", "results cannot be read: the inbox or the outbox does not answer"
        elif self._failure is not None:
            what = f"the results for {in_words(list(self._waiting))}" if self._waiting else "results"
            yield "market_not_entered", f"{what} cannot be entered as bids: {self._failure}"
        if problems := self._problems():
            yield "market_needs_attention", printable("; ".join(problems))


def _hours(slots: dict[Slot, Sold]) -> int:
    return len({slot.start_utc_s for slot in slots})
