"""The file of imported and adopted chargers: `[[charger]]` tables, kept as JSON in the data folder."""

import json
import os
from collections.abc import Mapping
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
    return {**data, "charger": [*own, *onboarded.values()]}, frozenset(onboarded)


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
