"""Where the phone page is served: beside the operator's page, or on an address that serves nothing else."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import urlsplit

from fastapi import FastAPI, Request
from starlette.types import ASGIApp, Receive, Scope, Send

from drivers.config.base import HostPort
from fleetreserve.access.tokens import Tokens
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.people.operations import DriverOperations
from fleetreserve.people.settings import DriverSettings
from fleetreserve.web.guard import LINK_PREFIX, Guard, problem
from fleetreserve.web.phone.routes import phone_routes
from fleetreserve.web.server import serve

_NEEDED_HEADERS = (b"authorization", b"content-length", b"content-type")


class _OnlyLinks:
    """Keeps from `Guard` all that it would answer for the operator, such as a challenge or a token's test."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if not f"{scope['path']}/".startswith(LINK_PREFIX):
            await problem(404, "Not Found")(scope, receive, send)
            return
        headers = [header for header in scope["headers"] if header[0] in _NEEDED_HEADERS]
        await self._app({**scope, "headers": headers}, receive, send)


class PhoneSite:
    def __init__(
        self,
        settings: DriverSettings,
        service: ServiceView,
        drivers: DriverOperations,
        earnings_of: Callable[[str], Awaitable[dict[str, Any]]],
    ) -> None:
        self.service, self.drivers, self.earnings_of = service, drivers, earnings_of
        self.address: HostPort | None = None
        """Of its own listener, while that is open."""
        self._settings = settings

    def add_to(self, app: FastAPI) -> None:
        """To the operator's application, unless the page has an address of its own."""
        if self._settings.listen is None:
            app.include_router(phone_routes(self.service, self.drivers, self.earnings_of))

    @asynccontextmanager
    async def listening(self, tokens: Tokens) -> AsyncIterator[None]:
        if self._settings.listen is None:
            yield
            return
        app = FastAPI(openapi_url=None, redirect_slashes=False)
        app.include_router(phone_routes(self.service, self.drivers, self.earnings_of))
        app.add_middleware(Guard, service=self.service, tokens=tokens)
        app.add_middleware(_OnlyLinks)
        async with serve(app, self._settings.listen, key="drivers.listen") as self.address:
            yield

    def page_address(self, request: Request) -> tuple[str, list[str]]:
        """What links begin with, and warnings. `request` is the operator's."""
        base = self._settings.public_url or str(request.base_url).rstrip("/")
        if self._settings.public_url is None and self.address is not None:
            is_wildcard = self.address != self.address.reachable
            host = request.url.hostname if is_wildcard else None
            base = f"http://{HostPort(host or self.address.host, self.address.port)}"
        warnings = []
        if HostPort(urlsplit(base).hostname or "", 0).is_loopback:
            warnings.append("the link works only on this machine; set drivers.listen and drivers.public_url")
        elif not base.startswith("https:"):
            warnings.append("the link is not encrypted; put TLS in front, and set drivers.public_url")
        return base + LINK_PREFIX, warnings
