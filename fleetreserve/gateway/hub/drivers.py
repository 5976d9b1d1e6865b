"""The controller's side of sharing drivers with its gateways."""

from collections.abc import Callable

from controller.arrays import Ints
from controller.fleet.session import NO_OVERRIDE, NO_WISHES
from fleetreserve.gateway.protocol.copies import Holding, Original, part_of
from fleetreserve.gateway.protocol.drivers import FINGERPRINT_TAG, DriversOrder, DriversReport, SessionNames
from fleetreserve.people.people import People

_NO_NAMES = SessionNames(0, None, None)


class SharedDrivers:
    """The directory as all gateways are to have it."""

    def __init__(self, people: People, zone: Callable[[], str | None]) -> None:
        self.people, self.zone = people, zone
        self.original = Original()
        people.directory.listen(self._copy)
        for driver in people.directory:
            self._copy(driver.id)

    def _copy(self, driver_id: str) -> None:
        driver = self.people.directory.get(driver_id)
        self.original.put(driver_id, driver and driver.for_gateways())


class DriverLink:
    """To one gateway."""

    def __init__(self, shared: SharedDrivers) -> None:
        self._shared, self._fleet = shared, shared.people.fleet
        self._report: DriversReport | None = None
        self._holding = Holding()
        self._unshown: dict[int, SessionNames] = {}
        """By place in the roster. A session's names may arrive before it has a row."""
        self._places: dict[int, set[int]] = {}
        """Those that each part held."""

    def restart(self) -> None:
        self._holding, self._unshown, self._places = Holding(), {}, {}

    def order(self) -> DriversOrder | None:
        """A fleet without registered drivers keeps its keys to itself."""
        report, shared = self._report, self._shared
        if report is None or not (len(shared.people.directory) or report.fingerprint):
            return None
        names = shared.people.names
        return DriversOrder.model_validate(
            {
                "key": None if report.fingerprint == names.of(FINGERPRINT_TAG) else names.key,
                "zone": shared.zone(),
                "drivers": shared.original.lacking(report.drivers_held),
                "sessions_held": self._holding.digests,
            }
        )

    def hear(self, report: DriversReport | None, rows: Ints, sessions: Ints) -> None:
        """`rows` and `sessions` are the mirror's, once it has taken in the same report."""
        self._report = report
        for part in self._holding.take(report.sessions if report else []):
            named = {int(key): names for key, names in part.entries.items() if _is_a_place(key, part.number)}
            self._unshown |= dict.fromkeys(self._places.get(part.number, ()), _NO_NAMES) | named
            self._places[part.number] = set(named)
        for place, names in list(self._unshown.items()):
            has_row = place < rows.size and rows[place] >= 0
            if names is _NO_NAMES or (has_row and sessions[place] == names.session):
                del self._unshown[place]
                if has_row:
                    connector = self._fleet.connectors[rows[place]]
                    connector.set_driver(names.driver)
                    connector.set_tokens(names.tokens)
                    connector.set_car(names.car)

    def may_steer_itself(self, rows: Ints) -> bool:
        """A gateway of an earlier release knows of no trip or opt-out. Both outlast an erased driver."""
        if self._report is not None:
            return True
        sessions = (self._fleet.connectors[row].session for row in rows.tolist())
        wishes = (session.wishes for session in sessions if session and session.wishes is not NO_WISHES)
        return all(each.allows_discharge and each.trip == NO_OVERRIDE for each in wishes)


def _is_a_place(key: str, part: int) -> bool:
    return key.isascii() and key.isdigit() and part_of(key) == part
