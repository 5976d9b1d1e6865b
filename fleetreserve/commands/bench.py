"""`fleetreserve bench probe|step`: characterises one charger."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import (
    ConfigFile,
    JsonFlag,
    OutDir,
    make_out_dir,
    print_json,
    print_table,
)
from fleetreserve.runtime.text import printable

_MAX_WAIT_S = 86_400
ChargerId = Annotated[str, typer.Option("--charger", metavar="ID", help="The charger; no other is touched.")]
Wait = Annotated[float, typer.Option(metavar="S", help="How long to wait for the charger.")]
FrameLog = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Append every frame as JSON lines, without secrets.")
]


def _checked_wait(wait_s: float) -> float:
    if not 0 < wait_s <= _MAX_WAIT_S:
        raise InputError(f"--wait: must be above 0 and at most {_MAX_WAIT_S} seconds")
    return wait_s


def probe(
    config: ConfigFile,
    charger: ChargerId,
    wait: Wait = 60,
    frame_log: FrameLog = None,
    json: JsonFlag = False,
) -> None:
    """Show what a charger supports and reads. Sends it no setpoint and no setting."""
    from fleetreserve.bench import probe as probing
    from fleetreserve.bench.connection import find_charger
    from fleetreserve.runtime.process import log_to_stderr, run_async
    from fleetreserve.service.devices import load_checked

    settings = load_checked(config)
    entry = find_charger(settings, charger)
    log_to_stderr()
    found = run_async(probing.probe(settings, entry, _checked_wait(wait), frame_log))
    if json:
        print_json(found)
    else:
        print(*map(printable, probing.outline(found)), sep="\n")
    if not found["online"]:
        print(f"charger {charger!r} did not connect or answer", file=sys.stderr)
        raise typer.Exit(1)


def step(
    config: ConfigFile,
    charger: ChargerId,
    connector: Annotated[int, typer.Option(metavar="N", help="The connector with the car.")] = 1,
    max_charge_kw: Annotated[
        float | None, typer.Option(metavar="KW", help="Charge at no more. Default: the rating.")
    ] = None,
    max_discharge_kw: Annotated[
        float | None,
        typer.Option(metavar="KW", help="Discharge at no more; 0 for none. Default: the rating."),
    ] = None,
    watchdog: Annotated[
        bool, typer.Option(help="Test the watchdog, which takes as long as it lasts.")
    ] = True,
    yes: Annotated[bool, typer.Option("--yes", help="Move power without asking first.")] = False,
    wait: Wait = 60,
    frame_log: FrameLog = None,
    out: OutDir = None,
    json: JsonFlag = False,
) -> None:
    """Measure a charger's delay, ramp, accuracy, step size and watchdog. Moves power."""
    from fleetreserve.bench.connection import find_charger, refuse_beside_service
    from fleetreserve.bench.step import conclusions, headline, make_plan, run_steps
    from fleetreserve.runtime.process import log_to_stderr, run_async
    from fleetreserve.service.devices import load_checked

    settings, wait_s = load_checked(config), _checked_wait(wait)
    entry = find_charger(settings, charger)
    plan = make_plan(settings, entry, connector, max_charge_kw, max_discharge_kw, try_watchdog=watchdog)
    if not yes and not (sys.stdin and sys.stdin.isatty()):
        raise InputError("bench step moves power: run it in a terminal, where it asks first, or give --yes")
    refuse_beside_service(settings)
    folder = out and make_out_dir(out)
    print(plan, file=sys.stderr)
    if not yes:
        print("Go ahead? [y/N] ", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise typer.Abort
    log_to_stderr()
    test, reasons = run_async(run_steps(settings, entry, plan, wait_s, frame_log))
    result = conclusions(test, reasons)
    if folder:
        from fleetreserve.bench.report import write_files

        write_files(folder, test, result)
    if json:
        print_json(result)
    else:
        print_table(("Figure", "Measured"), headline(result).items(), title=f"Charger {charger}")
        _print_remarks(result)
    if result["reasons"]:
        raise typer.Exit(1)


def _print_remarks(result: dict[str, Any]) -> None:
    print(f"Watchdog: {result['watchdog']['note']}.", *result["notes"], sep="\n")
    if result["left_at_kw"] is not None:
        print(f"The charger was released to charge at up to {result['left_at_kw']:g} kW.")
    if result["suggested"]:
        print("\nSuggested for its [[charger]] table:")
        print(*(f"{key} = {value}" for key, value in result["suggested"].items()), sep="\n")
    print(f"\n{result['verdict'].upper()}", *map(printable, result["reasons"]), sep="\n- ")


def register(app: typer.Typer) -> None:
    bench = typer.Typer(no_args_is_help=True, help="Characterise one charger.", rich_markup_mode=None)
    bench.command()(probe)
    bench.command()(step)
    app.add_typer(bench, name="bench")
