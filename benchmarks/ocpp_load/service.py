"""`fleetreserve run` for the stations of this package, on a frequency trace."""

import sys
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import httpx
import psutil

from benchmarks.ocpp_load.chargers import PASSWORD
from benchmarks.processes import start
from controller.clock import iso
from drivers.files.csv import write_csv
from fleetreserve.demo.fleet import free_ports

LIMIT_S = 90
_POLL_S = 5


def _configuration(count: int, http: int, ocpp: int, more: str) -> str:
    head = f"""
        service.http = "127.0.0.1:{http}"
        ocpp.listen = "127.0.0.1:{ocpp}"
        bid.kw = {0.7 * 11 * count}
        meter = [{{ driver = "trace", file = "trace.csv" }}]
        {more}
    """
    return head + "".join(
        f"""
        [[charger]]
        id = "cp{number}"
        driver = "ocpp"
        password = "{PASSWORD}"
        max_charge_kw = 11
        max_discharge_kw = 11
        vehicle = {{ target_soc = 0.8, departure = {iso(time.time() // 1 + 40_000)} }}
        """
        for number in range(count)
    )


class Watcher:
    """Polls the service as a page and a Prometheus server would."""

    def __init__(self, client: httpx.Client, pid: int) -> None:
        self._client, self.process = client, psutil.Process(pid)
        self._scraped_s = 0.0
        self.rss_mb: list[float] = []

    def until(self, condition: Callable[[dict[str, Any]], bool], limit_s: float) -> dict[str, Any]:
        deadline_s = time.monotonic() + limit_s
        while True:
            time.sleep(0.5)
            try:
                status: dict[str, Any] = self._client.get("/api/v1/status").json()
            except httpx.ConnectError:
                if time.monotonic() > deadline_s:
                    raise
                continue
            if time.monotonic() - self._scraped_s >= _POLL_S:
                self._scraped_s = time.monotonic()
                self._client.get("/metrics").raise_for_status()
                self._client.get("/api/v1/chargers").raise_for_status()
                self.rss_mb.append(self.process.memory_info().rss / 1e6)
            if condition(status) or time.monotonic() > deadline_s:
                return status

    def until_second(self, second: int) -> dict[str, Any]:
        return self.until(lambda status: status["ticks"] + status["missed_ticks"] >= second, second + LIMIT_S)


def start_service(
    stack: ExitStack, folder: Path, count: int, trace_hz: Sequence[float], more: str = ""
) -> tuple[Watcher, int]:
    """Returns once it ticks, with its OCPP port. `more` is added to the configuration."""
    write_csv(folder / "trace.csv", ("time", "hz"), ((iso(1.7e9 + n), hz) for n, hz in enumerate(trace_hz)))
    http, ocpp = free_ports(2)
    (folder / "fleet.toml").write_text(_configuration(count, http, ocpp, more))
    service = start(stack, sys.executable, "-m", "fleetreserve", "run", folder / "fleet.toml")
    client = httpx.Client(base_url=f"http://127.0.0.1:{http}", timeout=LIMIT_S, trust_env=False)
    watcher = Watcher(stack.enter_context(client), service.pid)
    watcher.until_second(1)
    return watcher, ocpp
