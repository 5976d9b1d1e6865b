"""`python -m benchmarks.ocpp_load.billed COUNT`: the stations of `fleet`, and a backend that bills them.

Prints the backend's port. The first line on standard input is the port that the stations are to dial. Each
further line is the sample interval that the backend is to ask for, and prints what was timed since the last.

Every `PROBE_S` each station sends a clock-aligned value, and the backend calls it. Both are timed from
sending to the reply, so each time holds two passages through a proxy.
"""

import asyncio
import sys
import time
from collections import deque
from typing import Any

import orjson
import uvloop
from picows import (
    WSFrame,
    WSListener,
    WSMsgType,
    WSTransport,
    WSUpgradeRequest,
    WSUpgradeResponse,
    WSUpgradeResponseWithListener,
    ws_create_server,
)

from benchmarks.ocpp_load.fleet import Car, keep_reporting

PROBE_S = 10
_ALIGNED = (
    b'[2,"aligned%d","MeterValues",{"evseId":1,"meterValue":[{"timestamp":"%b","sampledValue":'
    b'[{"value":%d,"measurand":"Energy.Active.Import.Register","context":"Sample.Clock"}]}]}]'
)
_BOOTED = {"status": "Accepted", "currentTime": "2026-01-01T00:00:00Z", "interval": 300}
_INTERVAL = {"component": {"name": "SampledDataCtrlr"}, "variable": {"name": "TxUpdatedInterval"}}


class Timings:
    def __init__(self) -> None:
        self.up_ms: list[float] = []
        self.down_ms: list[float] = []
        self.entered = {"aligned": 0, "periodic": 0}
        """What the backend has received."""


class Account(WSListener):
    """The backend's end of one station's connection."""

    def __init__(self, timings: Timings) -> None:
        self._timings, self._calls = timings, 0
        self._transport: WSTransport | None = None
        self._called_s: float | None = None
        self._interval = ""

    def on_ws_connected(self, transport: WSTransport) -> None:
        self._transport = transport

    def on_ws_frame(self, transport: WSTransport, frame: WSFrame) -> None:
        if frame.msg_type != WSMsgType.TEXT:
            return
        kind, call, action, *_ = orjson.loads(frame.get_payload_as_bytes())
        if kind == 2:
            self._timings.entered["aligned"] += action == "MeterValues"
            self._timings.entered["periodic"] += action == "TransactionEvent"
            transport.send(
                WSMsgType.TEXT, orjson.dumps([3, call, _BOOTED if action == "BootNotification" else {}])
            )
        elif self._called_s is not None:
            if kind == 3:
                self._timings.down_ms.append(1000 * (time.monotonic() - self._called_s))
            self._called_s = None

    def probe(self, interval: str) -> None:
        if self._transport is None or self._called_s is not None:
            return
        request: tuple[str, dict[str, Any]] = ("DataTransfer", {"vendorId": "load"})
        if interval != self._interval:
            request = ("SetVariables", {"setVariableData": [_INTERVAL | {"attributeValue": interval}]})
        self._interval, self._calls, self._called_s = interval, self._calls + 1, time.monotonic()
        self._transport.send(WSMsgType.TEXT, orjson.dumps([2, f"backend{self._calls}", *request]))


class Backend:
    def __init__(self) -> None:
        self.timings, self.interval = Timings(), "60"
        self.accounts: dict[str, Account] = {}

    def admit(self, request: WSUpgradeRequest) -> WSUpgradeResponseWithListener:
        account = self.accounts[request.path.decode().rpartition("/")[2]] = Account(self.timings)
        response = WSUpgradeResponse.create_101_response({"Sec-WebSocket-Protocol": "ocpp2.1"})
        return WSUpgradeResponseWithListener(response, account)


class BilledCar(Car):
    """Keeps one call open at a time, as a proxy may insist."""

    def __init__(self, number: int, backend: Backend) -> None:
        super().__init__(number)
        self._backend, self._turn = backend, (number + number // 100) % PROBE_S
        self._calls: deque[bytes] = deque()
        self._sent_s = 0.0

    def report(self, sequence: int, stamp: bytes) -> None:
        if self.transport is None or self._calls:
            return
        super().report(sequence, stamp)
        if sequence % PROBE_S == self._turn:
            self.call(_ALIGNED % (sequence, stamp, sequence))
            if account := self._backend.accounts.get(self.name):
                account.probe(self._backend.interval)

    def call(self, frame: bytes) -> None:
        self._calls.append(frame)
        if len(self._calls) == 1:
            self._send_next()

    def answered(self) -> None:
        if self._calls.popleft().startswith(b'[2,"aligned'):
            self._backend.timings.up_ms.append(1000 * (time.monotonic() - self._sent_s))
        if self._calls:
            self._send_next()

    def answer(self, action: str, payload: dict[str, Any]) -> dict[str, Any] | None:
        if action == "SetVariables":
            names = [{key: item[key] for key in _INTERVAL} for item in payload["setVariableData"]]
            return {"setVariableResult": [name | {"attributeStatus": "Accepted"} for name in names]}
        return {"status": "Accepted"} if action == "DataTransfer" else None

    def _send_next(self) -> None:
        self._sent_s = time.monotonic()
        super().call(self._calls[0])


async def main(count: int) -> None:
    backend = Backend()
    server = await ws_create_server(backend.admit, "127.0.0.1", 0, backlog=count)
    print(server.sockets[0].getsockname()[1], flush=True)
    port = int(await asyncio.to_thread(sys.stdin.readline))
    cars = [BilledCar(number, backend) for number in range(count)]
    jobs = (keep_reporting(cars), *(car.stay_connected(port) for car in cars))
    tasks = [asyncio.create_task(job) for job in jobs]
    print("dialling", flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        backend.interval = line.strip()
        print(orjson.dumps(vars(backend.timings)).decode(), flush=True)
        vars(backend.timings).update(vars(Timings()))
    for task in tasks:
        task.cancel()


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1])))
