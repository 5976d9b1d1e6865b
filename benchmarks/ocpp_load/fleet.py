"""`python -m benchmarks.ocpp_load.fleet PORT COUNT`: 2.1 stations that follow at once and report at 1 Hz.

A line `drop` on standard input cuts every connection, and all come back at the same moment. Any other line
prints, for each second since the last one, the number of setpoints and when the last of them arrived.
"""

import asyncio
import base64
import random
import sys
import time
from collections.abc import Sequence
from typing import Any

import orjson
import uvloop
from picows import WSError, WSFrame, WSListener, WSMsgType, WSTransport, ws_connect

from benchmarks.ocpp_load.chargers import PASSWORD

_SLOTS = 100
_CAPACITY_KWH = 60
_STAMP = "2026-01-01T00:00:00Z"
_SAMPLE = (
    b'[2,"%d","TransactionEvent",{"eventType":"Updated","timestamp":"%b","triggerReason":"MeterValuePeriodic",'
    b'"seqNo":%d,"transactionInfo":{"transactionId":"t1"},"evse":{"id":1},"meterValue":[{"timestamp":"%b",'
    b'"sampledValue":[{"value":%d,"measurand":"Power.Active.Import"},'
    b'{"value":%d,"measurand":"Power.Active.Export"},{"value":%.1f,"measurand":"SoC","location":"EV"}]}]}]'
)
_OPENING = (
    ("BootNotification", {"reason": "PowerUp", "chargingStation": {"vendorName": "load", "model": "load"}}),
    (
        "TransactionEvent",
        {
            "eventType": "Started",
            "timestamp": _STAMP,
            "triggerReason": "CablePluggedIn",
            "seqNo": 0,
            "transactionInfo": {"transactionId": "t1"},
            "evse": {"id": 1},
        },
    ),
)
arrivals: dict[int, tuple[int, float]] = {}


class Station(WSListener):
    def __init__(self, car: "Car") -> None:
        self.car = car

    def on_ws_frame(self, transport: WSTransport, frame: WSFrame) -> None:
        if frame.msg_type != WSMsgType.TEXT:
            return
        if (text := frame.get_payload_as_bytes())[1:2] != b"2":
            self.car.answered()
            return
        _, call, action, payload = orjson.loads(text)
        if action == "UpdateDynamicSchedule":
            period = payload["scheduleUpdate"]
        elif action == "SetChargingProfile":
            period = payload["chargingProfile"]["chargingSchedule"][0]["chargingSchedulePeriod"][0]
        else:
            answer = self.car.answer(action, payload)
            reply = [4, call, "NotImplemented", "", {}] if answer is None else [3, call, answer]
            transport.send(WSMsgType.TEXT, orjson.dumps(reply))
            return
        if "setpoint" in period:
            self.car.power_w, now = period["setpoint"], time.time()
            arrivals[int(now)] = (arrivals.get(int(now), (0, 0.0))[0] + 1, now % 1)
        transport.send(WSMsgType.TEXT, orjson.dumps([3, call, {"status": "Accepted"}]))


class Car:
    def __init__(self, number: int) -> None:
        self.name, self.soc, self.power_w = f"cp{number}", random.uniform(40, 70), 0.0
        self.transport: WSTransport | None = None

    async def stay_connected(self, port: int) -> None:
        login = base64.b64encode(f"{self.name}:{PASSWORD}".encode()).decode()
        headers = {"Authorization": f"Basic {login}", "Sec-WebSocket-Protocol": "ocpp2.1"}
        url, opening = f"ws://127.0.0.1:{port}/{self.name}", list(_OPENING)
        while True:
            try:
                transport, _ = await ws_connect(
                    lambda: Station(self), url, extra_headers=headers, websocket_handshake_timeout=30
                )
            except (OSError, WSError, TimeoutError):
                await asyncio.sleep(random.uniform(1, 3))
                continue
            self.transport = transport
            while opening:
                self.call(orjson.dumps([2, str(len(opening)), *opening.pop(0)]))
            await transport.wait_disconnected()
            self.transport = None

    def report(self, sequence: int, stamp: bytes) -> None:
        self.soc += self.power_w / (36_000 * _CAPACITY_KWH)
        if self.transport is not None:
            watts = self.power_w + random.gauss(0, 20) * (self.power_w != 0)
            values = (sequence, stamp, sequence, stamp, max(watts, 0), max(-watts, 0), self.soc)
            self.call(_SAMPLE % values)

    def call(self, frame: bytes) -> None:
        if self.transport is not None:
            self.transport.send(WSMsgType.TEXT, frame)

    def answered(self) -> None:
        """A call of its own has had its reply."""

    def answer(self, action: str, payload: dict[str, Any]) -> dict[str, Any] | None:
        """To a call that is no setpoint. None if it is not implemented."""
        return None


async def keep_reporting(cars: Sequence[Car]) -> None:
    start_s = time.monotonic()
    for slot in range(2**62):
        await asyncio.sleep(max(start_s + slot / _SLOTS - time.monotonic(), 0))
        stamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime()).encode()
        for car in cars[slot % _SLOTS :: _SLOTS]:
            car.report(10 + slot // _SLOTS, stamp)


async def main(port: int, count: int) -> None:
    random.seed(1)
    cars = [Car(number) for number in range(count)]
    tasks = [
        asyncio.create_task(job)
        for job in (keep_reporting(cars), *(car.stay_connected(port) for car in cars))
    ]
    while line := await asyncio.to_thread(sys.stdin.readline):
        if line.strip() == "drop":
            for car in cars:
                if car.transport is not None:
                    car.transport.underlying_transport.abort()
        print(orjson.dumps([(second, *seen) for second, seen in arrivals.items()]).decode(), flush=True)
        arrivals.clear()
    for task in tasks:
        task.cancel()


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1]), int(sys.argv[2])))
