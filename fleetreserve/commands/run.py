"""`run`: the service."""

import typer

from fleetreserve.output import ConfigFile, Duration, JsonFlag, JsonLogs


def register(app: typer.Typer) -> None:
    @app.command()
    def run(
        config: ConfigFile, duration: Duration = None, json_logs: JsonLogs = False, as_json: JsonFlag = False
    ) -> None:
        """Run the service until SIGTERM or Ctrl-C, which release the chargers."""
        from fleetreserve.devices import load_checked
        from fleetreserve.process import checked_duration, log_to_stderr
        from fleetreserve.service import Service
        from fleetreserve.serving import print_summary, serve
        from fleetreserve.summary import summarise, summary_lines

        duration_s, settings = checked_duration(duration), load_checked(config)
        log_to_stderr(as_json=json_logs)
        service = Service(settings, path=config)
        summary = serve(service, duration_s, lambda: summarise(service))
        print_summary(summary, summary_lines(summary), as_json=as_json, json_logs=json_logs)
