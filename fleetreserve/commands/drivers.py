"""`drivers`: the running service's registered drivers, from the terminal."""

import math
import os
import sys
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import orjson
import typer

from controller.errors import InputError
from fleetreserve.commands.common.control import send, send_local
from fleetreserve.commands.common.file_options import SheetOption
from fleetreserve.commands.common.output import (
    ConfigFile,
    JsonFlag,
    print_json,
    print_notes,
    print_table,
    print_warnings,
)
from fleetreserve.runtime.text import printable

# Below the API's limit on a body.
_BATCH_BYTES = 480_000
_QR_KINDS = {".svg": "svg", ".png": "png", ".pdf": "pdf"}
_QR_MODULE_PX = 8


def _repeatable(flag: str, metavar: str, text: str, **more: Any) -> Any:
    return typer.Option(flag, metavar=metavar, help=f"{text} May be repeated.", **more)


_Driver = Annotated[str, typer.Argument(metavar="DRIVER", help="The driver's name or id.")]
_Vehicle = Annotated[str | None, typer.Option("--vehicle", metavar="TEXT", help="What the car is called.")]
_Tags = Annotated[list[str] | None, _repeatable("--tag", "TAG", "A card's id tag.")]
_VehicleIds = Annotated[
    list[str] | None,
    _repeatable("--vehicle-id", "ID", "A MAC address, an eMAID, or the id of its vehicle data."),
]
_Places = Annotated[
    list[str] | None, _repeatable("--place", "CHARGER[/N]", "A connector that only this car uses.")
]
_Week = Annotated[str | None, typer.Option(metavar="PLAN", help='Such as "mon-fri 07:30 80%; sat 10:00".')]
_Target = Annotated[float | None, typer.Option(metavar="SOC", help="From 0 to 1.")]
_Capacity = Annotated[float | None, typer.Option(metavar="KWH", help="Of the battery.")]
_Discharge = Annotated[
    bool | None, typer.Option("--discharge/--no-discharge", help="Whether the car may be discharged.")
]
_CLEARABLE = ("vehicle", "tags", "vehicle-ids", "places", "week", "target-soc", "capacity-kwh")


def register(app: typer.Typer) -> None:
    drivers = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    names = {list_all: "list", change: "set", import_file: "import"}
    for command in (list_all, show, add, change, import_file, trip, link, revoke, export, erase):
        drivers.command(names.get(command))(command)
    app.add_typer(drivers, name="drivers", help="Register drivers and their cars.")


def list_all(config: ConfigFile, as_json: JsonFlag = False) -> None:
    """List the drivers."""
    drivers = _call(config, "GET", "drivers")
    if as_json:
        print_json({"drivers": drivers})
    elif drivers:
        rows = [_in_words(driver) for driver in drivers]
        columns = ("name", "id", "vehicle", "known by", "week", "discharge", "link", "plugged in at")
        print_table(columns, ([row[column] for column in columns] for row in rows))
    else:
        print(f"no driver is registered; add one with: fleetreserve drivers add {config} NAME --tag TAG")


def show(config: ConfigFile, driver: _Driver, as_json: JsonFlag = False) -> None:
    """Show one driver."""
    found = _find(config, driver)
    if as_json:
        print_json(found)
        return
    from fleetreserve.commands.common.local_time import for_people, zone_to_show

    words = _in_words(found)
    words["this trip"] = for_people(words["this trip"], zone_to_show(config))
    for label, text in words.items():
        print(f"{label:<14}{printable(text) or '-'}")


def add(
    config: ConfigFile,
    name: Annotated[str, typer.Argument(metavar="NAME", help="No two drivers may have the same.")],
    vehicle: _Vehicle = None,
    tags: _Tags = None,
    vehicle_ids: _VehicleIds = None,
    places: _Places = None,
    week: _Week = None,
    target_soc: _Target = None,
    capacity_kwh: _Capacity = None,
    discharge: _Discharge = None,
    as_json: JsonFlag = False,
) -> None:
    """Add a driver with their car."""
    marks = _given(tags=tags, vehicle_ids=vehicle_ids, places=places)
    needs = _given(week=week, target_soc=target_soc, capacity_kwh=capacity_kwh, allow_discharge=discharge)
    send(config, as_json, "POST", "drivers", _given(name=name, vehicle=vehicle) | marks | needs)


def change(
    config: ConfigFile,
    driver: _Driver,
    name: Annotated[str | None, typer.Option("--name", metavar="NAME", help="A new name.")] = None,
    vehicle: _Vehicle = None,
    tags: _Tags = None,
    vehicle_ids: _VehicleIds = None,
    places: _Places = None,
    week: _Week = None,
    target_soc: _Target = None,
    capacity_kwh: _Capacity = None,
    discharge: _Discharge = None,
    clear: Annotated[
        list[str] | None,
        _repeatable(
            "--clear", "WHAT", f"First empty: {', '.join(_CLEARABLE)}.", autocompletion=lambda: _CLEARABLE
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Change a driver. Tags, vehicle ids and places are added to theirs."""
    if any(what not in _CLEARABLE for what in clear or ()):
        raise InputError(f"--clear: takes one of {', '.join(_CLEARABLE)}")
    found, body = _find(config, driver), dict.fromkeys(what.replace("-", "_") for what in clear or ())
    if places and "places" not in body:
        places = [*found["places"], *places]
    body |= _given(name=name, vehicle=vehicle, add_tags=tags, add_vehicle_ids=vehicle_ids, places=places)
    body |= _given(week=week, target_soc=target_soc, capacity_kwh=capacity_kwh, allow_discharge=discharge)
    send(config, as_json, "PATCH", f"drivers/{found['id']}", body)


def import_file(
    config: ConfigFile,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV or .xlsx, with a row for each driver.")],
    sheet: SheetOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Add and change drivers from a spreadsheet."""
    from fleetreserve.people.sheet import read_drivers

    changes, notes = read_drivers(file, sheet)
    print_notes(notes)
    messages, warnings, taken = [], [], 0
    for batch in _batches([each.model_dump(exclude_unset=True) for each in changes]):
        try:
            answer = _call(config, "POST", "drivers/import", {"drivers": batch})
        except InputError as error:
            so_far = (
                f"; its first {taken:,} drivers have been taken, and may be imported again" if taken else ""
            )
            raise InputError(f"{file}: {error}{so_far}") from None
        messages.append(answer["message"])
        warnings += answer["warnings"]
        taken += len(batch)
    if as_json:
        print_json({"message": "; ".join(messages), "warnings": warnings, "drivers": taken})
        return
    print("\n".join(messages))
    print_warnings(warnings)


def trip(
    config: ConfigFile,
    driver: _Driver,
    departure: Annotated[
        str | None, typer.Option(metavar="TIME", help="07:30 or an ISO time, by default in service.timezone.")
    ] = None,
    target_soc: _Target = None,
    charge_now: Annotated[
        bool | None, typer.Option("--charge-now/--no-charge-now", help="Leave the reserve and charge.")
    ] = None,
    clear: Annotated[bool, typer.Option("--clear", help="Go back to the weekly plan.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Set the needs of one trip, also before the car is plugged in."""
    body = _given(departure=departure, target_soc=target_soc, charge_now=charge_now)
    if clear == bool(body):
        raise InputError("give any of --departure, --target-soc and --charge-now, or else --clear")
    send_local(config, as_json, "DELETE" if clear else "PATCH", _route(config, driver, "/trip"), body or None)


def link(
    config: ConfigFile,
    driver: _Driver,
    qr: Annotated[
        Path | None,
        typer.Option("--qr", metavar="FILE", help="Write the QR code to a new .svg, .png or .pdf file."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Make a new link to a driver's phone page. An earlier one stops working."""
    import segno

    route = _route(config, driver, "/link")
    if qr is not None and qr.suffix.lower() not in _QR_KINDS:
        raise InputError(f"--qr: {qr}: must end in one of {', '.join(_QR_KINDS)}")
    if qr is None:
        answer = _call(config, "POST", route)
    else:
        # The file comes first, since a link cannot be had twice.
        with open(qr, "xb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            try:
                answer = _call(config, "POST", route)
            except InputError:
                qr.unlink()
                raise
            segno.make_qr(answer["url"], error="m").save(
                file, _QR_KINDS[qr.suffix.lower()], scale=_QR_MODULE_PX
            )
    if as_json:
        print_json(answer)
        return
    if qr is None and sys.stdout.isatty():
        segno.make_qr(answer["url"], error="m").terminal(compact=True)
    print(printable(answer["url"]))
    print_warnings(answer["warnings"])


def revoke(config: ConfigFile, driver: _Driver, as_json: JsonFlag = False) -> None:
    """Revoke a driver's link."""
    send(config, as_json, "DELETE", _route(config, driver, "/link"))


def export(config: ConfigFile, driver: _Driver, _: JsonFlag = False) -> None:
    """Print all that is held of a driver, as JSON."""
    print_json(_call(config, "GET", _route(config, driver, "/export")))


def erase(
    config: ConfigFile,
    driver: _Driver,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Erase a driver for good. Their sessions and earnings stay, under no name."""
    found = _find(config, driver)
    question = f"Erase {printable(found['name'])} for good? Pay out their earnings first."
    if not (yes or (sys.stdin.isatty() and typer.confirm(question, err=True))):
        raise InputError("nothing was erased; it cannot be undone, so confirm it or give --yes")
    send(config, as_json, "DELETE", f"drivers/{found['id']}")


def _call(config: Path, method: str, route: str, body: object = None) -> Any:
    from fleetreserve.commands.common.client import call

    return call(config, method, route, body)


def _find(config: Path, driver: str) -> dict[str, Any]:
    """A name is looked up here, so that it gets into no address."""
    wanted = " ".join(unicodedata.normalize("NFC", driver).split()).casefold()
    drivers: list[dict[str, Any]] = _call(config, "GET", "drivers")
    for key in ("id", "name"):
        if found := [each for each in drivers if each[key].casefold() == wanted]:
            return found[0]
    raise InputError(f"there is no driver {driver!r}; see: fleetreserve drivers list {config}")


def _route(config: Path, driver: str, part: str) -> str:
    return f"drivers/{_find(config, driver)['id']}{part}"


def _given(**values: object) -> dict[str, Any]:
    """JSON has no NaN or infinity: they would be sent as null, which clears a value."""
    for name, value in values.items():
        if isinstance(value, float) and not math.isfinite(value):
            raise InputError(f"--{name.replace('_', '-')}: must be a number")
    return {name: value for name, value in values.items() if value is not None}


def _batches(entries: list[dict[str, Any]]) -> Iterator[list[dict[str, Any]]]:
    first, size = 0, 0
    for number, entry in enumerate(entries):
        size += (length := len(orjson.dumps(entry)) + 1)
        if size > _BATCH_BYTES:
            yield entries[first:number]
            first, size = number, length
    yield entries[first:]


def _in_words(driver: dict[str, Any]) -> dict[str, str]:
    counts = {"tag": driver["tags"], "vehicle id": driver["vehicle_ids"]}
    marks = [f"{count} {noun}{'s' * (count > 1)}" for noun, count in counts.items() if count]
    trip = driver["trip"] or {}
    once = [f"leaves {trip['departure']}"] if trip.get("departure") else []
    once += [] if trip.get("target_soc") is None else [f"target {trip['target_soc']:.0%}"]
    once += ["charge now"] if trip.get("charge_now") else []
    at = [f"{driver['charger']}/{driver['connector']}", *driver["also_at"]] if driver["charger"] else []
    return {
        "name": driver["name"],
        "id": driver["id"],
        "vehicle": driver["vehicle"],
        "known by": ", ".join([*marks, *driver["places"]]),
        "week": driver["week"],
        "target": "" if driver["target_soc"] is None else f"{driver['target_soc']:.0%}",
        "battery": f"{driver['capacity_kwh']:g} kWh" if driver["capacity_kwh"] else "",
        "this trip": ", ".join(once),
        "discharge": "allowed" if driver["allow_discharge"] else "opted out",
        "link": "yes" if driver["has_link"] else "no",
        "plugged in at": ", ".join(at),
    }
