"""`init`: a commented starting configuration with fresh secrets."""

import json
import os
import re
import secrets
import shlex
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import JsonFlag, print_json


def _starter(data_dir: str) -> str:
    template = (files("fleetreserve.commands") / "starter.toml").read_text(encoding="utf-8")

    def fill(found: re.Match[str]) -> str:
        # A secret of 32 characters: OCPP 2.x takes 16 to 40 as a password.
        return json.dumps(data_dir if found[1] == "data_dir" else secrets.token_hex(16), ensure_ascii=False)

    return re.sub(r'"<(data_dir|secret)>"', fill, template)


def register(app: typer.Typer) -> None:
    @app.command()
    def init(
        config: Annotated[
            Path, typer.Argument(metavar="[CONFIG]", help="The file to create, or a folder for fleet.toml.")
        ] = Path("fleet.toml"),
        data_dir: Annotated[
            str, typer.Option(metavar="DIR", help="Folder of the record, relative to that file.")
        ] = "data",
        as_json: JsonFlag = False,
    ) -> None:
        """Write a starting configuration with fresh secrets, readable by you alone."""
        if not (data_dir and data_dir.isprintable()):
            raise InputError("--data-dir: must be the name of a folder")
        config = config / "fleet.toml" if config.is_dir() else config
        if os.path.lexists(config):
            raise InputError(f"{config}: exists already, and init never overwrites; name another file")
        config.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(config, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            with os.fdopen(descriptor, "w", encoding="utf-8") as file:
                file.write(_starter(data_dir))
        except OSError as error:
            config.unlink()
            raise InputError(f"{config}: cannot be written: {error.strerror}") from None
        if as_json:
            print_json({"config": config})
            return
        name = shlex.quote(str(config))
        print(
            f"Wrote {config}. It holds the token and the chargers' passwords. To try it without hardware:",
            f"  fleetreserve emulate {name} &",
            f"  fleetreserve run {name}",
            "Then open http://127.0.0.1:8080/",
            sep="\n",
        )
