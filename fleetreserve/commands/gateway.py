"""`gateway`: the devices of one site or shard, joined to the controller by MQTT."""

import logging
from typing import Annotated, Any

import typer

from controller.errors import InputError
from fleetreserve.output import ConfigFile, JsonFlag, print_json

log = logging.getLogger(__name__)


def register(app: typer.Typer) -> None:
    @app.command()
    def gateway(
        config: ConfigFile,
        duration: Annotated[
            float | None, typer.Option(metavar="S", help="Stop after this many seconds.")
        ] = None,
        as_json: JsonFlag = False,
    ) -> None:
        """Hold the devices of one site or shard for a controller elsewhere, until SIGTERM or Ctrl-C."""
        from fleetreserve.devices import load_checked
        from fleetreserve.gateway.service import Gateway
        from fleetreserve.process import StopSignal, checked_duration, log_to_stderr, run_async
        from fleetreserve.summary import summarise

        duration_s, settings = checked_duration(duration), load_checked(config)
        log_to_stderr()

        async def serve() -> dict[str, Any]:
            stop = StopSignal()
            try:
                service = Gateway(settings, path=config)
            except InputError as error:
                raise InputError(f"{config}: {error}") from None
            async with service, service.reloader.on_sighup():
                log.info("gateway %r, serving http://%s", service.id, service.http_address)
                if service.devices.ocpp_address:
                    log.info("OCPP chargers connect to %s", service.devices.ocpp_address)
                await stop.guard(service.run(duration_s))
                log.info("handing the share back and releasing the chargers")
                whole = summarise(service)
                kept = ("ticks", "missed_ticks", "chargers", "chargers_online", "commands")
                orders = service.counters["accepted"]
                return {
                    "id": service.id,
                    "role": service.role,
                    **{key: whole[key] for key in kept},
                    "orders": orders,
                    "orders_refused": service.counters.total() - orders,
                }

        summary = run_async(serve())
        if as_json:
            print_json(summary)
            return
        print(f"Gateway    {summary['id']}, last {summary['role']}")
        print(f"Ticks      {summary['ticks']}, {summary['missed_ticks']} missed")
        print(f"Orders     {summary['orders']}, {summary['orders_refused']} refused")
        print(f"Chargers   {summary['chargers_online']} of {summary['chargers']} online")
        print(f"Commands   {summary['commands']}")
