"""Hours of the market in messages."""

from collections.abc import Iterable

from controller.clock import iso
from fleetreserve.runtime.text import listed
from markets.documents.rules import Reserve, Slot


def in_words(slots: list[Slot]) -> str:
    """The first few."""
    return listed([f"{slot.reserve} at {iso(slot.start_utc_s)}" for slot in slots])


def spans_in_words(slots: Iterable[Slot]) -> str:
    """Every one of them, with adjoining hours joined."""
    starts: dict[tuple[Reserve, int], int] = {}  # Of each span, by its product and its end.
    for slot in sorted(set(slots)):
        starts[slot.reserve, slot.end_utc_s] = starts.pop((slot.reserve, slot.start_utc_s), slot.start_utc_s)
    spans = sorted((start_s, end_s, reserve) for (reserve, end_s), start_s in starts.items())
    return ", ".join(f"{reserve} from {iso(start_s)} to {iso(end_s)}" for start_s, end_s, reserve in spans)
