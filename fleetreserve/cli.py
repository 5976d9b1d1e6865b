"""The command line: finds the command and turns bad input into exit 2."""

import importlib
import os
import sys
from typing import Annotated

import typer

from controller.errors import InputError
from fleetreserve import SOFTWARE
from fleetreserve.commands.common.help import lay_out_help, wanted_command
from fleetreserve.runtime.garbage import collect_rarely

# Module of `fleetreserve.commands` -> the commands it registers. `GROUPS` orders them in `--help`.
_COMMANDS = {
    "demo": ("demo",),
    "init": ("init",),
    "check": ("check",),
    "run": ("run",),
    "operate": ("status", "control"),
    "chargers": ("chargers",),
    "drivers": ("drivers",),
    "gateway": ("gateway",),
    "earnings": ("earnings",),
    "export": ("export",),
    "digest": ("digest",),
    "backup": ("backup",),
    "emulate": ("emulate",),
    "bench": ("bench",),
    "profiles": ("profiles",),
    "password": ("hash-password",),
    "token": ("token",),
    "completion": ("completion",),
    "trace": ("trace",),
    "validate": ("validate",),
    "prequalify": ("prequalify",),
    "simulate": ("simulate",),
    "bid": ("bid",),
    "market": ("market",),
    "schedule": ("schedule",),
    "balance": ("balance",),
    "npv": ("npv",),
    "share": ("share",),
    "reproduce": ("reproduce",),
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(SOFTWARE)
        raise typer.Exit


def build_app(command: str = "") -> typer.Typer:
    """The application with `command` alone, or with every command if that name is unknown."""
    app = typer.Typer(no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

    @app.callback()
    def root(
        version: Annotated[
            bool, typer.Option("--version", callback=_print_version, help="Print the version.")
        ] = False,
    ) -> None:
        """Grid frequency reserve from a fleet of electric vehicles."""

    for module in [name for name, commands in _COMMANDS.items() if command in commands] or _COMMANDS:
        importlib.import_module(f"fleetreserve.commands.{module}").register(app)
    lay_out_help(app)
    return app


def main() -> None:
    collect_rarely()
    try:
        build_app(wanted_command())(prog_name="fleetreserve")
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:
        # `... | head` closed the pipe; keep the interpreter's last flush from complaining too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        if error.filename is None:
            raise
        print(f"error: {error.filename}: {error.strerror}", file=sys.stderr)
        sys.exit(2)
