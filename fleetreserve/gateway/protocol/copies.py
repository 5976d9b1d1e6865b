"""Keeps a copy of a table on the other side of the link, by sending the parts of it that differ.

The entries are spread over a fixed number of parts by their keys. The receiver names the digest of each part
that it holds, and the sender answers with whole parts. So neither a lost message nor a restart needs a rule.
"""

import hashlib
import zlib
from typing import Annotated, Any, Generic, TypeAlias, TypeVar

import orjson
from pydantic import Field

from fleetreserve.gateway.protocol.channel import Wire
from fleetreserve.gateway.protocol.notes import Number, Word

PARTS = 128
# Taking in this many costs the receiver some 20 ms.
_ENTRIES_PER_MESSAGE = 200
_MAX_ENTRIES_IN_A_PART = 1000

Entry = TypeVar("Entry")
Digests: TypeAlias = Annotated[list[Number], Field(max_length=PARTS)]
"""Of each part, with zero for an empty one. An empty list stands for nothing but zeros."""


class Part(Wire, Generic[Entry]):
    number: Annotated[int, Field(ge=0, lt=PARTS)]
    digest: Number
    entries: dict[Word, Entry] = Field(max_length=_MAX_ENTRIES_IN_A_PART)


def part_of(key: str) -> int:
    return zlib.crc32(key.encode()) % PARTS


def _digest(key: str, value: object) -> int:
    return int.from_bytes(hashlib.sha256(orjson.dumps([key, value])).digest()[:6])


class Original:
    """The sender's side. Its values are plain JSON data."""

    def __init__(self) -> None:
        self._parts: list[dict[str, Any]] = [{} for _ in range(PARTS)]
        self._digests = [0] * PARTS

    def put(self, key: str, value: object) -> None:
        """None removes the entry."""
        number = part_of(key)
        if (before := self._parts[number].pop(key, None)) is not None:
            self._digests[number] ^= _digest(key, before)
        if value is not None:
            self._parts[number][key] = value
            self._digests[number] ^= _digest(key, value)

    def lacking(self, held: Digests) -> list[dict[str, Any]]:
        """The next few parts for a receiver that holds these."""
        held = held + [0] * (PARTS - len(held))
        parts, room = [], _ENTRIES_PER_MESSAGE
        for number, digest in enumerate(self._digests):
            if digest != held[number] and room > 0:
                parts.append({"number": number, "digest": digest, "entries": self._parts[number]})
                room -= len(self._parts[number])
        return parts


class Holding:
    """The receiver's side: which parts it has."""

    def __init__(self, digests: list[int] | None = None) -> None:
        self._digests = list(digests or [0] * PARTS)

    @property
    def digests(self) -> Digests:
        return list(self._digests) if any(self._digests) else []

    def take(self, parts: list[Part[Entry]]) -> list[Part[Entry]]:
        """Returns those that are news. The sender repeats a part until it hears that it has arrived."""
        news = [part for part in parts if part.digest != self._digests[part.number]]
        for part in news:
            self._digests[part.number] = part.digest
        return news
