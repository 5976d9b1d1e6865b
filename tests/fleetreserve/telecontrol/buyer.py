"""The buyer's side, by other projects' programs: `c104` and `mbpoll`, each in a process of its own."""

import asyncio
import importlib.util
import json
import re
import sys
import time
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import pytest

from tests.support import program

LIMIT_S = 40


class Scada:
    def __init__(self, process):
        self._process = process

    async def ask(self, action, **arguments):
        self._process.stdin.write(json.dumps({"do": action, **arguments}).encode() + b"\n")
        return json.loads(await asyncio.wait_for(self._process.stdout.readline(), LIMIT_S))

    async def points(self):
        """By address: `value`, `quality`, `type` and `utc_s`, as last received."""
        return {int(address): point for address, point in (await self.ask("values")).items()}

    async def values(self, condition=bool):
        """By address, None for what is invalid. Waits until `condition` holds for them."""
        deadline = time.monotonic() + LIMIT_S
        while True:
            values = {
                n: None if p["quality"] & 0x80 else p["value"] for n, p in (await self.points()).items()
            }
            with suppress(KeyError):  # That point has not come yet.
                if condition(values):
                    return values
            assert time.monotonic() < deadline, values
            await asyncio.sleep(0.05)

    async def write(self, address, value, **options):
        """Whether it was confirmed. The options are `kind`, `select` and `utc_s`."""
        return await self.ask("write", address=address, value=value, **options)


@asynccontextmanager
async def scada(port):
    """It interrogates the station at common address 1 on connecting, and reconnects by itself."""
    if importlib.util.find_spec("c104") is None:
        pytest.skip("needs c104")
    pipe, script = asyncio.subprocess.PIPE, Path(__file__).with_name("c104_client.py")
    process = await asyncio.create_subprocess_exec(sys.executable, script, str(port), stdin=pipe, stdout=pipe)
    try:
        yield Scada(process)
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


async def mbpoll(port, options, *written):
    """The values that were read, or the text of the failure. Registers count from zero."""
    command = [
        program("mbpoll"),
        "-1",
        "-0",
        "-o",
        "10",
        "-p",
        port,
        *options.split(),
        "127.0.0.1",
        "--",
        *written,
    ]
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(*map(str, command), stdout=pipe, stderr=pipe)
    output, errors = await asyncio.wait_for(process.communicate(), LIMIT_S)
    if process.returncode:
        return errors.decode().strip().rpartition(": ")[2]
    return [float(value) for value in re.findall(r"^\[\d+\]:\s+(\S+)", output.decode(), re.MULTILINE)]
