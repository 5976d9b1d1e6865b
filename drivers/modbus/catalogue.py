"""Finds and loads Modbus profiles: a user's folder first, then those shipped."""

import difflib
from functools import cache
from pathlib import Path
from typing import Any

from controller.errors import InputError
from drivers.config.base import parse_settings, read_toml
from drivers.modbus.profile import Profile

SHIPPED = Path(__file__).parent.parent / "profiles" / "modbus"


def _files_in(folder: Path) -> dict[str, Path]:
    # Names with a leading dot are the lock and metadata files that editors and macOS leave beside a file.
    paths = (path for path in folder.glob("[!.]*") if path.suffix.lower() == ".toml")
    return {path.stem.lower(): path for path in sorted(paths, key=lambda path: path.stem)}


def _is_modbus(path: Path) -> bool:
    """The folder may hold the configuration too. A broken file counts, so that its fault is reported."""
    try:
        data = read_toml(path)
    except InputError:
        return True
    return not data or not data.keys().isdisjoint(("extends", "vendor", "registers"))


@cache
def _shipped_files() -> dict[str, Path]:
    return _files_in(SHIPPED)


def profile_files(profile_dir: Path | None = None) -> dict[str, Path]:
    """Every profile by name. A user's file replaces a shipped one of the same name."""
    files = dict(_shipped_files())
    if profile_dir is not None:
        if not profile_dir.is_dir():
            raise InputError(f"{profile_dir}: is not a folder of profiles")
        files |= {name: path for name, path in _files_in(profile_dir).items() if _is_modbus(path)}
        files |= _files_in(profile_dir / "modbus")
    return files


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = base | changes
    for key in base.keys() & changes.keys():
        if isinstance(base[key], dict) and isinstance(changes[key], dict):
            merged[key] = _merged(base[key], changes[key])
    return merged


def _read(path: Path) -> dict[str, Any]:
    data = read_toml(path)
    if "extends" not in data:
        return data
    name = data.pop("extends")
    if (base := _shipped_files().get(str(name).lower())) is None:
        raise InputError(f"{path}: extends: {name!r} is not a shipped profile")
    # What was confirmed of the base says nothing of the changes.
    return _merged(_read(base) | {"status": "unconfirmed"}, data)


@cache
def _load_shipped(path: Path) -> Profile:
    return parse_settings(Profile, _read(path), source=path)


def load_file(path: Path) -> Profile:
    """A user's file is read anew each time, so that a reload sees edits."""
    return (
        _load_shipped(path) if path.parent == SHIPPED else parse_settings(Profile, _read(path), source=path)
    )


def load_profile(name: str, profile_dir: Path | None = None) -> Profile:
    files = profile_files(profile_dir)
    if path := files.get(name.strip().lower()):
        return load_file(path)
    close = difflib.get_close_matches(name.lower(), files, 1)
    hint = f"did you mean {close[0]}?" if close else "`fleetreserve profiles` lists them"
    raise InputError(f"unknown Modbus profile {name!r}; {hint}")


def abilities(profile: Profile) -> str:
    """What the device is good for, in a few words."""
    if (charger := profile.charger) is None:
        step = f" ({1000 * profile.step_hz:g} mHz)" if "frequency" in profile.uses and profile.step_hz else ""
        return ", ".join(use + step * (use == "frequency") for use in profile.uses)
    words = ["charge", *["discharge"] * charger.discharge, *["SOC"] * ("soc" in profile.registers)]
    words += [] if charger.grid_side else ["reserve only with a grid meter"]
    return ", ".join([*words, f"watchdog ({charger.watchdog.then})" if charger.watchdog else "no watchdog"])
