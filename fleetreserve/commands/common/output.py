"""What all commands share on the terminal: `--json`, `--out`, tables and progress."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import orjson
import typer

from controller.errors import InputError
from fleetreserve.runtime.text import printable

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
OutDir = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Folder for CSV files and the HTML report.")
]
Duration = Annotated[float | None, typer.Option(metavar="S", help="Stop after this many seconds.")]
JsonLogs = Annotated[bool, typer.Option("--json-logs", help="Log one JSON object a line.")]
ConfigFile = Annotated[Path, typer.Argument(metavar="CONFIG", help="The configuration file (TOML).")]


def print_json(result: Mapping[str, object]) -> None:
    """NaN becomes null, times end in Z, and dataclasses, paths and NumPy values are written out."""
    options = orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_UTC_Z | orjson.OPT_NON_STR_KEYS
    print(orjson.dumps(result, default=str, option=options).decode())


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {printable(note)}", file=sys.stderr)


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], *, title: str = "") -> None:
    """The first column is aligned left and the others right. Cells are text, never markup."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(title=Text(title) if title else None, title_justify="left", box=box.SIMPLE_HEAD)
    for index, name in enumerate(header):
        table.add_column(Text(name), justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text("" if cell is None else printable(str(cell))) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def make_out_dir(out: Path) -> Path:
    """Call before the work starts, so that a bad `--out` wastes none of it."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot use this as the output folder: {error.strerror}") from None
    return out


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function that takes the share done, 0 to 1: a bar on a terminal, else a line per fifth."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task(label, total=1)
            yield lambda done: bar.update(task, completed=done)
        return
    shown = 0

    def report(done: float) -> None:
        nonlocal shown
        if int(done * 5) > shown:
            shown = int(done * 5)
            print(f"{label}: {done:.0%}", file=sys.stderr, flush=True)

    yield report
