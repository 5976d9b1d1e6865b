"""`fleetreserve profiles`: the device models that a configuration can name."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from controller.errors import InputError
from fleetreserve.commands.common.output import JsonFlag, print_json, print_table
from fleetreserve.runtime.text import printable

if TYPE_CHECKING:
    from drivers.modbus.profile import Profile
    from drivers.ocpp.models import ModelProfile

_COLUMNS = ("name", "driver", "device", "abilities", "status")


def _row(name: str, driver: str, does: str, profile: "Profile | ModelProfile") -> dict[str, Any]:
    device = f"{profile.vendor} {profile.model}"
    row = dict(zip(_COLUMNS, (name, driver, device, does, profile.status), strict=True))
    return row | profile.model_dump(include={"sources", "unconfirmed"})


def _all_profiles(profile_dir: Path | None) -> list[dict[str, Any]]:
    from drivers.modbus.catalogue import abilities, load_file, profile_files
    from drivers.ocpp.models import load_profiles

    rows: list[dict[str, Any]] = []
    for name, path in profile_files(profile_dir).items():
        profile = load_file(path)
        rows.append(_row(name, "modbus", abilities(profile), profile) | {"file": path})
    for name, model in load_profiles(profile_dir).items():
        does = "as the station reports" + ", negative limits" * model.negative_limits
        rows.append(_row(name, "ocpp", does, model) | ({"notes": model.notes} if model.notes else {}))
    return rows


def register(app: typer.Typer) -> None:
    @app.command()
    def profiles(
        name: Annotated[
            str | None, typer.Argument(metavar="[NAME]", help="Show this profile in full.")
        ] = None,
        profile_dir: Annotated[
            Path | None,
            typer.Option(metavar="DIR", help="Also check and list your own profiles in this folder."),
        ] = None,
        as_json: JsonFlag = False,
    ) -> None:
        """List the profiles of chargers and meters, and how far each is confirmed."""
        rows = [
            row for row in _all_profiles(profile_dir) if name is None or row["name"].lower() == name.lower()
        ]
        if not rows:
            raise InputError(f"unknown profile {name!r}; `fleetreserve profiles` lists them")
        if as_json:
            print_json({"profiles": rows})
        elif name is None:
            print_table(
                [key.capitalize() for key in _COLUMNS], ([row[key] for key in _COLUMNS] for row in rows)
            )
        else:
            for key, value in (item for row in rows for item in row.items()):
                for line in value if isinstance(value, tuple) else (value,):
                    print(f"{key + ':':<13}{printable(str(line))}")
