"""What every request passes before a route sees it: the token and its role, the size limit, and headers.

`Guard` turns strangers away before their body is read. `authorise` then holds the caller to what the route
`needs`, which is known only after routing.
"""

import asyncio
import json
import re
from dataclasses import dataclass
from typing import Annotated, Any
from urllib.parse import unquote

from fastapi import Depends, Header, HTTPException, Request
from fastapi.security import HTTPBearer
from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from drivers.config.base import HostPort
from fleetreserve.access.contact import CHALLENGE_HEADER, PROOF_HEADER, proof
from fleetreserve.access.roles import Caller, Need
from fleetreserve.access.tokens import CONFIGURED, CONTACT, Tokens
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.runtime.text import printable

LINK_PREFIX = "/me/"
"""Routes under it check a driver's link themselves, and take no operator's token."""
MAX_BODY_BYTES = 2**19
MAX_LINK_BODY_BYTES = 2**14
_VISIT = "fleetreserve.visit"
_BODY_WITHIN_S = 10.0
_OPEN = re.compile(r"/|/healthz|/readyz|/static/[\w.-]+")
_ASK = "send a token in the header 'Authorization: Bearer ...'"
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
    return Response(json.dumps({"detail": detail}), status, _asking(status), "application/json")


def _asking(status: int) -> dict[str, str] | None:
    return {"WWW-Authenticate": "Bearer"} if status == 401 else None


def _names_loopback(host: str) -> bool:
    found = _HOST.fullmatch(host)
    return found is not None and HostPort(found[1] or found[2], 0).is_loopback


@dataclass(frozen=True, kw_only=True)
class _Visit:
    """What is known of a request before it is routed."""

    caller: Caller | None
    has_wrong_token: bool
    reads_are_open: bool
    is_under_other_name: bool
    tokens: Tokens

    def refusal(self, need: Need) -> tuple[int, str] | None:
        if need == "nothing" or (need == "view" and self.reads_are_open):
            return None
        if self.caller is CONTACT and need != "stop":
            return 403, "the contact file's secret is good for the emergency stop alone"
        if self.caller is not None:
            role = "operate" if need == "stop" else need
            why = f"the token {self.caller.name} has the role {self.caller.role}, and this needs {role}"
            return None if self.caller.meets(need) else (403, why)
        if need != "view" and not self.tokens.has_any:
            what = "this needs a token" if need == "read" else "writes are off"
            return 403, f"{what}: set service.token in the configuration and send SIGHUP"
        why = "the token is wrong" if self.has_wrong_token else _ASK
        if need == "view" and self.is_under_other_name:
            why = f"under a host name other than localhost, reads need the token too: {why}"
        return 401, why


@dataclass(frozen=True)
class _Stated:
    need: Need

    async def __call__(self) -> None:
        """Only a mark for `authorise` to find."""


class _StatedWithToken(_Stated):
    async def __call__(self, _: Annotated[object, Depends(HTTPBearer(auto_error=False))] = None) -> None:
        """Also tells OpenAPI of the token."""


def needs(need: Need) -> Any:
    """For the `dependencies` of a router or a route. A route's own outranks its router's."""
    return Depends(_Stated(need) if need in ("nothing", "view") else _StatedWithToken(need))


def stated_need(route: Any) -> Need | None:
    marks = [each.dependency for each in route.dependencies if isinstance(each.dependency, _Stated)]
    return marks[-1].need if marks else None


async def authorise(request: Request) -> None:
    """A dependency of the whole application, so that a route which states nothing is closed, not open."""
    visit: _Visit = request.scope[_VISIT]
    if refusal := visit.refusal(stated_need(request.scope["route"]) or "administer"):
        raise HTTPException(*refusal, _asking(refusal[0]))


async def token_holder(request: Request) -> Caller | None:
    visit: _Visit = request.scope[_VISIT]
    return None if visit.caller is CONTACT else visit.caller


async def _has_token(request: Request) -> bool:
    return await token_holder(request) is not None


async def _who(
    request: Request,
    x_operator: Annotated[str, Header(description="A name for the audit log; it is not verified.")] = "",
) -> str:
    visit: _Visit = request.scope[_VISIT]
    origin = f"http {request.client.host}" if request.client else "http"
    if visit.caller is CONTACT:
        origin = f"{CONTACT.name}, {origin}"
    elif visit.caller and (visit.caller is not CONFIGURED or visit.tokens.has_named):
        origin = f"token {visit.caller.name}, {origin}"
    return f"{printable(unquote(x_operator)[:64])} ({origin})" if x_operator else origin


Who = Annotated[str, Depends(_who)]
"""The caller, as the audit log names them."""
HasToken = Annotated[bool, Depends(_has_token)]
"""For a route that anyone may view, but that tells more to the holder of a token."""


class Guard:
    def __init__(self, app: ASGIApp, service: ServiceView, tokens: Tokens) -> None:
        self._app = app
        self._service = service
        self._tokens = tokens

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        challenge = Headers(scope=scope).get(CHALLENGE_HEADER)

        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                for name, value in _HEADERS.items():
                    headers.setdefault(name, value)
                if challenge:
                    headers[PROOF_HEADER] = proof(self._tokens.contact_secret, challenge)
            await send(message)

        writing = scope["method"] not in ("GET", "HEAD")
        is_link = f"{scope['path']}/".startswith(LINK_PREFIX)
        is_open = is_link or (not writing and _OPEN.fullmatch(scope["path"]))
        # The least that any such route needs: whoever may write anything may also stop.
        least: Need = "nothing" if is_open else "stop" if writing else "view"
        scope[_VISIT] = visit = self._visit(scope)
        refusal = problem(*why) if (why := visit.refusal(least)) else None
        if refusal is None and writing:
            body = await _read_body(scope, receive, MAX_LINK_BODY_BYTES if is_link else MAX_BODY_BYTES)
            if isinstance(body, Response):
                refusal = body
            else:
                receive = _replay(body, receive)
                # `curl -d` calls its JSON a form. It is the token that keeps other sites' forms out.
                MutableHeaders(scope=scope)["content-type"] = "application/json"
                scope[_VISIT] = self._visit(scope)  # The token may have been revoked meanwhile.
        if scope["method"] == "HEAD":
            # Uptime checks ask this way. The server, which keeps the original scope, leaves out the body.
            scope = {**scope, "method": "GET"}
        await (refusal or self._app)(scope, receive, send_guarded)

    def _visit(self, scope: Scope) -> _Visit:
        settings, headers = self._service.settings(), Headers(scope=scope)
        scheme, _, given = headers.get("authorization", "").partition(" ")
        shown = scheme.lower() == "bearer"
        caller = self._tokens.identify(given.strip().encode("latin-1")) if shown else None
        # Any web site can point a name of its own at 127.0.0.1, and would then read as the same origin.
        is_local_name = _names_loopback(headers.get("host", "localhost"))
        return _Visit(
            caller=caller,
            has_wrong_token=shown and caller is None,
            reads_are_open=settings.public_reads or (settings.http.is_loopback and is_local_name),
            is_under_other_name=settings.http.is_loopback and not is_local_name,
            tokens=self._tokens,
        )


async def _read_body(scope: Scope, receive: Receive, max_bytes: int) -> bytes | Response:
    too_large = problem(413, f"the body is larger than the limit of {max_bytes // 1024} KiB")
    if int(Headers(scope=scope).get("content-length", 0)) > max_bytes:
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
                if len(body) > max_bytes:
                    return too_large
    except TimeoutError:
        return problem(408, f"the body did not arrive within {_BODY_WITHIN_S:g} s")
    return bytes(body)


def _replay(body: bytes, receive: Receive) -> Receive:
    waiting: list[Message] = [{"type": "http.request", "body": body}]

    async def replayed() -> Message:
        return waiting.pop() if waiting else await receive()

    return replayed
