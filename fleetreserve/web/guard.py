"""What every request passes before a route sees it: the token, the size limit, and headers for browsers."""

import asyncio
import hashlib
import json
import re
import secrets

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from drivers.config.base import HostPort
from fleetreserve.monitoring.view import ServiceView

MAX_BODY_BYTES = 2**19
_BODY_WITHIN_S = 10.0
_OPEN = re.compile(r"/|/healthz|/readyz|/static/[\w.-]+")
_HOST = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+))(?::\d+)?")
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self';"
    " connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def problem(status: int, detail: str) -> Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return Response(json.dumps({"detail": detail}), status, headers, "application/json")


def _names_loopback(host: str) -> bool:
    found = _HOST.fullmatch(host)
    return found is not None and HostPort(found[1] or found[2], 0).is_loopback


def _same(given: bytes, expected: bytes) -> bool:
    """Compares digests, so that not even the token's length shows in the time taken."""
    return secrets.compare_digest(hashlib.sha256(given).digest(), hashlib.sha256(expected).digest())


class Guard:
    def __init__(self, app: ASGIApp, service: ServiceView) -> None:
        self._app = app
        self._service = service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
            await send(message)

        writing = scope["method"] not in ("GET", "HEAD")
        refusal = self._refusal(scope, writing)
        if refusal is None and writing:
            body = await _read_body(scope, receive)
            if isinstance(body, Response):
                refusal = body
            else:
                receive = _replay(body, receive)
                # `curl -d` calls its JSON a form. It is the token that keeps other sites' forms out.
                MutableHeaders(scope=scope)["content-type"] = "application/json"
        if scope["method"] == "HEAD":
            # Uptime checks ask this way. The server, which keeps the original scope, leaves out the body.
            scope = {**scope, "method": "GET"}
        await (refusal or self._app)(scope, receive, send_guarded)

    def _refusal(self, scope: Scope, writing: bool) -> Response | None:
        settings, headers = self._service.settings(), Headers(scope=scope)
        scheme, _, given = headers.get("authorization", "").partition(" ")
        shown = scheme.lower() == "bearer"
        expected = settings.token and settings.token.get_secret_value().encode()
        if shown and expected and _same(given.strip().encode("latin-1"), expected):
            return None
        if writing and not expected:
            return problem(403, "writes are off: set service.token in the configuration and send SIGHUP")
        why = (
            "the token is wrong" if shown else "send service.token in the header 'Authorization: Bearer ...'"
        )
        if writing:
            return problem(401, why)
        if settings.public_reads or _OPEN.fullmatch(scope["path"]):
            return None
        if not settings.http.is_loopback:
            return problem(401, why)
        # Any web site can point a name of its own at 127.0.0.1, and would then read as the same origin.
        if not _names_loopback(headers.get("host", "localhost")):
            return problem(401, f"under a host name other than localhost, reads need the token too: {why}")
        return None


async def _read_body(scope: Scope, receive: Receive) -> bytes | Response:
    too_large = problem(413, f"the body is larger than the limit of {MAX_BODY_BYTES // 1024} KiB")
    if int(Headers(scope=scope).get("content-length", 0)) > MAX_BODY_BYTES:
        return too_large
    body, more = bytearray(), True
    try:
        async with asyncio.timeout(_BODY_WITHIN_S):
            while more:
                message = await receive()
                if message["type"] != "http.request":
                    return problem(400, "the body was cut short")
                body += message["body"]
                more = message.get("more_body", False)
                if len(body) > MAX_BODY_BYTES:
                    return too_large
    except TimeoutError:
        return problem(408, f"the body did not arrive within {_BODY_WITHIN_S:g} s")
    return bytes(body)


def _replay(body: bytes, receive: Receive) -> Receive:
    waiting: list[Message] = [{"type": "http.request", "body": body}]

    async def replayed() -> Message:
        return waiting.pop() if waiting else await receive()

    return replayed
