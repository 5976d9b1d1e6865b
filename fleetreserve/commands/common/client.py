"""Calls the HTTP API of the service that a configuration file describes."""

import getpass
import http.client
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

import orjson

from controller.errors import InputError
from drivers.config.base import Settings, parse_settings, read_toml
from fleetreserve.config import ServiceSettings
from fleetreserve.runtime.text import printable

_READ_TIMEOUT_S = 15.0
_WRITE_TIMEOUT_S = 120.0


class _ServiceFile(Settings):
    service: ServiceSettings


def _settings(config: Path, writing: bool) -> ServiceSettings:
    """Takes only what the call needs, so that a mistake elsewhere in the file cannot block a stop."""
    table = read_toml(config).get("service", {})

    def parsed(**values: object) -> ServiceSettings:
        only = {key: table[key] for key in ("http", "token", "public_reads") if key in table} | values
        return parse_settings(_ServiceFile, {"service": only}, source=config).service

    if not isinstance(table, dict):
        raise InputError(f"{config}: service: must be a table")
    address = parsed(token=None, public_reads=True).http
    if address.port == 0:
        raise InputError(f"{config}: service.http: with port 0, the service's address is not known")
    open_reads = address.is_loopback or table.get("public_reads") is True
    return parsed() if writing or not open_reads else parsed(token=None)


def _user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return "unnamed"


def call(config: Path, method: str, route: str, body: object = None, **query: object) -> Any:
    """The answer's JSON, also if a charger has declined. Another refusal, or no answer, is an InputError."""
    writing = method != "GET"
    settings = _settings(config, writing)
    address = settings.http.reachable
    headers: dict[str, str | bytes] = {"X-Operator": quote(_user()), "Content-Type": "application/json"}
    if settings.token:
        headers["Authorization"] = f"Bearer {settings.token.get_secret_value()}".encode()
    elif writing:
        raise InputError(f"{config}: service.token: control needs one; set it and send the service SIGHUP")
    given = urlencode({key: value for key, value in query.items() if value is not None}, errors="replace")
    # Not urllib, which would hand the token to any proxy named in the environment.
    link = http.client.HTTPConnection(*address, timeout=_WRITE_TIMEOUT_S if writing else _READ_TIMEOUT_S)
    try:
        data = None if body is None else orjson.dumps(body)
        link.request(method, f"/api/v1/{route}{'?' * bool(given)}{given}", data, headers)
        response = link.getresponse()
        answer = orjson.loads(response.read())
    except ConnectionRefusedError:
        raise InputError(
            f"no service is running at {address}; start it with: fleetreserve run {config}"
        ) from None
    except OSError as error:
        unknown = "; the change may or may not have been made" * writing
        raise InputError(f"no answer from the service at {address}: {error}{unknown}") from None
    except (http.client.HTTPException, orjson.JSONDecodeError):
        raise InputError(f"{config}: service.http: what answers at {address} is not fleetreserve") from None
    except (ValueError, orjson.JSONEncodeError):
        raise InputError("the token or an argument holds characters that cannot be sent") from None
    finally:
        link.close()
    if response.status == 401:
        raise InputError(
            f"{config}: service.token: the service at {address} has another; a new one applies after SIGHUP"
        )
    declined = response.status == 409 and isinstance(answer, dict) and "accepted" in answer
    if response.status != 200 and not declined:
        detail = answer.get("detail", answer) if isinstance(answer, dict) else answer
        raise InputError("\n".join(map(printable, str(detail).split("\n"))))
    return answer
