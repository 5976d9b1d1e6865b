"""The chargers that have tried to log in with an unknown id. Anyone who reaches the port can add to this."""

import hmac
import secrets
from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Literal

from controller.clock import Clock
from drivers.ocpp.transport.handshake import Request

MAX_KNOCKS = 200
FORGET_AFTER_S = 3600.0
_REMEMBERED = 50_000
_LONGEST_ID = 64
_LONGEST_PASSWORD = 256
# Some HTTP stacks ask without their password first, and send it once they are challenged.
_CHALLENGE_S = 5.0

Login = Literal["password", "none", "unusable"]


@dataclass(kw_only=True)
class Knock:
    """One id, from one address, with one password. A second claimant to the id gets a knock of its own."""

    key: str
    id: str
    address: str
    protocol: str | None
    login: Login
    """`unusable` if the user name is not the id, as OCPP demands."""
    password: bytes | None = field(repr=False)
    """Only in memory, until an adoption hashes it."""
    first_utc_s: float
    last_utc_s: float
    count: int = 1


class Knocks:
    """When the list is full, a newcomer takes the seat of the latest arrival from the most crowded address.

    So a flood turns over one seat and leaves the earlier ones alone. A real charger keeps trying, and one
    that has come back outranks all that have not, so it also gets a seat during a flood.
    """

    def __init__(self, clock: Clock) -> None:
        self.displaced = 0
        self._clock = clock
        self._secret = secrets.token_bytes(32)
        self._knocks: dict[str, Knock] = {}
        self._without_seat: dict[str, None] = {}

    def hear(self, request: Request, address: str) -> None:
        now_utc_s, charger_id = self._clock.utc(), request.charger_id[:_LONGEST_ID]
        if request.login is not None:
            bare = self._knocks.get(self._key(charger_id, address, None))
            if bare and now_utc_s - bare.last_utc_s < _CHALLENGE_S:
                del self._knocks[bare.key]
        key = self._key(charger_id, address, request.login)
        if knock := self._knocks.get(key):
            knock.last_utc_s, knock.count = now_utc_s, knock.count + 1
            return
        if len(self._knocks) >= MAX_KNOCKS:
            self._make_room()
        user, _, password = (request.login or b"").partition(b":")
        usable = user == request.charger_id.encode() and 0 < len(password) <= _LONGEST_PASSWORD
        self._knocks[key] = Knock(
            key=key,
            id=charger_id,
            address=address,
            protocol=request.version,
            login="password" if usable else "unusable" if password else "none",
            password=password if usable else None,
            first_utc_s=now_utc_s,
            last_utc_s=now_utc_s,
            count=2 if key in self._without_seat else 1,
        )

    def waiting(self, known: Container[str] = ()) -> list[Knock]:
        """In the order of their arrival. Those whose id is `known` by now are dropped."""
        oldest_utc_s = self._clock.utc() - FORGET_AFTER_S
        for knock in [k for k in self._knocks.values() if k.last_utc_s < oldest_utc_s or k.id in known]:
            del self._knocks[knock.key]
        return list(self._knocks.values())

    def clear(self) -> None:
        self._knocks.clear()
        self._without_seat.clear()
        self.displaced = 0

    def _key(self, charger_id: str, address: str, login: bytes | None) -> str:
        """Keyed, so that it can be shown without letting anyone test guesses at the password."""
        return hmac.digest(self._secret, repr((charger_id, address, login)).encode(), "sha256")[:8].hex()

    def _make_room(self) -> None:
        seated = self.waiting()
        if len(seated) < MAX_KNOCKS:
            return
        crowd = Counter(knock.address for knock in seated)
        leaving = max(reversed(seated), key=lambda knock: (crowd[knock.address], knock.count == 1))
        del self._knocks[leaving.key]
        self.displaced += 1
        self._without_seat[leaving.key] = None
        if len(self._without_seat) > _REMEMBERED:
            del self._without_seat[next(iter(self._without_seat))]
