"""Onboarding while no service runs: the change goes to the data folder, and applies at the next start."""

import os
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from controller.errors import InputError
from drivers.config.base import parse_settings, read_toml
from drivers.config.onboarded import write_onboarded
from fleetreserve.config import BenchConfig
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


def apply(path: Path, request: Named | Spreadsheet, *, dry_run: bool = False) -> Outcome:
    """Reads the file without the onboarded chargers, so that one which no longer fits it can be mended."""
    data = read_toml(path)
    feeds = data.pop("vehicle_data", [])
    config = parse_settings(BenchConfig, data, source=path)
    fed = frozenset(str(feed.get("charger")) for feed in feeds if isinstance(feed, dict))
    made = plan(replace(Surroundings.of(config, path), fed=fed), request)
    if made.outcome.changes and not dry_run:
        write_onboarded(config.service.data_dir, made.after)
    return made.outcome
