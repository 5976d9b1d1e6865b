"""`status` and `control`: the running service's HTTP API from the terminal."""

from typing import Annotated

import typer

from controller.errors import InputError
from fleetreserve.commands import control_bids, remote
from fleetreserve.commands.common.control import (
    Charger,
    charger_route,
    checked_numbers,
    only_given,
    send,
    send_local,
)
from fleetreserve.commands.common.output import ConfigFile, JsonFlag, print_json

_Connectors = Annotated[int | None, typer.Option(metavar="N", help="One connector. Default: all.")]


def register(app: typer.Typer) -> None:
    app.command()(status)
    control = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    control_bids.add_to(control)
    for command in (vehicle, out_of_service, in_service, pause, resume, stop, reload):
        control.command()(command)
    remote.add_to(control)
    app.add_typer(control, name="control", help="Change what the running service does.")


def status(
    config: ConfigFile,
    chargers: Annotated[bool, typer.Option("--chargers", help="List every connector too.")] = False,
    periods: Annotated[bool, typer.Option("--periods", help="List the next periods' bids too.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show the running service's state and alarms."""
    from fleetreserve.commands.common import status_text
    from fleetreserve.commands.common.client import call
    from fleetreserve.commands.common.local_time import for_people, print_local_table, zone_to_show

    now = call(config, "GET", "status")
    wanted = [name for name, asked in (("periods", periods), ("chargers", chargers)) if asked]
    wanted += ["baselines"] if now.get("baseline") == "declared" else []
    lists = {name: call(config, "GET", name) for name in wanted}
    if as_json:
        print_json(now | lists)
        return
    zone = zone_to_show(config)
    print("\n".join(for_people(line, zone) for line in status_text.lines(now)))
    if lists.get("baselines"):
        print_local_table(status_text.baseline_table(lists["baselines"]), zone)
    if periods:
        stacked = now.get("stacks_fcr_d", False)
        print_local_table(status_text.period_table(lists["periods"], stacked=stacked), zone)
    if chargers:
        print_local_table(status_text.charger_table(lists["chargers"]), zone)


def vehicle(
    config: ConfigFile,
    charger: Charger,
    connector: Annotated[int, typer.Option(metavar="N", help="The charger's connector.")] = 1,
    departure: Annotated[
        str | None, typer.Option(metavar="TIME", help="07:30 or an ISO time, by default in service.timezone.")
    ] = None,
    target_soc: Annotated[float | None, typer.Option(metavar="SOC", help="From 0 to 1.")] = None,
    charge_now: Annotated[
        bool | None, typer.Option("--charge-now/--no-charge-now", help="Leave the reserve and charge.")
    ] = None,
    soc: Annotated[
        float | None,
        typer.Option("--soc", metavar="SOC", help="Its present SOC, if the charger reports none."),
    ] = None,
    energy_kwh: Annotated[
        float | None, typer.Option(metavar="KWH", help="What it needs from now, in place of a target.")
    ] = None,
    capacity_kwh: Annotated[float | None, typer.Option(metavar="KWH", help="Of its battery.")] = None,
    clear: Annotated[bool, typer.Option("--clear", help="Go back to the usual needs.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Set a vehicle's needs. They last until it is unplugged."""
    body = {"departure": departure, "charge_now": charge_now, **checked_numbers(target_soc=target_soc)}
    body |= only_given(checked_numbers(soc=soc, energy_kwh=energy_kwh, capacity_kwh=capacity_kwh))
    if clear == any(value is not None for value in body.values()):
        raise InputError(
            "give any of --departure, --target-soc, --charge-now, --soc, --energy-kwh and --capacity-kwh,"
            " or else --clear"
        )
    method, route = "DELETE" if clear else "PATCH", charger_route(charger, "vehicle")
    send_local(config, as_json, method, route, None if clear else body, connector=connector)


def out_of_service(
    config: ConfigFile, charger: Charger, connector: _Connectors = None, as_json: JsonFlag = False
) -> None:
    """Hold a charger at 0 kW."""
    send(
        config, as_json, "PUT", charger_route(charger, "service"), {"in_service": False}, connector=connector
    )


def in_service(
    config: ConfigFile, charger: Charger, connector: _Connectors = None, as_json: JsonFlag = False
) -> None:
    """Put a charger back in service."""
    send(config, as_json, "PUT", charger_route(charger, "service"), {"in_service": True}, connector=connector)


def pause(config: ConfigFile, as_json: JsonFlag = False) -> None:
    """Pause the reserve. Vehicles still charge for their trips."""
    send(config, as_json, "POST", "pause")


def resume(config: ConfigFile, as_json: JsonFlag = False) -> None:
    """End a pause or an emergency stop."""
    send(config, as_json, "POST", "resume")


def stop(config: ConfigFile, as_json: JsonFlag = False) -> None:
    """Emergency stop: hold every charger at 0 kW until resume."""
    send(config, as_json, "POST", "stop")


def reload(config: ConfigFile, as_json: JsonFlag = False) -> None:
    """Have the service read its configuration file again."""
    send(config, as_json, "POST", "reload")
