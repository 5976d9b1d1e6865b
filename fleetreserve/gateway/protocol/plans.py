"""What a gateway has planned for each car beyond the fixed columns of a report.

Plans change seldom, so they are sent only until an order names their digest. A column is a list with a value
for each connector, or one value for all; one that is missing is as in `BLANK`.
"""

from typing import Annotated, TypeAlias

import numpy as np
from pydantic import Field

from controller.arrays import Floats
from fleetreserve.gateway.protocol.channel import Refused

NO_LIMIT = 1e6
OUTSIDE_DATA, OUTSIDE_SOC = 1.0, 2.0
# Name -> the value that says nothing, and the greatest one. The least is zero.
_COLUMNS = {
    "ready_utc_s": (0.0, 2.0**36),  # Zero is the departure.
    "waits_until_utc_s": (0.0, 2.0**36),
    "room_share": (1.0, 1.0),
    "guaranteed_soc": (0.0, 1.0),
    "min_on_s": (0.0, 1e4),
    "min_off_s": (0.0, 1e4),
    "max_pauses": (0.0, NO_LIMIT),  # Zero is left to the controller.
    "outside": (0.0, OUTSIDE_SOC),
}
PLAN_NAMES = tuple(_COLUMNS)
BLANK, _MOST = np.array(list(_COLUMNS.values())).T[:, :, None]

_Value: TypeAlias = int | float
Plans: TypeAlias = Annotated[dict[str, _Value | list[_Value]], Field(max_length=64)]


def pack_plans(columns: dict[str, Floats]) -> Floats:
    block: Floats = np.clip(np.array([columns[name] for name in PLAN_NAMES]), 0.0, _MOST)
    return block


def plans_as_json(block: Floats) -> Plans:
    plans: Plans = {}
    for name, column, blank in zip(PLAN_NAMES, block, BLANK, strict=True):
        if (column != blank).any():
            values = (column.astype(np.int64) if (column % 1 == 0).all() else column).tolist()
            plans[name] = values[0] if (column == column[0]).all() else values
    return plans


def plans_from_json(plans: Plans, size: int) -> Floats:
    """One row for each of `PLAN_NAMES`. Columns that only a later release knows are passed over."""
    block: Floats = np.repeat(BLANK, size, axis=1)
    for place, name in enumerate(PLAN_NAMES):
        if isinstance(values := plans.get(name, BLANK[place]), list) and len(values) != size:
            raise Refused("malformed")
        try:
            block[place] = values
        except OverflowError:
            raise Refused("malformed") from None
    if not ((block >= 0) & (block <= _MOST)).all():
        raise Refused("malformed")
    return block
