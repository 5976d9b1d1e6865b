"""`digest`: the record's daily digests, and the check of a record against them."""

from pathlib import Path
from typing import Annotated

import typer

from controller.errors import InputError
from fleetreserve.commands.common.file_options import TimezoneOption
from fleetreserve.commands.common.output import JsonFlag, print_json
from fleetreserve.commands.common.record_options import EndOption, StartOption, record_of, span_of
from fleetreserve.runtime.text import printable

_NO_CHAIN = "the record has no hash chain yet; the service begins one with its next tick"


def register(app: typer.Typer) -> None:
    @app.command()
    def digest(
        source: Annotated[
            Path,
            typer.Argument(metavar="CONFIG|DATA", help="The configuration, a record or its data folder."),
        ],
        file: Annotated[
            Path | None,
            typer.Argument(metavar="[FILE]", help="With --verify: digests that were handed over earlier."),
        ] = None,
        start: StartOption = None,
        end: EndOption = None,
        timezone: TimezoneOption = None,
        verify: Annotated[
            bool, typer.Option("--verify", help="Check the record instead. Exits 1 if it has been changed.")
        ] = False,
        as_json: JsonFlag = False,
    ) -> None:
        """Print the record's daily digests, to be handed over, or check the record against them."""
        path, span = record_of(source), span_of(start, end, source, timezone)
        if verify:
            _verify(path, span, file, as_json)
        elif file is not None:
            raise InputError(f"{file}: a file of digests is read only with --verify")
        else:
            _list(path, span, as_json)


def _list(path: Path, span: tuple[float, float], as_json: bool) -> None:
    from fleetreserve.record.digests import daily_digests
    from fleetreserve.record.reading import open_record

    with open_record(path) as record:
        chained = list(daily_digests(record))
    days = [day for day in chained if day.overlaps(*span)]
    notes = [] if days else ["the chain has no day in that time" if chained else _NO_CHAIN]
    if as_json:
        rows = [
            {"day": day.day, "digest": day.digest, "ticks": day.ticks, "finished": day.finished}
            for day in days
        ]
        print_json({"days": rows, "notes": notes})
        return
    for day in days:
        print(f"{day.day}  {day.digest}  {day.ticks} ticks{'' if day.finished else ' so far'}")
    for note in notes:
        print(f"Note: {note}")


def _verify(path: Path, span: tuple[float, float], file: Path | None, as_json: bool) -> None:
    from fleetreserve.record.digests import read_handed
    from fleetreserve.record.verification import verify_record

    handed = [] if file is None else read_handed(file)
    result = verify_record(path, *span, handed=handed)
    verdict, reasons = ("pass", []) if result.fault is None else ("fail", [result.fault])
    notes = list(result.notes)
    if file is None and result.fault is None:
        notes.append("without digests that were handed over, a chain that was computed anew passes too")
    if as_json:
        print_json(
            {
                "verdict": verdict,
                "reasons": reasons,
                "ticks": result.ticks,
                "digests": len(handed),
                "notes": notes,
            }
        )
    else:
        lines = [] if reasons else [f"Ticks checked: {result.ticks:,}; digests checked: {len(handed):,}"]
        lines += [f"Note: {note}" for note in notes]
        print(
            *map(printable, [*lines, f"Verdict: {verdict}", *(f"  {reason}" for reason in reasons)]), sep="\n"
        )
    raise typer.Exit(verdict == "fail")
