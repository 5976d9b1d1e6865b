"""What people call those who earn: a driver by their name, and a connector by its charger's."""

from collections.abc import Iterable, Mapping

from controller.errors import InputError
from controller.fleet.interfaces import Store
from fleetreserve.record.reading import Record
from fleetreserve.record.schema import EARNINGS_FORMAT

_KEY = "earnings/chargers"
"""For each charger, its `name` and its `connectors`."""


def keep_chargers(store: Store, roster: Iterable[tuple[str, int]], names: Mapping[str, str | None]) -> None:
    """`names` has each configured charger. One that has been removed keeps its name in the statements."""
    before, numbers = store.get(_KEY) or {}, dict[str, list[int]]()
    for charger, connector in roster:
        numbers.setdefault(charger, []).append(connector)
    present = {
        charger: {"name": names.get(charger, before.get(charger, {}).get("name")), "connectors": connectors}
        for charger, connectors in numbers.items()
    }
    if before | present != before:
        store.put(_KEY, before | present)


class Names:
    def __init__(self, record: Record, drivers: Mapping[str, str]) -> None:
        """`drivers` are the names of those who are registered, by id."""
        self._record, self._chargers = record, record.state(_KEY) or {}
        self.drivers = dict(drivers)
        self.vehicles = self.drivers | {
            f"{charger}/{number}": known["name"] + (f" / {number}" if number != 1 else "")
            for charger, known in self._chargers.items()
            for number in known["connectors"]
            if known["name"]
        }
        """By id, of those that have a name."""

    def charger(self, charger: str) -> str | None:
        name: str | None = self._chargers.get(charger, {}).get("name")
        return name

    def find(self, text: str, source: str) -> str | None:
        """The id of the driver or connector that is meant. A charger stands for its only connector."""
        text = text.strip()
        if text in self.vehicles or self._has_earned(text):
            return text
        matches = {vehicle for vehicle, name in self.vehicles.items() if _spelt(name) == _spelt(text)}
        for charger, known in self._chargers.items():
            for number in known["connectors"]:
                called = (_spelt(name) for name in (charger, known["name"]) if name)
                if any(_spelt(text) in (name, f"{name}/{number}") for name in called):
                    matches.add(f"{charger}/{number}")
        if len(matches) > 1:
            raise InputError(
                f"{source}: several are called {text!r}; give one of {', '.join(sorted(matches))}"
            )
        return next(iter(matches), None)

    def _has_earned(self, vehicle: str) -> bool:
        record, query = self._record, "SELECT 1 FROM shares WHERE vehicle = ? LIMIT 1"
        return record.format >= EARNINGS_FORMAT and bool(
            record.database.execute(query, (vehicle,)).fetchone()
        )


def _spelt(name: str) -> str:
    return name.casefold().replace(" / ", "/")
