"""The HTTP application: health, metrics, the page and the API, with errors translated in one place."""

from importlib.resources import files
from pathlib import PurePath

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import PlainTextResponse
from prometheus_client import generate_latest

from controller.errors import InputError
from fleetreserve import __version__
from fleetreserve.access.tokens import Tokens, UnknownToken
from fleetreserve.monitoring import metrics
from fleetreserve.monitoring.view import ServiceView
from fleetreserve.onboarding.live import LiveOnboarding
from fleetreserve.operations.operations import NotSaved, Operations, UnknownCharger
from fleetreserve.operations.remote import RemoteCommands
from fleetreserve.people.operations import UnknownDriver
from fleetreserve.runtime.worker import WorkerFailed
from fleetreserve.web.earnings import earnings_routes
from fleetreserve.web.guard import Guard, authorise, needs, problem
from fleetreserve.web.models import Problem
from fleetreserve.web.onboarding import onboarding_reads, onboarding_writes
from fleetreserve.web.people import driver_routes
from fleetreserve.web.phone.site import PhoneSite
from fleetreserve.web.reads import present_routes, record_routes
from fleetreserve.web.remote import remote_routes
from fleetreserve.web.sites import site_routes
from fleetreserve.web.tokens import token_routes
from fleetreserve.web.writes import Reloads, write_routes

_DESCRIPTION = (
    "Positive power is charging, SOC runs from 0 to 1, and times are ISO 8601. Writes need a bearer token;"
    " so do reads, unless the service listens on loopback or `public_reads` is set."
)
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_STATUSES = {UnknownCharger: 404, UnknownDriver: 404, UnknownToken: 404, NotSaved: 503, WorkerFailed: 503}
_SHOWN_ERRORS = 5


async def _refuse(_: Request, error: Exception) -> Response:
    if not isinstance(error, RequestValidationError):
        return problem(_STATUSES.get(type(error), 422), str(error))
    causes = []
    for found in error.errors()[:_SHOWN_ERRORS]:
        parts = [f"[{part}]" if isinstance(part, int) else f".{part[:64]}" for part in found["loc"]]
        place = "".join(parts[1:] or parts).lstrip(".")
        if found["type"] == "json_invalid":
            causes.append(f"the body is not valid JSON at character {found['loc'][-1]}")
        else:
            cause = "unknown key" if found["type"] == "extra_forbidden" else found["msg"]
            causes.append(f"{place}: {cause.removeprefix('Value error, ')}")
    return problem(422, "; ".join(causes))


def build_app(
    service: ServiceView,
    phone: PhoneSite,
    tokens: Tokens,
    operations: Operations,
    commands: RemoteCommands,
    reloader: Reloads,
    onboarding: LiveOnboarding,
) -> FastAPI:
    app = FastAPI(
        title="fleetreserve",
        version=__version__,
        description=_DESCRIPTION,
        docs_url=None,  # Both viewers load their scripts from other hosts.
        redoc_url=None,
        dependencies=[Depends(authorise)],
        generate_unique_id_function=lambda route: route.name,
    )
    app.add_middleware(Guard, service=service, tokens=tokens)
    for kind in (InputError, WorkerFailed, RequestValidationError):
        app.add_exception_handler(kind, _refuse)
    for routes in (
        present_routes(service, operations.entries),
        record_routes(service),
        earnings_routes(service),
        write_routes(service, operations, reloader),
        remote_routes(commands),
        driver_routes(phone),
        site_routes(service),
        onboarding_reads(onboarding),
        onboarding_writes(onboarding),
        token_routes(tokens),
    ):
        app.include_router(
            routes,
            prefix="/api/v1",
            responses={
                401: {"model": Problem, "description": "The token is missing or wrong"},
                403: {"model": Problem, "description": "The token's role is too weak, or there is no token"},
                422: {"model": Problem, "description": "Refused, and nothing has changed"},
            },
        )
    _add_monitoring(app, service)
    _add_page(app)
    phone.add_to(app)
    return app


def _add_monitoring(app: FastAPI, service: ServiceView) -> None:
    registry = metrics.registry(service)

    @app.get(
        "/healthz", dependencies=[needs("nothing")], tags=["Monitoring"], response_class=PlainTextResponse
    )
    async def healthz() -> Response:
        """200 while the control loop is deciding, else 503."""
        if service.progress.alive:
            return PlainTextResponse("ok\n")
        return PlainTextResponse("the loop has stalled\n", 503)

    @app.get(
        "/readyz", dependencies=[needs("nothing")], tags=["Monitoring"], response_class=PlainTextResponse
    )
    async def readyz() -> Response:
        """200 while the reserve is available, else 503."""
        if service.progress.alive and service.latest is not None and service.latest.available:
            return PlainTextResponse("ok\n")
        return PlainTextResponse("the reserve is unavailable\n", 503)

    @app.get("/metrics", dependencies=[needs("view")], tags=["Monitoring"], response_class=PlainTextResponse)
    async def scrape() -> Response:
        """For Prometheus."""
        return Response(generate_latest(registry), media_type="text/plain; version=0.0.4; charset=utf-8")


def _add_page(app: FastAPI) -> None:
    static = {
        file.name: (file.read_bytes(), _TYPES[suffix])
        for file in (files("fleetreserve.web") / "static").iterdir()
        if (suffix := PurePath(file.name).suffix) in _TYPES
    }

    @app.get("/static/{name}", dependencies=[needs("nothing")], include_in_schema=False)
    async def static_file(name: str) -> Response:
        if name not in static:
            raise HTTPException(404)
        content, media_type = static[name]
        return Response(content, media_type=media_type)

    @app.get("/", dependencies=[needs("nothing")], include_in_schema=False)
    async def page() -> Response:
        return await static_file("index.html")
