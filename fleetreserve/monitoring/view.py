"""What readers may see of the running service. Nothing can be changed through it."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

from controller.clock import Clock
from controller.fleet.table import Fleet
from controller.inputs import TickInputs
from controller.loop import Loop
from controller.reserve.bids import Bid
from controller.reserve.declarations import Declaration
from controller.reserve.frequency import Meter
from controller.reserve.products import Product
from controller.tick import Tick
from fleetreserve.config import ServiceSettings
from fleetreserve.earnings.bookkeeper import Bookkeeper
from fleetreserve.monitoring.alarms import AlarmBoard
from fleetreserve.monitoring.totals import Totals
from fleetreserve.operations.forecast import Forecast
from fleetreserve.runtime.progress import Progress

if TYPE_CHECKING:
    from fleetreserve.gateway.hub.remote import Remote  # Brings in aiomqtt.


class ControllerStatus(Protocol):
    @property
    def meters(self) -> Sequence[Meter]: ...
    @property
    def signal(self) -> Meter | None: ...
    @property
    def injected(self) -> bool: ...
    @property
    def placed_bid(self) -> Bid | None: ...
    @property
    def declarations(self) -> Sequence[Declaration]: ...


class RecordStatus(Protocol):
    @property
    def path(self) -> Path: ...
    @property
    def failure(self) -> str | None: ...
    @property
    def waiting_ticks(self) -> int: ...
    @property
    def dropped_ticks(self) -> int: ...


class DriverStatus(Protocol):
    @property
    def counters(self) -> dict[str, Counter[str]]: ...
    @property
    def mqtt_connected(self) -> bool | None:
        """None without MQTT."""

    @property
    def names(self) -> dict[str, str]:
        """The chargers' display names, by id."""


class Links(Protocol):
    """The service's place among a controller and its gateways."""

    @property
    def remotes(self) -> Sequence["Remote"]: ...
    @property
    def counters(self) -> Counter[str]:
        """Of the messages between them; empty without any gateway."""

    def status(self) -> dict[str, Any]: ...


class Partner(Protocol):
    """An outside system that the service works with, such as a billing backend or the reserve's buyer."""

    @property
    def name(self) -> str:
        """Its key in the status, and its label among the drivers' counters."""

    @property
    def counters(self) -> Counter[str]: ...

    def status(self) -> dict[str, Any] | None:
        """None while it is not in use."""

    def conditions(self) -> Iterable[tuple[str, str]]:
        """The kind and the text of each alarm whose condition holds now."""


@dataclass(frozen=True, kw_only=True)
class ServiceView:
    clock: Clock
    fleet: Fleet
    loop: Loop
    progress: Progress
    totals: Totals
    alarms: AlarmBoard
    forecast: Forecast
    controller: ControllerStatus
    record: RecordStatus
    earnings: Bookkeeper
    drivers: DriverStatus
    links: Links
    partners: Sequence[Partner]
    inputs: Callable[[], TickInputs]
    """Those of the next tick."""
    settings: Callable[[], ServiceSettings]
    """As last loaded."""

    @property
    def latest(self) -> Tick | None:
        return self.progress.latest

    @property
    def product(self) -> Product:
        return self.inputs().product

    @property
    def sources(self) -> list[Meter]:
        """The frequency meters and the signal."""
        controller = self.controller
        return [*controller.meters, *([controller.signal] if controller.signal else [])]
