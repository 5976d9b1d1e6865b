"""The product's own processes, to be started, signalled and starved of disk."""

import asyncio
import contextlib
import resource

from tests.support import COMMAND


class Program:
    """`fleetreserve run` or `gateway`. Its log goes through a pipe, so that a full disk does not lose it."""

    def __init__(self, folder, name):
        self._command = [*COMMAND, "run" if name == "controller" else "gateway", folder / f"{name}.toml"]
        self._log = folder / f"{name}.log"
        self.process = None

    async def start(self):
        pipe, merged = asyncio.subprocess.PIPE, asyncio.subprocess.STDOUT
        self.process = await asyncio.create_subprocess_exec(*self._command, stdout=pipe, stderr=merged)
        self._copying = asyncio.create_task(self._copy(self.process.stdout))

    async def _copy(self, output):
        with self._log.open("ab", buffering=0) as log:
            while data := await output.read(65536):
                log.write(data)

    def send(self, number):
        if self.process is not None and self.process.returncode is None:
            self.process.send_signal(number)

    async def end(self, number):
        """Its exit code."""
        self.send(number)
        if self.process is None:
            return None
        await self._copying
        return await self.process.wait()

    def limit_files(self, size):
        """At zero, the kernel refuses each of its writes to a file."""
        if self.process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                resource.prlimit(self.process.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))
