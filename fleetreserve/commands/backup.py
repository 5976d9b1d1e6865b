"""`backup`: an online copy of the record."""

import os
import time
from pathlib import Path
from typing import Annotated

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import ConfigFile, JsonFlag, print_json, progress


def register(app: typer.Typer) -> None:
    @app.command()
    def backup(
        config: ConfigFile,
        target: Annotated[
            str, typer.Argument(metavar="TARGET", help="A new file, or a folder for one named by the time.")
        ],
        as_json: JsonFlag = False,
    ) -> None:
        """Copy and verify the record, also while the service runs."""
        from controller.clock import iso
        from fleetreserve.config import data_dir_of
        from fleetreserve.record.backup import back_up

        data_dir, path = data_dir_of(config), Path(target)
        if path.is_dir():
            path /= time.strftime("record-%Y%m%dT%H%M%SZ.sqlite", time.gmtime())
        elif target.endswith(("/", os.sep)):
            raise InputError(f"{target}: there is no such folder")
        with progress("copying") as report:
            done = back_up(data_dir, path, report)
        last = None if done.last_tick_utc_s is None else iso(done.last_tick_utc_s)
        if as_json:
            print_json({"file": path, "bytes": done.size_bytes, "ticks": done.ticks, "last_tick": last})
        else:
            until = f" up to {last}" if last else ""
            print(f"{path}: verified, {done.size_bytes / 1e6:,.1f} MB, {done.ticks:,} ticks{until}")
