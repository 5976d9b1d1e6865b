"""Erases a driver from the running service at once, and from the record's files as soon as it can."""

import asyncio
import logging
import secrets
import sqlite3

from controller.fleet.habits import Habits
from controller.fleet.session import Session
from controller.fleet.table import Fleet
from drivers.id_tags import DriverNames
from fleetreserve.people.archive import ERASING_KEYS, Erasure, erase
from fleetreserve.people.directory import Directory
from fleetreserve.people.driver import Driver
from fleetreserve.record.writer import Recorder

_RETRY_S = 60.0

log = logging.getLogger(__name__)


def _is_theirs(session: Session, driver: Driver) -> bool:
    """A session that began under the card's earlier holder is not."""
    if session.vehicle_id is not None:
        return session.vehicle_id == driver.id
    return not driver.hashes.isdisjoint(session.names)


class Eraser:
    """What is still to be erased is saved, so neither a full disk nor a crash can leave it behind."""

    def __init__(self, fleet: Fleet, directory: Directory, recorder: Recorder, habits: Habits) -> None:
        self._fleet, self._directory, self._recorder, self._habits = fleet, directory, recorder, habits
        self._names = DriverNames(fleet, recorder)
        self._turn, self._wanted = asyncio.Lock(), asyncio.Event()
        for erasure in self._unfinished().values():
            self.forget_habits(frozenset(erasure["hashes"]))
            self._wanted.set()

    def begin(self, driver: Driver) -> None:
        stand_in = f"erased-{secrets.token_hex(4)}"
        self._recorder.put(ERASING_KEYS + driver.id, Erasure(hashes=sorted(driver.hashes), stand_in=stand_in))
        for connector in self._fleet.connectors:
            if (session := connector.session) is not None and _is_theirs(session, driver):
                if session.driver is not None:  # At a fixed place, it may be a tag that was never entered.
                    self._habits.forget(session.driver)
                connector.anonymise(stand_in)
        self._directory.remove(driver.id)
        self._names.unshare(driver.hashes)
        self.forget_habits(driver.hashes)
        self._wanted.set()

    def forget_habits(self, hashes: frozenset[str]) -> None:
        for name in hashes:
            self._habits.forget(name)

    async def finish(self) -> bool:
        """Whether the record's files hold nothing more of any erased driver."""
        async with self._turn:
            if not (erased := self._unfinished()):
                return True
            used: set[str] = set()

            def rewrite(database: sqlite3.Connection) -> None:
                used.update(erase(database, erased))

            done = await self._recorder.rewrite(rewrite)
            self.forget_habits(frozenset(used))
            if not done:
                return False
            for driver_id in erased:
                self._recorder.put(ERASING_KEYS + driver_id, None)
            return True

    async def keep_finishing(self) -> None:
        while await self._wanted.wait():
            self._wanted.clear()
            while not await self.finish():
                log.error("an erased driver is still in the record's files; it will be tried again")
                await asyncio.sleep(_RETRY_S)

    def _unfinished(self) -> dict[str, Erasure]:
        recorder = self._recorder
        return {key.removeprefix(ERASING_KEYS): recorder.get(key) for key in recorder.keys(ERASING_KEYS)}
