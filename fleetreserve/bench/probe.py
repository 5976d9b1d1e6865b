"""`bench probe`: what a charger supports and reads. The drivers run passive, so nothing is written to it."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from controller.clock import Clock, SystemClock
from controller.fleet.connector import Connector
from controller.fleet.table import Fleet
from drivers.modbus.driver import ModbusDevices
from drivers.ocpp.read_back import ask_for_names, look_for_foreign_limit
from fleetreserve.bench.connection import central_system, modbus_frame_log
from fleetreserve.bench.onlooker import Onlooker, identity_of
from fleetreserve.config import Config, ModbusEntry, OcppEntry

_COLUMNS = (
    "plugged",
    "faulted",
    "power_kw",
    "soc",
    "l1_a",
    "l2_a",
    "l3_a",
    "max_charge_kw",
    "max_discharge_kw",
)
_POLL_S = 0.05
_SETUP_S, _START_S = 10.0, 2.0
# Enough samples for the driver to see that it has to poll, and for a wrong scale to be outvoted.
_OCPP_SAMPLES, _MODBUS_SAMPLES, _LISTEN_S = 5, 1, 15.0


async def _wait(condition: Callable[[], object], timeout_s: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            while not condition():  # noqa: ASYNC110 - the fleet's columns raise no event.
                await asyncio.sleep(_POLL_S)


async def _listen(fleet: Fleet, samples: int) -> None:
    heard: set[tuple[int, float]] = set()

    def enough() -> bool:
        heard.update(each for each in enumerate(fleet.power_at_s.tolist()) if math.isfinite(each[1]))
        rows = [row for row, _ in heard]
        return all(rows.count(c.row) >= samples for c in fleet.connectors if fleet.plugged[c.row])

    await _wait(enough, _LISTEN_S)


def _known(value: object) -> object:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _view(connector: Connector) -> dict[str, object]:
    """The connector as the controller would see it."""
    fleet, row = connector.fleet, connector.row
    return {
        "connector": connector.spec.connector,
        **{name: _known(getattr(fleet, name)[row].item()) for name in _COLUMNS},
        "fault": connector.fault or None,
        "device": {
            name: _known(value) for name, value in asdict(connector.device).items() if name != "learnt"
        },
        "vehicle": {name: value for name, value in asdict(connector.vehicle).items() if value is not None},
    }


async def probe(
    config: Config,
    charger: OcppEntry | ModbusEntry,
    wait_s: float,
    frame_log: Path | None,
    clock: Clock | None = None,
) -> dict[str, Any]:
    fleet = Fleet(clock or SystemClock(), [spec for spec in config.shared_specs() if spec.id == charger.id])

    def findings(details: dict[str, object]) -> dict[str, Any]:
        online, product = bool(fleet.online.any()), config.product.product()
        found = [Onlooker(fleet, connector, product).findings() for connector in fleet.connectors]
        views = [_view(c) | each for c, each in zip(fleet.connectors, found, strict=True) if online]
        # The charger as a whole is shown by its first connector that has a car.
        first = int(fleet.plugged.argmax())
        head = {"charger": charger.id, "driver": charger.driver, "online": online}
        head |= identity_of(fleet.connectors[first]) | found[first]
        return head | {"connectors": views, "details": details}

    if isinstance(charger, OcppEntry):
        async with central_system(config, charger, fleet, frame_log, passive=True) as central:
            await _wait(lambda: fleet.online.any(), wait_s)
            if fleet.online.any():
                await ask_for_names(central.stations[charger.id])
                await _wait(lambda: central.stations[charger.id].provisioning.finished, _SETUP_S)
                await central.inspect(charger.id)
                await _wait(lambda: fleet.plugged.any(), _START_S)
                await _listen(fleet, _OCPP_SAMPLES)
                for evse in list(central.stations[charger.id].evses.values()):
                    await look_for_foreign_limit(evse)
            # Asked again, since a transaction may have shown only in the answers to the first time.
            return findings(await central.inspect(charger.id))
    with modbus_frame_log(frame_log, fleet.clock) as add:
        devices = ModbusDevices(fleet, config.service.profile_dir, passive=True, frame_log=add)
        devices.configure([charger])
        try:
            details = await devices.inspect(charger.id)
            if "error" not in details:
                await devices.start()
                await _wait(lambda: fleet.online.all(), wait_s)
                await _listen(fleet, _MODBUS_SAMPLES)
            return findings(details)
        finally:
            await devices.stop()


def without_repeats(found: dict[str, Any]) -> dict[str, Any]:
    """For a reader: what each connector shows is not said of the charger too."""
    repeated = ("reason", "advice", "learnt") if found["connectors"] else ()
    return {name: value for name, value in found.items() if name not in repeated}


def outline(findings: dict[str, object], indent: str = "") -> Iterator[str]:
    """The findings as indented lines, without what is unknown."""
    for name, value in findings.items():
        for item in value if isinstance(value, list) else [value]:
            if isinstance(item, dict):
                if lines := list(outline(item, indent + "  ")):
                    yield from (f"{indent}{name}:", *lines)
            elif isinstance(item, bool):
                yield f"{indent}{name}: {'yes' if item else 'no'}"
            elif item is not None and item != "":
                yield f"{indent}{name}: {round(item, 3) if isinstance(item, float) else item}"
