"""The contact file, by which a command finds a running service without reading its configuration.

It holds the service's address and a secret that can only stop it, and is named after the configuration's
path. No one folder is both writable in every sandbox and visible to every caller, so there are copies.
"""

import asyncio
import hashlib
import hmac
import json
import logging
import os
import stat
import tempfile
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from drivers.config.base import HostPort

CHALLENGE_HEADER, PROOF_HEADER = "X-Contact-Challenge", "X-Contact-Proof"
# Not $TMPDIR, which differs between a service, a login and sudo.
_TEMPORARY = Path("/tmp" if os.name == "posix" else tempfile.gettempdir())
# Where systemd puts RuntimeDirectory= and StateDirectory=. Only root can make a folder in these.
_SYSTEM = (Path("/run"), Path("/var/lib"))
_RENEW_EVERY_S = 60.0
_MAX_BYTES = 4096

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Contact:
    address: HostPort
    secret: str = field(repr=False)
    file: Path = field(compare=False)
    trusted: bool = field(compare=False)
    """False if any user of the machine could have made the file, so that it must not attract a token."""


def proof(secret: str, challenge: str) -> str:
    """What only the process that wrote the file can answer. Its port may have passed to another since."""
    return hmac.new(secret.encode(), challenge.encode(), "sha256").hexdigest()


def _user() -> int:
    return os.geteuid() if os.name == "posix" else 0


def _short_hash(path: Path) -> str:
    return hashlib.sha256(os.fsencode(os.path.normcase(path))).hexdigest()[:16]


def _spellings(config: Path) -> list[Path]:
    """As given and with links followed, since a link may be gone or lead elsewhere by the time of a stop."""
    given = Path(os.path.normpath(config.absolute()))
    in_real_folder = Path(os.path.realpath(config.parent)) / config.name
    return list(dict.fromkeys([given, in_real_folder, Path(os.path.realpath(config))]))


def _prefix(spelling: Path) -> str:
    return f".fleetreserve-{_short_hash(spelling)}-"


def _own_temporary_folder() -> list[Path]:
    folder = _TEMPORARY / f"fleetreserve-{_user()}"
    with suppress(OSError):
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == _user():
            return [folder]
    return []


def _write(path: Path, content: bytes) -> None:
    descriptor, partial = tempfile.mkstemp(prefix=".partial-", dir=path.parent)  # Its mode is 0600.
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(content)
        Path(partial).replace(path)
    finally:
        Path(partial).unlink(missing_ok=True)


def _leave(spellings: list[Path], data_dir: Path, content: bytes) -> set[Path]:
    """Returns the copies that are in place."""
    granted = os.environ.get("RUNTIME_DIRECTORY") or os.environ.get("STATE_DIRECTORY")
    folders = [Path(granted.split(":")[0])] if granted else []
    folders += _own_temporary_folder()
    copies = set()
    for spelling in spellings:
        for folder in (spelling.parent, *folders):
            # A data folder has one service at a time, so a file of this name is ours or a dead one's.
            path = folder / f"{_prefix(spelling)}{_short_hash(data_dir)}.contact"
            with suppress(OSError):
                if _read(path) != content:
                    _write(path, content)
                copies.add(path)
    return copies


@asynccontextmanager
async def leaving_contact(
    config: Path, data_dir: Path, address: HostPort, secret: str
) -> AsyncIterator[None]:
    """Keeps the file in place meanwhile, also against whatever cleans up its folders."""
    host, port = address.reachable
    content = json.dumps({"host": host, "port": port, "secret": secret}).encode()
    job = (_spellings(config), Path(os.path.realpath(data_dir)), content)  # noqa: ASYNC240
    copies, ending = _leave(*job), asyncio.Event()
    if not copies:
        log.warning("no contact file can be written, so `control stop` needs a valid [service] table")

    async def renew() -> None:
        while not ending.is_set():
            try:
                await asyncio.wait_for(ending.wait(), _RENEW_EVERY_S)
            except TimeoutError:
                copies.update(await asyncio.to_thread(_leave, *job))

    renewing = asyncio.create_task(renew())
    try:
        yield
    finally:
        ending.set()
        await renewing
        for path in copies:
            with suppress(OSError):
                path.unlink()


def _read(path: Path) -> bytes:
    """Empty unless it is a plain file: in a shared folder it may be a link, or a pipe that hangs."""
    with suppress(OSError):
        flags = os.O_RDONLY | getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
        with os.fdopen(os.open(path, flags), "rb") as file:
            if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                return file.read(_MAX_BYTES)
    return b""


def _matching(folder: Path, pattern: str) -> list[Path]:
    try:
        return sorted(folder.glob(pattern))
    except OSError:
        return []


def _is_trusted(path: Path) -> bool:
    if path.lstat().st_uid in (0, _user()):
        return True
    is_temporary = path.parent.parent == _TEMPORARY and path.parent.name.startswith("fleetreserve-")
    return not (is_temporary or path.parent.stat().st_mode & stat.S_IWOTH)


def _files_for(spelling: Path) -> list[Path]:
    shared = [folder for parent in (*_SYSTEM, _TEMPORARY) for folder in _matching(parent, "fleetreserve*")]
    pattern = f"{_prefix(spelling)}*.contact"
    return [path for folder in (spelling.parent, *shared) for path in _matching(folder, pattern)]


def find_contacts(config: Path) -> Iterator[list[Contact]]:
    """For each spelling of the path, the closest first, all copies that live and dead services have left."""
    for spelling in _spellings(config):
        found = []
        for path in _files_for(spelling):
            with suppress(OSError, ValueError, RecursionError):
                match json.loads(_read(path)):
                    case {"host": str(host), "port": int(port), "secret": str(secret)} if 0 < port < 2**16:
                        found.append(Contact(HostPort(host, port), secret, path, _is_trusted(path)))
        yield sorted(found, key=lambda contact: not contact.trusted)
