"""Turns id tags into the names under which drivers are known. No tag is ever stored."""

import hmac
import logging
import secrets
from collections.abc import Collection

from controller.fleet.connector import Connector
from controller.fleet.interfaces import Store
from controller.fleet.table import Fleet

SHARED_FROM = 3
"""A tag in use at this many connectors at once is a default or a pool card. Two may be one household."""
_KEY, _SHARED = "id-tags/key", "id-tags/shared"
_MAX_SHARED = 1000

log = logging.getLogger(__name__)


class DriverNames:
    """All of its state is in the store and the sessions, so each driver may have one of its own."""

    def __init__(self, fleet: Fleet, store: Store) -> None:
        self._fleet, self._store = fleet, store

    @property
    def key(self) -> str:
        if (key := self._store.get(_KEY)) is None:
            self._store.put(_KEY, key := secrets.token_hex(32))
        return str(key)

    def of(self, id_tag: str) -> str:
        """A keyed hash, so that the names of two installations cannot be matched."""
        folded = id_tag.strip().casefold().encode(errors="replace")
        return hmac.digest(bytes.fromhex(self.key), folded, "sha256")[:12].hex()

    def note(self, connector: Connector, id_tag: str) -> None:
        """The tag of the connector's present session."""
        if connector.session is not None and connector.session.driver is None:
            self.assign(connector, self.of(id_tag), id_tag)

    def assign(self, connector: Connector, name: str, id_tag: str | None = None) -> None:
        """A session keeps its first driver."""
        session, shared = connector.session, self._shared
        if session is None or session.driver is not None or session.anonymous or name in shared:
            return
        users = [c for c in self._fleet.connectors if (s := c.session) is not None and s.driver == name]
        # A car that is out of sight may have left long ago.
        if sum(not self._fleet.unconfirmed[user.row] for user in users) + 1 < SHARED_FROM:
            connector.set_driver(name, id_tag)
            return
        log.info(
            "the tag at charger %r is in use at other chargers too, so it is no driver", connector.spec.id
        )
        self._store.put(_SHARED, [*shared, name][-_MAX_SHARED:])
        for user in users:
            user.set_driver(None)

    def unshare(self, names: Collection[str]) -> None:
        """Drops these from the tags that name nobody."""
        if (kept := [name for name in self._shared if name not in names]) != self._shared:
            self._store.put(_SHARED, kept or None)

    def adopt(self, key: str) -> None:
        """A gateway takes its controller's key, so that a tag has one name throughout the fleet."""
        if key == self._store.get(_KEY):
            return
        self._store.put(_KEY, key)
        self._store.put(_SHARED, None)
        for connector in self._fleet.connectors:
            if (session := connector.session) is not None:
                connector.set_driver(session.tag and self.of(session.tag), session.tag)

    @property
    def _shared(self) -> list[str]:
        return self._store.get(_SHARED) or []
