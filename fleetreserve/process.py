"""What every long-running command needs of its process: logging, the event loop and signals."""

import asyncio
import contextlib
import logging
import math
import signal
import sys
import time
from collections.abc import Awaitable, Coroutine
from typing import Any, TypeVar

from controller.errors import InputError

Result = TypeVar("Result")


def log_to_stderr(level: int = logging.INFO) -> None:
    formatter = logging.Formatter("%(asctime)s %(levelname)-7s %(message)s", "%Y-%m-%dT%H:%M:%SZ")
    formatter.converter = time.gmtime
    handler = logging.StreamHandler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    for package in ("fleetreserve", "markets", "simulators", "drivers", "controller"):
        logging.getLogger(package).setLevel(level)


def checked_duration(duration_s: float | None) -> float:
    if duration_s is not None and not duration_s > 0:
        raise InputError("--duration: must be a number of seconds above 0")
    return duration_s or math.inf


def run_async(main: Coroutine[Any, Any, Result]) -> Result:
    if sys.platform == "win32":
        return asyncio.run(main)
    import resource

    import uvloop

    # Each charger is a socket, and the usual soft limit is 1,024.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, hard if 0 < hard < 2**20 else 2**20), hard))
    return uvloop.run(main)


class StopSignal:
    """Catches SIGTERM and SIGINT from now on, so that even a second one cannot cut a release short."""

    def __init__(self) -> None:
        self.received = asyncio.Event()
        loop = asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            try:
                loop.add_signal_handler(number, self.received.set)
            except NotImplementedError:  # Windows
                signal.signal(number, lambda *_: loop.call_soon_threadsafe(self.received.set))

    async def guard(self, work: Awaitable[object]) -> None:
        """Runs `work` until it ends or a signal comes."""
        task, stop = asyncio.ensure_future(work), asyncio.ensure_future(self.received.wait())
        try:
            await asyncio.wait([task, stop], return_when=asyncio.FIRST_COMPLETED)
        finally:
            stop.cancel()
            task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await task
