"""`python csms.py PORT PASSWORD LEDGER`: the 1.6 backend `ocpp-csms`, in the place of backend.js.

The ledger holds what that system made of the messages, not the messages. The package is under the AGPL, so it
runs in this process of its own, and nothing else imports it.
"""

import asyncio
import json
import sys
from dataclasses import asdict
from pathlib import Path

from ocpp_csms import AuthorizationStatus, CentralSystem, DataTransferStatus


async def main(port, password, ledger):
    def enter(station, action, params):
        with Path(ledger).open("a") as file:
            print(json.dumps({"id": station, "action": action, "params": params}, default=str), file=file)

    def note(event):
        params = asdict(event)
        enter(params.pop("charge_point_id"), type(event).__name__, params)

    async def authenticate(_, given):
        return given == password

    async def authorize(station, tag):
        enter(station.id, "Authorize", tag)
        return AuthorizationStatus.BLOCKED if tag == "BLOCKED" else AuthorizationStatus.ACCEPTED

    async def transfer(station, _, data):
        enter(station.id, "DataTransfer", data)
        return DataTransferStatus.ACCEPTED, data

    system = CentralSystem(host="127.0.0.1", port=int(port), authenticate=authenticate, authorize=authorize)
    system.add_listener(note)
    system.set_data_transfer_handler("org.example", transfer)
    async with system:
        print(json.dumps({"listening": True}), flush=True)
        await asyncio.to_thread(sys.stdin.read)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
