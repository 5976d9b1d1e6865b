"""When a station takes its periodic and clock-aligned samples, and when it lets them go."""

import math
from collections import deque
from typing import NamedTuple

from simulators.emulators.ocpp.profiles import Payload
from simulators.emulators.ocpp.samples import meter_value
from simulators.emulators.ocpp.state import Evse, StationState, Transaction
from simulators.emulators.ocpp.variables import ALIGNED_INTERVAL, SAMPLE_INTERVAL

_BATCH = 4
_REPLAY_GAP_S = 0.5
_LONGEST_BACKLOG = 3600


class Report(NamedTuple):
    """The meter values of one message."""

    evse: Evse
    transaction: Transaction | None
    values: list[Payload]
    aligned: bool = False


class Sampler:
    def __init__(self, station: StationState) -> None:
        self._station = station
        self._outbox: deque[Report] = deque(maxlen=_LONGEST_BACKLOG)
        self._sampled_s: dict[int, float] = {}
        self._batches: dict[int, list[Payload]] = {}
        self._next_send_s = -math.inf
        self._looked_utc_s = station.utc()
        self.due_s = math.inf
        """When the next sample is to be taken."""

    def connected(self) -> None:
        self._sampled_s.clear()
        if not self._station.has("replays_backlog"):
            self._outbox.clear()

    def take_due(self) -> None:
        station, now_s = self._station, self._station.clock.monotonic()
        self.due_s = math.inf
        self._take_aligned()
        for number, evse in station.evses.items():
            if evse.transaction is None:
                self._batches.pop(number, None)
            elif (interval_s := self._interval_s(evse.transaction)) < math.inf:
                last_s = self._sampled_s.get(number, -math.inf)
                if now_s >= last_s + interval_s:
                    on_time = now_s - last_s < 1.5 * interval_s
                    self._sampled_s[number] = last_s + interval_s if on_time else now_s
                    self._take(evse)
                self.due_s = min(self.due_s, self._sampled_s[number] + interval_s)

    def next_report(self) -> Report | None:
        now_s = self._station.clock.monotonic()
        if not self._outbox or now_s < self._next_send_s:
            return None
        if self._station.has("replays_backlog"):
            self._next_send_s = now_s + _REPLAY_GAP_S / len(self._station.evses)
        return self._outbox.popleft()

    def _interval_s(self, transaction: Transaction) -> float:
        if self._station.has("samples_only_when_triggered"):
            return math.inf
        if self._station.has("interval_fixed_at_start"):
            return transaction.sample_s
        return self._station.configuration.interval_s(SAMPLE_INTERVAL)

    def _take_aligned(self) -> None:
        station, before_s = self._station, self._looked_utc_s
        self._looked_utc_s, interval_s = station.utc(), station.configuration.interval_s(ALIGNED_INTERVAL)
        if self._looked_utc_s // interval_s > before_s // interval_s:
            for evse in station.evses.values():
                if values := meter_value(station, evse, "Sample.Clock"):
                    self._outbox.append(Report(evse, evse.transaction, values, aligned=True))

    def _take(self, evse: Evse) -> None:
        batch = self._batches.setdefault(evse.number, [])
        batch += meter_value(self._station, evse, "Sample.Periodic")
        if len(batch) >= (_BATCH if self._station.has("samples_sent_in_fours") else 1):
            self._outbox.append(Report(evse, evse.transaction, self._batches.pop(evse.number)))
