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
        from drivers.config.onboarded import FILE_NAME as CHARGERS
        from fleetreserve.config import data_dir_of
        from fleetreserve.market.ledger import Ledger
        from fleetreserve.record.backup import back_up, copy_beside

        data_dir, path = data_dir_of(config), Path(target)
        if path.is_dir():
            path /= time.strftime("record-%Y%m%dT%H%M%SZ.sqlite", time.gmtime())
        elif target.endswith(("/", os.sep)):
            raise InputError(f"{target}: there is no such folder")
        with progress("copying") as report:
            done = back_up(data_dir, path, report)
        others = {"chargers.json": data_dir / CHARGERS, "market.sqlite": Ledger(data_dir).path}
        beside = {Path(f"{path}.{suffix}"): source for suffix, source in others.items() if source.exists()}
        for copy, source in beside.items():
            copy_beside(source, copy)
        last = None if done.last_tick_utc_s is None else iso(done.last_tick_utc_s)
        if as_json:
            figures = {"bytes": done.size_bytes, "ticks": done.ticks, "last_tick": last}
            print_json({"file": path, **figures, "other_files": list(beside)})
        else:
            until = f" up to {last}" if last else ""
            print(f"{path}: verified, {done.size_bytes / 1e6:,.1f} MB, {done.ticks:,} ticks{until}")
            for copy, source in beside.items():
                print(f"{copy}: a copy of {source}")
