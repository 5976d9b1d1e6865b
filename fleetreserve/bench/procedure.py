"""The step test: a warm-up, a staircase, five steps, and then silence to try the watchdog."""

import logging
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.arrays import Floats
from fleetreserve.bench.analysis import SETTLED_SAMPLES, Response
from fleetreserve.bench.connection import Connection
from fleetreserve.bench.interlock import ASTRAY_KW, SOC_MARGIN, Abort, Interlock

log = logging.getLogger(__name__)

# Where each step's command falls between two samples.
_PHASES = (0.1, 0.5, 0.9, 0.3, 0.7)
_LEAST_STEP_KW = 0.5
_MOVED_SHARE = 0.3
_STEADY_KW = 0.03
_PATIENCE_S = 30.0
_STAIRCASE_KW, _STAIRS, _SLOW_STAIRS = 1.0, 10, 5
_LONGEST_WATCHDOG_S = 600.0
_LONGEST_HOLD_S = 60.0
_WATCHDOG_SLACK_S = 3.0
_STOP_S = 15.0


@dataclass(frozen=True, kw_only=True)
class Watchdog:
    result: Literal["works", "failed", "untested"]
    note: str
    timeout_s: float | None = None
    acted_after_s: float | None = None
    """From the last command until the first sample that showed the change, if it could be watched."""


class StepTest:
    """What has been found stays here if the test ends early."""

    def __init__(self, connection: Connection, max_charge_kw: float, max_discharge_kw: float) -> None:
        self.unit = Interlock(connection.fleet, connection.connector)
        self.responses: list[Response] = []
        self.staircase: tuple[float, Floats] | None = None
        """The size of a stair, and the samples taken on the way up."""
        self.watchdog = Watchdog(result="untested", note="the test did not get that far")
        self.notes: list[str] = []
        self.silent_from_s: float | None = None
        self.connection = connection
        self._allowed_kw = {1: max_charge_kw, -1: max_discharge_kw}
        self._playing_dead = False
        self._slowest_s = 0.0

    async def run(self, wait_s: float, *, try_watchdog: bool) -> None:
        """Raises `Abort`. Whatever happens, call `stop_power` afterwards."""
        unit = self.unit
        if not await unit.wait(wait_s, lambda: unit.ready):
            online = unit.fleet.online[unit.row]
            missing = "has no car ready to take power" if online else "did not connect"
            raise Abort(f"the charger {missing} within {wait_s:g} s")
        # An OCPP station is still being set up, and what it can do is not known until it has been.
        unit.command(0.0)
        await unit.wait(_PATIENCE_S, lambda: len(unit.samples) >= 3)
        unit.guarding = True

        first = 1 if self._level_kw(1, 1) else -1
        if not self._level_kw(first, 1):
            raise Abort(f"no power may be moved: {self._obstacle(1)}, and {self._obstacle(-1)}")
        await self._warm_up(first)
        # Some chargers report a SOC only once power flows, so discharge is decided on now.
        full_kw = {way: self._level_kw(way, 1) for way in (1, -1)}
        for way, name in ((1, "Charging"), (-1, "Discharge")):
            if not full_kw[way]:
                self.notes.append(f"{name} was not tested: {self._obstacle(way)}.")
        unit.bounds_kw = (full_kw[-1], full_kw[1])
        await self._climb(first)
        last = -1 if full_kw[-1] else 1
        if all(full_kw.values()):
            levels_kw = [0.0, full_kw[1], full_kw[-1], 0.0, self._level_kw(-1, 0.5)]
        else:
            levels_kw = [0.0, full_kw[last], 0.0, self._level_kw(last, 0.5), 0.0]
        for number, (level_kw, phase) in enumerate(zip(levels_kw, _PHASES, strict=True), 1):
            log.info("Step %d of %d: to %.2f kW", number, len(levels_kw), level_kw)
            self.responses.append(await self._step(level_kw, phase))
        if try_watchdog:
            self.watchdog = await self._try_watchdog(self._level_kw(last, 0.5))
        else:
            self.watchdog = Watchdog(result="untested", note="it was skipped")

    async def stop_power(self) -> bool:
        """Commands zero. False if the charger was not then seen to be free of discharge."""
        unit = self.unit
        unit.guarding = False
        if self._playing_dead and self.connection.revive:
            await self.connection.revive()
        if not unit.commands:
            return True
        discharged = min(kw for _, kw in unit.commands) < 0 or unit.fleet.power_kw[unit.row] < -ASTRAY_KW
        # A discharge that was only just commanded has yet to show.
        quiet_from_s = unit.now() + (self._slowest_s if unit.setpoint_kw < 0 else 0)
        unit.command(0.0)
        return not discharged or await unit.wait(
            _STOP_S + self._slowest_s + unit.fleet.min_interval_s[unit.row],
            lambda: (
                (unit.fleet.online[unit.row] and not unit.fleet.plugged[unit.row])
                or (unit.samples[-1].at_s > quiet_from_s and unit.samples[-1].power_kw > -ASTRAY_KW)
            ),
        )

    def _limits_kw(self, way: int) -> tuple[float, float]:
        fleet, row = self.unit.fleet, self.unit.row
        least_kw = (fleet.min_charge_kw if way > 0 else fleet.min_discharge_kw)[row]
        most_kw = (fleet.max_charge_kw if way > 0 else fleet.max_discharge_kw)[row]
        return max(float(least_kw), 2 * _LEAST_STEP_KW), min(float(most_kw), self._allowed_kw[way])

    def _obstacle(self, way: int) -> str | None:
        least_kw, most_kw = self._limits_kw(way)
        if most_kw < least_kw:
            name = "charge" if way > 0 else "discharge"
            if not most_kw:
                return f"the limits, the charger or the car allow no {name}"
            return f"the {name} limit of {most_kw:g} kW is below the {least_kw:.3g} kW that a step needs"
        return self.unit.soc_objection(way, SOC_MARGIN)

    def _level_kw(self, way: int, share: float) -> float:
        """The setpoint that the device takes nearest below this share of the limit; zero if there is none."""
        if self._obstacle(way):
            return 0.0
        least_kw, most_kw = self._limits_kw(way)
        step_kw = float(self.unit.fleet.step_kw[self.unit.row])
        return way * round(max(math.floor(share * most_kw / step_kw + 1e-6) * step_kw, least_kw), 6)

    def _recent_kw(self, since_s: float) -> list[float]:
        """The newest few samples, or none if there are not yet that many after `since_s`."""
        recent = [sample.power_kw for sample in self.unit.samples[-SETTLED_SAMPLES:] if sample.at_s > since_s]
        return recent if len(recent) == SETTLED_SAMPLES else []

    @property
    def _patience_s(self) -> float:
        unit = self.unit
        return max(_PATIENCE_S, 2 * unit.fleet.delay_s[unit.row]) + (SETTLED_SAMPLES + 1) * unit.sample_s

    def _not_following(self) -> Abort:
        unit = self.unit
        return Abort(
            f"the charger did not follow a setpoint of {unit.setpoint_kw:.2f} kW within"
            f" {unit.now() - unit.commands[-1][0]:.0f} s: it is at {unit.fleet.power_kw[unit.row]:.2f} kW"
        )

    async def _warm_up(self, way: int) -> None:
        """Brings the charger from whatever it was doing to a level that it would not be at by chance."""
        unit, level_kw, share = self.unit, self._level_kw(way, 0.5), self.unit.connector.phase_share
        log.info("Warming up at %.2f kW", level_kw)
        await self._wait_until(unit.may_send_s)
        unit.command(level_kw)
        began_s, near_kw = unit.now(), min(abs(level_kw) * 0.8, max(ASTRAY_KW, abs(level_kw) / 4))
        if level_kw > 0 and unit.fleet.power_kw[unit.row] > -ASTRAY_KW:
            unit.bounds_kw = (0.0, math.inf)  # A profile with the wrong sign shows here.

        def arrived() -> bool:
            recent = self._recent_kw(began_s)
            misses_kw = [abs(power_kw - level_kw) for power_kw in recent]
            return bool(recent) and max(misses_kw) <= near_kw and misses_kw[0] - misses_kw[-1] <= _STEADY_KW

        def rerated() -> bool:
            """The car has turned out to use fewer phases, so the level may be beyond it."""
            return unit.connector.phase_share != share

        if not await unit.wait(2 * self._patience_s, lambda: rerated() or arrived()):
            raise self._not_following()
        if rerated():
            await self._warm_up(way)
        else:
            self._slowest_s = max(unit.samples[-SETTLED_SAMPLES].at_s - began_s, 0.0)

    async def _climb(self, way: int) -> None:
        """Raises the setpoint by small stairs, not waiting for each, to see in what steps power follows."""
        unit = self.unit
        # Were a stair as short as a sample interval, jitter could merge two into what looks like one step.
        pace_s = max(1.5 * unit.sample_s, float(unit.fleet.min_interval_s[unit.row]))
        step_kw = float(unit.fleet.step_kw[unit.row])
        wanted_kw = _STAIRCASE_KW / (_STAIRS if pace_s < 3 else _SLOW_STAIRS)
        stair_kw = math.ceil(wanted_kw / step_kw - 1e-6) * step_kw
        room_kw = min(self._limits_kw(way)[1] - abs(unit.setpoint_kw), max(_STAIRCASE_KW, 3 * stair_kw))
        stairs = math.floor(room_kw / stair_kw + 1e-6)
        if stairs < 3:
            self.notes.append("The step size was not measured: the limit leaves no room for a staircase.")
            return
        log.info("Climbing %d stairs of %.2f kW", stairs, stair_kw)
        first = len(unit.samples) - 1
        for _ in range(stairs):
            await self._wait_until(max(unit.commands[-1][0] + pace_s, unit.may_send_s))
            unit.command(round(unit.setpoint_kw + way * stair_kw, 6))
        await unit.wait(self._slowest_s + SETTLED_SAMPLES * unit.sample_s)
        self.staircase = stair_kw, np.array([sample.power_kw for sample in unit.samples[first:]])

    async def _wait_for_turn(self, phase: float) -> None:
        """Until the device may be sent a command and it is `phase` of an interval after a sample."""
        unit, interval_s = self.unit, self.unit.sample_s
        earliest_s = max(unit.now(), unit.may_send_s)
        turn_s = earliest_s + (unit.samples[-1].at_s + phase * interval_s - earliest_s) % interval_s
        await self._wait_until(min(turn_s, max(earliest_s, unit.sent_s + 0.8 * unit.life_s)))

    async def _wait_until(self, at_s: float) -> None:
        """The next command is due then, and a renewal before it would use up the device's turn."""
        self.unit.renewing = False
        await self.unit.wait(at_s - self.unit.now())

    async def _step(self, level_kw: float, phase: float) -> Response:
        unit = self.unit
        await self._wait_for_turn(phase)
        start_kw = float(np.mean(self._recent_kw(-math.inf)))
        change_kw, first = level_kw - unit.setpoint_kw, len(unit.samples)
        unit.command(level_kw)
        began_s, way = unit.now(), math.copysign(1, change_kw)

        def moved(power_kw: float) -> bool:
            return way * (power_kw - start_kw) > _MOVED_SHARE * abs(change_kw)

        def settled() -> bool:
            recent = self._recent_kw(began_s)
            return bool(recent) and all(map(moved, recent)) and way * (recent[-1] - recent[0]) <= _STEADY_KW

        if not await unit.wait(self._patience_s, lambda: moved(unit.samples[-1].power_kw)):
            raise self._not_following()
        if not await unit.wait(2 * self._patience_s, settled):
            raise Abort(f"the power did not settle after a step to {level_kw:.2f} kW")
        taken = np.array(unit.samples[first:])
        self._slowest_s = max(self._slowest_s, unit.samples[-SETTLED_SAMPLES].at_s - began_s)
        return Response(
            setpoint_kw=level_kw, start_kw=start_kw, after_s=taken[:, 0] - began_s, power_kw=taken[:, 2]
        )

    async def _try_watchdog(self, level_kw: float) -> Watchdog:
        """Gives a last command and then none, as a controller that has died."""
        unit, device = self.unit, self.unit.connector.device
        timeout_s = device.watchdog_s if level_kw < 0 else device.hold_s
        if level_kw > 0 and timeout_s is None and self.connection.play_dead:
            timeout_s = device.watchdog_s
        if timeout_s is None or not level_kw:
            return Watchdog(result="untested", note="the charger has none for this kind of command")
        if timeout_s > (_LONGEST_WATCHDOG_S if level_kw < 0 else _LONGEST_HOLD_S):
            return Watchdog(result="untested", note=f"its commands last {timeout_s:g} s", timeout_s=timeout_s)
        spec = unit.connector.spec
        fallback_kw = spec.unattended_kw if device.fallback_kw is None else device.fallback_kw
        if level_kw > 0 and abs(min(fallback_kw, spec.max_charge_kw) - level_kw) < level_kw / 2:
            return Watchdog(result="untested", note="its fallback power is too close to the test's setpoint")
        if unit.setpoint_kw != level_kw:
            await self._step(level_kw, _PHASES[0])
        log.info("Falling silent at %.2f kW; the watchdog should act after %g s", level_kw, timeout_s)
        held_kw = float(np.mean(self._recent_kw(-math.inf)))
        await self._wait_for_turn(_PHASES[0])
        unit.command(level_kw)
        unit.renewing, unit.bounds_kw = False, (unit.bounds_kw[0], math.inf)
        silent_s, allowed_s = unit.now(), timeout_s + self._slowest_s + _WATCHDOG_SLACK_S
        self.silent_from_s = silent_s
        await unit.wait(min(unit.sample_s, 1.0))  # Lets the command go out.
        if self.connection.play_dead:
            self._playing_dead = True
            await self.connection.play_dead(allowed_s)
            unit.heard_s = unit.now()
        watched = unit.now() - silent_s < allowed_s

        def acted() -> bool:
            power_kw = unit.samples[-1].power_kw
            if level_kw < 0:
                return power_kw > _MOVED_SHARE * held_kw
            return abs(power_kw - held_kw) > _MOVED_SHARE * held_kw

        if watched:
            await unit.wait(silent_s + allowed_s + unit.sample_s - unit.now(), acted)
        else:  # After a deaf spell only the first reading counts, as reading feeds the watchdog again.
            await unit.wait(self._patience_s, lambda: unit.samples[-1].at_s > silent_s + allowed_s)
        last = unit.samples[-1]
        when = f"{last.at_s - silent_s:.0f} s after the last command"
        if not acted():
            note = f"the charger was still at {last.power_kw:.2f} kW {when}"
            return Watchdog(result="failed", note=note, timeout_s=timeout_s)
        return Watchdog(
            result="works",
            note=f"the charger had left its setpoint {when}",
            timeout_s=timeout_s,
            acted_after_s=round(last.at_s - silent_s, 2) if watched else None,
        )
