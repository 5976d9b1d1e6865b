"""`bench probe`: what a charger supports and reads. The drivers run passive, so nothing is written to it."""

import asyncio
import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict
from pathlib import Path

from controller.clock import SystemClock
from controller.fleet.connector import Connector
from controller.fleet.table import Fleet
from drivers.modbus.driver import ModbusDevices
from fleetreserve.bench.connection import central_system, modbus_frame_log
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
_SETUP_S = 10.0
_SAMPLE_S = 2.0


async def _wait(condition: Callable[[], object], timeout_s: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            while not condition():  # noqa: ASYNC110 - the fleet's columns raise no event.
                await asyncio.sleep(_POLL_S)


def _known(value: object) -> object:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _view(connector: Connector) -> dict[str, object]:
    """The connector as the controller would see it."""
    fleet, row = connector.fleet, connector.row
    return {
        "connector": connector.spec.connector,
        **{name: _known(getattr(fleet, name)[row].item()) for name in _COLUMNS},
        "device": {name: _known(value) for name, value in asdict(connector.device).items()},
        "vehicle": {name: value for name, value in asdict(connector.vehicle).items() if value is not None},
    }


async def probe(
    config: Config, charger: OcppEntry | ModbusEntry, wait_s: float, frame_log: Path | None
) -> dict[str, object]:
    fleet = Fleet(SystemClock(), [spec for spec in config.shared_specs() if spec.id == charger.id])

    def findings(details: dict[str, object]) -> dict[str, object]:
        online = bool(fleet.online.any())
        views = [_view(connector) for connector in fleet.connectors if online]
        head = {"charger": charger.id, "driver": charger.driver, "online": online}
        return head | {"connectors": views, "details": details}

    if isinstance(charger, OcppEntry):
        async with central_system(config, charger, fleet, frame_log, passive=True) as central:
            await _wait(lambda: fleet.online.any(), wait_s)
            if fleet.online.any():
                await _wait(lambda: central.stations[charger.id].provisioning.finished, _SETUP_S)
                await central.inspect(charger.id)
                await _wait(lambda: all(map(math.isfinite, fleet.power_at_s)), _SAMPLE_S)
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
            return findings(details)
        finally:
            await devices.stop()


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
