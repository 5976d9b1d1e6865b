"""`--write-profile`: what a bench has found of a model, on top of the profile with which it ran."""

import math
import os
import tomllib
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from controller.errors import InputError
from drivers.config.base import parse_settings, read_toml
from drivers.modbus import catalogue
from drivers.ocpp.models import GENERIC, ModelProfile, load_profiles
from fleetreserve.bench.analysis import rounded_down
from fleetreserve.bench.toml_text import document
from fleetreserve.config import Config, ModbusEntry, OcppEntry

_LONGEST_DELAY_S = 120
# With fewer samples than that, a stop is inferred from the status and not measured.
_SELDOM_S = 5.0


def check_target(path: Path) -> None:
    """Before the test, so that a bad name does not cost a run."""
    if os.path.lexists(path):
        raise InputError(f"--write-profile: {path} exists already; remove it, or choose another name")
    if path.suffix.lower() != ".toml" or path.name.startswith("."):
        raise InputError(f"--write-profile: {path} would not be found as a profile; name it MODEL.toml")
    folder = next(parent for parent in path.absolute().parents if os.path.lexists(parent))
    if not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"--write-profile: {folder} is not a folder that can be written")


def write_profile(
    path: Path, config: Config, charger: OcppEntry | ModbusEntry, result: dict[str, Any]
) -> None:
    """`result` is that of a probe or a step test. Raises InputError, and never replaces a file."""
    if isinstance(charger, OcppEntry):
        text = document(_ocpp(config, charger, result))
        parse_settings(ModelProfile, tomllib.loads(text), source=path)
    else:
        text = document(_modbus(config, charger, result))
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _origin(result: dict[str, Any], sources: tuple[str, ...], doubts: tuple[str, ...]) -> dict[str, object]:
    command = "step" if "verdict" in result else "probe"
    firmware = f" with firmware {result['firmware']}" if result["firmware"] else ""
    ours = ["Whether other units, firmware and cars behave like the one on the bench."]
    if command == "probe":
        ours.append("How it takes commands and how fast it is, since a probe sends none.")
    elif result["reasons"]:
        ours.append(f"The test failed: {'; '.join(result['reasons'])}.")
    day = datetime.now(UTC).date()
    return {
        "status": "unconfirmed",
        "sources": [*sources, f"`fleetreserve bench {command}` on one unit{firmware}, on {day}"],
        "unconfirmed": list(dict.fromkeys([*doubts, *ours])),
    }


def _pace(result: dict[str, Any]) -> dict[str, float]:
    """Only letting go of power is the charger's alone. How fast power grows may be the car's doing."""
    release = result.get("moves", {}).get("release")
    if release is None or result["learnt"].get("sample_s", 0) > _SELDOM_S:
        return {}
    longest_s = max(release["longest_delay_s"], release["delay_s"] + release["delay_uncertainty_s"])
    pace = {"delay_s": min(math.ceil(2 * longest_s) / 2, _LONGEST_DELAY_S)}
    if release["ramp_resolved"]:
        pace["ramp_kw_per_s"] = rounded_down(release["ramp_kw_per_s"])
    return pace


def _remarks(result: dict[str, Any]) -> list[str]:
    remarks = []
    if _pace(result):
        remarks.append("The pace is that of moves towards zero; the service learns the others for each car.")
    if (scale := result["learnt"].get("power_scale", 1)) != 1:
        remarks.append(f"Its power readings needed power_scale = {scale:g}, which is a key of [[charger]].")
    return remarks


def _commanding(base: ModelProfile, charger: OcppEntry, result: dict[str, Any]) -> dict[str, object]:
    """A form counts only once the power has followed it. The usual kind and purpose are left open."""
    learnt = result["learnt"]
    if not result.get("steps"):
        return {}
    keys = {
        "unit": None if charger.unit else learnt["unit"],
        "kind": "Relative" if learnt["kind"] == "Relative" else None,
        "purpose": None if learnt["purpose"] == "TxProfile" else learnt["purpose"],
        "stack_level": None if learnt["stack_level"] == base.stack_level else learnt["stack_level"],
        "clears_first": learnt.get("clears_first"),
        "step_a": max(base.step_a, 1.0) if learnt.get("whole_amps") else None,
        "may_pause": False if learnt.get("pause_ends_transaction") else None,
        "expires": False if result["watchdog"]["result"] == "failed" else None,
    }
    return {name: value for name, value in keys.items() if value is not None}


def _ocpp(config: Config, charger: OcppEntry, result: dict[str, Any]) -> dict[str, object]:
    name = result["learnt"].get("profile", GENERIC)
    base = load_profiles(config.service.profile_dir)[name]
    data: dict[str, object] = {key: result[key] or "unknown" for key in ("vendor", "model")}
    notes = ["Written by the bench." if name == GENERIC else f"Written by the bench, on top of {name}."]
    if result["vendor"] and result["model"]:
        # A star in a name would match other models. A question mark matches it, and little else.
        data |= {f"boot_{key}": result[key].replace("*", "?") for key in ("vendor", "model")}
    else:
        notes.append("The station did not name itself, so this profile has to be set with `profile`.")
    own = name != GENERIC
    data |= _origin(result, base.sources * own, base.unconfirmed * own)
    data["notes"] = " ".join(filter(None, [*notes, *_remarks(result), base.notes * own]))
    kept = base.model_dump(exclude_unset=True, exclude={*data, "boot_vendor", "boot_model"})
    return data | kept | _commanding(base, charger, result) | _pace(result)


def _modbus(config: Config, charger: ModbusEntry, result: dict[str, Any]) -> dict[str, object]:
    name = charger.profile.strip().lower()
    file = catalogue.profile_files(config.service.profile_dir)[name]
    base = catalogue.load_file(file)
    # Only a shipped profile can be extended, so an operator's own is copied.
    data: dict[str, Any] = {"extends": name} if file.parent == catalogue.SHIPPED else read_toml(file)
    data |= _origin(result, base.sources, (*base.unconfirmed, *_remarks(result)))
    if pace := _pace(result):
        data["charger"] = data.get("charger", {}) | pace
    return data
