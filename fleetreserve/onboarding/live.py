"""Onboarding in the running service. It changes only onboarded chargers, and never reads the TOML file."""

import asyncio
import pickle
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Protocol

from controller.errors import InputError
from drivers.config.base import HostPort
from drivers.config.onboarded import write_onboarded
from fleetreserve.config import ChargerEntry, Config
from fleetreserve.onboarding.adoption import adoption
from fleetreserve.onboarding.edits import Named, Spreadsheet
from fleetreserve.onboarding.knocks import Knock, Knocks
from fleetreserve.onboarding.plan import Outcome, Plan, Surroundings, plan
from fleetreserve.onboarding.values import Typed
from fleetreserve.operations.operations import Operations
from fleetreserve.runtime.worker import in_worker

_PER_SLICE = 200
_BETWEEN_SLICES_S = 0.05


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


def _slices(chargers: Sequence[ChargerEntry]) -> list[Sequence[ChargerEntry]]:
    """A whole fleet would hold up a tick, so it is packed, unpacked and put in force a slice at a time."""
    return [chargers[n : n + _PER_SLICE] for n in range(0, len(chargers), _PER_SLICE)]


def _with_specs(chargers: Sequence[ChargerEntry], config: Config) -> bytes:
    return pickle.dumps([*chargers, *(spec for each in chargers for spec in each.specs(config.service.zone))])


def _plan_in_worker(
    bare: Surroundings, chargers: list[bytes], request: Named | Spreadsheet
) -> tuple[Plan, list[bytes]]:
    own = [charger for packed in chargers for charger in pickle.loads(packed)]
    made = plan(replace(bare, config=bare.config.with_chargers(own, frozenset())), request)
    return replace(made, entries=[]), [_with_specs(part, bare.config) for part in _slices(made.entries)]


async def _planned(surroundings: Surroundings, request: Named | Spreadsheet) -> tuple[Plan, list[bytes]]:
    chargers = []
    for part in _slices(surroundings.config.charger):
        chargers.append(pickle.dumps(part))
        await asyncio.sleep(0)
    bare = replace(surroundings, config=surroundings.config.with_chargers([], frozenset()))
    return await in_worker(partial(_plan_in_worker, bare, chargers, request))


class LiveOnboarding:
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
            await self._put_in_force(slices, outcome, surroundings.in_file)
        except InputError:
            await asyncio.to_thread(write_onboarded, data_dir, made.before)
            raise
        await self._operations.commit(f"chargers-{action}", who, outcome.message(), changes=outcome.changes)
        return outcome

    async def _put_in_force(self, slices: list[bytes], outcome: Outcome, in_file: frozenset[str]) -> None:
        """All of it, or on InputError none. An outcome that removes chargers has no slices."""
        before = self.config
        if outcome.removed:
            await self._in_force.amend([], set(outcome.removed) - in_file)
        try:
            for packed in slices:
                await self._in_force.amend([packed], ())
                await asyncio.sleep(_BETWEEN_SLICES_S)
        except InputError:
            if self.config is not before:
                changed = set(outcome.changed)
                former = [charger for charger in before.charger if charger.id in changed]
                await self._in_force.amend([_with_specs(former, before)], set(outcome.added))
            raise
