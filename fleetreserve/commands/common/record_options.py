"""What the commands that read a span of the record share."""

from pathlib import Path
from typing import Annotated

import typer

from controller.errors import InputError

StartOption = Annotated[
    str | None,
    typer.Option(
        "--from",
        metavar="TIME",
        help="First time, or the start of yesterday, today, last-month, this-month or 2030-01.",
    ),
]
EndOption = Annotated[
    str | None,
    typer.Option("--to", metavar="TIME", help="End, not included; but a name such as yesterday is included."),
]


def record_of(source: Path) -> Path:
    """`source` is a configuration, or else a record or its folder, since an auditor has only that."""
    from fleetreserve.record.reading import is_record

    if is_record(source):
        return source
    from fleetreserve.config import data_dir_of

    return data_dir_of(source)


def span_of(
    start: str | None, end: str | None, source: Path | None = None, timezone: str | None = None
) -> tuple[float, float]:
    """`source` is as for `record_of`; it has the zone of names such as `yesterday`."""
    from drivers.config.table import TableOptions
    from fleetreserve.commands.common.file_options import reading_options
    from fleetreserve.commands.common.local_time import span_of_flags

    span = span_of_flags(start, end, reading_options(TableOptions, timezone=timezone), source)
    if span[0] > span[1]:
        raise InputError("--to: is before --from")
    return span
