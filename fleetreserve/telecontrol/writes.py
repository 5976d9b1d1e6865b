"""Checks what the buyer writes and puts it in force."""

import math
from collections.abc import Sequence

from controller.clock import Clock
from drivers.telecontrol.names import CAPACITIES, SIGNALS
from drivers.telecontrol.outstation import BadValue, Connection, Refused, TooOften, Write
from drivers.telecontrol.settings import TelecontrolSettings
from drivers.telecontrol.signal import BuyerSignal
from drivers.token_bucket import TokenBucket
from fleetreserve.record.writer import Recorder
from fleetreserve.telecontrol.audit import Audit
from fleetreserve.telecontrol.capacity import SoldCapacity

_DISABLED = "telecontrol/disabled"
_SAVED = frozenset((*CAPACITIES, "enable"))
_BURST_S = 2.0
# Each change of a capacity or the enable is kept in the record for good.
_CHANGES_PER_MINUTE, _CHANGES_AT_ONCE = 6, 20


def _gives_up(name: str, value: float) -> bool:
    """A 0 for the enable or a capacity. It needs no rate limit, since repeating it changes nothing."""
    return name in _SAVED and value == 0


def check(write: Write) -> None:
    (point, value), (least, most) = write, write.point.bounds
    if not math.isfinite(value):
        raise BadValue(f"the value for {point.name} is not a number")
    if point.write == "enable" and value not in (0, 1):
        raise BadValue(f"enable is 0 or 1, not {value:g}")
    if not (least <= value <= most or _gives_up(point.name, value)):
        raise BadValue(f"{point.name} = {value:g} lies outside {least:g} to {most:g}")


class Writes:
    """Owns the enable. That is apart from the operator's mode, so neither can lift what the other has set."""

    def __init__(
        self,
        settings: TelecontrolSettings,
        signal: BuyerSignal,
        capacity: SoldCapacity,
        audit: Audit,
        recorder: Recorder,
        clock: Clock,
    ) -> None:
        self._signal, self._capacity, self._audit, self._recorder = signal, capacity, audit, recorder
        rate = settings.max_writes_per_s
        self._rates = {
            name: TokenBucket(clock.monotonic, rate, max(rate * _BURST_S, 2)) for name in settings.written
        }
        self._changes = TokenBucket(clock.monotonic, _CHANGES_PER_MINUTE / 60, _CHANGES_AT_ONCE)
        self._changes_made = self._changes_saved = 0
        if "enable" not in settings.written and recorder.get(_DISABLED):
            recorder.put(_DISABLED, None)
        self.enabled = not recorder.get(_DISABLED)

    def in_force(self, name: str) -> float:
        if name in CAPACITIES:
            return self._capacity.in_force_kw(name)
        if name in SIGNALS:
            return self._signal.in_force
        return float(self.enabled) if name == "enable" else self._signal.heartbeat

    def apply(self, writes: Sequence[Write], connection: Connection) -> bool:
        """As `Outstation.write`. A repeat also waits for the disk if what it repeats is not there yet."""
        values = {write.point.name: write.value for write in writes}
        try:
            for write in writes:
                check(write)
            self._check_rates(values)
            self._change(values, connection.who)
        except Refused as error:
            if not (given_up := {name: value for name, value in values.items() if _gives_up(name, value)}):
                raise
            self._change(given_up, connection.who)
            raise type(error)(f"{error}; the 0 for {' and '.join(given_up)} holds all the same") from None
        for name, value in values.items():
            if name == "heartbeat":
                self._signal.beat(value, connection)
            elif name in SIGNALS:
                self._signal.write(value)
            if name not in _SAVED:
                self._audit.written(connection.who, name, value)
        return _SAVED.isdisjoint(values) or self._changes_saved == self._changes_made

    async def until_saved(self) -> None:
        made, recorder = self._changes_made, self._recorder
        if self._changes_saved < made and (recorder.failure is not None or not await recorder.saved()):
            cause = recorder.failure or "the disk is too slow"
            raise Refused(f"it is in force but not confirmed, since a restart may undo it: {cause}")
        self._changes_saved = max(self._changes_saved, made)

    def _check_rates(self, values: dict[str, float]) -> None:
        for name, value in values.items():
            if not (_gives_up(name, value) or self._rates[name].take()):
                raise TooOften(f"{name} is written more often than telecontrol.max_writes_per_s allows")

    def _change(self, values: dict[str, float], who: str) -> None:
        """Sets the capacity and the enable. Switching off comes first, so that nothing can prevent it."""
        if values.get("enable") == 0:
            self._set_enabled(False, who)
        capacities = {name: kw for name, kw in values.items() if name in CAPACITIES}
        bids = self._capacity.changes(capacities) if capacities else []
        sold = {name: kw for name, kw in capacities.items() if kw}
        sells = bool(bids and sold and self._capacity.changes(sold))
        if sells or (values.get("enable") == 1 and not self.enabled):
            self._admit_commitment()
        if bids:
            self._capacity.submit(bids, who, even_unsaved=not sells)
            self._changes_made += 1
        if values.get("enable") == 1:
            self._set_enabled(True, who)

    def _admit_commitment(self) -> None:
        """Selling and switching on bind the fleet, so they need a working record and have a rate limit."""
        if (failure := self._recorder.failure) is not None:
            raise Refused(f"the record cannot be written: {failure}")
        if not self._changes.take():
            raise TooOften(f"the capacity and the enable may change {_CHANGES_PER_MINUTE} times a minute")

    def _set_enabled(self, enabled: bool, who: str) -> None:
        if enabled == self.enabled:
            return
        self.enabled = enabled
        self._recorder.put(_DISABLED, None if enabled else True)
        state = "enable" if enabled else "disable"
        self._audit.enter(f"telecontrol-{state}", who, f"the buyer has {state}d the reserve")
        self._changes_made += 1
