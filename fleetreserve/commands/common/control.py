"""What the `control` commands share: naming a charger, checking numbers, and sending a write."""

import math
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import print_json, print_warnings
from fleetreserve.runtime.text import printable

Charger = Annotated[str, typer.Argument(metavar="CHARGER", help="The charger's id.")]


def send(config: Path, as_json: bool, method: str, route: str, body: object = None, **query: object) -> Any:
    from fleetreserve.commands.common.client import call

    answer = call(config, method, route, body, **query)
    if as_json:
        print_json(answer)
        return answer
    print(printable(answer["message"]))
    print_warnings(answer["warnings"])
    return answer


def send_local(
    config: Path,
    as_json: bool,
    method: str,
    route: str,
    body: object = None,
    *,
    timezone: str | None = None,
    **query: object,
) -> Any:
    """`send`, for a write whose answer holds times. People are shown those on the local clock."""
    from fleetreserve.commands.common.client import call
    from fleetreserve.commands.common.local_time import for_people, zone_to_show

    zone = zone_to_show(config, timezone)
    try:
        answer = call(config, method, route, body, **query)
    except InputError as error:
        raise InputError("\n".join(for_people(line, zone) for line in str(error).split("\n"))) from None
    if as_json:
        print_json(answer)
    else:
        print(for_people(answer["message"], zone))
        print_warnings(for_people(warning, zone) for warning in answer["warnings"])
    return answer


def charger_route(charger: str, part: str) -> str:
    if not charger or "/" in charger:
        raise InputError(f"there is no charger {charger!r}; give a connector with --connector")
    return f"chargers/{quote(charger, errors='replace')}/{part}"


def checked_numbers(**given: float | None) -> dict[str, float | None]:
    """JSON has no NaN or infinity: they would be sent as if not given."""
    for name, value in given.items():
        if value is not None and not 0 <= value < math.inf:
            raise InputError(f"--{name.replace('_', '-')}: must be a number of 0 or more")
    return given


def only_given(numbers: dict[str, float | None]) -> dict[str, float]:
    """A service of an earlier release, which may still be running during an upgrade, knows fewer fields."""
    return {name: value for name, value in numbers.items() if value is not None}
