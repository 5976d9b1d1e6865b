"""The parts that look after registered drivers, put together. A gateway has them too."""

import asyncio
from typing import Self

from controller.fleet.habits import Habits
from controller.fleet.table import Fleet
from drivers.id_tags import DriverNames
from fleetreserve.people.directory import Directory
from fleetreserve.people.erasure import Eraser
from fleetreserve.people.recognition import Recogniser
from fleetreserve.record.writer import Recorder


class People:
    """Erasures are finished from `async with` until its end."""

    def __init__(self, fleet: Fleet, recorder: Recorder, habits: Habits, prefix: str = "") -> None:
        """`prefix` is what the controller puts before the ids of this gateway's chargers."""
        self.fleet, self.prefix = fleet, prefix
        self.names = DriverNames(fleet, recorder)
        self.directory = Directory(recorder)
        self.recogniser = Recogniser(fleet, self.directory, prefix)
        self.eraser = Eraser(fleet, self.directory, recorder, habits)

    async def __aenter__(self) -> Self:
        self._erasing = asyncio.create_task(self.eraser.keep_finishing())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._erasing.cancel()
        await asyncio.wait([self._erasing])
