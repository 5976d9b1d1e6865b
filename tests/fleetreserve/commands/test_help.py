import os
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from fleetreserve.cli import build_app
from fleetreserve.commands.common.help import GROUPS, wanted_command
from tests.support import program


def helps(command, context):
    yield command, context.get_help()
    for name, child in getattr(command, "commands", {}).items():
        yield from helps(child, child.make_context(name, [], parent=context, resilient_parsing=True))


@pytest.mark.parametrize("columns", [40, 80, 200])
def test_help_fits_the_terminal_and_cuts_nothing_off(monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", str(columns))
    root = typer.main.get_command(build_app())
    pages = list(helps(root, root.make_context("fleetreserve", [], resilient_parsing=True)))
    assert len(pages) > 40
    for command, page in pages:
        body = page.split("\n\n", 1)[1]
        # Only a flag with its choices, which cannot be wrapped, may be longer.
        assert [line for line in body.splitlines() if len(line) > columns and line[:3] != "  -"] == []
        for child in getattr(command, "commands", {}).values():
            assert "".join(child.help.split("\n\n")[0].split()) in "".join(page.split())
    assert sorted(name for names in GROUPS.values() for name in names) == sorted(root.commands)
    assert all(f"\n{title}:\n" in pages[0][1] for title in GROUPS)


def test_completing_a_commands_flags_loads_that_command_alone(monkeypatch):
    monkeypatch.setenv("_FLEETRESERVE_COMPLETE", "complete_bash")
    for words, wanted in {"fleetreserve\ncontrol\nst": "control", "fleetreserve\nbid": ""}.items():
        monkeypatch.setenv("COMP_WORDS", words)
        assert wanted_command() == wanted


def test_bash_completes_commands_flags_and_choices():
    script = """
        eval "$(fleetreserve completion bash)"
        complete=$(complete -p fleetreserve | grep -o '_fleetreserve[a-z_]*')
        tab() {
            COMP_WORDS=(fleetreserve "$@"); COMP_CWORD=$#; $complete fleetreserve; echo "${COMPREPLY[*]}"
        }
        tab preq
        tab control st
        tab token create fleet.toml ann --role o
        tab run --dur
        tab init --example tele
        tab control undo fleet.toml --newer k
        tab control withdraw fleet.toml --product al
        tab validate --product fcr-ce-u
        tab drivers set fleet.toml Ann --clear w
    """
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [program("bash"), "-c", script], capture_output=True, text=True, env=os.environ | {"PATH": path}
    )
    offered = [
        "prequalify",
        "stop",
        "operate",
        "--duration",
        "telecontrol",
        "keep",
        "all",
        "fcr-ce-up",
        "week",
    ]
    assert done.stdout.splitlines() == offered, done.stderr
