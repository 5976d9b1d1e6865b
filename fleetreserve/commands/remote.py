"""The `control` commands that are passed on to one charger."""

from pathlib import Path
from typing import Annotated

import typer

from fleetreserve.commands.common.control import Charger, charger_route, send
from fleetreserve.commands.common.output import ConfigFile, JsonFlag

_Connector = Annotated[int, typer.Option(metavar="N", help="The charger's connector.")]
# Name -> route and help. `control stop` is the emergency stop, so the transaction's has another name.
_PLAIN = {
    "remote-stop": ("stop", "End a charger's transaction."),
    "reset": ("reset", "Reboot a charger, with all its connectors."),
    "unlock": ("unlock", "Release a connector's cable."),
    "available": ("available", "Open a connector to drivers again."),
    "unavailable": ("unavailable", "Close a connector to drivers."),
    "clear-profiles": ("clear-profiles", "Remove the profiles that others have left on a charger."),
    "forget": ("forget", "Drop what has been learnt of a charger and its car."),
}


def add_to(control: typer.Typer) -> None:
    control.command()(remote_start)
    for name, (route, text) in _PLAIN.items():
        _add_plain(control, name, route, text)


def remote_start(
    config: ConfigFile,
    charger: Charger,
    connector: _Connector = 1,
    tag: Annotated[
        str | None, typer.Option("--tag", metavar="TAG", help="Default: auto_start, or the last one used.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Start a transaction for the car that is plugged in."""
    _command(config, as_json, charger, connector, "start", {"tag": tag})


def _add_plain(control: typer.Typer, name: str, route: str, text: str) -> None:
    @control.command(name, help=text)
    def command(
        config: ConfigFile, charger: Charger, connector: _Connector = 1, as_json: JsonFlag = False
    ) -> None:
        _command(config, as_json, charger, connector, route)


def _command(
    config: Path, as_json: bool, charger: str, connector: int, route: str, body: object = None
) -> None:
    if not send(config, as_json, "POST", charger_route(charger, route), body, connector=connector)[
        "accepted"
    ]:
        raise typer.Exit(1)
