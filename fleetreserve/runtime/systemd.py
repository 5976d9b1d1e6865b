"""Tells systemd that the service is ready, ticking or stopping (sd_notify). Without systemd, nothing."""

import contextlib
import logging
import math
import os
import socket
import time
from collections.abc import Callable, Iterator

_FEEDS_PER_TIMEOUT = 4

log = logging.getLogger(__name__)


def _notify(state: str) -> None:
    if not (address := os.environ.get("NOTIFY_SOCKET")):
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.setblocking(False)  # A tick does not wait for systemd either.
            link.sendto(state.encode(), "\0" + address[1:] if address.startswith("@") else address)
    except OSError as error:
        log.warning("systemd could not be told %s: %s", state, error)


def _watchdog_s() -> float:
    timeout_us, pid = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID")
    return int(timeout_us) / 1e6 if timeout_us.isdecimal() and pid in (None, str(os.getpid())) else math.inf


@contextlib.contextmanager
def supervised() -> Iterator[Callable[[object], None]]:
    """Ready inside the block, stopping after it. Yields the tick listener that feeds the watchdog.

    No timer feeds it, so a loop that hangs, or whose decision keeps failing, gets the service restarted.
    """
    every_s, fed_s = _watchdog_s() / _FEEDS_PER_TIMEOUT, time.monotonic()

    def feed(_tick: object) -> None:
        nonlocal fed_s
        if time.monotonic() - fed_s >= every_s:
            fed_s = time.monotonic()
            _notify("WATCHDOG=1")

    _notify("READY=1")
    try:
        yield feed
    finally:
        _notify("STOPPING=1")
