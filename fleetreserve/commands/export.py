"""`export`: the record as CSV."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.errors import InputError
from fleetreserve.commands.common.file_options import TimezoneOption
from fleetreserve.commands.common.output import make_out_dir
from fleetreserve.commands.common.record_options import EndOption, StartOption, record_of, span_of
from fleetreserve.runtime.text import printable


def register(app: typer.Typer) -> None:
    @app.command()
    def export(
        config: Annotated[
            Path, typer.Argument(metavar="CONFIG", help="The configuration, a record or its data folder.")
        ],
        start: StartOption = None,
        end: EndOption = None,
        timezone: TimezoneOption = None,
        chargers: Annotated[
            bool, typer.Option("--chargers", help="Each connector's setpoint and measurement instead.")
        ] = False,
        baselines: Annotated[
            bool, typer.Option("--baselines", help="The declared baselines instead.")
        ] = False,
        nordic: Annotated[
            bool, typer.Option("--nordic", help="The Nordic operation logs instead, as files in --out.")
        ] = False,
        out: Annotated[Path | None, typer.Option(metavar="DIR", help="Folder for the Nordic logs.")] = None,
    ) -> None:
        """Write the record as delivery CSV on standard output."""
        from fleetreserve.record.export import write_baselines, write_chargers, write_delivery
        from fleetreserve.record.reading import open_record

        span = span_of(start, end, config, timezone)
        if chargers + baselines + nordic > 1:
            raise InputError("give only one of --chargers, --baselines and --nordic")
        if nordic != (out is not None):
            raise InputError("--nordic and --out DIR go together; other exports go to standard output")
        with open_record(record_of(config)) as record:
            if out is None:
                write = write_chargers if chargers else write_baselines if baselines else write_delivery
                write(sys.stdout, record, *span)
                return
            from fleetreserve.record.nordic import write_operation_logs

            paths = write_operation_logs(make_out_dir(out), record, *span)
        if not paths:
            raise InputError(f"{config}: the record shows no Nordic product as sold in that time")
        print(*(printable(str(path)) for path in paths), sep="\n")
