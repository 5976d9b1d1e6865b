"""What the two servers ask of the service. `who` is a peer's protocol and address, for the audit log."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from drivers.telecontrol.point import Point


class Write(NamedTuple):
    point: Point
    value: float
    """In our sign and unit."""


class Refused(Exception):
    """The message says why."""


class BadValue(Refused):
    pass


class TooOften(Refused):
    pass


class Outstation(Protocol):
    @property
    def measured_utc_s(self) -> float:
        """The time of the values."""

    def read(self, point: Point) -> float:
        """NaN for what is unknown. Of a point that is written, the value in force."""

    def check(self, write: Write) -> None:
        """Raises BadValue."""

    async def write(self, writes: Sequence[Write], who: str) -> None:
        """Raises Refused. One value that is out of range, or comes too often, refuses them all."""

    def note_refusal(self, who: str, what: str, cause: str) -> None:
        """`what` is `connection`, `write` or `request`."""
