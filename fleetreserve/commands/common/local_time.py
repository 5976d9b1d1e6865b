"""The service's time zone on the command line: for reading `--from` and `--to`, and for showing times."""

import time
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

from controller.errors import InputError
from drivers.config.base import Settings, Timezone, parse_settings, read_toml
from drivers.config.table import TableOptions
from fleetreserve.commands.common.output import print_table, print_warnings
from fleetreserve.runtime.spans import is_name, read_span
from fleetreserve.runtime.text import printable
from markets.reports.times import localised


class _Zone(Settings):
    timezone: Timezone | None = None


class _ZoneFile(Settings):
    service: _Zone


def service_zone(config: Path | None) -> tzinfo | None:
    """Reads `service.timezone` alone, so that it takes none of the secrets. None is the machine's zone."""
    table = {} if config is None else read_toml(config).get("service", {})
    if config is None or not isinstance(table, dict) or "timezone" not in table:
        return None
    only = {"service": {"timezone": table["timezone"]}}
    return ZoneInfo(str(parse_settings(_ZoneFile, only, source=config).service.timezone))


def zone_to_show(config: Path | None, timezone: str | None = None) -> tzinfo | None:
    """A time is shown with its zone, so the machine's will do if the configuration cannot be read."""
    try:
        return ZoneInfo(timezone) if timezone else service_zone(config)
    except InputError:
        return None


def for_people(text: str, zone: tzinfo | None) -> str:
    """Printable, and with its ISO times on the local clock, unless that shows UTC anyway."""
    in_utc = datetime.now().astimezone(zone).tzname() == "UTC"
    return printable(text if in_utc else localised(text, zone))


def print_local_table(table: tuple[Sequence[str], Iterable[Sequence[object]]], zone: tzinfo | None) -> None:
    header, rows = table
    print_table(
        header, ([for_people(cell, zone) if isinstance(cell, str) else cell for cell in row] for row in rows)
    )


def _zone_of(sources: Iterable[Path | None]) -> tzinfo | None:
    from fleetreserve.record.reading import is_record
    from fleetreserve.record.zone import recorded_zone

    zones = (recorded_zone(path) if is_record(path) else service_zone(path) for path in filter(None, sources))
    return next(filter(None, zones), None)


def span_of_flags(
    start: str | None,
    end: str | None,
    options: TableOptions,
    *sources: Path | None,
    warn: Callable[[Iterable[str]], None] = print_warnings,
) -> tuple[float, float]:
    """Prints what it assumes. A name such as `yesterday` is in `--timezone`, else in the service's zone.

    That is the first that one of the `sources` states, which are configurations or records.
    """
    zone: tzinfo | None = None
    if any(text and is_name(text) for text in (start, end)):
        zone = ZoneInfo(options.timezone) if options.timezone else _zone_of(sources)
    start_utc_s, end_utc_s, warnings = read_span(start, end, time.time(), zone, options)
    warn(warnings)
    return start_utc_s, end_utc_s
