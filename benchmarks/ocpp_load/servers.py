"""`python -m benchmarks.ocpp_load.servers fleetreserve|ocpp COUNT`.

Prints its port, then `ready` once COUNT chargers are charging. For each line on standard input it sends each
charger a setpoint, waits for all acknowledgements and prints the CPU seconds that took.
"""

import asyncio
import contextlib
import sys
import time
from collections.abc import Awaitable, Callable
from typing import Any

import uvloop
from ocpp.v21 import ChargePoint, call, call_result
from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import ConnectionClosed
from websockets.typing import Subprotocol

from benchmarks.ocpp_load.chargers import PASSWORD
from controller.clock import SystemClock
from controller.fleet.interfaces import MemoryStore
from controller.fleet.table import Fleet
from drivers.ocpp.central_system import CentralSystem
from drivers.ocpp.settings import OcppCharger, OcppSettings
from drivers.ocpp.transport.counters import SETPOINTS_ACKNOWLEDGED

Round = Callable[[int], Awaitable[None]]


async def _until(condition: Callable[[], object]) -> None:
    while not condition():  # noqa: ASYNC110 - the product has no event for this, and polling is charged to it
        await asyncio.sleep(0.02)


async def fleetreserve(count: int) -> Round:
    keys = {"driver": "ocpp", "password": PASSWORD, "max_charge_kw": 11, "max_discharge_kw": 11}
    chargers = [OcppCharger.model_validate({"id": f"cp{number}", **keys}) for number in range(count)]
    fleet = Fleet(SystemClock(), (spec for charger in chargers for spec in charger.specs()))
    central = CentralSystem(OcppSettings.model_validate({"listen": "127.0.0.1:0"}), fleet, MemoryStore())
    central.configure(chargers)
    print((await central.start()).port, flush=True)
    await _until(lambda: all(station.provisioning.finished for station in central.stations.values()))

    async def send(watts: int) -> None:
        wanted = central.counters[SETPOINTS_ACKNOWLEDGED] + count
        for connector in fleet.connectors:
            assert connector.actuator
            connector.actuator.set_power(watts / 1000)
        await _until(lambda: central.counters[SETPOINTS_ACKNOWLEDGED] >= wanted)

    return send


async def stock(count: int) -> Round:
    """As the library's own example has it, but on uvloop like ours."""
    stations: list[Any] = []

    async def connected(socket: ServerConnection) -> None:
        station = ChargePoint("cp", socket)
        station.route_map["TransactionEvent"] = {"_on_action": lambda **_: call_result.TransactionEvent()}
        stations.append(station)
        with contextlib.suppress(ConnectionClosed):
            await station.start()

    server = await serve(connected, "127.0.0.1", 0, subprotocols=[Subprotocol("ocpp2.1")], ping_interval=None)
    print(next(iter(server.sockets)).getsockname()[1], flush=True)
    await _until(lambda: len(stations) == count)

    async def send(watts: int) -> None:
        request = call.UpdateDynamicSchedule(charging_profile_id=101, schedule_update={"setpoint": watts})
        results = await asyncio.gather(*(station.call(request, suppress=False) for station in stations))
        assert all(result.status == "Accepted" for result in results)

    return send


async def main(name: str, count: int) -> None:
    send = await {"fleetreserve": fleetreserve, "ocpp": stock}[name](count)
    print("ready", flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        began_s = time.process_time()
        await send(int(line))
        print(time.process_time() - began_s, flush=True)


if __name__ == "__main__":
    uvloop.run(main(sys.argv[1], int(sys.argv[2])))
