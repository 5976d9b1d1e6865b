"""Checks what the buyer writes and puts it in force."""

import math
from collections.abc import Sequence

from controller.clock import Clock
from controller.fleet.interfaces import Store
from drivers.telecontrol.names import CAPACITIES, SIGNALS
from drivers.telecontrol.outstation import BadValue, TooOften, Write
from drivers.telecontrol.settings import TelecontrolSettings
from drivers.telecontrol.signal import BuyerSignal
from drivers.token_bucket import TokenBucket
from fleetreserve.telecontrol.audit import Audit
from fleetreserve.telecontrol.capacity import SoldCapacity

_DISABLED = "telecontrol/disabled"
_BURST_S = 2.0
# Each change of a capacity or the enable is kept in the record for good.
_CHANGES_PER_MINUTE, _CHANGES_AT_ONCE = 6, 20


def check(write: Write) -> None:
    (point, value), (least, most) = write, write.point.bounds
    if not math.isfinite(value):
        raise BadValue(f"the value for {point.name} is not a number")
    if point.write == "enable" and value not in (0, 1):
        raise BadValue(f"enable is 0 or 1, not {value:g}")
    if not least <= value <= most:
        raise BadValue(f"{point.name} = {value:g} lies outside {least:g} to {most:g}")


class Writes:
    """Owns the enable. That is apart from the operator's mode, so neither can lift what the other has set."""

    def __init__(
        self,
        settings: TelecontrolSettings,
        signal: BuyerSignal,
        capacity: SoldCapacity,
        audit: Audit,
        store: Store,
        clock: Clock,
    ) -> None:
        self._signal, self._capacity, self._audit, self._store = signal, capacity, audit, store
        rate = settings.max_writes_per_s
        self._rates = {
            name: TokenBucket(clock.monotonic, rate, max(rate * _BURST_S, 2)) for name in settings.written
        }
        self._changes = TokenBucket(clock.monotonic, _CHANGES_PER_MINUTE / 60, _CHANGES_AT_ONCE)
        if "enable" not in settings.written and store.get(_DISABLED):
            store.put(_DISABLED, None)
        self.enabled = not store.get(_DISABLED)

    def in_force(self, name: str) -> float:
        if name in CAPACITIES:
            return self._capacity.in_force_kw(name)
        if name in SIGNALS:
            return self._signal.in_force
        return float(self.enabled) if name == "enable" else self._signal.heartbeat

    async def apply(self, writes: Sequence[Write], who: str) -> None:
        for write in writes:
            check(write)
        values = {write.point.name: write.value for write in writes}
        for name, value in values.items():
            # Switching off is never refused, and cannot come more often than switching on.
            if (name, value) != ("enable", 0) and not self._rates[name].take():
                raise TooOften(f"{name} is written more often than telecontrol.max_writes_per_s allows")
        capacities = {name: kw for name, kw in values.items() if name in CAPACITIES}
        bids = self._capacity.changes(capacities) if capacities else []
        switches_on = values.get("enable") == 1 and not self.enabled
        if (bids or switches_on) and not self._changes.take():
            raise TooOften(f"the capacity and the enable may change {_CHANGES_PER_MINUTE} times a minute")
        if bids:
            await self._capacity.submit(bids, who)
        if "enable" in values:
            self._set_enabled(bool(values["enable"]), who)
        for name in values.keys() & {*SIGNALS, "heartbeat"}:
            (self._signal.beat if name == "heartbeat" else self._signal.write)(values[name])
            self._audit.written(who, name, values[name])

    def _set_enabled(self, enabled: bool, who: str) -> None:
        if enabled == self.enabled:
            return
        self.enabled = enabled
        self._store.put(_DISABLED, None if enabled else True)
        state = "enable" if enabled else "disable"
        self._audit.enter(f"telecontrol-{state}", who, f"the buyer has {state}d the reserve")
