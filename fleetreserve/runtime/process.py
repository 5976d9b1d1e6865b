"""What every long-running command needs of its process: logging, the event loop and signals."""

import asyncio
import contextlib
import json
import logging
import math
import signal
import sys
import time
from collections.abc import Awaitable, Coroutine
from typing import Any, TypeVar

from controller.errors import InputError
from fleetreserve.runtime.text import printable

Result = TypeVar("Result")

_MAX_MESSAGE = 2000
_MAX_TRACEBACK = 8000


def _shortened(text: str, limit: int) -> str:
    """Keeps both ends, since a traceback names its error last."""
    return text if len(text) <= limit else f"{text[: limit // 2]} [...] {text[-limit // 2 :]}"


class _OneLine(logging.Formatter):
    """One line for each entry, tracebacks included: their text may be a charger's, posing as an entry."""

    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        second = time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(record.created))
        texts = {"message": _shortened(record.getMessage(), _MAX_MESSAGE)}
        if record.exc_info:
            texts["exception"] = _shortened(self.formatException(record.exc_info), _MAX_TRACEBACK)
        if not self._as_json:
            return f"{second}Z {record.levelname:7} {printable(' '.join(texts.values()))}"
        moment = f"{second}.{int(record.msecs):03}Z"
        return json.dumps({"time": moment, "level": record.levelname.lower(), "logger": record.name, **texts})


def log_to_stderr(level: int = logging.INFO, *, as_json: bool = False) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine(as_json))
    logging.captureWarnings(True)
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
