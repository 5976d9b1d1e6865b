"""A call on its way to the backend, and whoever waits for it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from drivers.ocpp.transport.messages import Message
from drivers.ocpp.upstream.kinds import Kind
from drivers.ocpp.upstream.retries import Retries

# A station that waits for an answer sends no samples. So it waits longer only for one that a driver may see.
SAMPLE_PATIENCE_S, PATIENCE_AT_THE_END_S = 1.0, 5.0


class Caller:
    """Whoever waits for a call's outcome. By default nobody does."""

    def answered(self, answer: Message, raw: bytes) -> None:
        """By the backend."""

    def stand_in(self) -> None:
        """The call is held, or of no use later: our own answer is due."""

    def given_up(self, why: str) -> None:
        """There will be no answer."""


@dataclass(kw_only=True, slots=True, eq=False)
class Call:
    id: str | int
    action: str
    raw: bytes
    kind: Kind
    caller: Caller | None = None
    """None once it has had an outcome, or the station has left."""
    patience_s: float = math.inf
    """How long the station is kept waiting before we stand in. It sends no sample meanwhile."""
    since_s: float = 0.0
    number: int | None = None
    """In the store."""
    blocked: bool = False
    """Something has to reach the disk before it may be sent."""
    fingerprint: Callable[[], str] | None = None
    """Tells a billing message from any other."""
    retries: Retries | None = None
