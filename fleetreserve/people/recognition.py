"""Finds whose each session is, and gives it that driver's wishes."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

from controller.fleet.connector import Connector
from controller.fleet.habits import LOOSE_PLUG_S
from controller.fleet.session import NO_OVERRIDE, Session, Wishes
from controller.fleet.table import Fleet
from fleetreserve.people.directory import Directory
from fleetreserve.people.driver import Driver, Place

# A change costs about 0.2 ms, so an import for a large fleet takes effect over several ticks.
_CHANGES_PER_REVIEW = 500
_SEEN_LEAVING_WITHIN_S = 30.0


class _Match(NamedTuple):
    session: Session
    driver_id: str
    by_place: bool


class Recogniser:
    """A tag or token outranks the id from vehicle data, and both outrank a fixed place."""

    def __init__(self, fleet: Fleet, directory: Directory, prefix: str = "") -> None:
        """`prefix` is what the controller puts before the ids of this gateway's chargers."""
        self._fleet, self._directory, self._prefix = fleet, directory, prefix
        self._zone: str | None = None
        self._matches: dict[int, _Match] = {}
        self._rows_of: dict[str, set[int]] = defaultdict(set)
        self._due: list[int] = []
        """The last is the next."""
        self._changed: set[str] = set()
        directory.listen(self._changed.add)

    def set_zone(self, zone: str | None) -> None:
        """That of the weekly plans, where it is not the connectors' own."""
        if zone != self._zone:
            self._zone = zone
            self._changed.update(self._rows_of)

    def review(self) -> None:
        """Call it before each decision, so that no car is steered without its driver's wishes."""
        renamed = self._fleet.take_renamed()
        for row in renamed:
            self._note_departure(row)
        if self._changed:
            self._due += self._rows_concerning(self._changed)
            self._changed.clear()
        while renamed:
            self._recognise(self._fleet.connectors[renamed.pop()], renamed)
        changes = 0
        while self._due and changes < _CHANGES_PER_REVIEW:
            changes += self._recognise(self._fleet.connectors[self._due.pop()], self._due)

    def connector_of(self, driver_id: str) -> Connector | None:
        """Where the driver's car is."""
        return next(iter(self.connectors_of(driver_id)), None)

    def connectors_of(self, driver_id: str) -> list[Connector]:
        """One card may start several sessions. The first is the one in sight that began last."""
        fleet, found = self._fleet, []
        for row in self._rows_of.get(driver_id, ()):
            session, _, by_place = self._matches[row]
            if fleet.connectors[row].session is session and not fleet.renamed[row]:
                found.append((not fleet.unconfirmed[row], not by_place, session.arrival_utc_s, row))
        return [fleet.connectors[row] for *_, row in sorted(found, reverse=True)]

    def _rows_concerning(self, driver_ids: set[str]) -> list[int]:
        """The sessions that were these drivers', those that may be now, and visitors at their places."""
        drivers = [driver for driver_id in driver_ids if (driver := self._directory.get(driver_id))]
        hashes = {name for driver in drivers for name in driver.hashes}
        places = {place for driver in drivers for place in driver.places}
        return [
            connector.row
            for connector in self._fleet.connectors
            if (session := connector.session) is not None
            and (
                session.vehicle_id in driver_ids
                or not hashes.isdisjoint(session.names)
                or (session.vehicle_id is None and not session.wishes.allows_discharge)
                or (self._prefix + connector.spec.id, connector.spec.connector) in places
            )
        ]

    def _note_departure(self, row: int) -> None:
        """A trip is not ended by a loose plug, nor by a session that may have ended only in our eyes."""
        match = self._matches.get(row)
        if match is None or match.session is self._fleet.connectors[row].session:
            return
        self._match(row, None)
        session, driver = match.session, self._directory.get(match.driver_id)
        left_s = session.last_seen.utc_s
        seen = self._fleet.clock.utc() - left_s < _SEEN_LEAVING_WITHIN_S
        stayed = left_s - session.arrival_utc_s >= LOOSE_PLUG_S
        if not (driver and driver.trip and seen and stayed and session.wishes.trip != NO_OVERRIDE):
            return
        # The trip may be that of another car under the same card.
        if all(self._fleet.unconfirmed[other.row] for other in self.connectors_of(driver.id)):
            self._directory.put([driver.changed(trip=driver.trip.after_leaving(left_s))])

    def _recognise(self, connector: Connector, due: list[int]) -> bool:
        """Returns whether the session has changed. Rows that this puts in doubt are added to `due`."""
        session, directory = connector.session, self._directory
        if session is None or session.anonymous:
            self._match(connector.row, None)
            return False
        if named := self._named(session):
            driver, name = named
            self._match(connector.row, _Match(session, driver.id, by_place=False))
            due += [row for row in self._rows_of[driver.id] if self._matches[row].by_place]
            wishes = self._wishes(driver, connector, session)
            # The car may be that of whoever has one of its tokens now, and an opt-out harms nobody.
            holders = filter(None, map(directory.by_hash, session.names))
            if not all(holder.allow_discharge for holder in holders):
                wishes = replace(wishes, allows_discharge=False)
            return connector.recognise(driver.id, wishes, known_by=name)
        self._match(connector.row, None)
        owner = directory.by_place(Place(self._prefix + connector.spec.id, connector.spec.connector))
        if owner is None:
            return connector.recognise(None, session.inherited)
        visitor = session.visitor or self._is_elsewhere(owner)
        if visitor or (session.driver is not None and owner.tags):
            # It may still be the owner's car under a card that is new, and an opt-out harms nobody.
            wishes = session.inherited
            if not owner.allow_discharge:
                wishes = replace(wishes, allows_discharge=False)
            return connector.recognise(None, wishes, visitor=visitor)
        self._match(connector.row, _Match(session, owner.id, by_place=True))
        return connector.recognise(owner.id, self._wishes(owner, connector, session))

    def _named(self, session: Session) -> tuple[Driver, str] | None:
        """The driver, and the name that says so. A session does not change hands with its card."""
        name, before = session.known_by, self._directory.get(session.vehicle_id)
        if before is not None and name is not None and name != session.car and name in session.names:
            return before, name
        for name in session.names:  # A tag may still outrank the id from vehicle data.
            if driver := (name == session.known_by and before) or self._directory.by_hash(name):
                return driver, name
        return None

    def _is_elsewhere(self, driver: Driver) -> bool:
        rows = self._rows_of.get(driver.id, ())
        return any(not (self._matches[row].by_place or self._fleet.unconfirmed[row]) for row in rows)

    def _wishes(self, driver: Driver, connector: Connector, session: Session) -> Wishes:
        wishes = driver.wishes(session.arrival_utc_s, self._zone)
        if connector.spec.vehicle.plan is None:
            return wishes
        # A gateway has weighed the capacity against what the car says, which is not known here.
        return replace(wishes, capacity_kwh=None)

    def _match(self, row: int, match: _Match | None) -> None:
        if (before := self._matches.pop(row, None)) is not None:
            self._rows_of[before.driver_id].discard(row)
            if not self._rows_of[before.driver_id]:
                del self._rows_of[before.driver_id]
        if match is not None:
            self._matches[row] = match
            self._rows_of[match.driver_id].add(row)
