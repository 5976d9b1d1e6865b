"""Enters what the buyer does in the audit log, without a line for each value of a stream."""

import logging
import math
import re
from dataclasses import dataclass

from controller.clock import Clock
from fleetreserve.record.writer import Recorder

# With the time to notice and to save it, a line is on disk within a minute of the first event that it covers.
SUMMARY_EVERY_S = 55.0
_MAX_STREAMS = 100
_NUMBER = re.compile(r"-?\d[\d.,e+-]*")
"""Refusals that differ only in their numbers are of one kind."""
_WRITE, _REFUSED = "telecontrol-write", "telecontrol-refused"

log = logging.getLogger(__name__)


@dataclass
class _Stream:
    """What one peer has done of one kind since its last line."""

    since_s: float
    count: int = 0
    last: str = ""
    least: float = math.inf
    most: float = -math.inf


class Audit:
    """The first event of a stream is entered at once, and the rest in a line within a minute."""

    def __init__(self, recorder: Recorder, clock: Clock) -> None:
        self._recorder, self._clock = recorder, clock
        self._streams: dict[tuple[str, str, str], _Stream] = {}

    def enter(self, action: str, who: str, message: str, **detail: object) -> None:
        log.log(logging.WARNING if action == _REFUSED else logging.INFO, "%s by %r: %r", action, who, message)
        self._recorder.event("audit", action, who=who, message=message, **detail)

    def written(self, who: str, name: str, value: float) -> None:
        if stream := self._add(_WRITE, who, name, f"wrote {name} = {value:g}"):
            stream.least, stream.most = min(stream.least, value), max(stream.most, value)

    def refused(self, who: str, what: str, cause: str) -> None:
        message = f"refused a {what}: {cause}"
        self._add(_REFUSED, who, _NUMBER.sub("", message), message)

    def summarise(self, after_s: float = SUMMARY_EVERY_S) -> None:
        """Writes the lines that are due."""
        now_s = self._clock.monotonic()
        for key, stream in list(self._streams.items()):
            if now_s - stream.since_s < after_s:
                continue
            del self._streams[key]
            if stream.count:
                action, who, _ = key
                span = f", from {stream.least:g} to {stream.most:g}" if action == _WRITE else ""
                message = f"{stream.count:,} more in {now_s - stream.since_s:.0f} s{span}; last {stream.last}"
                self.enter(action, who, message, count=stream.count)
                self._streams[key] = _Stream(now_s)

    def _add(self, action: str, who: str, kind: str, message: str) -> _Stream | None:
        """Returns the stream, unless this is its first event."""
        if (action, who, kind) not in self._streams and len(self._streams) >= _MAX_STREAMS:
            who, message = "other peers", f"{message} ({who})"
        if (stream := self._streams.get((action, who, kind))) is None:
            self._streams[action, who, kind] = _Stream(self._clock.monotonic())
            self.enter(action, who, message)
            return None
        stream.count, stream.last = stream.count + 1, message
        return stream
