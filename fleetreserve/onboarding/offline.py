"""Onboarding while no service runs: the change goes to the data folder, and applies at the next start."""

import os
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from controller.errors import InputError
from drivers.config.base import Settings, parse_settings, read_toml
from drivers.config.onboarded import write_onboarded
from fleetreserve.config import BenchConfig, ChargerEntry, Config
from fleetreserve.onboarding.edits import Named, Spreadsheet
from fleetreserve.onboarding.plan import Outcome, Surroundings, plan
from fleetreserve.record.writer import lock_folder


def take_folder(data_dir: Path, stack: ExitStack) -> bool:
    """Keeps a service from starting meanwhile. False if one runs, or the folder is another user's."""
    if os.path.exists(data_dir) and not os.access(data_dir, os.W_OK):  # noqa: PTH110 - the other one raises
        return False
    try:
        stack.enter_context(closing(lock_folder(data_dir)))
    except InputError:
        return False
    return True


def _surroundings(path: Path) -> Surroundings:
    """Reads the file without the onboarded chargers, so that one which no longer fits it can be mended."""
    data = read_toml(path)
    feeds = data.pop("vehicle_data", [])
    config = parse_settings(BenchConfig, data, source=path)
    fed = frozenset(str(feed.get("charger")) for feed in feeds if isinstance(feed, dict))
    return replace(Surroundings.of(config, path), fed=fed)


def apply(path: Path, request: Named | Spreadsheet, *, dry_run: bool = False) -> Outcome:
    surroundings = _surroundings(path)
    made = plan(surroundings, request)
    if made.outcome.changes and not dry_run:
        write_onboarded(surroundings.config.service.data_dir, made.after)
    return made.outcome


class _Chargers(Settings):
    charger: list[ChargerEntry]


def as_stored(path: Path) -> Config:
    """The configuration with its onboarded chargers, whether or not they fit it. It is only to be shown."""
    surroundings = _surroundings(path)
    config, tables = surroundings.config, surroundings.onboarded()
    onboarded = {name: table for name, table in tables.items() if name not in surroundings.in_file}
    stored = parse_settings(_Chargers, {"charger": list(onboarded.values())}, source=path)
    return config.with_chargers([*config.charger, *stored.charger], frozenset(onboarded))
