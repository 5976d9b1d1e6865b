"""Carries out the controller's commands to chargers, each at most once."""

import asyncio
import logging
from collections.abc import Sequence

from controller.errors import InputError
from controller.fleet.interfaces import Outcome
from controller.fleet.outside import take_statement
from controller.fleet.table import Fleet
from fleetreserve.gateway.protocol.errands import MAX_ANSWER, MAX_ERRANDS, VEHICLE_DATA, Answer, Errand, Told
from fleetreserve.gateway.protocol.notes import clipped
from fleetreserve.operations.remote import COMMANDS, RemoteCommands

# Two controllers that run by mistake may take turns, and each must keep its count.
_REMEMBERED_ORIGINS = 64
_MOST_RUNNING = 2 * MAX_ERRANDS

log = logging.getLogger(__name__)


class ErrandRunner:
    def __init__(self, fleet: Fleet, commands: RemoteCommands, run: str) -> None:
        self._fleet, self._commands, self._run = fleet, commands, run
        self._begun: dict[str, int] = {}
        """The highest number of each origin."""
        self._outcomes: dict[tuple[str, int], Outcome | None] = {}
        """Of the errands in the latest order."""
        self._tasks: set[asyncio.Task[None]] = set()

    def take(self, errands: Sequence[Errand]) -> None:
        """Call with each order."""
        asked = {(errand.origin, errand.number): errand for errand in errands if errand.run == self._run}
        self._outcomes = {key: outcome for key, outcome in self._outcomes.items() if key in asked}
        for key in sorted(asked):
            origin, number = key
            if number <= self._begun.get(origin, 0):
                continue
            self._begun[origin], self._outcomes[key] = number, None
            if len(self._begun) > _REMEMBERED_ORIGINS:
                del self._begun[next(iter(self._begun))]
            if len(self._tasks) >= _MOST_RUNNING:
                self._outcomes[key] = Outcome(False, "The gateway has too many commands under way.")
                continue
            self._tasks.add(task := asyncio.create_task(self._carry_out(asked[key])))
            task.add_done_callback(self._tasks.discard)

    def answers(self) -> list[Answer]:
        return [
            Answer(
                origin=origin,
                number=number,
                accepted=None if outcome is None else outcome.accepted,
                text="" if outcome is None else clipped(outcome.text, MAX_ANSWER),
            )
            for (origin, number), outcome in self._outcomes.items()
        ]

    async def stop(self) -> None:
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def _take_told(self, errand: Errand, told: Told) -> Outcome:
        connector = self._fleet.find(errand.charger, errand.connector)
        if connector is None or connector.session is None or connector.session.id != told.session:
            return Outcome(False, "The vehicle has left.")
        return take_statement(connector, told.statement())

    async def _carry_out(self, errand: Errand) -> None:
        outcome = Outcome(False, "The gateway's release does not know this command. Upgrade it.")
        try:
            if errand.command == VEHICLE_DATA and errand.told is not None:
                outcome = self._take_told(errand, errand.told)
            elif errand.command in COMMANDS:
                outcome = await self._commands.perform(
                    errand.charger, errand.connector, errand.command, errand.tag, who="controller"
                )
        except InputError as error:
            outcome = Outcome(False, f"The gateway has refused it: {error}.")
        except Exception:
            log.exception("a command of the controller failed")
            outcome = Outcome(False, "It has failed on the gateway, whose log says why.")
        if (key := (errand.origin, errand.number)) in self._outcomes:
            self._outcomes[key] = outcome
