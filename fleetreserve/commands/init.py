"""`init`: a starting configuration with fresh secrets, an example, or the files of a deployment."""

import json
import re
import secrets
import shlex
import shutil
import textwrap
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer

from controller.errors import InputError
from fleetreserve.bundle import examples
from fleetreserve.bundle.files import check_free, create
from fleetreserve.commands.common.output import JsonFlag, print_json


def _example_names() -> list[str]:
    from fleetreserve.bundle.examples import summaries

    return list(summaries())


def _starter(data_dir: str) -> str:
    template = (files("fleetreserve.commands") / "starter.toml").read_text(encoding="utf-8")

    def fill(found: re.Match[str]) -> str:
        # A secret of 32 characters: OCPP 2.x takes 16 to 40 as a password.
        return json.dumps(data_dir if found[1] == "data_dir" else secrets.token_hex(16), ensure_ascii=False)

    return re.sub(r'"<(data_dir|secret)>"', fill, template)


def register(app: typer.Typer) -> None:
    app.command()(init)


def init(
    config: Annotated[
        Path | None,
        typer.Argument(
            metavar="[CONFIG]", help="The file to create, or a folder for it. Default: fleet.toml."
        ),
    ] = None,
    data_dir: Annotated[
        str | None,
        typer.Option(metavar="DIR", help="Folder of the record, relative to that file. Default: data."),
    ] = None,
    example: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="Write this example instead, by default as NAME.toml.",
            autocompletion=_example_names,
        ),
    ] = None,
    list_examples: Annotated[bool, typer.Option("--list-examples", help="List the examples.")] = False,
    deploy: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write the Compose, systemd, Prometheus and Grafana files there."),
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Let --deploy replace files, but not the fleet's or the secrets.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Write a starting configuration, an example, or the files of a deployment.

    A configuration has fresh secrets and is readable by you alone.
    """
    if force and deploy is None:
        raise InputError("--force: goes with --deploy; a configuration is never overwritten")
    if data_dir is not None and (example is not None or (deploy and not config)):
        raise InputError("--data-dir: is for the starting configuration; name its file, without --example")
    if list_examples:
        if config or deploy or example is not None:
            raise InputError("--list-examples: writes nothing, so give it alone")
        _list_examples(as_json)
        return
    result: dict[str, object] = {}
    lines: list[str] = []
    wanted = (
        _configuration(config, data_dir, example) if config or example is not None or not deploy else None
    )
    if deploy:
        from fleetreserve.bundle.deployment import write_deployment

        written = write_deployment(deploy, replace=force)
        result |= {"deploy": deploy, "files": written}
        lines += _after_deployment(deploy, len(written))
    if wanted:
        path, text = wanted
        create(path, text.encode())
        result["config"] = path
        lines += _after_starter(path) if example is None else [f"Wrote {path}. Its comments explain it."]
    if as_json:
        print_json(result)
    else:
        print("\n".join(lines))


def _configuration(config: Path | None, data_dir: str | None, example: str | None) -> tuple[Path, str]:
    """The file that is to be written, and its text."""
    if data_dir is not None and not (data_dir and data_dir.isprintable()):
        raise InputError("--data-dir: must be the name of a folder")
    name = "fleet" if example is None else examples.example_name(example)
    path = config if config and not config.is_dir() else (config or Path()) / f"{name}.toml"
    check_free(path)
    return path, _starter(data_dir or "data") if example is None else examples.example(name, path)


def _list_examples(as_json: bool) -> None:
    found = examples.summaries()
    if as_json:
        print_json({"examples": [{"name": name, "summary": text} for name, text in found.items()]})
        return
    column = max(map(len, found)) + 2
    width = max(shutil.get_terminal_size().columns, column + 20)
    for name, text in found.items():
        print(textwrap.fill(text, width, initial_indent=name.ljust(column), subsequent_indent=" " * column))


def _after_starter(config: Path) -> list[str]:
    name = shlex.quote(str(config))
    return [
        f"Wrote {config}. It holds the token and the chargers' passwords. To try it without hardware:",
        f"  fleetreserve emulate {name} &",
        f"  fleetreserve run {name}",
        "Then open http://127.0.0.1:8080/",
    ]


def _after_deployment(folder: Path, count: int) -> list[str]:
    return [
        f"Files written to {folder}: {count}. The fleet is service/fleet.toml; the logins are in secrets/.",
        "To start the service with emulated chargers, Prometheus and Grafana:",
        f"  cd {shlex.quote(str(folder))} && docker compose up --build --detach",
        "Without containers, install the wheel there and use systemd/fleetreserve.service.",
    ]
