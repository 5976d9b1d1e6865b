"""An operator's commands to one charger: start, stop, reset and the like."""

import logging
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias, cast, get_args

from controller.errors import InputError
from controller.fleet.connector import Connector
from controller.fleet.interfaces import Operation, Outcome, Symptom
from controller.fleet.table import Fleet
from fleetreserve.operations.operations import Receipt, find_connector
from fleetreserve.record.writer import Recorder

Command: TypeAlias = Literal[
    "start", "stop", "reset", "unlock", "available", "unavailable", "clear-profiles", "forget"
]
COMMANDS: tuple[Command, ...] = get_args(Command)
MAX_TAG = 255
"""That of OCPP 2.1. A driver refuses what is too long for its charger's version."""

log = logging.getLogger(__name__)


class Relayed(ABC):
    """The `Connector.remote` of a connector whose driver runs in another process."""

    commands: tuple[Command, ...] = ()
    learnt: dict[str, Any] | None = None
    """What that process has learnt, if it says."""

    @abstractmethod
    async def send(self, command: Command, tag: str | None) -> Outcome: ...

    async def operate(self, operation: Operation, id_tag: str | None = None) -> Outcome:
        return await self.send(cast(Command, operation.replace("_", "-")), id_tag)

    def notice(self, symptom: Symptom) -> None:  # noqa: B027
        """The other process watches its chargers, and tells their drivers itself."""

    def forget(self) -> None:  # noqa: B027
        """The other process is told by `send`, which can fail."""


def commands_of(connector: Connector) -> tuple[Command, ...]:
    if connector.remote is None:
        return ("forget",)
    return connector.remote.commands if isinstance(connector.remote, Relayed) else COMMANDS


@dataclass(frozen=True, kw_only=True)
class Reply(Receipt):
    accepted: bool
    outcome: str


class RemoteCommands:
    """Bad input raises InputError. A refusal does not, and is in the audit log like a success."""

    def __init__(self, fleet: Fleet, recorder: Recorder) -> None:
        self._fleet, self._recorder = fleet, recorder

    async def run(
        self, charger: str, connector: int, command: Command, tag: str | None = None, *, who: str
    ) -> Reply:
        """Works even if the record cannot be written, since a driver may be waiting at the charger."""
        accepted, text = outcome = await self.perform(charger, connector, command, tag, who=who)
        warnings: tuple[str, ...] = ()
        if self._recorder.failure is not None or not await self._recorder.saved():
            cause = self._recorder.failure or "the disk is too slow"
            warnings = (f"the command is not yet in the audit log: {cause}",)
        message = _message(charger, connector, command, outcome)
        return Reply(message=message, warnings=warnings, saved=not warnings, accepted=accepted, outcome=text)

    async def perform(
        self, charger: str, connector: int, command: Command, tag: str | None = None, *, who: str
    ) -> Outcome:
        """Does not wait for the disk."""
        found = find_connector(self._fleet, charger, connector)
        if tag is not None and not (0 < len(tag) <= MAX_TAG and tag.isprintable()):
            raise InputError(f"tag: must be from 1 to {MAX_TAG} printable characters")
        outcome = Outcome(False, "No answer had come, so it may or may not have been carried out.")
        try:
            outcome = _without(tag, await _carry_out(found, command, tag))
        finally:  # One that a shutdown cuts short may have reached the charger too.
            message = _message(charger, connector, command, outcome)
            # Plain `stop` would read as the emergency stop.
            action = f"charger-{command}"
            log.info("%s by %r: %r", action, who, message)
            detail = {"charger": charger, "connector": connector, "accepted": outcome.accepted}
            self._recorder.event("audit", action, who=who, message=message, **detail)
        return outcome


async def _carry_out(connector: Connector, command: Command, tag: str | None) -> Outcome:
    remote = connector.remote
    if isinstance(remote, Relayed):
        return await remote.send(command, tag)
    if command == "forget":
        connector.forget()
        return Outcome(True, "What was learnt is dropped, and will be learnt anew.")
    if remote is None:
        return Outcome(False, "Only an OCPP charger that has connected takes this command.")
    return await remote.operate(cast(Operation, command.replace("-", "_")), tag)


def _without(tag: str | None, outcome: Outcome) -> Outcome:
    """A charger's refusal may quote the tag."""
    if tag is None or outcome.accepted:
        return outcome
    quoted = rf"(?<![a-z0-9]){re.escape(tag)}(?![a-z0-9])"
    return Outcome(False, re.sub(quoted, "(the tag)", outcome.text, flags=re.IGNORECASE))


def _message(charger: str, connector: int, command: Command, outcome: Outcome) -> str:
    return (
        f"{charger} connector {connector}, {command}{'' if outcome.accepted else ' failed'}: {outcome.text}"
    )
