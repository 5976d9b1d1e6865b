"""Who decides a tick: the controller alone, a hub with its gateways, or a gateway's uplink."""

from collections import Counter
from typing import Any, Protocol

from controller.controller import Controller
from controller.inputs import TickInputs
from controller.reserve.products import Product
from controller.tick import Tick
from fleetreserve.monitoring.view import Links
from fleetreserve.record.writer import Recorder


class Decider(Links, Protocol):
    @property
    def product(self) -> Product:
        """A gateway is told its product; the others keep the configured one."""

    def decide(self, inputs: TickInputs) -> Tick: ...

    def record(self, tick: Tick) -> None: ...


class LocalDecider:
    """Every charger is connected to this process."""

    remotes = ()

    def __init__(self, controller: Controller, product: Product, recorder: Recorder) -> None:
        self.product = product
        self.counters: Counter[str] = Counter()
        self.decide = controller.tick
        self._recorder = recorder

    def record(self, tick: Tick) -> None:
        self._recorder.add(tick)

    def status(self) -> dict[str, Any]:
        return {}
