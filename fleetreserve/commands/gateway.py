"""`gateway`: the devices of one site or shard, joined to the controller by MQTT."""

from typing import TYPE_CHECKING, Any

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import ConfigFile, Duration, JsonFlag, JsonLogs

if TYPE_CHECKING:
    from fleetreserve.monitoring.view import ServiceView


def register(app: typer.Typer) -> None:
    @app.command()
    def gateway(
        config: ConfigFile, duration: Duration = None, json_logs: JsonLogs = False, as_json: JsonFlag = False
    ) -> None:
        """Hold the devices of one site or shard for a controller elsewhere, until SIGTERM or Ctrl-C."""
        from fleetreserve.commands.common.serving import print_summary, serve
        from fleetreserve.gateway.protocol.wire import MAX_CONNECTORS
        from fleetreserve.monitoring.summary import summarise
        from fleetreserve.runtime.process import checked_duration, log_to_stderr
        from fleetreserve.service.devices import load_checked
        from fleetreserve.service.service import Service

        duration_s, settings = checked_duration(duration), load_checked(config)
        log_to_stderr(as_json=json_logs)
        if settings.uplink is None:
            raise InputError(
                f"{config}: uplink: a gateway needs this table, with its id and the controller's broker"
            )
        if sum(charger.connectors for charger in settings.charger) > MAX_CONNECTORS:
            raise InputError(f"{config}: charger: a gateway holds at most {MAX_CONNECTORS:,} connectors")

        def summarise_gateway(service: "ServiceView") -> dict[str, Any]:
            whole, uplink, counters = (
                summarise(service),
                service.links.status()["uplink"],
                service.links.counters,
            )
            orders = counters["accepted"]
            kept = ("ticks", "missed_ticks", "chargers", "chargers_online", "commands")
            return {
                "id": uplink["id"],
                "role": uplink["role"],
                **{key: whole[key] for key in kept},
                "orders": orders,
                "orders_refused": counters.total() - orders,
            }

        summary = serve(Service(settings, path=config), duration_s, summarise_gateway)
        lines = [
            f"Gateway    {summary['id']}, last {summary['role']}",
            f"Ticks      {summary['ticks']}, {summary['missed_ticks']} missed",
            f"Orders     {summary['orders']}, {summary['orders_refused']} refused",
            f"Chargers   {summary['chargers_online']} of {summary['chargers']} online",
            f"Commands   {summary['commands']}",
        ]
        print_summary(summary, lines, as_json=as_json, json_logs=json_logs)
