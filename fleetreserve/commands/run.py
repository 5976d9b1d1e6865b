"""`run`: the service."""

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import ConfigFile, Duration, JsonFlag, JsonLogs


def register(app: typer.Typer) -> None:
    @app.command()
    def run(
        config: ConfigFile, duration: Duration = None, json_logs: JsonLogs = False, as_json: JsonFlag = False
    ) -> None:
        """Run the service until SIGTERM or Ctrl-C, which release the chargers."""
        from fleetreserve.commands.common.serving import print_summary, serve
        from fleetreserve.monitoring.summary import summarise, summary_lines
        from fleetreserve.runtime.process import checked_duration, log_to_stderr
        from fleetreserve.service.devices import load_checked
        from fleetreserve.service.service import Service

        duration_s, settings = checked_duration(duration), load_checked(config)
        log_to_stderr(as_json=json_logs)
        if settings.uplink is not None:
            raise InputError(
                "uplink: this is a gateway's configuration; start it with `fleetreserve gateway`"
            )
        summary = serve(Service(settings, path=config), duration_s, summarise)
        print_summary(summary, summary_lines(summary), as_json=as_json, json_logs=json_logs)
