"""The relays of one gateway's connectors, and how far its notes have been taken in."""

from controller.arrays import Ints
from controller.fleet.connector import Connector
from fleetreserve.gateway.hub.errands import Errands
from fleetreserve.gateway.hub.relay import Relay
from fleetreserve.gateway.protocol.plans import OUTSIDE_DATA, OUTSIDE_SOC
from fleetreserve.gateway.protocol.wire import Report


class Relays:
    def __init__(self, errands: Errands) -> None:
        self.noted = 0
        """Every note of the gateway's present run is shown, up to this number."""
        self._errands = errands
        self._by_row: dict[int, Relay] = {}
        self._attached = self._has_notes = False

    def restart(self) -> None:
        self.noted = 0

    def add(self, connector: Connector, charger: str) -> None:
        if connector.row not in self._by_row:
            connector.remote = self._by_row[connector.row] = relay = Relay(connector, charger, self._errands)
            relay.set_attached(self._attached)
            # Its note may have been passed over while it had no row.
            self.noted = 0

    def show_outside(self, row: int, outside: float) -> None:
        relay = self._by_row[row]
        relay.has_outside_data, relay.soc_is_from_outside = outside >= OUTSIDE_DATA, outside >= OUTSIDE_SOC

    def drop(self, row: int) -> None:
        del self._by_row[row]

    def set_attached(self, attached: bool) -> None:
        if attached != self._attached:
            self._attached = attached
            for relay in self._by_row.values():
                relay.set_attached(attached)

    def take(self, report: Report, rows: Ints, budget: int) -> int:
        """Shows at most `budget` notes, and returns how many. The gateway repeats the others."""
        if report.answers is None and self._has_notes:
            for relay in self._by_row.values():
                relay.hush()
        self._has_notes = report.answers is not None
        if report.notes is None or report.notes.after > self.noted:
            return 0
        notes = [note for note in report.notes.notes if note.number > self.noted][:budget]
        for note in notes:
            if note.row < rows.size and (row := int(rows[note.row])) >= 0:
                self._by_row[row].show(note)
            self.noted = note.number
        return len(notes)
