"""Where one charger's backend is, and how we log in there."""

import base64
import ssl
from functools import lru_cache
from pathlib import Path
from urllib.parse import quote, urlsplit, urlunsplit

from controller.errors import InputError
from drivers.ocpp.settings import OcppCharger, OcppSettings, Upstream


def upstream_of(charger: OcppCharger, settings: OcppSettings) -> Upstream | None:
    """A table with a URL stands alone, so that one backend's password never goes to another."""
    own, common = charger.upstream, settings.upstream
    if own is False:
        return None
    if own is None or own.url is not None:
        return own or common
    if common is None:
        raise InputError(f"charger {charger.id!r}: upstream: needs a url, here or in ocpp.upstream")
    changes = {name: getattr(own, name) for name in own.model_fields_set}
    return common.model_copy(update=({"forward_password": False} if own.password else {}) | changes)


def address(upstream: Upstream, charger_id: str) -> str:
    parts = urlsplit(upstream.url or "")
    path = f"{parts.path.rstrip('/')}/{quote(upstream.id or charger_id, safe='')}"
    return urlunsplit(parts._replace(path=path))


def account(url: str | None, upstream: Upstream, charger_id: str) -> str:
    """Names a charger at one backend, in the store and in alarms. A URL's query may hold a secret."""
    parts = urlsplit(url or "")
    return f"{parts.netloc.lower()}{parts.path.rstrip('/')}/{upstream.id or charger_id}"


def login(upstream: Upstream, charger_id: str, station_password: bytes | None) -> dict[str, str]:
    """The header for HTTP Basic, if there is a password."""
    own = upstream.password.get_secret_value().encode() if upstream.password else None
    if (password := station_password if upstream.forward_password else own) is None:
        return {}
    pair = (upstream.id or charger_id).encode() + b":" + password
    return {"Authorization": f"Basic {base64.b64encode(pair).decode()}"}


def tls_context(upstream: Upstream) -> ssl.SSLContext | None:
    files = (upstream.ca, upstream.certificate, upstream.key)
    if urlsplit(upstream.url or "").scheme != "wss":
        if any(files):
            raise InputError("upstream: ca and certificate need a url that starts with wss://")
        return None
    try:
        changed = tuple(path.stat().st_mtime_ns for path in files if path)
    except OSError as error:
        raise InputError(f"upstream: {error.filename}: cannot be read: {error.strerror}") from None
    return _context(*files, changed)


# A context with the system's authorities takes milliseconds and a megabyte, so chargers share theirs.
@lru_cache(maxsize=4096)
def _context(
    ca: Path | None, certificate: Path | None, key: Path | None, changed: tuple[int, ...]
) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError:
        raise InputError(f"upstream: ca: {ca}: holds no PEM certificate, or cannot be read") from None
    try:
        if certificate:
            # Without a password, even an empty one, OpenSSL would ask for it on the terminal.
            context.load_cert_chain(certificate, key, "")
    except (OSError, ValueError):
        raise InputError(
            f"upstream: {certificate} and {key or 'its key'} are no PEM certificate with an unencrypted key"
        ) from None
    return context
