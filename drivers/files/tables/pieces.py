"""Works through a long column a piece at a time, which keeps copies small and uses more than one core."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import polars as pl

ROWS_AT_ONCE = 2**16
_THREADS = 4
Result = TypeVar("Result")


def each_piece(cells: pl.Series, work: Callable[[pl.Series], Result]) -> list[Result]:
    """Polars runs an operation on one series in one thread, and lets go of the GIL meanwhile."""
    if len(cells) <= ROWS_AT_ONCE:
        return [work(cells)]
    with ThreadPoolExecutor(min(_THREADS, pl.thread_pool_size())) as pool:
        return list(
            pool.map(work, (cells.slice(n, ROWS_AT_ONCE) for n in range(0, len(cells), ROWS_AT_ONCE)))
        )
