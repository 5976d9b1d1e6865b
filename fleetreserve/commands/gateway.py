"""`gateway`: the devices of one site or shard, joined to the controller by MQTT."""

from typing import Any

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import ConfigFile, Duration, JsonFlag, JsonLogs


def register(app: typer.Typer) -> None:
    @app.command()
    def gateway(
        config: ConfigFile, duration: Duration = None, json_logs: JsonLogs = False, as_json: JsonFlag = False
    ) -> None:
        """Hold the devices of one site or shard for a controller elsewhere, until SIGTERM or Ctrl-C."""
        from fleetreserve.gateway.uplink.uplink import Gateway
        from fleetreserve.monitoring.summary import summarise
        from fleetreserve.runtime.process import checked_duration, log_to_stderr
        from fleetreserve.service.devices import load_checked
        from fleetreserve.service.serving import print_summary, serve

        duration_s, settings = checked_duration(duration), load_checked(config)
        log_to_stderr(as_json=json_logs)
        try:
            service = Gateway(settings, path=config)
        except InputError as error:
            raise InputError(f"{config}: {error}") from None

        def summarise_gateway() -> dict[str, Any]:
            whole, orders = summarise(service), service.counters["accepted"]
            kept = ("ticks", "missed_ticks", "chargers", "chargers_online", "commands")
            return {
                "id": service.id,
                "role": service.role,
                **{key: whole[key] for key in kept},
                "orders": orders,
                "orders_refused": service.counters.total() - orders,
            }

        summary = serve(service, duration_s, summarise_gateway)
        lines = [
            f"Gateway    {summary['id']}, last {summary['role']}",
            f"Ticks      {summary['ticks']}, {summary['missed_ticks']} missed",
            f"Orders     {summary['orders']}, {summary['orders_refused']} refused",
            f"Chargers   {summary['chargers_online']} of {summary['chargers']} online",
            f"Commands   {summary['commands']}",
        ]
        print_summary(summary, lines, as_json=as_json, json_logs=json_logs)
