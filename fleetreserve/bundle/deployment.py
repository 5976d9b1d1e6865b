"""Turns `deploy/` into a folder that stands alone: its image is built from a wheel, not from a checkout."""

import io
import os
import runpy
from contextlib import redirect_stdout
from pathlib import Path

from fleetreserve.bundle.files import bundled, write_shared
from fleetreserve.bundle.wheel import WHEEL_NAME, wheel

_FLEET = "service/fleet.toml"
# File -> what it says in a checkout -> what it says in the folder.
STANDING_ALONE = {
    "Dockerfile": {
        "From the repository's root: docker build -f deploy/Dockerfile": "In this folder: docker build",
        "ARG PACKAGE=.\n": f"ARG PACKAGE=./{WHEEL_NAME}\n",
    },
    "compose.yaml": {
        "#   python3 deploy/make_secrets.py\n": "",
        " -f deploy/compose.yaml": "",
        "context: ..\n": "context: .\n",
        "dockerfile: deploy/Dockerfile": "dockerfile: Dockerfile",
    },
}


def _contents() -> dict[str, bytes]:
    texts = {
        name.removeprefix("deploy/"): path.read_text(encoding="utf-8")
        for name, path in bundled().items()
        if not name.startswith("config/")
    }
    for name, changes in STANDING_ALONE.items():
        for old, new in changes.items():
            texts[name] = texts[name].replace(old, new)
    texts[".dockerignore"] = f"# No secret may end up in the image.\n*\n!{WHEEL_NAME}\n!constraints.txt\n"
    texts[".gitignore"] = "/secrets/\n"
    return {name: text.encode() for name, text in texts.items()} | {WHEEL_NAME: wheel()}


def write_deployment(folder: Path, *, replace: bool) -> list[Path]:
    """Returns what it has written. The fleet's own file and the secrets are never replaced."""
    contents = _contents()
    if os.path.lexists(folder / _FLEET):
        del contents[_FLEET]
    written = write_shared(folder, contents, replace=replace)
    secrets = folder / "secrets"
    if not os.path.lexists(secrets):
        script = runpy.run_path(str(bundled()["deploy/make_secrets.py"]))
        with redirect_stdout(io.StringIO()):
            script["make_secrets"](secrets)
        written += sorted(secrets.iterdir())
    return written
