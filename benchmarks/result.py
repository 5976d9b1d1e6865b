"""One line of the benchmark table."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Result:
    measure: str
    value: str
    target: str = ""
    met: bool | None = None
    """None where there is no target."""
