"""Why a connector gives less than its configuration promises."""

from enum import IntEnum, auto
from typing import NamedTuple


class Cause(IntEnum):
    """Of several that apply, the first is the one shown. Users see the labels; the numbers are not stored."""

    OUT_OF_SERVICE = auto()
    OFFLINE = auto()
    UNAVAILABLE = auto()
    REFUSES_PROFILES = auto()
    FAULTED = auto()
    TAG_REFUSED = auto()
    RESTARTING = auto()
    WAITING_FOR_START = auto()
    NO_VEHICLE = auto()
    STOPPED = auto()
    NEEDS_REBOOT = auto()
    WRONG_SIGN = auto()
    IMPLAUSIBLE_POWER = auto()
    BACKLOG = auto()
    NO_POWER_READING = auto()
    SILENT = auto()
    FOREIGN_PROFILE = auto()
    BACKEND_LIMIT = auto()
    CAR_ASLEEP = auto()
    CAR_FULL = auto()
    NOT_FOLLOWING = auto()
    CHARGE_NOW = auto()
    NO_GRID_METER = auto()
    SELDOM_SAMPLED = auto()
    TOO_SLOW = auto()
    CANNOT_DISCHARGE = auto()
    SITE_LIMIT = auto()
    LEAST_TIME = auto()
    NEEDS_CHARGE = auto()
    NO_ROOM = auto()
    NO_PAUSE = auto()
    FEWER_PHASES = auto()
    LIMITED_POWER = auto()
    NONE = auto()

    @property
    def label(self) -> str:
        return self.name.lower()


class Finding(NamedTuple):
    """A cause that only a driver or a meter check can know."""

    cause: Cause
    advice: str
    """Full sentences that give the cause and the remedy."""


def gravest(*findings: Finding | None) -> Finding | None:
    return min(filter(None, findings), default=None)
