"""Which reasons call for a person, and for how long each connector has had its reason."""

from typing import Any, ClassVar

import numpy as np

from controller.arrays import Bools, Codes, Floats, Ints
from controller.columns import Columns
from controller.fleet.causes import Cause


def _table(*causes: Cause) -> Bools:
    """To be indexed by a column of causes."""
    return np.isin(np.arange(256), causes)


# These can hold while a connector's state shows nothing wrong.
HIDDEN_BY_STATE = _table(
    Cause.TAG_REFUSED,
    Cause.WAITING_FOR_START,
    Cause.NEEDS_REBOOT,
    Cause.WRONG_SIGN,
    Cause.FOREIGN_PROFILE,
    Cause.CAR_ASLEEP,
)
NEEDS_A_PERSON = HIDDEN_BY_STATE | _table(
    Cause.OFFLINE,
    Cause.UNAVAILABLE,
    Cause.REFUSES_PROFILES,
    Cause.FAULTED,
    Cause.IMPLAUSIBLE_POWER,
    Cause.BACKLOG,
    Cause.NO_POWER_READING,
    Cause.SILENT,
    Cause.NOT_FOLLOWING,
    Cause.NO_GRID_METER,
    Cause.SELDOM_SAMPLED,
)
# The audit log and the record's sessions have these already.
NO_NEWS = _table(Cause.NONE, Cause.NO_VEHICLE, Cause.OUT_OF_SERVICE, Cause.STOPPED, Cause.CHARGE_NOW)


def reason_label(cause: Cause) -> str | None:
    return None if cause == Cause.NONE else cause.label


class Durations(Columns):
    cause: Ints
    since_s: Floats

    blank: ClassVar[dict[str, Any]] = {"cause": 0, "since_s": 0.0}

    def held_s(self, causes: Codes, now_s: float) -> Floats:
        """Call with each tick's causes."""
        self.grow(causes.size)
        self.since_s[causes != self.cause] = now_s
        self.cause[:] = causes
        return now_s - self.since_s
