"""All `[[vehicle_data]]` entries of a service. It hands their news to the connectors."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Sequence
from datetime import tzinfo
from typing import TypeAlias

from controller.fleet.connector import Connector
from controller.fleet.interfaces import Outcome, Store
from controller.fleet.outside import Statement
from controller.fleet.table import Fleet
from drivers.mqtt.session import Link
from drivers.mqtt.vehicle_feed import VehicleFeed
from drivers.mqtt.vehicle_settings import VehicleData
from drivers.mqtt.vehicle_topics import VehicleTopics

SWEEP_S = 0.5
_RETRY_S, _LOG_EVERY_S = 10.0, 600.0
# Half of what may wait for one gateway, so that an operator's command still finds room.
_MOST_WAITING = 16

Tell: TypeAlias = Callable[[Connector, Statement], Awaitable[Outcome]]
log = logging.getLogger(__name__)


class VehicleFeeds:
    def __init__(self, link: Link, fleet: Fleet, store: Store, tell: Tell) -> None:
        """`tell` may have to wait, for a gateway."""
        self._link, self._fleet, self._store, self._tell = link, fleet, store, tell
        self._feeds: dict[tuple[VehicleData, tzinfo | None], VehicleFeed] = {}
        self._telling: dict[VehicleFeed, asyncio.Task[None]] = {}
        self._retry_at_s: dict[VehicleFeed, float] = {}
        self._turn = asyncio.Semaphore(_MOST_WAITING)
        self._sweeping: asyncio.Task[None] | None = None
        self._logged_s = -math.inf

    def configure(self, entries: Sequence[VehicleData], zone: tzinfo | None) -> None:
        """An entry that is unchanged keeps what it has heard."""
        old, fleet = self._feeds, self._fleet
        self._feeds = {}
        for entry in dict.fromkeys(entries):
            if (feed := old.pop((entry, zone), None)) is None:
                topics = VehicleTopics(self._link, fleet.clock, entry, zone)
                feed = VehicleFeed(entry, topics, fleet, self._store, zone)
            self._feeds[entry, zone] = feed
        for feed in old.values():
            feed.topics.close()
            self._retry_at_s.pop(feed, None)

    def start(self) -> None:
        self._sweeping = self._sweeping or asyncio.create_task(self._keep_sweeping())

    async def stop(self) -> None:
        tasks = [*self._telling.values(), *([self._sweeping] if self._sweeping else [])]
        self._sweeping = None
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)

    def sweep(self) -> None:
        now_s = self._fleet.clock.monotonic()
        for feed in self._feeds.values():
            if feed in self._telling or now_s < self._retry_at_s.get(feed, -math.inf):
                feed.connector()
            elif feed.news() is not None:
                self._telling[feed] = asyncio.create_task(self._deliver(feed))

    async def _keep_sweeping(self) -> None:
        while True:
            await asyncio.sleep(SWEEP_S)
            self.sweep()

    async def _deliver(self, feed: VehicleFeed) -> None:
        try:
            async with self._turn:
                if (news := feed.news()) is None:
                    return
                session = news[0].session
                accepted, text = await self._tell(*news)
            if accepted and news[0].session is session:
                feed.delivered()
            elif not accepted:
                self._note_failure(feed, text)
        finally:
            del self._telling[feed]

    def _note_failure(self, feed: VehicleFeed, text: str) -> None:
        now_s = self._fleet.clock.monotonic()
        self._retry_at_s[feed] = now_s + _RETRY_S
        if now_s - self._logged_s > _LOG_EVERY_S:
            self._logged_s = now_s
            log.warning("the vehicle data for charger %r has to wait: %r", feed.settings.charger, text)
