"""Tells a new version of a schedule, which cancels what it has dropped, from a neighbour or a correction.

Calendar days cannot tell them apart, since a Finnish or a UTC day lies in two market days.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from fleetreserve.market.ledger import ScheduleRun
from markets.documents.rules import Slot, finnish_day, gate_closure_utc_s, market_day

_SHORTEST_DAY_H = 23
# Neighbouring days overlap by an hour or two if they are in different zones, or if a last row is inclusive.
_OVERLAP_OF_SAME_FILE, _OVERLAP_OF_OTHER_FILE = 0.25, 0.5
"""A new version shares more than this part of the shorter of the two schedules."""


class Outside(NamedTuple):
    """What earlier schedules have bid beyond a new one's ends, as far as it can still be changed."""

    dropped: set[Slot]
    """By a schedule of which it is a new version."""
    kept: set[Slot]
    """By a schedule that it only overlaps."""


def outside_of(run: ScheduleRun, earlier: Sequence[ScheduleRun], utc_s: float) -> Outside:
    dropped, kept, moved = set[Slot](), set[Slot](), set[Slot]()
    taken = set(_slots(run, utc_s))
    for before in reversed(earlier):  # An hour belongs to the last schedule that had it.
        slots = set(_slots(before, utc_s))
        own = {slot for slot in slots - taken if slot.reserve in run.reserves}
        taken |= slots
        hours, same_file = {slot.start_utc_s for slot in slots}, before.source == run.source
        if _is_new_version(set(run.hours), hours, same_file):
            dropped |= own
        elif same_file and _on_one_day(hours.union(run.hours)):
            moved |= own
        elif not hours.isdisjoint(run.hours):
            kept |= own
    # One correction to a longer schedule does not take back the one before.
    return Outside(dropped if kept else dropped | moved, kept)


def _is_new_version(hours: set[int], before: set[int], same_file: bool) -> bool:
    """One file name often serves for every day and for corrections, so it cannot drop a whole day."""
    overlap = _OVERLAP_OF_SAME_FILE if same_file else _OVERLAP_OF_OTHER_FILE
    shorter_h = min(len(hours), len(before))
    return len(hours & before) > overlap * shorter_h and len(before - hours) < _SHORTEST_DAY_H


def _slots(run: ScheduleRun, utc_s: float) -> Iterator[Slot]:
    for hour_s in run.hours:
        if utc_s < gate_closure_utc_s(market_day(hour_s)):
            yield from (Slot(hour_s, reserve) for reserve in run.reserves)


def _on_one_day(hours: set[int]) -> bool:
    return len({(market_day(hour_s), finnish_day(hour_s)) for hour_s in hours}) == 1
