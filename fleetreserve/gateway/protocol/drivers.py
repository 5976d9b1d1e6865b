"""What a controller and a gateway tell each other of registered drivers.

Both recognise drivers by the same rules, so a gateway keeps to their wishes while the controller is away. For
that it gets each driver's hashes, places and wishes, but no name, and it reports the hashes of its sessions.
"""

from typing import Annotated, NamedTuple

from pydantic import Field

from drivers.id_tags import MAX_TOKENS
from fleetreserve.gateway.protocol.channel import Wire
from fleetreserve.gateway.protocol.copies import PARTS, Digests, Part
from fleetreserve.gateway.protocol.notes import Number, Word
from fleetreserve.people.driver import Driver


class SessionNames(NamedTuple):
    session: Number
    driver: Word | None
    car: Word | None
    tokens: Annotated[tuple[Word, ...], Field(max_length=MAX_TOKENS)] = ()


class DriversOrder(Wire):
    key: Annotated[str, Field(pattern="^[0-9a-f]{64}$")] | None = Field(default=None, repr=False)
    """That of the tags' hashes. It is sent until a report names its fingerprint."""
    zone: Annotated[str, Field(max_length=64)] | None = None
    """Of the weekly plans."""
    drivers: list[Part[Driver]] = Field(default=[], max_length=PARTS)
    sessions_held: Digests = Field(default=[])


class DriversReport(Wire):
    fingerprint: Word | None = None
    """Of the key that it has taken from a controller."""
    drivers_held: Digests = Field(default=[])
    sessions: list[Part[SessionNames]] = Field(default=[], max_length=PARTS)
    """By row."""


FINGERPRINT_TAG = "fingerprint"
"""The hash of this stands for a key."""
