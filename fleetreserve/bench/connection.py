"""One configured charger on its real driver, with no other device touched."""

import asyncio
import logging
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from controller.clock import Clock
from controller.errors import InputError
from controller.fleet.connector import Connector
from controller.fleet.interfaces import MemoryStore
from controller.fleet.table import Fleet
from drivers.modbus.bus import DeviceError, Endpoint, FrameLog, Link
from drivers.modbus.charger import Charger
from drivers.modbus.checks import checked_profiles, connector_indexes
from drivers.modbus.driver import RELEASE_S
from drivers.modbus.unit import Unit
from drivers.ocpp import read_back
from drivers.ocpp.central_system import CentralSystem
from drivers.ocpp.transport import frame_log as frames
from fleetreserve.config import Config, ModbusEntry, OcppEntry
from fleetreserve.record.writer import lock_folder

log = logging.getLogger(__name__)
_FLUSH_S = 0.5


@dataclass(frozen=True, kw_only=True)
class Connection:
    fleet: Fleet
    connector: Connector
    play_dead: Callable[[float], Awaitable[None]] | None = None
    """Stops a driver that would otherwise feed the watchdog. One that must not even listen is deaf for the
    given time. Without it, it is enough to send no more setpoints."""
    revive: Callable[[], Awaitable[None]] | None = None
    identify: Callable[[], Awaitable[None]] | None = None
    """Asks a charger that is online for its names, if it has not given them."""
    unreleased: list[str] = field(default_factory=list)
    """Once the connection is closed: what kept the charger from being released."""
    proofs: list[str] = field(default_factory=list)
    """Likewise, what showed that it was."""


def refuse_beside_service(config: Config) -> None:
    """Two masters would fight over a Modbus charger, and nothing on the wire prevents that."""
    if config.service.data_dir.is_dir():
        lock_folder(config.service.data_dir).close()


def find_charger(config: Config, charger_id: str) -> OcppEntry | ModbusEntry:
    for charger in config.charger:
        if charger.id == charger_id:
            if not isinstance(charger, OcppEntry | ModbusEntry):
                raise InputError(f"--charger: {charger_id!r} is not on OCPP or Modbus, which a bench needs")
            return charger
    known = ", ".join(repr(charger.id) for charger in config.charger[:10]) or "none"
    raise InputError(f"--charger: there is no charger {charger_id!r}; the configuration has {known}")


@asynccontextmanager
async def central_system(
    config: Config, charger: OcppEntry, fleet: Fleet, frame_log: Path | None, *, passive: bool
) -> AsyncIterator[CentralSystem]:
    """Admits this charger alone, and releases it on the way out."""
    settings = config.ocpp.model_copy(update={"frame_log": frame_log or config.ocpp.frame_log})
    profile_dir, data_dir = config.service.profile_dir, config.service.data_dir
    central = CentralSystem(settings, fleet, MemoryStore(), profile_dir, passive=passive, data_dir=data_dir)
    central.configure([charger])
    log.info("Waiting for charger %r to connect to %s", charger.id, await central.start())
    try:
        yield central
    finally:
        await central.stop()


@contextmanager
def modbus_frame_log(path: Path | None, clock: Clock) -> Iterator[FrameLog | None]:
    file = path and frames.FrameLog(path, clock)
    try:
        yield file.add if file else None
    finally:
        if file:
            file.close(_FLUSH_S)


@asynccontextmanager
async def _modbus_connection(
    config: Config, settings: ModbusEntry, fleet: Fleet, connector: Connector, frame_log: FrameLog | None
) -> AsyncIterator[Connection]:
    """Wires the driver's parts by hand, because `ModbusDevices` rightly cannot be made to drop a charger."""
    (profile,) = checked_profiles([settings], config.service.profile_dir)
    behaviour, index = profile.charger, connector_indexes(settings)[connector.spec.connector - 1]
    assert behaviour
    link = Link(Endpoint.of(settings, profile), Counter(), frame_log)
    driver, listener = (
        Charger(
            Unit(link, settings, profile, index, passive=passive),
            behaviour,
            connector,
            1 / config.control.rate_hz,
            passive=passive,
        )
        for passive in (False, True)
    )
    connector.actuator = driver
    task = asyncio.create_task(driver.run())

    async def halt() -> None:
        task.cancel()
        await asyncio.wait([task])

    async def play_dead(deaf_s: float) -> None:
        nonlocal task
        await halt()
        if behaviour.watchdog and behaviour.watchdog.fed_by == "traffic":
            log.info("Any request would feed this watchdog, so the charger is not read for %.0f s", deaf_s)
            await asyncio.sleep(deaf_s)
        task = asyncio.create_task(listener.run())

    async def revive() -> None:
        nonlocal task
        await halt()
        driver.set_power(0.0)
        task = asyncio.create_task(driver.run())

    log.info("Waiting for charger %r at %s", settings.id, driver.unit)
    connection = Connection(fleet=fleet, connector=connector, play_dead=play_dead, revive=revive)
    try:
        yield connection
    finally:
        await halt()
        try:
            # Twice the service's time, as each write is read back.
            async with asyncio.timeout(2 * (RELEASE_S + profile.write_gap_s)):
                connection.unreleased.extend(await driver.release(read_back=True))
        except (DeviceError, TimeoutError) as error:
            connection.unreleased.append(str(error) or "no answer in time")
        if not connection.unreleased:
            connection.proofs.append("its registers read back as written")
        for cause in connection.unreleased:
            log.warning("Charger %r was not released: %s", settings.id, cause)
        link.close()


@asynccontextmanager
async def connected(
    config: Config,
    charger: OcppEntry | ModbusEntry,
    fleet: Fleet,
    connector: Connector,
    frame_log: Path | None,
) -> AsyncIterator[Connection]:
    """However the block ends, the charger is left as the service leaves it: on its fallback power."""
    if isinstance(charger, OcppEntry):
        async with central_system(config, charger, fleet, frame_log, passive=False) as central:
            station = central.stations[charger.id]
            connection = Connection(
                fleet=fleet, connector=connector, identify=lambda: read_back.ask_for_names(station)
            )
            try:
                yield connection
            finally:
                if station.version is not None:  # One that never connected has been given nothing.
                    proof, obstacle = await read_back.release(station, connector.spec.connector)
                    (connection.unreleased if obstacle else connection.proofs).append(obstacle or proof)
    else:
        with modbus_frame_log(frame_log, connector.fleet.clock) as add:
            async with _modbus_connection(config, charger, fleet, connector, add) as connection:
                yield connection
