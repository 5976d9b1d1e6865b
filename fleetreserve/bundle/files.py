"""Finds the files of `deploy/` and `config/`, and writes copies without harming what is there."""

import os
from collections.abc import Mapping
from pathlib import Path

from controller.errors import InputError

PACKAGES_ROOT = Path(__file__).parents[2]
IN_A_WHEEL = "fleetreserve/bundle/data"
"""pyproject.toml moves the files here, since `deploy` and `config` are no names to claim in site-packages."""
_DEPLOY = (
    "Dockerfile",
    "compose.yaml",
    "make_secrets.py",
    "grafana/dashboards/*.json",
    "grafana/provisioning/*/*.yml",
    "mosquitto/acl",
    "mosquitto/mosquitto.conf",
    "prometheus/alerts.yml",
    "prometheus/prometheus.yml",
    "service/fleet.toml",
    "systemd/fleetreserve.service",
)
_RUNBOOK = "docs/operations.md"
PATTERNS = ("constraints.txt", _RUNBOOK, "config/*.toml", *(f"deploy/{pattern}" for pattern in _DEPLOY))
"""A list of what may go, since a checkout has secrets and records in the same folders."""


def bundled() -> dict[str, Path]:
    """By their paths in the repository, whether this is an installed package or a checkout."""
    root = PACKAGES_ROOT / IN_A_WHEEL if (PACKAGES_ROOT / IN_A_WHEEL).is_dir() else PACKAGES_ROOT
    found = (path for pattern in PATTERNS for path in sorted(root.glob(pattern)))
    return {path.relative_to(root).as_posix(): path for path in found}


def check_free(path: Path) -> None:
    if os.path.lexists(path):
        raise InputError(f"{path}: exists already, and init never overwrites; name another file")


def create(path: Path, content: bytes) -> None:
    """A private file. It appears whole or not at all, and never in place of another."""
    check_free(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | getattr(os, "O_BINARY", 0), 0o600)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
    except OSError as error:
        path.unlink()
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content


def write_shared(folder: Path, contents: Mapping[str, bytes], *, replace: bool) -> list[Path]:
    """Files that any user may read, whatever the umask: each container has a user of its own.

    Returns those written. Unless `replace` is set, one that exists and differs means that none is.
    """
    due = {folder / name: content for name, content in contents.items() if not _holds(folder / name, content)}
    for path in due:
        if path.is_dir():
            raise InputError(f"{path}: is a folder, and a file belongs there")
        for parent in path.parents:
            if os.path.lexists(parent) and not parent.is_dir():
                raise InputError(f"{parent}: is not a folder")
    taken = [str(path.relative_to(folder)) for path in due if os.path.lexists(path)]
    if taken and not replace:
        raise InputError(
            f"{folder}: has other versions of {', '.join(taken)}, so nothing was written;"
            " name another folder, or add --force to replace them"
        )
    for path, content in due.items():
        for parent in reversed(path.parents):
            if not parent.exists():
                parent.mkdir()
                parent.chmod(0o755)
        partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
        create(partial, content)
        partial.chmod(0o644)
        partial.replace(path)
    return list(due)
