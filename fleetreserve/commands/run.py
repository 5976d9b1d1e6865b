"""`run`: the service."""

import logging
from typing import Annotated, Any

import typer

from fleetreserve.output import ConfigFile, JsonFlag, print_json

log = logging.getLogger(__name__)


def register(app: typer.Typer) -> None:
    @app.command()
    def run(
        config: ConfigFile,
        duration: Annotated[
            float | None, typer.Option(metavar="S", help="Stop after this many seconds.")
        ] = None,
        json_logs: Annotated[bool, typer.Option("--json-logs", help="Log one JSON object a line.")] = False,
        as_json: JsonFlag = False,
    ) -> None:
        """Run the service until SIGTERM or Ctrl-C, which release the chargers."""
        from fleetreserve.devices import load_checked
        from fleetreserve.process import StopSignal, checked_duration, log_to_stderr, run_async
        from fleetreserve.service import Service
        from fleetreserve.summary import summarise, summary_lines
        from fleetreserve.systemd import supervised

        duration_s, settings = checked_duration(duration), load_checked(config)
        log_to_stderr(as_json=json_logs)

        async def serve() -> dict[str, Any]:
            stop = StopSignal()
            async with Service(settings, path=config) as service, service.reloader.on_sighup():
                log.info("serving http://%s", service.http_address)
                if service.devices.ocpp_address:
                    log.info("OCPP chargers connect to %s", service.devices.ocpp_address)
                with supervised() as feed_watchdog:
                    service.listeners.append(feed_watchdog)
                    await stop.guard(service.run(duration_s))
                log.info("releasing the chargers")
                return summarise(service)

        summary = run_async(serve())
        if as_json:
            print_json(summary)
        elif json_logs:  # Journals merge both streams, and a table would break their parsers.
            log.info("stopped after %d ticks, %d missed", summary["ticks"], summary["missed_ticks"])
        else:
            print("\n".join(summary_lines(summary)))
