"""What all stations of one central system have in common."""

from dataclasses import dataclass

from controller.fleet.interfaces import Store
from controller.fleet.table import Fleet
from drivers.id_tags import DriverNames
from drivers.ocpp.transport import counters as names
from drivers.ocpp.transport.rpc import LinkContext
from drivers.token_bucket import TokenBucket

_LAST_ID_KEY = "ocpp/last-transaction-id"
_ID_EPOCH_S = 1_700_000_000
# When the service falls behind, every station seems quiet. Polling them all would make that worse.
_POLLS_PER_S = 1000.0


@dataclass(kw_only=True)
class Shared(LinkContext):
    fleet: Fleet
    store: Store
    passive: bool

    def __post_init__(self) -> None:
        self._id_tags = {tag.strip().casefold() for tag in self.settings.id_tags or ()}
        self.driver_names = DriverNames(self.fleet, self.store)
        self.polls = TokenBucket(self.clock.monotonic, _POLLS_PER_S, _POLLS_PER_S)

    def allows(self, id_tag: str) -> bool:
        allowed = self.settings.id_tags is None or id_tag.casefold() in self._id_tags
        self.counters[names.REFUSED_ID_TAGS] += not allowed
        return allowed

    def new_transaction_id(self) -> int:
        """For 1.6. Keeping up with the clock avoids repeats even if the store has lost its last writes."""
        last: int = self.store.get(_LAST_ID_KEY) or 0
        new = max(last + 1, int(self.fleet.clock.utc()) - _ID_EPOCH_S) % 2**31 or 1
        self.store.put(_LAST_ID_KEY, new)
        return new
