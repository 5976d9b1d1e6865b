"""`completion`: the script that lets a shell complete commands and flags."""

from enum import StrEnum
from typing import Annotated

import typer


class _Shell(StrEnum):
    BASH = "bash"
    ZSH = "zsh"
    FISH = "fish"


def register(app: typer.Typer) -> None:
    @app.command()
    def completion(shell: Annotated[_Shell, typer.Argument(case_sensitive=False)]) -> None:
        """Print the script that makes the Tab key complete commands in bash, zsh or fish.

        For bash, put this line in ~/.bashrc: eval "$(fleetreserve completion bash)"
        """
        from typer.completion import get_completion_script  # type: ignore[attr-defined]

        variable = "_FLEETRESERVE_COMPLETE"
        print(get_completion_script(prog_name="fleetreserve", complete_var=variable, shell=shell.value))
