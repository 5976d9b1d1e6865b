"""The HTTP request that opens a connection, and our answers to it."""

import base64
import hashlib
import re
from dataclasses import dataclass, field
from http import HTTPStatus
from urllib.parse import unquote

from drivers.ocpp.transport.rpc import Version

MAX_REQUEST_BYTES = 8192
_VERSIONS: tuple[Version, ...] = ("ocpp2.1", "ocpp2.0.1", "ocpp1.6")
_REQUEST_LINE = re.compile(rb"GET (.+) HTTP/1\.[01]")
_WEBSOCKET_GUID = b"258EAFA5-E914-47DA-95CA-C5AB0DC85B11"


@dataclass(frozen=True, kw_only=True)
class Request:
    charger_id: str
    key: bytes
    offered: tuple[str, ...]
    login: bytes | None = field(repr=False)
    """`user:password` of HTTP Basic."""

    @property
    def versions(self) -> list[Version]:
        """Those offered, the newest first. Old firmware offers none and means 1.6."""
        offered = [name.lower() for name in self.offered] or ["ocpp1.6"]
        return [version for version in _VERSIONS if version in offered]

    @property
    def version(self) -> Version | None:
        return next(iter(self.versions), None)


def parse_request(head: bytes) -> Request | None:
    """None unless it asks for a WebSocket. `Connection: Upgrade` is not required: some chargers omit it."""
    first, *lines = head.splitlines() or [b""]
    headers: dict[bytes, list[bytes]] = {}
    for line in lines:
        name, _, value = line.partition(b":")
        headers.setdefault(name.strip().lower(), []).append(value.strip())
    target = _REQUEST_LINE.fullmatch(first)
    if not target or b"sec-websocket-key" not in headers:
        return None
    scheme, _, token = headers.get(b"authorization", [b""])[0].partition(b" ")
    try:
        login = base64.b64decode(token.strip() + b"==") if scheme.lower() == b"basic" else None
    except ValueError:
        login = None
    path = target[1].decode(errors="replace").partition("?")[0]
    offered = b",".join(headers.get(b"sec-websocket-protocol", ())).decode("latin-1")
    return Request(
        charger_id=unquote(path.rstrip("/").rpartition("/")[2]),
        key=headers[b"sec-websocket-key"][0],
        offered=tuple(offered.replace(",", " ").split()),
        login=login,
    )


def acceptance(request: Request, version: Version) -> bytes:
    proof = base64.b64encode(hashlib.sha1(request.key + _WEBSOCKET_GUID, usedforsecurity=False).digest())
    lines = ["HTTP/1.1 101 Switching Protocols", "Upgrade: websocket", "Connection: Upgrade"]
    lines.append(f"Sec-WebSocket-Accept: {proof.decode()}")
    chosen = [name for name in request.offered if name.lower() == version]
    lines += [f"Sec-WebSocket-Protocol: {name}" for name in chosen[:1]]
    return "\r\n".join([*lines, "", ""]).encode()


def refusal(status: HTTPStatus) -> bytes:
    lines = [f"HTTP/1.1 {status.value} {status.phrase}", "Connection: close", "Content-Length: 0"]
    if status == HTTPStatus.UNAUTHORIZED:
        # Some HTTP stacks send their password only after this challenge.
        lines.append('WWW-Authenticate: Basic realm="OCPP", charset="UTF-8"')
    return "\r\n".join([*lines, "", ""]).encode()
