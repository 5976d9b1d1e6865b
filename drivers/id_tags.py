"""Turns id tags into the names under which drivers are known. No tag is ever stored."""

import hmac
import logging
import re
import secrets
from collections.abc import Collection

from controller.fleet.connector import Connector
from controller.fleet.interfaces import Store
from controller.fleet.table import Fleet

SHARED_FROM = 3
"""A tag in use at this many connectors at once is a default or a pool card, and has no habits."""
MAX_TOKENS = 4
"""Of one session, such as the car's MAC address and then a card."""
AUTOCHARGE = "vid:"
_KEY, _SHARED = "id-tags/key", "id-tags/shared"
_MAX_SHARED = 1000

log = logging.getLogger(__name__)


def bare(id_tag: str) -> str:
    """What all spellings of a tag or vehicle id have in common."""
    folded = id_tag.strip().casefold()
    return re.sub(r"[\s:*._-]", "", folded.removeprefix(AUTOCHARGE)) or folded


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
        """A tag that has authorised the connector's present session. Habits go by the first."""
        session = connector.session
        if session is None or session.anonymous or id_tag in session.tags or len(session.tags) >= MAX_TOKENS:
            return
        token = self.of(bare(id_tag))
        tokens = tuple(dict.fromkeys((*session.tokens, token)))[:MAX_TOKENS]
        connector.set_tokens(tokens, (*session.tags, id_tag))
        if session.driver is None and token == tokens[0]:
            self._name_habits(connector, self.of(id_tag))

    def _name_habits(self, connector: Connector, name: str) -> None:
        if name in (shared := self._shared):
            return
        users = [c for c in self._fleet.connectors if (s := c.session) is not None and s.driver == name]
        # A car that is out of sight may have left long ago.
        if sum(not self._fleet.unconfirmed[user.row] for user in users) + 1 < SHARED_FROM:
            connector.set_driver(name)
            return
        log.info(
            "the tag at charger %r is in use at other chargers too, so it has no habits", connector.spec.id
        )
        self._store.put(_SHARED, [*shared, name][-_MAX_SHARED:])
        for user in users:
            user.set_driver(None)

    def unshare(self, names: Collection[str]) -> None:
        """Drops these from the tags that have no habits."""
        if (kept := [name for name in self._shared if name not in names]) != self._shared:
            self._store.put(_SHARED, kept or None)

    def adopt(self, key: str) -> None:
        """A gateway takes its controller's key, so that a tag has one name throughout the fleet."""
        if key == self._store.get(_KEY):
            return
        self._store.put(_KEY, key)
        self._store.put(_SHARED, None)
        for connector in self._fleet.connectors:
            tags = connector.session.tags if connector.session else ()
            connector.set_driver(None)
            connector.set_tokens(())
            for tag in tags:
                self.note(connector, tag)

    @property
    def _shared(self) -> list[str]:
        return self._store.get(_SHARED) or []
