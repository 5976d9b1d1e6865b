"""What the command line says of itself: `--help` in groups, with no summary cut off, and completion."""

import os
import shutil
import sys
from functools import partial
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup

GROUPS = {
    "Get started": ("demo", "init", "check", "completion"),
    "Run a fleet": ("run", "status", "control", "gateway", "chargers", "drivers", "token", "hash-password"),
    "Sell and settle": ("bid", "market", "earnings", "validate", "export", "digest", "backup"),
    "Test devices": ("emulate", "bench", "prequalify", "profiles", "trace"),
    "Study a fleet": ("simulate", "schedule", "balance", "npv", "share", "reproduce"),
}
_NARROWEST, _WIDEST = 30, 110


def _leave_room_for_words(formatter: Any) -> None:
    """On a narrow terminal a long flag gets a line of its own, or the words beside it would be split."""
    formatter.write_dl = partial(formatter.write_dl, col_max=min(30, max(formatter.width - 30, 2)))


# Some versions of Typer have their own copy of Click, so context and formatter have no type that fits all.
class _Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _leave_room_for_words(formatter)
        super().format_help(ctx, formatter)


class _Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        _leave_room_for_words(formatter)
        super().format_help(ctx, formatter)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Typer's own list ends a summary with dots where the line is full."""
        summaries = {
            name: " ".join((command.short_help or command.help or "").split("\n\n")[0].split())
            for name, command in self.commands.items()
            if not command.hidden
        }
        column = max(map(len, summaries), default=0)
        groups = GROUPS if ctx.parent is None else {}
        ungrouped = [name for name in summaries if not any(name in names for names in groups.values())]
        for title, names in (*groups.items(), ("Commands", ungrouped)):
            if rows := [(name.ljust(column), summaries[name]) for name in names if name in summaries]:
                with formatter.section(title):
                    formatter.write_dl(rows)


def lay_out_help(app: typer.Typer) -> None:
    """Call it once every command has been registered."""
    width = min(max(shutil.get_terminal_size().columns, _NARROWEST), _WIDEST) - 2
    app.info.cls = _Group
    app.info.context_settings = {"terminal_width": width}
    for command in app.registered_commands:
        if command.cls in (None, TyperCommand):
            command.cls = _Command
    for group in app.registered_groups:
        if group.typer_instance is not None:
            lay_out_help(group.typer_instance)


def wanted_command() -> str:
    """The command that is being run, or completed by a shell, so that no other has to be imported."""
    if "_FLEETRESERVE_COMPLETE" not in os.environ:
        return sys.argv[1] if len(sys.argv) > 1 else ""
    words = (os.environ.get("COMP_WORDS") or os.environ.get("_TYPER_COMPLETE_ARGS", "")).split()
    # Until a word follows it, the command itself may be unfinished.
    return words[1] if len(words) > 2 else ""
