"""A gateway's copy of the registered drivers, and the names of its sessions for the controller."""

import contextlib

from controller.errors import InputError
from controller.fleet.interfaces import Store
from drivers.config.base import known_timezone
from fleetreserve.gateway.protocol.copies import Holding, Original, Part, part_of
from fleetreserve.gateway.protocol.drivers import FINGERPRINT_TAG, DriversOrder, DriversReport, SessionNames
from fleetreserve.people.driver import Driver
from fleetreserve.people.people import People

_KEY = "uplink/drivers"


class DriverCopy:
    """It is saved, so a gateway that restarts without its controller still knows its drivers."""

    def __init__(self, people: People, store: Store) -> None:
        self._people, self._store = people, store
        saved = store.get(_KEY) or {}
        self._holding = Holding(saved.get("digests"))
        self._fingerprint: str | None = saved.get("fingerprint")
        self._take_zone(saved.get("zone"))
        self._sessions = Original()
        self._names: dict[int, SessionNames | None] = {}
        self._sessions_held: list[int] | None = None

    def take(self, order: DriversOrder | None) -> None:
        self._sessions_held = None if order is None else order.sessions_held
        if order is None:
            return
        if order.key is not None:
            self._people.names.adopt(order.key)
            self._fingerprint = self._people.names.of(FINGERPRINT_TAG)
        if order.zone != self._zone:
            self._take_zone(order.zone)
        if parts := self._holding.take(order.drivers):
            self._take_drivers(parts)
        saved = {"digests": self._holding.digests, "fingerprint": self._fingerprint, "zone": self._zone}
        if saved != self._store.get(_KEY):
            self._store.put(_KEY, saved)

    def report(self) -> DriversReport:
        sessions = []
        if self._sessions_held is not None:
            self._note_sessions()
            sessions = self._sessions.lacking(self._sessions_held)
        return DriversReport.model_validate(
            {"fingerprint": self._fingerprint, "drivers_held": self._holding.digests, "sessions": sessions}
        )

    def _take_zone(self, zone: str | None) -> None:
        self._zone = zone
        # On a machine that does not know the zone, the gateway's own applies.
        with contextlib.suppress(InputError):
            self._people.recogniser.set_zone(zone and known_timezone(zone))

    def _take_drivers(self, parts: list[Part[Driver]]) -> None:
        """A driver whom the controller no longer has is erased here too."""
        directory, numbers = self._people.directory, {part.number for part in parts}
        told = {driver.id: driver for part in parts for driver in part.entries.values()}
        for driver in directory:
            if driver.id not in told and part_of(driver.id) in numbers:
                self._people.eraser.begin(driver)
        directory.put(told.values())

    def _note_sessions(self) -> None:
        for connector in self._people.fleet.connectors:
            session, names = connector.session, None
            if session is not None and session.names:
                names = SessionNames(session.id, session.driver, session.car, session.tokens)
            if names != self._names.get(connector.row):
                self._names[connector.row] = names
                self._sessions.put(str(connector.row), names and list(names))
