"""A connector under test: sends setpoints, collects samples, and stops at the first sign of trouble."""

import math
import statistics
from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

from controller.fleet.causes import Cause
from controller.fleet.connector import Connector
from controller.fleet.table import Fleet
from controller.reserve.products import Product
from fleetreserve.bench.onlooker import Onlooker

POLL_S = 0.01
_TICK_S = 1.0
# Real chargers miss their setpoint by up to 0.7 kW; only more than this counts as going astray.
ASTRAY_KW = 1.0
OVERSHOOT_KW = 1.5
SOC_MARGIN = 0.01
_STALE_SAMPLES, _LEAST_STALE_S = 4, 10.0
_SOC_STALE_S = 120.0


class Abort(Exception):
    """The test cannot go on. The message says why."""


class Sample(NamedTuple):
    at_s: float
    setpoint_kw: float
    power_kw: float
    soc: float


class Interlock:
    def __init__(self, fleet: Fleet, connector: Connector, product: Product) -> None:
        self.connector, self.fleet, self.row = connector, fleet, connector.row
        self.now = self.fleet.clock.monotonic
        self.samples: list[Sample] = []
        self.commands: list[tuple[float, float]] = []
        """Time and power of each new setpoint."""
        self.setpoint_kw = math.nan
        self.sent_s = -math.inf
        self.renewing = True
        self.guarding = False
        self.bounds_kw = (-math.inf, math.inf)
        """Measured power beyond these ends the test."""
        self.heard_s = self.now()
        self.onlooker = Onlooker(fleet, connector, product)
        self.learning = True
        """Off once the bench means to fall silent, which the service would take for the charger's failure."""
        self._looked_s, self._owed = -math.inf, False

    @property
    def ready(self) -> bool:
        fleet, row = self.fleet, self.row
        return bool(fleet.online[row] and fleet.plugged[row] and not fleet.faulted[row])

    @property
    def power_kw(self) -> float:
        return float(self.fleet.power_kw[self.row])

    @property
    def cause(self) -> Cause:
        """What the driver or the check of its readings has found."""
        return self.connector.finding.cause if self.connector.finding else Cause.NONE

    @property
    def sample_s(self) -> float:
        times_s = [sample.at_s for sample in self.samples[-8:]]
        if len(times_s) < 4:
            return float(self.fleet.sample_s[self.row])
        return statistics.median(later - earlier for earlier, later in pairwise(times_s))

    @property
    def life_s(self) -> float:
        """How long the setpoint in force lasts on the device."""
        return float((self.fleet.watchdog_s if self.setpoint_kw < 0 else self.fleet.hold_s)[self.row])

    @property
    def may_send_s(self) -> float:
        return self.sent_s + float(self.fleet.min_interval_s[self.row])

    def soc_objection(self, direction: float, margin: float = 0.0) -> str | None:
        """Why the battery must not be charged (`direction` above zero) or discharged."""
        fleet, row = self.fleet, self.row
        soc = fleet.soc[row]
        if direction > 0 and soc >= fleet.max_soc[row] - margin:
            return f"the SOC of {soc:.0%} is at max_soc"
        if direction < 0 and not self.now() - fleet.soc_at_s[row] < _SOC_STALE_S:
            return "the car reports no SOC"
        if direction < 0 and soc <= fleet.min_soc[row] + margin:
            return f"the SOC of {soc:.0%} is at min_soc"
        return None

    def command(self, power_kw: float) -> None:
        self.setpoint_kw, self.renewing = power_kw, True
        self.commands.append((self.now(), power_kw))
        self._look()
        self._send()

    def _look(self) -> None:
        self._looked_s = self.now()
        if self.learning:
            self._owed |= self.onlooker.look(self.setpoint_kw)
        else:
            self._owed |= bool(self.fleet.take_resends()[self.row])

    def _send(self) -> None:
        self.sent_s, self._owed = self.now(), False
        self.connector.set_power(self.setpoint_kw)

    async def wait(self, seconds: float, until: Callable[[], object] = lambda: False) -> bool:
        """Keeps watch for this long. Returns True as soon as `until` holds."""
        deadline_s = self.now() + seconds
        while True:
            self._watch()
            if until():
                return True
            if self.now() >= deadline_s:
                return False
            await self.fleet.clock.sleep(POLL_S)

    def _watch(self) -> None:
        fleet, row = self.fleet, self.row
        at_s = float(fleet.power_at_s[row])
        if at_s > (self.samples[-1].at_s if self.samples else -math.inf):
            self.samples.append(
                Sample(at_s, self.setpoint_kw, float(fleet.power_kw[row]), float(fleet.soc[row]))
            )
            self.heard_s = at_s
        if fleet.resend[row] or self.now() - self._looked_s >= _TICK_S:
            self._look()
        if self.guarding and (trouble := self._trouble()):
            raise Abort(trouble)
        life_s = min(self.life_s, self.connector.spec.watchdog_s) if self.setpoint_kw < 0 else self.life_s
        due = self._owed or self.now() - self.sent_s >= life_s / 3
        if due and self.renewing and self.commands and self.now() >= self.may_send_s:
            self._send()

    def _trouble(self) -> str | None:
        fleet, row = self.fleet, self.row
        power_kw, silent_s = fleet.power_kw[row], self.now() - self.heard_s
        if self.cause == Cause.RESTARTING and not power_kw < -ASTRAY_KW:
            self.heard_s = self.now()  # The driver may have to reset the charger for that.
            return None
        if not fleet.online[row]:
            return "the charger went offline"
        if not fleet.plugged[row]:
            return "the car was unplugged"
        if fleet.faulted[row]:
            return "the charger reports a fault, or refuses every command"
        if silent_s > max(_STALE_SAMPLES * fleet.sample_s[row], _LEAST_STALE_S):
            return f"the charger sent no power measurement for {silent_s:.0f} s"
        lowest_kw, highest_kw = self.bounds_kw
        floor_kw = lowest_kw - (OVERSHOOT_KW if lowest_kw else ASTRAY_KW)
        if power_kw < floor_kw or power_kw > highest_kw + OVERSHOOT_KW:
            return f"the charger went to {power_kw:.1f} kW at a setpoint of {self.setpoint_kw:.1f} kW"
        return self.soc_objection(self.setpoint_kw)
