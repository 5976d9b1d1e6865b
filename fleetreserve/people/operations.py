"""Everything that may be done to a driver's entry, by an operator or through the driver's own link.

As with `Operations`, each takes effect before it first waits, returns once it is saved, and raises InputError
if it is refused. The audit log and the service's log get the driver's random id at most, and no values.
"""

import asyncio
import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo
from typing import Any

from controller.clock import iso
from controller.errors import InputError
from fleetreserve.operations.operations import NotSaved, Operations, Receipt
from fleetreserve.people.archive import history_of
from fleetreserve.people.changes import DriverChange, TripChange
from fleetreserve.people.driver import MAX_DRIVERS, Driver, Place, Trip
from fleetreserve.people.people import People
from fleetreserve.record.writer import Recorder
from fleetreserve.runtime.text import listed

# Hashing takes about 0.1 ms for each driver, and the tick must get its turn.
_PER_SLICE = 100


class UnknownDriver(InputError):
    pass


def _hash_of(secret: str) -> str:
    """The secret is random and long, so it needs neither a salt nor a slow hash."""
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def _in_words(trip: Trip | None) -> str:
    if trip is None:
        return "the usual plan applies"
    words = [] if trip.departure_utc_s is None else [f"leaves {iso(trip.departure_utc_s)}"]
    words += [] if trip.target_soc is None else [f"target {trip.target_soc:.0%}"]
    return ", ".join([*words, "charge now"] if trip.charge_now else words)


class DriverOperations:
    def __init__(self, people: People, operations: Operations, recorder: Recorder) -> None:
        self.people = people
        self._directory, self._operations, self._recorder = people.directory, operations, recorder

    def find(self, driver_id: str) -> Driver:
        self.people.recogniser.review()  # The car may have come or gone since the last tick.
        if (driver := self._directory.get(driver_id)) is None:
            raise UnknownDriver("there is no such driver")
        return driver

    def holder_of(self, secret: str) -> Driver | None:
        driver = self._directory.by_link(_hash_of(secret))
        return driver and self.find(driver.id)

    def trip_of(self, driver: Driver) -> Trip | None:
        """None once it has lapsed."""
        connector, trip = self.people.recogniser.connector_of(driver.id), driver.trip
        session = connector and connector.session
        utc_s = self.people.fleet.clock.utc()
        since_s = session.arrival_utc_s if session else utc_s
        return trip.at(utc_s) if trip is not None and since_s < trip.lapses_utc_s else None

    async def add(self, change: DriverChange, *, who: str) -> tuple[str, Receipt]:
        driver = change.applied_to(self._blank(), self.people.names)
        warnings = self._enter([driver])
        receipt = await self._commit("add-driver", who, "a driver has been added", driver)
        return driver.id, replace(receipt, warnings=warnings)

    async def change(self, driver_id: str, change: DriverChange, *, who: str) -> Receipt:
        if not (fields := sorted(change.model_fields_set)):
            raise InputError("give something to change")
        driver = change.applied_to(self.find(driver_id), self.people.names)
        warnings = self._enter([driver])
        receipt = await self._commit("change-driver", who, "a driver has been changed", driver, fields)
        return replace(receipt, warnings=warnings)

    async def take_list(self, changes: Sequence[DriverChange], *, who: str) -> Receipt:
        """All or none. A name that is known changes that driver, and any other adds one."""
        made: dict[str, tuple[Driver | None, Driver]] = {}
        for number, change in enumerate(changes, 1):
            name = change.name or ""
            if name.casefold() in made:
                raise InputError(f"{name!r} is in the list twice")
            before = self._directory.by_name(name)
            try:
                made[name.casefold()] = before, change.applied_to(before or self._blank(), self.people.names)
            except InputError as error:
                raise InputError(f"driver {number} ({name!r}): {error}") from None
            if number % _PER_SLICE == 0:
                await asyncio.sleep(0)
        if any(before is not self._directory.by_name(name) for name, (before, _) in made.items()):
            raise InputError("a driver in the list was changed meanwhile, so nothing was taken; try again")
        # A list that was written before a driver opted out must not undo that.
        opted_out = [new for old, new in made.values() if old and new.allow_discharge > old.allow_discharge]
        for driver in opted_out:
            key = driver.name.casefold()
            made[key] = made[key][0], driver.changed(allow_discharge=False)
        added = sum(before is None for before, _ in made.values())
        news = [driver for before, driver in made.values() if driver != before]
        warnings = self._enter(news)
        if opted_out:
            warnings += (f"an import ends no opt-out of discharge: {listed([d.name for d in opted_out])}",)
        counts = f"{added:,} added, {len(news) - added:,} changed, {len(made) - len(news):,} as they were"
        receipt = await self._operations.commit("import-drivers", who, f"imported drivers: {counts}")
        return replace(receipt, warnings=warnings)

    async def set_trip(self, driver_id: str, change: TripChange, zone: tzinfo | None, *, who: str) -> Receipt:
        driver = self.find(driver_id)
        trip = change.applied_to(self.trip_of(driver), self.people.fleet.clock.utc(), zone)
        self._put([driver.changed(trip=trip)])
        fields = sorted(change.model_fields_set)
        receipt = await self._commit("set-trip", who, "a driver's trip has been changed", driver, fields)
        return replace(receipt, message=f"{receipt.message}: {_in_words(trip)}")

    async def clear_trip(self, driver_id: str, *, who: str) -> Receipt:
        driver = self.find(driver_id)
        self._put([driver.changed(trip=None)])
        return await self._commit("clear-trip", who, "a driver's usual plan applies again", driver)

    async def make_link(self, driver_id: str, *, who: str) -> tuple[str, Receipt]:
        """The secret, which cannot be had again. An earlier link stops working."""
        driver, secret = self.find(driver_id), secrets.token_urlsafe(24)
        self._put([driver.changed(link=_hash_of(secret))])
        receipt = await self._commit("make-link", who, "a driver has a new link", driver)
        return secret, replace(receipt, warnings=("the earlier link no longer works",) if driver.link else ())

    async def revoke_link(self, driver_id: str, *, who: str) -> Receipt:
        driver = self.find(driver_id)
        self._put([driver.changed(link=None)])
        return await self._commit("revoke-link", who, "a driver's link has been revoked", driver)

    async def export(self, driver_id: str, *, who: str) -> dict[str, Any]:
        """The driver's sessions and audit entries, and the hashes that are held."""
        driver = self.find(driver_id)
        if (connector := self.people.recogniser.connector_of(driver.id)) is not None:
            connector.save_session()
        await self._commit("export-driver", who, "a driver has been exported", driver)
        history = await asyncio.to_thread(history_of, self._recorder.path, driver)
        hashes = {"tags": driver.tags, "vehicle_ids": driver.vehicle_ids, "link": driver.link}
        return {"hashes": hashes, **history}

    async def erase(self, driver_id: str, *, who: str) -> Receipt:
        self._check_writable()
        self.people.eraser.begin(self.find(driver_id))
        receipt = await self._operations.commit("erase-driver", who, "a driver has been erased")
        if not await self.people.eraser.finish():
            raise NotSaved(
                "the driver is gone, but not yet from the record's files; the service keeps trying"
            )
        return replace(receipt, warnings=("backups and statements made before now still hold the driver",))

    def _blank(self) -> Driver:
        return Driver(id=f"d-{secrets.token_hex(6)}")

    def _check_writable(self) -> None:
        # A record that cannot be written is no reason to refuse: an opt-out has to take effect regardless.
        if self.people.prefix:
            raise InputError("this is a gateway: make that change at its controller")

    def _put(self, drivers: Sequence[Driver]) -> None:
        self._check_writable()
        self._directory.put(drivers)
        self.people.recogniser.review()

    def _enter(self, drivers: Sequence[Driver]) -> tuple[str, ...]:
        """Checks and puts drivers whose identifiers may have changed. Returns warnings."""
        self._check_writable()
        self._check_distinct(drivers)
        before = [known for driver in drivers if (known := self._directory.get(driver.id))]
        if len(self._directory) + len(drivers) - len(before) > MAX_DRIVERS:
            raise InputError(f"there can be at most {MAX_DRIVERS:,} drivers")
        old_hashes, hashes = (frozenset().union(*(d.hashes for d in each)) for each in (before, drivers))
        self.people.eraser.forget_habits(old_hashes - hashes)
        self.people.names.unshare(hashes - old_hashes)
        self._put(drivers)
        fleet, warnings = self.people.fleet, []
        if unknown := [str(place) for d in drivers for place in d.places if fleet.find(*place) is None]:
            warnings.append(f"these places are no connector at present: {listed(unknown)}")
        if unmarked := [d.name for d in drivers if not (d.hashes or d.places)]:
            warnings.append(f"without a tag, a vehicle id or a place, no car is known for {listed(unmarked)}")
        return tuple(warnings)

    def _check_distinct(self, drivers: Sequence[Driver]) -> None:
        directory, changing = self._directory, {driver.id for driver in drivers}
        claimed: dict[str | Place, Driver] = {}

        def claim(driver: Driver, key: str | Place, holder: Driver | None, what: str) -> None:
            rival = claimed.setdefault(key, driver) if holder is None or holder.id in changing else holder
            if rival is not driver:
                raise InputError(f"{driver.name!r}: {what} is already that of {rival.name!r}")

        for driver in drivers:
            if (namesake := directory.by_name(driver.name)) is not None and namesake.id != driver.id:
                raise InputError(f"name: there is a driver {namesake.name!r} already; tell the two apart")
            for name in driver.hashes:
                claim(driver, name, directory.by_hash(name), "a tag or vehicle id")
            for place in driver.places:
                claim(driver, place, directory.by_place(place), f"the place {place}")

    async def _commit(
        self, action: str, who: str, message: str, driver: Driver, fields: Sequence[str] = ()
    ) -> Receipt:
        changed = {"changed": list(fields)} if fields else {}
        return await self._operations.commit(action, who, message, driver=driver.id, **changed)
