"""Runs a service as its process's job, for `run` and `gateway`."""

import gc
import logging
from collections.abc import Callable
from typing import Any

from fleetreserve.commands.common.output import print_json
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.runtime.process import StopSignal, run_async
from fleetreserve.runtime.systemd import supervised
from fleetreserve.service.service import Service

log = logging.getLogger(__name__)


def serve(
    service: Service, duration_s: float, summarise: Callable[[ServiceView], dict[str, Any]]
) -> dict[str, Any]:
    """Returns the summary, taken while the chargers are still connected."""

    async def main() -> dict[str, Any]:
        stop = StopSignal()
        async with service, service.reloader.on_sighup():
            log.info("serving http://%s", service.http_address)
            if service.devices.ocpp_address:
                log.info("OCPP chargers connect to %s", service.devices.ocpp_address)
            # What start-up built lives for good, and a full collection over it would hold up a tick.
            gc.freeze()
            with supervised() as feed_watchdog:
                service.progress.listen(feed_watchdog)
                await stop.guard(service.run(duration_s))
            log.info("releasing the chargers")
            return summarise(service.view)

    return run_async(main())


def print_summary(summary: dict[str, Any], lines: list[str], *, as_json: bool, json_logs: bool) -> None:
    if as_json:
        print_json(summary)
    elif json_logs:  # Journals merge both streams, and a table would break their parsers.
        log.info("stopped after %d ticks, %d missed", summary["ticks"], summary["missed_ticks"])
    else:
        print("\n".join(lines))
