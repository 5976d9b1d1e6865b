"""Keeps the garbage collector from looking, again and again, through objects that stay."""

import atexit
import gc

# Above what one tick or one request has alive at once. With Python's 700, such objects are promoted until a
# full collection is due, which walks every connection and stops the service for most of a second.
_ALLOCATIONS_PER_COLLECTION = 50_000


def collect_rarely() -> None:
    """For the start of a process."""
    gc.set_threshold(_ALLOCATIONS_PER_COLLECTION)
    atexit.register(gc.freeze)  # The last collection would only free what the system takes back anyway.
