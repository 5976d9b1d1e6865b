"""`fleetreserve bench probe|step`: characterises one charger."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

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

if TYPE_CHECKING:
    from fleetreserve.config import Config, ModbusEntry, OcppEntry

_MAX_WAIT_S = 86_400
ChargerId = Annotated[str, typer.Option("--charger", metavar="ID", help="The charger; no other is touched.")]
Wait = Annotated[float, typer.Option(metavar="S", help="How long to wait for the charger.")]
FrameLog = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Append every frame as JSON lines, without secrets.")
]
ProfileFile = Annotated[
    Path | None,
    typer.Option("--write-profile", metavar="FILE", help="Write the findings as a new profile of the model."),
]


def _checked_wait(wait_s: float) -> float:
    if not 0 < wait_s <= _MAX_WAIT_S:
        raise InputError(f"--wait: must be above 0 and at most {_MAX_WAIT_S} seconds")
    return wait_s


def _load(
    config: Path, charger_id: str, profile_file: Path | None
) -> "tuple[Config, OcppEntry | ModbusEntry]":
    from fleetreserve.bench.connection import find_charger
    from fleetreserve.bench.profile_file import check_target
    from fleetreserve.config import BenchConfig
    from fleetreserve.service.devices import load_checked

    settings = load_checked(config, BenchConfig)
    if profile_file:
        check_target(profile_file)
    return settings, find_charger(settings, charger_id)


def _write_profile(
    path: Path | None, settings: "Config", entry: "OcppEntry | ModbusEntry", result: dict[str, Any]
) -> None:
    """Comes after the result has been printed, so that a failure here does not lose it."""
    from fleetreserve.bench.profile_file import write_profile

    if path and result["reason"] == "offline" and not result.get("steps"):
        print("No profile was written, since the charger is offline.", file=sys.stderr)
    elif path:
        write_profile(path, settings, entry, result)
        print(printable(f"The profile was written to {path}."), file=sys.stderr)


def probe(
    config: ConfigFile,
    charger: ChargerId,
    wait: Wait = 60,
    frame_log: FrameLog = None,
    write_profile: ProfileFile = None,
    out: OutDir = None,
    json: JsonFlag = False,
) -> None:
    """Show what a charger supports and reads. Sends it no setpoint and no setting."""
    from fleetreserve.bench import probe as probing
    from fleetreserve.runtime.process import log_to_stderr, run_async

    (settings, entry), wait_s = _load(config, charger, write_profile), _checked_wait(wait)
    folder = out and make_out_dir(out)
    log_to_stderr()
    found = run_async(probing.probe(settings, entry, wait_s, frame_log))
    if folder:
        from fleetreserve.bench.report import write_probe_page

        write_probe_page(folder, found)
    if json:
        print_json(found)
    else:
        print(*map(printable, probing.outline(probing.without_repeats(found))), sep="\n")
    _write_profile(write_profile, settings, entry, found)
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
    pause: Annotated[
        float, typer.Option(metavar="S", help="Pause this long, to see if the car falls asleep; 0 for not.")
    ] = 20,
    clear_profiles: Annotated[
        bool, typer.Option("--clear-profiles", help="Clear a foreign OCPP profile that holds it back.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Move power without asking first.")] = False,
    wait: Wait = 60,
    frame_log: FrameLog = None,
    write_profile: ProfileFile = None,
    out: OutDir = None,
    json: JsonFlag = False,
) -> None:
    """Measure a charger's delay, ramp, accuracy, step size and watchdog. Moves power."""
    from fleetreserve.bench.connection import refuse_beside_service
    from fleetreserve.bench.step import conclusions, make_plan, run_steps
    from fleetreserve.runtime.process import log_to_stderr, run_async

    (settings, entry), wait_s = _load(config, charger, write_profile), _checked_wait(wait)
    plan = make_plan(
        settings,
        entry,
        connector,
        max_charge_kw,
        max_discharge_kw,
        try_watchdog=watchdog,
        pause_s=pause,
        clear_profiles=clear_profiles,
    )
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
        _print_result(result)
    _write_profile(write_profile, settings, entry, result)
    if result["reasons"]:
        raise typer.Exit(1)


def _print_result(result: dict[str, Any]) -> None:
    from fleetreserve.bench import wording

    print(printable(f"Device: {wording.device_name(result)}"))
    print_table(
        ("Figure", "Measured"), wording.headline(result).items(), title=f"Charger {result['charger']}"
    )
    if result["products"]:
        print_table(wording.MOVE_COLUMNS, wording.move_rows(result))
        print_table(wording.PRODUCT_COLUMNS, wording.product_rows(result), title="Is it fast enough?")
    if rows := wording.learnt_rows(result):
        print("Learnt:", *(printable(f"  {key}: {value}") for key, value in rows), "", sep="\n")
    print(*map(printable, [*wording.reason_lines(result), *wording.remarks(result)]), sep="\n")
    if result["suggested"]:
        print("\nSuggested for its [[charger]] table:")
        print(*(f"{key} = {value}" for key, value in result["suggested"].items()), sep="\n")
    print(f"\n{result['verdict'].upper()}", *map(printable, result["reasons"]), sep="\n- ")


def register(app: typer.Typer) -> None:
    bench = typer.Typer(no_args_is_help=True, help="Characterise one charger.", rich_markup_mode=None)
    bench.command()(probe)
    bench.command()(step)
    app.add_typer(bench, name="bench")
