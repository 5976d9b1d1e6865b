"""The buyer's regulation signal, and the heartbeat that keeps it in force."""

import math
from collections.abc import Callable

from controller.clock import Clock
from controller.fleet.interfaces import Reading
from controller.reserve.bids import NO_BID, Bid
from drivers.telecontrol.heartbeat import Heartbeats
from drivers.telecontrol.outstation import Connection
from drivers.telecontrol.settings import TelecontrolSettings


class BuyerSignal:
    """A `Source` whose reading is as old as the last heartbeat. Without such a point, each write is one."""

    def __init__(self, settings: TelecontrolSettings, clock: Clock) -> None:
        self.timeout_s = settings.heartbeat_timeout_s
        self.heartbeat = math.nan
        """As last written."""
        self.sold: Callable[[], Bid] = lambda: NO_BID
        """What a signal in kW is a share of."""
        self._clock, self._heartbeats = clock, Heartbeats()
        self._has_heartbeat, self._in_kw = "heartbeat" in settings.written, "signal_kw" in settings.written
        self._beat_s = self._confirmed_s = -math.inf
        self._value = math.nan

    @property
    def silent_s(self) -> float:
        return self._clock.monotonic() - self._beat_s

    @property
    def alive(self) -> bool:
        return self.silent_s <= self.timeout_s

    @property
    def in_force(self) -> float:
        """As it was written, or NaN."""
        return self._value if self.alive else math.nan

    def beat(self, value: float, connection: Connection) -> None:
        """Only a change counts: a converter goes on repeating the last value of a system that has died."""
        self.heartbeat = value
        if not self._heartbeats.has_changed(value, connection):
            return
        self._beat_s = self._clock.monotonic()
        if self._beat_s - self._confirmed_s > self.timeout_s:
            self._value = math.nan  # A heartbeat that returns does not bring back the signal of before.
        self._confirmed_s = self._beat_s

    def end(self, connection: Connection) -> None:
        self._heartbeats.end(connection)

    def write(self, value: float) -> None:
        self._value, self._confirmed_s = value, self._clock.monotonic()
        if not self._has_heartbeat:
            self._beat_s = self._confirmed_s

    def latest(self) -> Reading | None:
        if math.isnan(self._value) or self._beat_s == -math.inf:
            return None
        return Reading(self._share_of_bid(self._value) if self._in_kw else self._value, self._beat_s)

    def _share_of_bid(self, kw: float) -> float:
        bid = self.sold()
        sold_kw = bid.down_kw if kw > 0 else bid.up_kw
        return min(max(kw / sold_kw, -1.0), 1.0) if sold_kw else 0.0
