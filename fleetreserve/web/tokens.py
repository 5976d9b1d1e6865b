"""The routes that manage named tokens."""

from typing import Annotated

from fastapi import APIRouter, Depends
from pydantic import BaseModel, ConfigDict, Field

from fleetreserve.access.roles import Caller, Role
from fleetreserve.access.tokens import MAX_OVERLAP_S, Issued, Tokens
from fleetreserve.operations.operations import Receipt
from fleetreserve.web import models
from fleetreserve.web.guard import Who, needs, token_holder
from fleetreserve.web.inputs import nothing_ignored


class _Model(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True)


class NewToken(_Model):
    name: str
    """What the audit log calls it."""
    role: Role


class Rotation(_Model):
    overlap_s: float = Field(default=0, ge=0, le=MAX_OVERLAP_S)
    """How long the old secret stays valid."""


class NamedToken(_Model):
    name: str
    role: Role
    issued: str
    """When it was created or last rotated."""
    last_used: str | None
    """Null if it has not been used since the service started."""
    old_valid_until: str | None
    """Set while the secret from before a rotation is still accepted."""


class IssuedToken(models.Done):
    name: str
    role: Role
    token: str
    """The secret. It is not stored, so it cannot be shown again."""


class Identity(_Model):
    """Both are null without a valid token."""

    name: str | None
    role: Role | None


def token_routes(tokens: Tokens) -> APIRouter:
    router = APIRouter(tags=["Tokens"], dependencies=[needs("administer"), Depends(nothing_ignored)])

    @router.get("/whoami", response_model=Identity, dependencies=[needs("view")])
    async def whoami(caller: Annotated[Caller | None, Depends(token_holder)]) -> object:
        """The token that came with this request."""
        return {"name": caller and caller.name, "role": caller and caller.role}

    @router.get("/tokens", response_model=list[NamedToken])
    async def get_tokens() -> object:
        """The named tokens, without their secrets."""
        return tokens.listed()

    @router.post("/tokens", response_model=IssuedToken)
    async def create_token(body: NewToken, who: Who) -> Issued:
        """Makes a token, and gives its secret this once."""
        return await tokens.create(body.name, body.role, who=who)

    @router.post("/tokens/{name}/rotate", response_model=IssuedToken)
    async def rotate_token(name: str, who: Who, body: Rotation | None = None) -> Issued:
        """Gives the token a new secret."""
        return await tokens.rotate(name, body.overlap_s if body else 0, who=who)

    @router.delete("/tokens/{name}", response_model=models.Done)
    async def revoke_token(name: str, who: Who) -> Receipt:
        """Ends the token, with any old secret that was still valid."""
        return await tokens.revoke(name, who=who)

    return router
