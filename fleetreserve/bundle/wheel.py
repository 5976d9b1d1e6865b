"""Packs the running package into a wheel again: it is on no index, so an image can get it no other way."""

import base64
import hashlib
import io
import zipfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from controller.errors import InputError
from fleetreserve import __version__
from fleetreserve.bundle.files import IN_A_WHEEL, PACKAGES_ROOT, bundled

WHEEL_NAME = f"fleetreserve-{__version__}-py3-none-any.whl"
PACKAGES = ("controller", "drivers", "fleetreserve", "markets", "simulators")
_INFO = f"fleetreserve-{__version__}.dist-info"
_DESCRIPTION = ("METADATA", "WHEEL", "entry_points.txt", "licenses/LICENSE")


def _package_files() -> Iterator[tuple[str, Path]]:
    for package in PACKAGES:
        for path in (PACKAGES_ROOT / package).rglob("*"):
            name = path.relative_to(PACKAGES_ROOT)
            if path.is_file() and not any(part.startswith((".", "__pycache__")) for part in name.parts):
                yield name.as_posix(), path
    for place, path in bundled().items():
        yield f"{IN_A_WHEEL}/{place}", path


def _description() -> dict[str, bytes]:
    try:
        installed = metadata.distribution("fleetreserve")
    except metadata.PackageNotFoundError:
        raise InputError("--deploy: needs fleetreserve to be installed, with pip, pipx or uv") from None
    return {f"{_INFO}/{name}": text.encode() for name in _DESCRIPTION if (text := installed.read_text(name))}


def _record_line(name: str, content: bytes) -> str:
    digest = base64.urlsafe_b64encode(hashlib.sha256(content).digest()).rstrip(b"=").decode()
    return f"{name},sha256={digest},{len(content)}\n"


def wheel() -> bytes:
    """The same package always gives the same bytes, so that a second `init` finds nothing to replace."""
    contents = {name: path.read_bytes() for name, path in sorted(_package_files())} | _description()
    record = "".join(_record_line(*item) for item in contents.items()) + f"{_INFO}/RECORD,,\n"
    contents[f"{_INFO}/RECORD"] = record.encode()
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, content in contents.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()
