"""The file of imported and adopted chargers: `[[charger]]` tables, kept as JSON in the data folder."""

import json
import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

from controller.errors import InputError
from drivers.config.base import read_text

FILE_NAME = "chargers.json"
_FORMAT = 1

Table: TypeAlias = dict[str, Any]


def read_onboarded(data_dir: Path) -> dict[str, Table]:
    """By id. There are none for a user who may not look into the data folder."""
    path = data_dir / FILE_NAME
    if not os.path.exists(path):  # noqa: PTH110 - `Path.exists` raises if the folder is closed
        return {}
    try:
        content = json.loads(read_text(path))
        if content["format"] != _FORMAT:
            raise InputError(f"{path}: was written by a later version of fleetreserve")
        return {str(table["id"]): dict(table) for table in content["chargers"]}
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, RecursionError):
        raise InputError(f"{path}: is damaged; restore it, or delete it and import again") from None


def with_onboarded(data: Mapping[str, Any], data_dir: Path) -> tuple[dict[str, Any], frozenset[str]]:
    """A configuration file's content with those chargers added, and their ids. The file's own entry wins."""
    own, onboarded = data.get("charger", []), read_onboarded(data_dir)
    if not onboarded or not isinstance(own, list):
        return dict(data), frozenset()
    for table in own:
        if isinstance(table, dict):
            onboarded.pop(str(table.get("id")), None)
    sites = data.get("site", [])
    if isinstance(sites, list) and all(isinstance(site, dict) and "id" in site for site in sites):
        onboarded = at_renamed_sites(onboarded, sites)
        placed = {name: table.get("site") for name, table in onboarded.items()}
        if problem := without_site(placed, [site["id"] for site in sites], data_dir):
            raise InputError(problem)
    return {**data, "charger": [*own, *onboarded.values()]}, frozenset(onboarded)


def at_renamed_sites(tables: Mapping[str, Table], sites: Sequence[Table]) -> dict[str, Table]:
    """A charger follows the site whose `former_id` it names, unless a site has that id again."""
    present = {str(site["id"]) for site in sites}
    renamed = {str(site["former_id"]): site["id"] for site in sites if site.get("former_id")}
    moves = {former: now for former, now in renamed.items() if former not in present}
    return {
        name: {**table, "site": moves[former]} if (former := str(table.get("site", ""))) in moves else table
        for name, table in tables.items()
    }


def without_site(placed: Mapping[str, object], sites: Sequence[object], data_dir: Path) -> str | None:
    """What to do if some chargers, given as the site of each id, are at one that is gone."""
    lost = {name: site for name, site in placed.items() if site is not None and site not in sites}
    if not lost:
        return None
    name, site = next(iter(lost.items()))
    others = f" (like {len(lost) - 1:,} more)" if len(lost) > 1 else ""
    return (
        f"{data_dir / FILE_NAME}: charger {name!r}: there is no [[site]] with id {site!r}{others}. If it has"
        f" been renamed, give it former_id = {json.dumps(site, ensure_ascii=False)}; otherwise move its"
        " chargers with `fleetreserve chargers set --site`"
    )


def origin_of(fault: str, onboarded: Collection[str], data_dir: Path) -> str:
    """What to add to a fault that begins with the name of a charger which the TOML file does not hold."""
    if not any(fault.startswith(f"charger {name!r}: ") for name in onboarded):
        return ""
    return f"\n  that charger is kept in {data_dir / FILE_NAME}; change it with `fleetreserve chargers set`"


def encode_onboarded(tables: Mapping[str, Table]) -> bytes:
    lines = ",\n".join(json.dumps(table, ensure_ascii=False) for table in tables.values())
    return f'{{"format": {_FORMAT}, "chargers": [\n{lines}\n]}}\n'.encode()


def write_onboarded(data_dir: Path, content: bytes) -> None:
    """Whole or not at all, and for the folder's owner alone, since a backend's password is kept in clear."""
    path, partial = data_dir / FILE_NAME, data_dir / f"{FILE_NAME}.partial"
    try:
        partial.unlink(missing_ok=True)
        with open(partial, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            if os.name == "posix" and os.geteuid() == 0:  # After `sudo`, the service must still read it.
                folder = data_dir.stat()
                os.fchown(file.fileno(), folder.st_uid, folder.st_gid)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
        if os.name == "posix":
            descriptor = os.open(data_dir, os.O_RDONLY)
            try:
                os.fsync(descriptor)
            finally:
                os.close(descriptor)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None
