"""The name of the machine's time zone, which a browser needs in order to show the service's local time."""

import os
from functools import cache

from controller.errors import InputError
from drivers.config.base import known_timezone


@cache
def machine_zone() -> str | None:
    """None where the system does not name it."""
    if "TZ" not in os.environ and os.name == "posix" and not os.path.lexists("/etc/localtime"):
        return "UTC"
    setting = os.environ.get("TZ", os.path.realpath("/etc/localtime"))
    try:
        return known_timezone(setting.removeprefix(":").rpartition("zoneinfo/")[2] or "UTC")
    except InputError:
        return None
