"""The routes."""

import secrets
from typing import TYPE_CHECKING, Annotated

import orjson
from fastapi import Depends, FastAPI, Header, HTTPException, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import generate_latest

from fleetreserve import __version__, metrics, status

if TYPE_CHECKING:
    from fleetreserve.service import Service


def _json(content: object) -> Response:
    return Response(orjson.dumps(content), media_type="application/json")


def build_app(service: "Service") -> FastAPI:
    app = FastAPI(title="fleetreserve", version=__version__, docs_url=None, redoc_url=None)
    registry, settings = metrics.registry(service), service.config.service

    async def may_read(authorization: Annotated[str, Header()] = "") -> None:
        if settings.http.is_loopback or settings.public_reads:
            return
        expected = f"Bearer {settings.token.get_secret_value()}" if settings.token else None
        if expected is None or not secrets.compare_digest(authorization.encode(), expected.encode()):
            raise HTTPException(401, "a bearer token is needed", {"WWW-Authenticate": "Bearer"})

    @app.get("/healthz")
    async def healthz() -> Response:
        return (
            PlainTextResponse("ok\n") if service.alive else PlainTextResponse("the loop has stalled\n", 503)
        )

    @app.get("/readyz")
    async def readyz() -> Response:
        if service.alive and service.latest is not None and service.latest.available:
            return PlainTextResponse("ok\n")
        return PlainTextResponse("the reserve is unavailable\n", 503)

    @app.get("/metrics", dependencies=[Depends(may_read)])
    async def scrape() -> Response:
        return Response(generate_latest(registry), media_type="text/plain; version=0.0.4; charset=utf-8")

    @app.get("/api/v1/status", dependencies=[Depends(may_read)])
    async def get_status() -> Response:
        return _json(status.status(service))

    @app.get("/api/v1/chargers", dependencies=[Depends(may_read)])
    async def get_chargers() -> Response:
        return _json(status.chargers(service))

    return app
