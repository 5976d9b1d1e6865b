"""`python -m benchmarks.ocpp_load.chargers PORT COUNT`: 2.1 stations that accept every command."""

import asyncio
import base64
import sys

import orjson
import uvloop
from picows import WSFrame, WSListener, WSMsgType, WSTransport, ws_connect

PASSWORD = "a-long-random-secret"
_STARTED = {
    "eventType": "Started",
    "timestamp": "2026-01-01T00:00:00Z",
    "triggerReason": "CablePluggedIn",
    "seqNo": 0,
    "transactionInfo": {"transactionId": "t1"},
    "evse": {"id": 1},
}


class Charger(WSListener):
    def on_ws_connected(self, transport: WSTransport) -> None:
        transport.send(WSMsgType.TEXT, orjson.dumps([2, "start", "TransactionEvent", _STARTED]))

    def on_ws_frame(self, transport: WSTransport, frame: WSFrame) -> None:
        if (
            frame.msg_type == WSMsgType.TEXT
            and (message := orjson.loads(frame.get_payload_as_bytes()))[0] == 2
        ):
            transport.send(WSMsgType.TEXT, orjson.dumps([3, message[1], {"status": "Accepted"}]))


async def main(port: int, count: int) -> None:
    transports = []
    for number in range(count):
        login = base64.b64encode(f"cp{number}:{PASSWORD}".encode()).decode()
        headers = {"Authorization": f"Basic {login}", "Sec-WebSocket-Protocol": "ocpp2.1"}
        url = f"ws://127.0.0.1:{port}/cp{number}"
        transport, _ = await ws_connect(Charger, url, extra_headers=headers, websocket_handshake_timeout=60)
        transports.append(transport)
    await asyncio.gather(*(transport.wait_disconnected() for transport in transports))


if __name__ == "__main__":
    uvloop.run(main(int(sys.argv[1]), int(sys.argv[2])))
