"""Salted password hashes, written as `scheme$cost$salt$digest` with the last two in hexadecimal."""

import hashlib
import hmac
import re
import secrets
from dataclasses import dataclass

_FORM = re.compile(r"(sha256|scrypt)\$(\d{1,2})\$((?:[0-9a-f]{2}){8,32})\$([0-9a-f]{64})")
_SCRYPT_COSTS = range(10, 17)
_SCRYPT_COST = 14
_AT_FULL_COST = 200
# OCPP 2.x allows 16 to 40 characters and 1.6 up to 20 bytes; 20 of these 62 hold 119 bits.
_ALPHABET = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789"
_GENERATED_LENGTH = 20


def _digest(password: bytes, salt: bytes, cost: int) -> bytes:
    if cost:
        return hashlib.scrypt(password, salt=salt, n=2**cost, r=8, p=1, maxmem=2**27, dklen=32)
    return hmac.digest(salt, password, "sha256")


@dataclass(frozen=True, kw_only=True, repr=False)
class PasswordHash:
    """scrypt for a password that a person chose; one HMAC for a random one, which nobody can guess."""

    cost: int
    """log2 of scrypt's N, or 0 for HMAC-SHA-256."""
    salt: bytes
    digest: bytes

    @classmethod
    def of(cls, password: bytes, *, slow: bool, among: int = 1) -> "PasswordHash":
        """`among` hashes that are made, and later checked, together share the time that a few may take."""
        halvings = ((among - 1) // _AT_FULL_COST).bit_length()
        salt, cost = secrets.token_bytes(16), max(_SCRYPT_COST - halvings, _SCRYPT_COSTS[0]) if slow else 0
        return cls(cost=cost, salt=salt, digest=_digest(password, salt, cost))

    @classmethod
    def parse(cls, text: str) -> "PasswordHash":
        """Also takes the whole line that `hash-password` prints, as when it was sent to a file."""
        found = _FORM.fullmatch(text.strip().removeprefix("password_hash = ").strip('"'))
        if not found or int(found[2]) not in (_SCRYPT_COSTS if found[1] == "scrypt" else (0,)):
            raise ValueError("is not a hash made by `fleetreserve hash-password`")
        return cls(cost=int(found[2]), salt=bytes.fromhex(found[3]), digest=bytes.fromhex(found[4]))

    def __str__(self) -> str:
        return f"{'scrypt' if self.cost else 'sha256'}${self.cost}${self.salt.hex()}${self.digest.hex()}"

    def matches(self, password: bytes) -> bool:
        """With a cost this takes tens of milliseconds, without the GIL: call it in a thread."""
        return hmac.compare_digest(self.digest, _digest(password, self.salt, self.cost))


def generate_password() -> str:
    return "".join(secrets.choice(_ALPHABET) for _ in range(_GENERATED_LENGTH))
