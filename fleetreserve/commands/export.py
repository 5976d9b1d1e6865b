"""`export`: the record as CSV."""

import math
import sys
from typing import Annotated

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import ConfigFile


def register(app: typer.Typer) -> None:
    @app.command()
    def export(
        config: ConfigFile,
        start: Annotated[
            str | None, typer.Option("--from", metavar="TIME", help="First time; UTC unless it names a zone.")
        ] = None,
        end: Annotated[str | None, typer.Option("--to", metavar="TIME", help="End, not included.")] = None,
        chargers: Annotated[
            bool, typer.Option("--chargers", help="Each connector's setpoint and measurement instead.")
        ] = False,
    ) -> None:
        """Write the record as delivery CSV on standard output."""
        from fleetreserve.config import data_dir_of
        from fleetreserve.record.export import write_chargers, write_delivery
        from fleetreserve.record.reading import open_record

        span = _time(start, "--from", -math.inf), _time(end, "--to", math.inf)
        if span[0] > span[1]:
            raise InputError("--to: is before --from")
        with open_record(data_dir_of(config)) as record:
            (write_chargers if chargers else write_delivery)(sys.stdout, record, *span)


def _time(text: str | None, flag: str, default: float) -> float:
    if text is None:
        return default
    from drivers.files.tables.times import parse_time

    return parse_time(text, source=flag)
