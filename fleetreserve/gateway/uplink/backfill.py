"""Answers the controller's questions about past ticks from the gateway's own record."""

import asyncio
import logging
from pathlib import Path

from controller.errors import InputError
from fleetreserve.gateway.protocol.wire import Backfill, Measured
from fleetreserve.record.reading import open_record

# Between two orders a gateway may go this many periods without a tick.
_VALID_PERIODS = 3

log = logging.getLogger(__name__)


def read_answers(path: Path, wanted_ms: list[int], period_s: float) -> Backfill:
    """The latest tick at each time. Times that the record has not reached yet get no answer."""
    query = (
        f"SELECT {', '.join(Measured._fields)} FROM ticks WHERE utc_ms BETWEEN ? AND ?"
        " ORDER BY utc_ms DESC LIMIT 1"
    )
    answers: Backfill = []
    with open_record(path) as record:
        (newest_ms,) = record.database.execute("SELECT coalesce(max(utc_ms), -1) FROM ticks").fetchone()
        for utc_ms in (utc_ms for utc_ms in wanted_ms if utc_ms < newest_ms):
            row = record.database.execute(
                query, (utc_ms - 1000 * _VALID_PERIODS * period_s, utc_ms)
            ).fetchone()
            answers.append((utc_ms, row and Measured(*row)))
    return answers


class Backfiller:
    """Keeps no account of what was sent: the controller asks again for whatever it still lacks."""

    def __init__(self, path: Path, period_s: float) -> None:
        self._path, self._period_s = path, period_s
        self._reading: asyncio.Task[Backfill] | None = None
        self._failed = False

    def ask(self, wanted_ms: list[int]) -> None:
        if wanted_ms and self._reading is None:
            self._reading = asyncio.create_task(asyncio.to_thread(self._read, wanted_ms))

    def take(self) -> Backfill:
        """The answers that are ready."""
        if self._reading is None or not self._reading.done():
            return []
        reading, self._reading = self._reading, None
        return reading.result()

    def _read(self, wanted_ms: list[int]) -> Backfill:
        try:
            return read_answers(self._path, wanted_ms, self._period_s)
        except InputError as error:
            if not self._failed:
                log.error("the controller cannot be sent what it missed: %s", error)
            self._failed = True
            return []
