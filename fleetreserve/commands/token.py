"""`token`: the running service's named tokens."""

import math
import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import typer

from controller.errors import InputError
from fleetreserve.commands.common.control import send
from fleetreserve.commands.common.output import ConfigFile, JsonFlag, print_json, print_warnings

_Name = Annotated[str, typer.Argument(metavar="NAME", help="What the audit log calls the token.")]


class _Role(StrEnum):
    READ = "read"
    OPERATE = "operate"
    ADMINISTER = "administer"


def register(app: typer.Typer) -> None:
    token = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    token.command("list")(list_tokens)
    for command in (create, rotate, revoke):
        token.command()(command)
    app.add_typer(token, name="token", help="Manage the running service's named tokens.")


def list_tokens(config: ConfigFile, as_json: JsonFlag = False) -> None:
    """List the named tokens and their roles."""
    from fleetreserve.commands.common.client import call
    from fleetreserve.commands.common.local_time import print_local_table, zone_to_show

    tokens = call(config, "GET", "tokens")
    if as_json:
        print_json({"tokens": tokens})
    elif tokens:
        keys = ("name", "role", "issued", "last_used", "old_valid_until")
        header = ["Name", "Role", "Issued", "Last used", "Old secret valid until"]
        print_local_table((header, ([token[key] for key in keys] for token in tokens)), zone_to_show(config))
    else:
        print("There are no named tokens.")


def create(
    config: ConfigFile,
    name: _Name,
    role: Annotated[_Role, typer.Option(case_sensitive=False, help="What its holder may do.")] = _Role.READ,
    as_json: JsonFlag = False,
) -> None:
    """Make a token, and print its secret this once."""
    _issue(config, as_json, "tokens", {"name": name, "role": role.value})


def rotate(
    config: ConfigFile,
    name: _Name,
    overlap: Annotated[
        float, typer.Option(metavar="S", help="Keep the old secret valid for this many seconds.")
    ] = 0,
    as_json: JsonFlag = False,
) -> None:
    """Give a token a new secret, and print it this once."""
    if not 0 <= overlap < math.inf:
        raise InputError("--overlap: must be a number of 0 or more")
    _issue(config, as_json, f"{_route(name)}/rotate", {"overlap_s": overlap})


def revoke(config: ConfigFile, name: _Name, as_json: JsonFlag = False) -> None:
    """End a token at once."""
    send(config, as_json, "DELETE", _route(name))


def _route(name: str) -> str:
    if not name or "/" in name:
        raise InputError(f"there is no token {name!r}")
    return f"tokens/{quote(name, errors='replace')}"


def _issue(config: Path, as_json: bool, route: str, body: object) -> None:
    """Standard output holds the secret alone, so that it can be sent straight to a file."""
    from fleetreserve.commands.common.client import call
    from fleetreserve.commands.common.local_time import for_people, zone_to_show

    answer = call(config, "POST", route, body)
    if as_json:
        print_json(answer)
        return
    message = for_people(answer["message"], zone_to_show(config))
    print(f"{message}. The new secret cannot be shown again.", file=sys.stderr)
    print_warnings(answer["warnings"])
    print(answer["token"])
