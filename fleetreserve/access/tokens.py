"""The credentials that the HTTP API accepts. Named tokens are kept in the record, as hashes."""

import hashlib
import re
import secrets
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

from pydantic import SecretStr

from controller.clock import Clock, iso
from controller.errors import InputError
from fleetreserve.access.roles import Caller, Role
from fleetreserve.operations.operations import NotSaved, Operations, Receipt
from fleetreserve.record.writer import Recorder

MAX_TOKENS = 200
MAX_OVERLAP_S = 7 * 86400
CONFIGURED = Caller("service.token", "administer")
CONTACT = Caller("contact file", "stop")
_KEY = "access/tokens"
_NAME = re.compile(r"[^\W_][\w.@-]{0,63}")


class UnknownToken(InputError):
    pass


@dataclass(frozen=True, kw_only=True)
class _Token:
    name: str
    role: Role
    digest: str
    issued_utc_s: float
    old_digest: str = ""
    old_until_utc_s: float = 0.0
    """Until then, the secret from before the last rotation is accepted too."""


@dataclass(frozen=True, kw_only=True)
class Issued(Receipt):
    name: str
    role: Role
    token: str


def _digest(secret: bytes) -> str:
    """A named token is 256 random bits, so it needs neither salt nor a slow hash."""
    return hashlib.sha256(secret).hexdigest()


def _new_secret() -> str:
    # The prefix lets a person, or a scanner for leaked secrets, tell what it is.
    return f"frt_{secrets.token_hex(32)}"


class Tokens:
    """Owns the named tokens. A change applies from the next request on."""

    def __init__(
        self,
        recorder: Recorder,
        clock: Clock,
        operations: Operations,
        configured: Callable[[], SecretStr | None],
    ) -> None:
        """`configured` gives `service.token` as last loaded."""
        self._recorder, self._clock = recorder, clock
        self._commit, self._configured = operations.commit, configured
        self._named = {saved["name"].casefold(): _Token(**saved) for saved in recorder.get(_KEY) or []}
        self._used_utc_s: dict[str, float] = {}
        self.contact_secret = _new_secret()
        """Good for the emergency stop alone, and only while this process lives."""

    @property
    def has_named(self) -> bool:
        return bool(self._named)

    @property
    def has_any(self) -> bool:
        return self.has_named or self._configured() is not None

    def identify(self, secret: bytes) -> Caller | None:
        """Compares digests, so that the time taken shows nothing of a secret, not even its length."""
        digest, utc_s, configured = _digest(secret), self._clock.utc(), self._configured()
        if configured and secrets.compare_digest(digest, _digest(configured.get_secret_value().encode())):
            return CONFIGURED
        if secrets.compare_digest(digest, _digest(self.contact_secret.encode())):
            return CONTACT
        for token in self._named.values():
            is_old = utc_s < token.old_until_utc_s and secrets.compare_digest(digest, token.old_digest)
            if is_old or secrets.compare_digest(digest, token.digest):
                self._used_utc_s[token.name] = utc_s
                return Caller(token.name, token.role)
        return None

    def listed(self) -> list[dict[str, Any]]:
        utc_s = self._clock.utc()
        return [
            {
                "name": token.name,
                "role": token.role,
                "issued": iso(token.issued_utc_s),
                "last_used": iso(self._used_utc_s[token.name]) if token.name in self._used_utc_s else None,
                "old_valid_until": iso(token.old_until_utc_s) if utc_s < token.old_until_utc_s else None,
            }
            for _, token in sorted(self._named.items())
        ]

    async def create(self, name: str, role: Role, *, who: str) -> Issued:
        if not _NAME.fullmatch(name):
            raise InputError(
                "name: must be 1 to 64 letters, digits and . _ @ -, starting with a letter or digit"
            )
        if name.casefold() == CONFIGURED.name:
            raise InputError(f"name: {name!r} stands for the configuration's token; choose another")
        if name.casefold() in self._named:
            raise InputError(f"name: there is a token {name!r} already; rotate or revoke it")
        if len(self._named) >= MAX_TOKENS:
            raise InputError(f"there are {MAX_TOKENS} tokens, which is the limit; revoke one")
        secret = _new_secret()
        token = _Token(name=name, role=role, digest=_digest(secret.encode()), issued_utc_s=self._clock.utc())
        return await self._issue(token, secret, "create-token", who, f"created the {role} token {name}")

    async def rotate(self, name: str, overlap_s: float = 0, *, who: str) -> Issued:
        """The old secret stays valid for `overlap_s`, so that its users can change over without a gap."""
        old, secret, utc_s = self._find(name), _new_secret(), self._clock.utc()
        token = _Token(name=old.name, role=old.role, digest=_digest(secret.encode()), issued_utc_s=utc_s)
        ends = "is no longer valid"
        if overlap_s:
            token = replace(token, old_digest=old.digest, old_until_utc_s=utc_s + overlap_s)
            ends = f"is valid until {iso(token.old_until_utc_s)}"
        message = f"rotated the token {old.name}; its old secret {ends}"
        return await self._issue(token, secret, "rotate-token", who, message)

    async def revoke(self, name: str, *, who: str) -> Receipt:
        """Takes effect even if the record cannot be written: a leaked token cannot wait for a disk."""
        token = self._find(name)
        del self._named[token.name.casefold()]
        self._used_utc_s.pop(token.name, None)
        receipt = await self._save("revoke-token", who, f"revoked the token {token.name}", token)
        if self._configured() or any(other.role == "administer" for other in self._named.values()):
            return receipt
        warning = "no token can administer now; to get one, set service.token and send SIGHUP"
        return replace(receipt, warnings=(*receipt.warnings, warning))

    def _find(self, name: str) -> _Token:
        if name.casefold() == CONFIGURED.name:
            raise InputError("service.token is changed in the configuration file, followed by a reload")
        if name.casefold() not in self._named:
            raise UnknownToken(f"there is no token {name[:64]!r}")
        return self._named[name.casefold()]

    async def _issue(self, token: _Token, secret: str, action: str, who: str, message: str) -> Issued:
        if (failure := self._recorder.failure) is not None:
            raise NotSaved(f"nothing was changed, because the record cannot be written: {failure}")
        self._named[token.name.casefold()] = token
        receipt = await self._save(action, who, message, token)
        return Issued(**asdict(receipt), name=token.name, role=token.role, token=secret)

    async def _save(self, action: str, who: str, message: str, token: _Token) -> Receipt:
        self._recorder.put(_KEY, [asdict(named) for named in self._named.values()] or None)
        try:
            return await self._commit(action, who, message, name=token.name, role=token.role)
        except NotSaved as error:
            # The change is in force, and a refusal would lose the only copy of a new secret.
            return Receipt(message=message, warnings=(str(error),), saved=False)
