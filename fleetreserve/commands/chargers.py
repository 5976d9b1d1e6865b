"""`chargers`: import, adopt, list, change and remove, through the running service or, with none, on disk."""

import base64
import gzip
import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import ConfigFile, JsonFlag, print_json, print_table, print_warnings
from fleetreserve.runtime.text import printable

if TYPE_CHECKING:
    from fleetreserve.onboarding.edits import Named, Spreadsheet

_LARGEST_FILE_BYTES = 32 * 2**20
_SENT_AS_IT_IS_BYTES = 2**16

_Ids = Annotated[list[str], typer.Argument(metavar="ID...", help="The chargers' ids.")]
_Name = Annotated[str | None, typer.Option("--name", metavar="TEXT", help="The display name.")]
_Charge = Annotated[str | None, typer.Option(metavar="KW", help="Rating of each connector.")]
_Discharge = Annotated[str | None, typer.Option(metavar="KW", help="Discharge rating of each connector.")]
_Site = Annotated[str | None, typer.Option(metavar="ID", help="The [[site]] whose limits apply.")]
_Pairs = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any key of a [[charger]]; may be repeated."),
]
_AskPassword = Annotated[
    bool, typer.Option("--ask-password", help="Read the charger's password, typed or piped in.")
]


def register(app: typer.Typer) -> None:
    chargers = typer.Typer(no_args_is_help=True, rich_markup_mode=None)
    app.add_typer(chargers, name="chargers", help="Import, adopt, list, change and remove chargers.")
    for name, command in (
        ("import", import_sheet),
        ("knocking", knocking),
        ("adopt", adopt),
        ("list", list_chargers),
        ("set", change),
        ("remove", remove),
    ):
        chargers.command(name)(command)


def import_sheet(
    config: ConfigFile,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV or .xlsx, with a column named id.")],
    default: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="For empty cells and missing columns; may be repeated."),
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="Of a workbook with several.")] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Only check, and say what would change.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Add and update chargers from a spreadsheet."""
    from fleetreserve.onboarding.edits import Spreadsheet

    with file.open("rb") as stream:
        content = stream.read(_LARGEST_FILE_BYTES + 1)
    if len(content) > _LARGEST_FILE_BYTES:
        raise InputError(f"{file}: is larger than the limit of {_LARGEST_FILE_BYTES // 2**20} MiB")
    name, defaults = printable(str(file))[-300:], _pairs(default, "--default")
    packed = gzip.compress(content) if len(content) > _SENT_AS_IT_IS_BYTES else content
    body = {"filename": name, "defaults": defaults, "sheet": sheet, "dry_run": dry_run}
    body["content"] = base64.b64encode(packed).decode()
    request = Spreadsheet(filename=name, content=content, defaults=defaults, sheet=sheet)
    _carry_out(config, as_json, "import", body, lambda: request, dry_run=dry_run)


def knocking(config: ConfigFile, as_json: JsonFlag = False) -> None:
    """List the chargers that try to log in with an unknown id."""
    from fleetreserve.commands.common.client import call

    answer = call(config, "GET", "onboarding/knocks")
    if as_json:
        print_json(answer)
    elif answer["knocks"]:
        keys = ("id", "address", "protocol", "login", "count", "key")
        header = ("Id", "From", "Protocol", "Login", "Tries", "Knock")
        print_table(header, ([knock[key] for key in keys] for knock in answer["knocks"]))
    elif answer["listen"]:
        print(f"no unknown charger has knocked at {answer['listen']}")
    else:
        print("the OCPP port is closed; add an [ocpp] table to the configuration, and restart")


def adopt(
    config: ConfigFile,
    charger: Annotated[str, typer.Argument(metavar="ID", help="The id that it knocks with.")],
    max_charge_kw: _Charge = None,
    max_discharge_kw: _Discharge = None,
    name: _Name = None,
    site: _Site = None,
    pairs: _Pairs = None,
    knock: Annotated[str | None, typer.Option(metavar="KEY", help="If several claim the id.")] = None,
    ask_password: _AskPassword = False,
    no_password: Annotated[bool, typer.Option("--no-password", help="Accept one that sends none.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Admit a knocking charger, with the password it knocked with."""
    from fleetreserve.onboarding.adoption import adoption

    flags = {"max_charge_kw": max_charge_kw, "max_discharge_kw": max_discharge_kw, "name": name, "site": site}
    settings = _settings(flags, pairs, ask_password)
    body = {"id": charger, "settings": settings, "knock": knock, "no_password": no_password}
    _carry_out(config, as_json, "adopt", body, lambda: adoption(charger, settings, no_password=no_password))


def list_chargers(
    config: ConfigFile,
    search: Annotated[str, typer.Option(metavar="WORDS", help="Of id, name or site.")] = "",
    as_json: JsonFlag = False,
) -> None:
    """List the chargers of the file and the onboarded ones."""
    from drivers.config.onboarded import without_site
    from fleetreserve.onboarding.listing import described, matching
    from fleetreserve.onboarding.offline import as_stored

    settings = as_stored(config)
    placed, sites = {each.id: each.site for each in settings.charger}, [site.id for site in settings.site]
    if problem := without_site(placed, sites, settings.service.data_dir):
        print_warnings([problem])
    found = matching(settings, search)
    if as_json:
        print_json({"total": len(found), "chargers": [described(each, settings) for each in found]})
        return
    rows = [
        (
            *(each.id, each.name, each.driver, f"{each.max_charge_kw:g}", f"{each.max_discharge_kw:g}"),
            *(each.site, "onboarded" if each.id in settings.onboarded else "file"),
        )
        for each in found
    ]
    print_table(("Id", "Name", "Driver", "Charge, kW", "Discharge, kW", "Site", "From"), rows)


def change(
    config: ConfigFile,
    ids: _Ids,
    max_charge_kw: _Charge = None,
    max_discharge_kw: _Discharge = None,
    name: _Name = None,
    site: _Site = None,
    pairs: _Pairs = None,
    ask_password: _AskPassword = False,
    as_json: JsonFlag = False,
) -> None:
    """Change onboarded chargers. An empty value clears a key."""
    from fleetreserve.onboarding.edits import Named

    flags = {"max_charge_kw": max_charge_kw, "max_discharge_kw": max_discharge_kw, "name": name, "site": site}
    if not (settings := _settings(flags, pairs, ask_password)):
        raise InputError("nothing to change; give --name, --set KEY=VALUE or another option")
    request = Named(ids=ids, action="change", settings=settings)
    _carry_out(config, as_json, "change", {"ids": ids, "settings": settings}, lambda: request)


def remove(config: ConfigFile, ids: _Ids, as_json: JsonFlag = False) -> None:
    """Release onboarded chargers. The record keeps their past."""
    from fleetreserve.onboarding.edits import Named

    _carry_out(config, as_json, "remove", {"ids": ids}, lambda: Named(ids=ids, action="remove"))


def _pairs(pairs: Sequence[str] | None, flag: str) -> dict[str, str]:
    if any("=" not in pair for pair in pairs or ()):
        raise InputError(f"{flag}: takes KEY=VALUE, such as max_charge_kw=11")
    return {key.strip(): value for key, _, value in (pair.partition("=") for pair in pairs or ())}


def _settings(
    flags: dict[str, str | None], pairs: Sequence[str] | None, ask_password: bool
) -> dict[str, str]:
    from fleetreserve.commands.password import read_password

    settings = _pairs(pairs, "--set") | {key: value for key, value in flags.items() if value is not None}
    return settings | ({"password": read_password().decode(errors="replace")} if ask_password else {})


def _carry_out(
    config: Path,
    as_json: bool,
    route: str,
    body: object,
    request: Callable[[], "Named | Spreadsheet"],
    *,
    dry_run: bool = False,
) -> None:
    from fleetreserve.commands.common.client import call
    from fleetreserve.config import data_dir_of
    from fleetreserve.onboarding import offline

    data_dir = data_dir_of(config)
    answer: dict[str, Any]
    with ExitStack() as stack:
        leaves_no_trace = dry_run and not os.path.lexists(data_dir) and os.access(data_dir.parent, os.W_OK)
        if leaves_no_trace or offline.take_folder(data_dir, stack):
            answer = offline.apply(config, request(), dry_run=dry_run).answer(dry_run=dry_run)
        else:
            answer = call(config, "POST", f"onboarding/{route}", body)
    if as_json:
        print_json(answer)
        return
    print(printable(answer["message"]))
    print_warnings(answer["warnings"])
