"""The roles that a token can have, and what a route can ask of its caller."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

Role: TypeAlias = Literal["read", "operate", "administer"]
Need: TypeAlias = Literal["nothing", "view", "read", "stop", "operate", "administer"]
"""`view` is met without a token where reads are open; `read` never is, so it guards personal data."""

_MEETS: dict[str, set[Need]] = {
    "stop": {"stop"},
    "read": {"view", "read"},
    "operate": {"view", "read", "stop", "operate"},
    "administer": {"view", "read", "stop", "operate", "administer"},
}


@dataclass(frozen=True)
class Caller:
    """The holder of a valid credential. Only the contact file's has the role `stop`."""

    name: str
    role: Role | Literal["stop"]

    def meets(self, need: Need) -> bool:
        return need in _MEETS[self.role]
