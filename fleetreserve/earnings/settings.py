"""The [earnings] table."""

from pydantic import Field

from drivers.config.base import Settings


class EarningsSettings(Settings):
    """How the money is shared. A change applies from the moment at which the service loads it."""

    operator_share: float = Field(default=0, ge=0, le=1)
    """The share of revenue less penalties that the operator keeps, from 0 to 1. The vehicles get the rest."""
    penalty_factor: float = Field(default=1, ge=0, le=1000)
    """Capacity that was not delivered costs this many times its price, as in `validate`."""
