"""Applies a changed configuration file to the running service: all of it, or nothing."""

import asyncio
import logging
import pickle
import signal
import sys
from collections.abc import AsyncIterator, Collection, Iterator, Mapping
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path

from controller.errors import InputError
from controller.fleet.interfaces import ConnectorSpec
from controller.fleet.table import Fleet
from controller.reserve.bids import BidBook
from drivers.config.base import Settings
from fleetreserve.config import ChargerEntry, Config, OcppEntry
from fleetreserve.operations.operations import Operations, Receipt
from fleetreserve.record.writer import Recorder
from fleetreserve.runtime.worker import WorkerFailed, in_worker
from fleetreserve.service.devices import Devices, load_checked

RELOADABLE = (
    "charger",
    "site",
    "vehicle_data",
    "bid",
    "earnings",
    "provider",
    "webhook",
    "control.dispatch",
    "control.headroom",
    "service.token",
    "service.public_reads",
    "service.timezone",
)
"""Any other key needs a restart."""
_PER_SLICE = 100

log = logging.getLogger(__name__)


def _read(path: Path) -> tuple[Config, BidBook, list[bytes], list[str]]:
    """Runs in the worker. Chargers and their specs come in slices, to be unpacked between ticks."""
    config = load_checked(path)
    items = [*config.charger, *config.specs()]
    slices = [pickle.dumps(items[n : n + _PER_SLICE]) for n in range(0, len(items), _PER_SLICE)]
    warnings: list[str] = []
    book = config.bid.book(config.product.product(), warnings.append)
    return config.model_copy(update={"charger": []}), book, slices, warnings


def _changed_keys(old: Settings, new: Settings, prefix: str = "") -> Iterator[str]:
    for name, before in old:
        after = getattr(new, name)
        if isinstance(before, Settings) and type(before) is type(after):
            yield from _changed_keys(before, after, f"{prefix}{name}.")
        elif before != after:
            yield prefix + name


def _changes(what: str, old: Mapping[str, object], new: Mapping[str, object]) -> dict[str, list[str]]:
    both = [name for name in new if name in old and old[name] is not new[name]]
    return {
        f"{what} added": [name for name in new if name not in old],
        f"{what} changed": [name for name in both if old[name] != new[name]],
        f"{what} removed": [name for name in old if name not in new],
    }


class Reloader:
    """Owns the configuration in force."""

    def __init__(
        self,
        config: Config,
        path: Path | None,
        fleet: Fleet,
        devices: Devices,
        operations: Operations,
        recorder: Recorder,
    ) -> None:
        self.config = config
        self._fleet, self._devices, self._operations, self._recorder = fleet, devices, operations, recorder
        self._path = path and path.absolute()
        self.turn = asyncio.Lock()

    async def reload(self, *, who: str) -> Receipt:
        async with self.turn:
            try:
                message, changes, warnings = await self._apply()
            except (InputError, WorkerFailed) as error:
                log.error("reload refused, and nothing has changed: %s", error)
                self._recorder.event("audit", "reload-refused", who=who, message=str(error))
                raise
        for warning in warnings:
            log.warning("%s", warning)
        receipt = await self._operations.commit("reload", who, message, changes=changes)
        return Receipt(message=receipt.message, warnings=tuple(warnings))

    async def amend(self, slices: list[bytes], removed: Collection[str]) -> None:
        """Onboarded chargers come, change or go, and the file is not read. The caller holds `turn`."""
        old, (put, specs) = self.config, await self._unpack(slices)
        fresh = {charger.id: charger for charger in put}
        chargers = {c.id: c for c in old.charger if c.id not in removed} | fresh
        kept = [charger for charger in chargers.values() if charger.id not in fresh]
        specs += [self._fleet.connector(c.id, n + 1).spec for c in kept for n in range(c.connectors)]
        if any(isinstance(c, OcppEntry) for c in put):
            await self._devices.open_ocpp_port()
        new = old.with_chargers(list(chargers.values()), old.onboarded.union(fresh).difference(removed))
        self._switch(new, specs, self._operations.configured_bids)
        await self._devices.start()

    @asynccontextmanager
    async def on_sighup(self) -> AsyncIterator[None]:
        """Signals that come during a reload lead to one more."""
        asked = asyncio.Event()

        async def serve() -> None:
            while await asked.wait():
                asked.clear()
                try:
                    await self.reload(who="SIGHUP")
                except (InputError, WorkerFailed):
                    pass  # Already in the log.
                except Exception:
                    log.exception("the reload failed")

        if sys.platform != "win32":
            # Left in place afterwards: the default action would cut the chargers' release short.
            asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, asked.set)
        task = asyncio.create_task(serve())
        try:
            yield
        finally:
            task.cancel()
            await asyncio.wait([task])

    async def _apply(self) -> tuple[str, dict[str, list[str]], list[str]]:
        old = self.config
        if self._path is None:
            raise InputError("this service was not started from a configuration file")
        new, book, slices, warnings = await in_worker(partial(_read, self._path))
        keys = [key for key in _changed_keys(old, new) if key not in ("charger", "site")]
        if fixed := [key for key in keys if key not in RELOADABLE and key.split(".")[0] not in RELOADABLE]:
            raise InputError(f"{self._path}: a change of {', '.join(fixed)} needs a restart")
        before = self._operations.configured_bids
        rescheduled = (book.schedule.bids, book.on_top.bids) != (before.schedule.bids, before.on_top.bids)
        if rescheduled and "bid.schedule" not in keys:
            keys.append("bid.schedule")
        chargers, specs = await self._unpack(slices)
        new = new.model_copy(update={"charger": chargers})
        if any(isinstance(c, OcppEntry) for c in chargers):
            # The port may be taken, which has to be known before anything changes.
            await self._devices.open_ocpp_port()
        self._switch(new, specs, book)
        await self._devices.start()
        changes = {
            **_changes("chargers", {c.id: c for c in old.charger}, {c.id: c for c in chargers}),
            **_changes("sites", {s.id: s for s in old.site}, {s.id: s for s in new.site}),
        }
        changes = {what: names for what, names in changes.items() if names}
        said = [f"{what}: {len(names):,}" for what, names in changes.items()]
        said += [f"new {', '.join(keys)}"] if keys else []
        return f"reloaded; {'; '.join(said) or 'the configuration is as it was'}", changes, warnings

    async def _unpack(self, slices: list[bytes]) -> tuple[list[ChargerEntry], list[ConnectorSpec]]:
        """What is unchanged stays the same object, so that all later comparisons of it are instant."""
        known = {charger.id: charger for charger in self.config.charger}
        chargers, specs = [], []
        for data in slices:
            await asyncio.sleep(0)
            for item in pickle.loads(data):
                if isinstance(item, ConnectorSpec):
                    present = self._fleet.find(item.id, item.connector)
                    specs.append(present.spec if present and present.spec == item else item)
                else:
                    chargers.append(known[item.id] if known.get(item.id) == item else item)
        return chargers, specs

    def _switch(self, new: Config, specs: list[ConnectorSpec], book: BidBook) -> None:
        try:
            self._devices.configure(new, specs)
        except InputError:  # A profile has changed on disk since it was checked.
            self._devices.configure(self.config)
            raise
        self._operations.configure_bids(book)
        self.config = new
