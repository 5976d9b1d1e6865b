"""Onboarding in the running service. It changes only onboarded chargers, and never reads the TOML file."""

import asyncio
import pickle
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Protocol

from controller.errors import InputError
from drivers.config.base import HostPort
from drivers.config.onboarded import write_onboarded
from fleetreserve.config import Config
from fleetreserve.onboarding.adoption import adoption
from fleetreserve.onboarding.edits import Named, Spreadsheet
from fleetreserve.onboarding.keys import Typed
from fleetreserve.onboarding.knocks import Knock, Knocks
from fleetreserve.onboarding.plan import Outcome, Plan, Surroundings, plan
from fleetreserve.operations.operations import Operations
from fleetreserve.runtime.worker import in_worker

_PER_SLICE = 100


class InForce(Protocol):
    """The owner of the configuration in force."""

    @property
    def config(self) -> Config: ...
    @property
    def turn(self) -> asyncio.Lock:
        """Held by whoever changes it."""

    async def amend(self, slices: list[bytes], removed: Collection[str]) -> None:
        """Puts in the pickled chargers, and takes out the others. On InputError nothing has changed."""


class Port(Protocol):
    @property
    def ocpp_address(self) -> HostPort | None: ...


def _slices(items: Sequence[object]) -> Iterator[bytes]:
    """A whole fleet would hold up a tick, so it crosses to the worker and back a slice at a time."""
    return (pickle.dumps(items[n : n + _PER_SLICE]) for n in range(0, len(items), _PER_SLICE))


def _plan_in_worker(
    bare: Surroundings, chargers: list[bytes], request: Named | Spreadsheet
) -> tuple[Plan, list[bytes]]:
    own = [charger for packed in chargers for charger in pickle.loads(packed)]
    made = plan(replace(bare, config=bare.config.with_chargers(own, frozenset())), request)
    specs = [spec for entry in made.entries for spec in entry.specs(bare.config.service.zone)]
    return replace(made, entries=[]), list(_slices([*made.entries, *specs]))


async def _planned(surroundings: Surroundings, request: Named | Spreadsheet) -> tuple[Plan, list[bytes]]:
    chargers = []
    for packed in _slices(surroundings.config.charger):
        chargers.append(packed)
        await asyncio.sleep(0)
    bare = replace(surroundings, config=surroundings.config.with_chargers([], frozenset()))
    return await in_worker(partial(_plan_in_worker, bare, chargers, request))


class Desk:
    def __init__(
        self, in_force: InForce, path: Path | None, port: Port, knocks: Knocks, operations: Operations
    ) -> None:
        self.knocks, self.port = knocks, port
        self._in_force, self._operations = in_force, operations
        self._path = path and path.absolute()

    @property
    def config(self) -> Config:
        return self._in_force.config

    def knocking(self) -> list[Knock]:
        return self.knocks.waiting({charger.id for charger in self.config.charger})

    async def adopt(
        self, charger_id: str, settings: Mapping[str, Typed], key: str | None, *, no_password: bool, who: str
    ) -> Outcome:
        async with self._in_force.turn:
            if any(charger.id == charger_id for charger in self.config.charger):
                raise InputError(f"charger {charger_id!r}: is part of the fleet already")
            request = adoption(charger_id, settings, self.knocking(), key, no_password=no_password)
            return await self._carry_out(request, "adopt", who)

    async def apply(
        self, request: Named | Spreadsheet, action: str, *, who: str, dry_run: bool = False
    ) -> Outcome:
        async with self._in_force.turn:
            return await self._carry_out(request, action, who, dry_run)

    async def _carry_out(
        self, request: Named | Spreadsheet, action: str, who: str, dry_run: bool = False
    ) -> Outcome:
        surroundings, data_dir = Surroundings.of(self.config, self._path), self.config.service.data_dir
        made, slices = await _planned(surroundings, request)
        outcome = made.outcome
        if dry_run or not outcome.changes:
            return outcome
        # On disk first, so that no charger is steered that a restart would forget.
        await asyncio.to_thread(write_onboarded, data_dir, made.after)
        try:
            await self._in_force.amend(slices, set(outcome.removed) - surroundings.in_file)
        except InputError:
            await asyncio.to_thread(write_onboarded, data_dir, made.before)
            raise
        await self._operations.commit(f"chargers-{action}", who, outcome.message(), changes=outcome.changes)
        return outcome
