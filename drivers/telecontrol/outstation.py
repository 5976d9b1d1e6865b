"""What the two servers ask of the service. `who` is a peer's protocol and address, for the audit log."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from drivers.telecontrol.point import Point


class Connection:
    """One connection of a peer. It equals no other, not even one from the same address."""

    def __init__(self, who: str) -> None:
        self.who = who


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

    def write(self, writes: Sequence[Write], connection: Connection) -> bool:
        """Puts them in force. False if they may be confirmed only after `until_saved`.

        Raises Refused. One value that is refused takes the others with it, except for those that give up.
        """

    async def until_saved(self) -> None:
        """Waits until the capacity and the enable are on disk. Raises Refused if the disk fails."""

    def note_refusal(self, who: str, what: str, cause: str) -> None:
        """`what` is `connection`, `write` or `request`."""
