"""Runs stations and backends of other projects, each in its own process, and talks to them in JSON lines."""

import asyncio
import contextlib
import importlib.util
import json
import sys
from pathlib import Path

import pytest

from tests.support import free_port, program, until

HERE = Path(__file__).parent
BACKEND_PASSWORD = "the-backends-own-secret"


def node():
    if not (HERE / "node_modules" / "ocpp-rpc").exists():
        pytest.skip("needs `npm install` in tests/interop")
    return program("node")


class Peer:
    """It ends when its standard input closes."""

    def __init__(self, *command):
        self._command = [str(part) for part in command]
        self._answers = []
        self.process, self.listening = None, False
        self.power_kw, self.commanded_by, self.errors = {}, {}, []

    async def start(self):
        pipe, self.listening = asyncio.subprocess.PIPE, False
        self.process = await asyncio.create_subprocess_exec(*self._command, stdin=pipe, stdout=pipe)
        self.ended = asyncio.create_task(self._read())

    async def __aenter__(self):
        await self.start()
        return self

    async def __aexit__(self, *_):
        self.process.stdin.close()
        await self.ended
        assert (self.errors, await self.process.wait()) == ([], 0)

    def ask(self, station, action=None, params=None):
        """Goes out at once. Returns a future of the answer."""
        line = {"ask": len(self._answers), "id": station, "action": action, "params": params}
        self._answers.append(asyncio.get_running_loop().create_future())
        self.process.stdin.write(json.dumps(line).encode() + b"\n")
        return self._answers[-1]

    async def _read(self):
        async for raw in self.process.stdout:
            line = json.loads(raw)
            if "error" in line:
                self.errors.append(line)
            elif "listening" in line:
                self.listening = True
            elif "ask" not in line:
                self.power_kw[line["id"]] = line["power_w"] / 1000
                self.commanded_by[line["id"]] = line["by"]
            elif not self._answers[line["ask"]].cancelled():
                self._answers[line["ask"]].set_result(line["answer"])


def strict_chargers(address, chargers):
    """Fails if any message in either direction breaks its schema."""
    return Peer(node(), HERE / "chargers.js", f"ws://{address}/ocpp", json.dumps(chargers))


def queueing_stations(stations):
    return Peer(node(), HERE / "queueing.js", json.dumps(stations))


class Backend(Peer):
    """A billing backend on loopback: `ocpp-rpc` in strict mode, or `ocpp-csms`."""

    def __init__(self, folder, stack="ocpp-rpc", *more):
        if stack == "ocpp-csms" and importlib.util.find_spec("ocpp_csms") is None:
            pytest.skip("needs ocpp-csms")
        runner = (node(), HERE / "backend.js") if stack == "ocpp-rpc" else (sys.executable, HERE / "csms.py")
        self.port, self._ledger = free_port(), folder / "ledger.jsonl"
        self._ledger.touch()
        super().__init__(*runner, self.port, BACKEND_PASSWORD, self._ledger, *more)

    async def start(self):
        await super().start()
        await until(lambda: self.listening or self.ended.done(), 60)
        assert self.listening

    def send(self, number):
        with contextlib.suppress(ProcessLookupError):
            self.process.send_signal(number)

    async def end(self, number):
        """Its exit code."""
        self.send(number)
        await self.ended
        return await self.process.wait()

    def ledger(self, station=None):
        *whole_lines, _ = self._ledger.read_text().split("\n")
        return [entry for entry in map(json.loads, whole_lines) if station in (None, entry["id"])]


def upstream(port, **keys):
    """The `upstream` table for a `Backend` that is reached on this port."""
    return {"url": f"ws://127.0.0.1:{port}/billing", "password": BACKEND_PASSWORD, **keys}
