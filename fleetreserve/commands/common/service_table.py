"""The address and the token in a configuration file, whatever else is wrong with it."""

import os
import re
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

from controller.errors import InputError
from drivers.config.base import Address, HostPort, Secret, Settings, parse_settings, read_text, read_toml

TOKEN_VARIABLE = "FLEETRESERVE_ACCESS_TOKEN"
_HEADING = re.compile(r"\s*\[\s*([^\]]*?)\s*\]")


class _Keys(Settings):
    http: Address | None = None
    token: Secret | None = None


class _File(Settings):
    service: _Keys


def _sound_lines(text: str) -> dict[str, Any]:
    """The keys of `[service]` whose own lines are valid TOML."""
    table: dict[str, Any] = {}
    inside = False
    for line in text.split("\n"):
        if heading := _HEADING.match(line):
            inside = heading[1] == "service"
        elif inside:
            with suppress(tomllib.TOMLDecodeError, RecursionError):
                table = tomllib.loads(line) | table
    return table


def _read(config: Path, key: str) -> _Keys:
    try:
        table = read_toml(config).get("service", {})
    except InputError:
        table = _sound_lines(read_text(config))
        if key not in table:  # The broken line may be this key's, so its default must not be assumed.
            raise
    if not isinstance(table, dict):
        raise InputError(f"{config}: service: must be a table")
    only = {key: table[key]} if key in table else {}
    return parse_settings(_File, {"service": only}, source=config).service


def configured_address(config: Path) -> HostPort:
    address = _read(config, "http").http
    if address is None:
        from fleetreserve.config import ServiceSettings

        address = ServiceSettings().http
    if address.port == 0:
        raise InputError(f"{config}: service.http: with port 0, the service's address is not known")
    return address.reachable


def own_token(config: Path) -> str:
    """The caller's named token, or else the file's."""
    if named := os.environ.get(TOKEN_VARIABLE, "").strip():
        return named
    if token := _read(config, "token").token:
        return token.get_secret_value()
    raise InputError(
        f"{config}: service.token: control needs one; set it and send the service SIGHUP,"
        f" or put a named token in {TOKEN_VARIABLE}"
    )


def token_is_refused(config: Path, address: HostPort) -> InputError:
    if os.environ.get(TOKEN_VARIABLE, "").strip():
        return InputError(f"{TOKEN_VARIABLE}: the service at {address} has no such token; was it revoked?")
    return InputError(
        f"{config}: service.token: the service at {address} has another; a new one applies after SIGHUP"
    )
