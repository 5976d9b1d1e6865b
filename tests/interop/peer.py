"""Runs chargers.js, whose chargers are scripted on the npm package ocpp-rpc in strict mode."""

import asyncio
import contextlib
import json
from pathlib import Path

import pytest

from tests.support import program

HERE = Path(__file__).parent


def node():
    if not (HERE / "node_modules" / "ocpp-rpc").exists():
        pytest.skip("needs `npm install` in tests/interop")
    return program("node")


class Chargers:
    def __init__(self, process):
        self.power_kw, self.commanded_by, self.errors = {}, {}, []
        self.ended = asyncio.create_task(self._read(process))

    async def _read(self, process):
        async for raw in process.stdout:
            line = json.loads(raw)
            if "error" in line:
                self.errors.append(line)
            else:
                self.power_kw[line["id"]] = line["power_w"] / 1000
                self.commanded_by[line["id"]] = line["by"]


@contextlib.asynccontextmanager
async def strict_chargers(address, chargers):
    """Fails if any message in either direction breaks its schema."""
    command = [node(), HERE / "chargers.js", f"ws://{address}/ocpp", json.dumps(chargers)]
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe)
    running = Chargers(process)
    try:
        yield running
    finally:
        process.stdin.close()
        await running.ended
        assert (running.errors, await process.wait()) == ([], 0)
