"""All registered drivers, saved in the record's state, and the indexes that find one."""

import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from pydantic import ValidationError

from controller.fleet.interfaces import Store
from fleetreserve.people.driver import Driver, Place

DRIVER_KEYS = "drivers/"

log = logging.getLogger(__name__)


class ListingStore(Store, Protocol):
    def keys(self, prefix: str) -> list[str]: ...


def _index_keys(driver: Driver) -> Iterator[tuple[str, object]]:
    yield from (("hash", name) for name in driver.hashes)
    yield from (("place", place) for place in driver.places)
    if driver.name:
        yield "name", driver.name.casefold()
    if driver.link:
        yield "link", driver.link


class Directory:
    """It checks nothing. `DriverOperations` sees to it that no two drivers have the same identifier."""

    def __init__(self, store: ListingStore) -> None:
        self._store = store
        self._drivers: dict[str, Driver] = {}
        self._index: dict[tuple[str, object], str] = {}
        self._listeners: list[Callable[[str], None]] = []
        for key in store.keys(DRIVER_KEYS):
            try:
                self._enter(Driver.model_validate(store.get(key)))
            except ValidationError:  # One damaged entry is no reason to leave the whole fleet unsteered.
                log.error("a driver's entry in the record is damaged, and is passed over")

    def __len__(self) -> int:
        return len(self._drivers)

    def __iter__(self) -> Iterator[Driver]:
        return iter(list(self._drivers.values()))

    def listen(self, listener: Callable[[str], None]) -> None:
        """It is called with the id of each driver who is added, changed or removed."""
        self._listeners.append(listener)

    def get(self, driver_id: str | None) -> Driver | None:
        return self._drivers.get(driver_id or "")

    def by_hash(self, name: str | None) -> Driver | None:
        return self.get(self._index.get(("hash", name)))

    def by_place(self, place: Place) -> Driver | None:
        return self.get(self._index.get(("place", place)))

    def by_name(self, name: str) -> Driver | None:
        return self.get(self._index.get(("name", name.casefold())))

    def by_link(self, link_hash: str) -> Driver | None:
        return self.get(self._index.get(("link", link_hash)))

    def put(self, drivers: Iterable[Driver]) -> None:
        for driver in drivers:
            if driver != self.get(driver.id):
                self._leave(driver.id)
                self._enter(driver)
                self._save(driver.id)

    def remove(self, driver_id: str) -> None:
        self._leave(driver_id)
        self._save(driver_id)

    def _enter(self, driver: Driver) -> None:
        self._drivers[driver.id] = driver
        self._index.update(dict.fromkeys(_index_keys(driver), driver.id))

    def _leave(self, driver_id: str) -> None:
        if (driver := self._drivers.pop(driver_id, None)) is not None:
            for key in _index_keys(driver):
                if self._index.get(key) == driver_id:  # It may have passed to another driver already.
                    del self._index[key]

    def _save(self, driver_id: str) -> None:
        driver = self.get(driver_id)
        self._store.put(DRIVER_KEYS + driver_id, driver and driver.as_json())
        for listener in self._listeners:
            listener(driver_id)
