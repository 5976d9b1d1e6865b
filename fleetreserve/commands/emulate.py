"""`fleetreserve emulate`: the configured devices as emulators."""

from pathlib import Path
from typing import Annotated

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import ConfigFile, JsonFlag, make_out_dir, print_json
from fleetreserve.runtime.text import printable


def register(app: typer.Typer) -> None:
    @app.command()
    def emulate(
        config: ConfigFile,
        charger: Annotated[
            list[str] | None, typer.Option(metavar="ID", help="Only this charger; may be repeated.")
        ] = None,
        meter: Annotated[
            list[int] | None, typer.Option(metavar="N", help="Only this meter, from 1; may be repeated.")
        ] = None,
        duration: Annotated[float | None, typer.Option(metavar="S", help="Stop after this long.")] = None,
        out: Annotated[
            Path | None, typer.Option(metavar="DIR", help="Folder for devices.csv, the devices' own log.")
        ] = None,
        passwords: Annotated[
            Path | None, typer.Option(metavar="FILE", help="The sheet that chargers were imported from.")
        ] = None,
        json: JsonFlag = False,
    ) -> None:
        """Run the configured chargers and meters as emulators, until stopped."""
        import logging
        import sys

        from fleetreserve.commands.emulation import build_rig, run_rig, with_logins
        from fleetreserve.config import BenchConfig, load_config
        from fleetreserve.runtime.process import checked_duration, log_to_stderr, run_async

        duration_s = checked_duration(duration)
        log_to_stderr(logging.WARNING)
        settings = with_logins(load_config(config, BenchConfig), passwords)
        folder = out and make_out_dir(out)

        def say_ready() -> None:
            print(f"ready: {printable(contents)}", file=sys.stderr if json else sys.stdout, flush=True)

        try:
            rig, contents = build_rig(settings, charger or (), meter or ())
            run_async(run_rig(rig, duration_s, folder, say_ready))
        except InputError as error:
            raise InputError(f"{config}: {error}") from None
        if json:
            print_json({"duration_s": round(rig.bank.time_s, 3), "connectors": rig.connector_summaries()})
