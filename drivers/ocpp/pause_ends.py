"""Whether a transaction that has ended during one of our pauses has ended because of it.

The reason that a station gives is little help: some firmware says "Local" whatever the cause. So it also
counts how soon the end came, whether the station has outlasted a pause that long, and whether it has happened
before.
"""

from enum import Enum, auto

from drivers.ocpp.lessons import Lessons

BY_A_PERSON = {"deauthorized", "emergencystop", "unlockcommand", "evdisconnected"}
VAGUE = {"", "local", "remote"}
_BY_A_RESTART = {"softreset", "hardreset", "immediatereset", "reboot", "powerloss"}
_PROMPT_S = 10.0
_SAME_S, _SAME_SHARE = 3.0, 0.1
# Drivers keep regular hours, so two long pauses that end alike prove nothing.
_LONGEST_TIMER_S = 1800.0


class Verdict(Enum):
    NOT_OURS = auto()
    SUSPECT = auto()
    """Left alone this once."""
    PROBABLY_OURS = auto()
    THIS_CAR = auto()
    """Ours, but it may be the car that has given up."""
    THIS_CHARGER = auto()


def note_outlasted(lessons: Lessons, paused_for_s: float) -> None:
    """Only a clearly longer pause is worth saving."""
    if min(paused_for_s, _LONGEST_TIMER_S) > 1.5 * lessons.found.outlasted_pause_s:
        lessons.note(outlasted_pause_s=round(min(paused_for_s, _LONGEST_TIMER_S), 1))


def judge(lessons: Lessons, reason: str, paused_for_s: float, *, by_card: bool) -> Verdict:
    """`reason` is in lower case. `by_card` if a tag was presented to stop the transaction."""
    explained = reason in BY_A_PERSON | _BY_A_RESTART or (by_card and reason in VAGUE)
    unexplained = not explained and reason not in VAGUE
    if paused_for_s < lessons.found.outlasted_pause_s - _SAME_S or paused_for_s > _LONGEST_TIMER_S:
        return Verdict.THIS_CAR if unexplained else Verdict.NOT_OURS
    before_s = lessons.found.ended_after_pause_s
    lessons.note(ended_after_pause_s=round(paused_for_s, 1))
    again = before_s is not None and abs(paused_for_s - before_s) <= _SAME_S + _SAME_SHARE * before_s
    prompt = paused_for_s <= _PROMPT_S
    if again or (prompt and unexplained):
        return Verdict.THIS_CHARGER
    if unexplained:
        return Verdict.THIS_CAR
    return Verdict.PROBABLY_OURS if prompt and not explained else Verdict.SUSPECT
