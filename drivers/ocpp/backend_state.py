"""What is shown of a charger's billing backend, and what its station needs to know of it."""

from collections.abc import Mapping
from typing import Literal, NamedTuple, Protocol, TypeAlias

from controller.fleet.connector import Connector

State: TypeAlias = Literal["connected", "away", "idle"]


class BackendState(NamedTuple):
    state: State
    """Idle: the charger is not connected either, and nothing is held for it."""
    held: int
    trouble: str
    is_stuck: bool = False
    """Waiting will not be enough: its store is full, or a backend that is there takes nothing."""


def backend_of(connector: Connector) -> BackendState | None:
    """The OCPP driver's remote control knows it, and so does the stand-in for a gateway's."""
    state: BackendState | None = getattr(connector.remote, "backend", None)
    return state


class SampleWishes(Protocol):
    """How the backend wants the station to sample."""

    @property
    def sample_s(self) -> int | None: ...
    @property
    def measurands(self) -> list[str]: ...
    def knows(self, key: str) -> bool: ...
    def found(self, values: Mapping[str, str]) -> None: ...


class Backend(Protocol):
    @property
    def wishes(self) -> SampleWishes: ...
    @property
    def state(self) -> BackendState: ...
    @property
    def is_reachable(self) -> bool: ...
    @property
    def why_offline(self) -> str:
        """Empty unless the station is kept offline for want of its backend."""

    def review_caps(self) -> None:
        """A transaction has begun or ended."""
