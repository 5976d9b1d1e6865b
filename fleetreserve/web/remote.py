"""The routes that pass a command to one charger."""

from dataclasses import asdict

from fastapi import APIRouter, Response
from fastapi.responses import JSONResponse

from fleetreserve.operations.remote import Command, RemoteCommands, Reply
from fleetreserve.web import models
from fleetreserve.web.inputs import RemoteStart
from fleetreserve.web.reads import ConnectorNumber
from fleetreserve.web.writes import Who, control_router

_WITHOUT_BODY: dict[Command, str] = {
    "stop": "Ends the transaction. It is not restarted by itself.",
    "reset": "Reboots the whole charger, which interrupts all its connectors.",
    "unlock": "Releases the cable, which may end the transaction.",
    "available": "Has the charger offer this connector to drivers again.",
    "unavailable": "Has the charger close this connector to drivers.",
    "clear-profiles": "Removes the charging profiles that others have left on the charger.",
    "forget": "Drops what has been learnt of the charger and its car. It works with every driver.",
}


def _answer(reply: Reply) -> Response:
    if reply.accepted:
        return JSONResponse(asdict(reply))
    return JSONResponse({**asdict(reply), "detail": reply.message}, 409)


def remote_routes(commands: RemoteCommands) -> APIRouter:
    router = control_router()
    router.responses[409] = {"model": models.Declined, "description": "Refused by the charger, or unanswered"}

    @router.post("/chargers/{id}/start", response_model=models.Answered)
    async def charger_start(
        id: str, who: Who, body: RemoteStart | None = None, connector: ConnectorNumber = 1
    ) -> Response:
        """Starts a transaction for the car that is plugged in."""
        return _answer(await commands.run(id, connector, "start", body.tag if body else None, who=who))

    def add(command: Command, description: str) -> None:
        name = f"charger_{command.replace('-', '_')}"

        @router.post(
            f"/chargers/{{id}}/{command}", response_model=models.Answered, name=name, description=description
        )
        async def route(id: str, who: Who, connector: ConnectorNumber = 1) -> Response:
            return _answer(await commands.run(id, connector, command, who=who))

    for command, description in _WITHOUT_BODY.items():
        add(command, description)
    return router
