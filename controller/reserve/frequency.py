"""Chooses a trustworthy frequency among redundant meters, and follows the grid's alert state."""

import math
import statistics
from collections.abc import Sequence
from typing import Literal, TypeAlias

from controller.fleet.interfaces import Reading, Source
from controller.reserve.products import Product
from controller.reserve.standstill import CrossCheck, MeterHistory

Health: TypeAlias = Literal["ok", "no-reading", "stale", "frozen", "implausible", "outvoted"]

PLAUSIBLE_HZ = 2.5
"""Generators disconnect beyond this deviation, so a meter that shows it sees a dead grid or is broken."""
MAX_JUMP_HZ = 1.0
"""A reading this far from the one before it counts only once the next agrees."""
RECOVERY_S = 3.0
"""After an implausible reading a meter must be plausible for this long."""
DISAGREEMENT_HZ = 0.1
MAX_AGE_S = 3.0


class Meter:
    """A source and what has been seen of it.

    An infinite `frozen_s` turns off every check for a freeze. Such a meter may be a replay or a test signal,
    so it is no reference for the others either.
    """

    def __init__(
        self, name: str, source: Source, *, max_age_s: float = MAX_AGE_S, frozen_s: float = math.inf
    ):
        self.name = name
        self.source = source
        self.max_age_s = max_age_s
        self.frozen_s = frozen_s
        self.health: Health = "no-reading"
        self.value = math.nan
        self.age_s = math.inf
        self._last: Reading | None = None
        self._jumped = False
        self._changed_at_s = self._implausible_at_s = self._discarded_before_s = -math.inf
        self._history = MeterHistory(max(max_age_s, MAX_AGE_S)) if frozen_s < math.inf else None
        self._cross_checks: dict[Meter, CrossCheck] = {}

    def discard_before(self, at_s: float) -> None:
        """Readings stamped before this monotonic time are stale. It may lie in the future.

        Readings that waited in a socket while the process stood still are stamped late, and only look fresh.
        """
        self._discarded_before_s = max(self._discarded_before_s, at_s)

    def check(self, now_s: float, centre: float, limit: float, max_jump: float = math.inf) -> None:
        """Judges the newest reading, which should lie within `limit` of `centre`."""
        reading = self.source.latest() or self._last
        if reading is None:
            return
        if reading != self._last:
            recent = self._last is not None and reading.at_s - self._last.at_s <= self.max_age_s
            self._jumped = recent and abs(reading.value - self.value) > max_jump
            if reading.value != self.value:
                self._changed_at_s = reading.at_s
            if not abs(reading.value - centre) <= limit:
                self._implausible_at_s = reading.at_s
            elif self._history is not None:
                self._history.add(reading)
            self._last, self.value = reading, reading.value
        self.age_s = now_s - reading.at_s
        if self.age_s > self.max_age_s or reading.at_s < self._discarded_before_s:
            self.health = "stale"
        elif self._jumped or reading.at_s - self._implausible_at_s < RECOVERY_S:
            self.health = "implausible"
        elif reading.at_s - self._changed_at_s > self.frozen_s or (self._history and self._history.frozen):
            self._freeze()
        else:
            self.health = "ok"

    def cross_check(self, meters: Sequence["Meter"]) -> None:
        """Finds this meter frozen if it stands still while a healthy one among `meters` moves away."""
        if self._history is None:
            return
        for other in meters:
            if other is self or other._history is None:
                continue
            check = self._cross_checks.get(other)
            if other.health == "ok" and self.health in ("ok", "outvoted"):
                if check is None:
                    self._cross_checks[other] = CrossCheck(self._history, other._history)
                elif check.is_left_behind():
                    self._freeze()
            elif check is not None:
                check.restart()

    def _freeze(self) -> None:
        assert self._history is not None
        self.health, self._history.frozen = "frozen", True


def choose_meter(meters: Sequence[Meter], nominal_hz: float, now_s: float) -> Meter | None:
    """The first healthy meter. Three or more outvote one that is far from their median."""
    for meter in meters:
        meter.check(now_s, nominal_hz, PLAUSIBLE_HZ, MAX_JUMP_HZ)
    healthy = [meter for meter in meters if meter.health == "ok"]
    if len(healthy) >= 3:
        median_hz = statistics.median_low(meter.value for meter in healthy)
        for meter in healthy:
            if abs(meter.value - median_hz) > DISAGREEMENT_HZ:
                meter.health = "outvoted"
    # After the vote, so that a meter that runs away cannot condemn the two that outvote it.
    for meter in meters:
        meter.cross_check(meters)
    return next((meter for meter in healthy if meter.health == "ok"), None)


class AlertState:
    """Begins when a deviation has lasted as the product says; ends when it is within the lowest threshold."""

    def __init__(self) -> None:
        self.active = False
        self._since_s: dict[float, float] = {}

    def update(self, product: Product, frequency_hz: float, now_s: float) -> bool:
        if math.isnan(frequency_hz):
            return self.active
        deviation_hz = round(abs(frequency_hz - product.nominal_hz), 9)
        self._since_s = {hz: self._since_s.get(hz, now_s) for hz, _ in product.alert if deviation_hz > hz}
        self.active = bool(self._since_s) and (
            self.active or any(now_s - self._since_s.get(hz, math.inf) >= s for hz, s in product.alert)
        )
        return self.active
