"""The step test: a warm-up, a staircase, five steps, a pause, and then silence to try the watchdog."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from controller.arrays import Floats
from controller.reserve.products import PRODUCTS, Product
from fleetreserve.bench.analysis import SETTLED_SAMPLES, Dynamics, Response, fit_moves, has_levelled_off
from fleetreserve.bench.connection import Connection
from fleetreserve.bench.interlock import ASTRAY_KW, Abort, Interlock
from fleetreserve.bench.levels import LEAST_STEP_KW, Levels
from fleetreserve.bench.products import adopt_pace, judge_products
from fleetreserve.bench.recovery import Recovery, Setback, not_following

log = logging.getLogger(__name__)

# Where each step's command falls between two samples.
_PHASES = (0.1, 0.5, 0.9, 0.3, 0.7)
_MOVED_SHARE = 0.3
_STEADY_KW = 0.02
# A slow ramp looks steady at first sight, so it is watched for this share of the time that it has run.
_STEADY_SHARE = 0.15
# Short of its setpoint, it gets the time in which the service would learn the car's limit.
_SHORT_S = 40.0
_LONGEST_STEP_S = 900.0
_ATTEMPTS = 6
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

    def __init__(
        self,
        connection: Connection,
        max_charge_kw: float,
        max_discharge_kw: float,
        product: Product = PRODUCTS["fcr-ce"],
        *,
        clear_profiles: bool = False,
    ) -> None:
        self.unit = Interlock(connection.fleet, connection.connector, product)
        self.responses: list[Response] = []
        self.staircase: tuple[float, Floats] | None = None
        """The size of a stair, and the samples taken on the way up."""
        self.moves: dict[str, Dynamics] = {}
        self.sample_s = math.nan
        self.products: dict[str, dict[str, Any]] = {}
        self.findings: dict[str, Any] = {"reason": None, "advice": None, "learnt": {}}
        self.watchdog = Watchdog(result="untested", note="the test did not get that far")
        self.notes: list[str] = []
        self.silent_from_s: float | None = None
        self.connection = connection
        self._levels = Levels(self.unit, max_charge_kw, max_discharge_kw)
        self.recovery = Recovery(self.unit, self._levels, self.notes, clear_profiles=clear_profiles)
        self._playing_dead = False
        self._slowest_s = self._release_s = 0.0

    async def run(self, wait_s: float, *, try_watchdog: bool, pause_s: float = 0.0) -> None:
        """Raises `Abort`. Whatever happens, call `stop_power` afterwards."""
        try:
            await self._meet(wait_s)
            last = await self._measure_until_undisturbed()
            await self._try_a_pause(pause_s)
        finally:
            self._assess()
        if not try_watchdog:
            self.watchdog = Watchdog(result="untested", note="it was skipped")
            return
        self.unit.learning = False
        try:
            self.watchdog = await self._try_watchdog(self._levels.share_kw(last, 0.5))
        except Setback as setback:
            raise Abort(str(setback)) from None

    async def _meet(self, wait_s: float) -> None:
        unit = self.unit
        until_s = unit.now() + wait_s
        if self.connection.identify and await unit.wait(wait_s, lambda: unit.fleet.online[unit.row]):
            await self.connection.identify()
        if not await unit.wait(until_s - unit.now(), lambda: unit.ready):
            online = unit.fleet.online[unit.row]
            missing = "has no car ready to take power" if online else "did not connect"
            raise Abort(f"the charger {missing} within {wait_s:g} s")
        # An OCPP station is still being set up, and what it can do is not known until it has been.
        unit.command(self._levels.rest_kw)
        await unit.wait(_PATIENCE_S, lambda: len(unit.samples) >= 3)
        unit.guarding = True

    async def _measure_until_undisturbed(self) -> int:
        """Each setback teaches the service's mechanisms something, so the next attempt gets further."""
        attempts = 1
        while True:
            try:
                return await self._measure()
            except Setback as setback:
                if attempts == _ATTEMPTS:
                    raise Abort(f"{setback}, in the last of {attempts} attempts") from None
                attempts += 1
                await self.recovery.recover(setback)

    async def _measure(self) -> int:
        """Returns the way in which the watchdog is to be tried."""
        unit, levels = self.unit, self._levels
        first = 1 if levels.share_kw(1, 1) else -1
        if not levels.share_kw(first, 1):
            raise Abort(f"no power may be moved: {levels.obstacle(1)}, and {levels.obstacle(-1)}")
        await self._warm_up(first)
        # Some chargers report a SOC only once power flows, so discharge is decided on now.
        full_kw = {way: levels.share_kw(way, 1) for way in (1, -1)}
        for way, name in ((1, "Charging"), (-1, "Discharge")):
            if not full_kw[way]:
                self._note(f"{name} was not tested: {levels.obstacle(way)}.")
        unit.bounds_kw = (levels.nearest_kw(-math.inf), levels.nearest_kw(math.inf))
        basis, rest_kw, last = levels.basis, levels.rest_kw, -1 if full_kw[-1] else 1
        if self.staircase is None:
            await self._climb(first)
        # No step crosses zero, since a unit may let go of power much faster than it takes it up.
        second_kw = full_kw[-1] if all(full_kw.values()) else levels.share_kw(last, 0.5)
        if rest_kw and second_kw > 0:
            second_kw = levels.nearest_kw((rest_kw + full_kw[1]) / 2)
        levels_kw = [rest_kw, full_kw[first], rest_kw, second_kw, rest_kw]
        self.responses = []
        for number, (level_kw, phase) in enumerate(zip(levels_kw, _PHASES, strict=True), 1):
            if abs(level_kw - unit.setpoint_kw) < LEAST_STEP_KW:
                continue
            log.info("Step %d of %d: to %.2f kW", number, len(levels_kw), level_kw)
            response = await self._step(level_kw, phase)
            if levels.basis != basis:
                raise Setback("the charger's limits or readings changed during the steps")
            self.responses.append(response)
        if not self.responses:
            raise Abort("there is no room for a step between its least power and the limit")
        self.sample_s = unit.sample_s
        return last

    async def _try_a_pause(self, pause_s: float) -> None:
        """The steps leave a car at zero too briefly for it to fall asleep."""
        unit, levels = self.unit, self._levels
        if not pause_s or levels.rest_kw or not levels.share_kw(1, 0.5):
            return
        log.info("Pausing for %g s, to see whether the car resumes", pause_s)
        await unit.wait(pause_s)
        try:
            await self._step(levels.share_kw(1, 0.5), _PHASES[0])
        except Setback as setback:
            await self.recovery.recover(setback)

    def _assess(self) -> None:
        unit, responses = self.unit, self.responses
        if responses:
            self.sample_s = unit.sample_s if math.isnan(self.sample_s) else self.sample_s
            self.moves = fit_moves(responses, self.sample_s)
            adopt_pace(unit.fleet, unit.connector, self.moves, self.sample_s)
            reached_kw = [kw for response in responses for kw in (response.start_kw, response.settled_kw)]
            lowest_kw = min(reached_kw)
            lowest_kw = lowest_kw if lowest_kw < -ASTRAY_KW else max(lowest_kw, self._levels.rest_kw)
            span_kw = (lowest_kw, max(reached_kw))
            self.products = judge_products(unit.fleet, unit.row, span_kw, unit.onlooker.product)
        self.findings = unit.onlooker.findings()

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    async def stop_power(self) -> bool:
        """Brings it to rest. False if the charger was not then seen to be free of discharge."""
        unit = self.unit
        unit.guarding = unit.learning = False
        if self._playing_dead and self.connection.revive:
            await self.connection.revive()
        if not unit.commands:
            return True
        discharged = min(kw for _, kw in unit.commands) < 0 or unit.fleet.power_kw[unit.row] < -ASTRAY_KW
        # A discharge that was only just commanded has yet to show.
        quiet_from_s = unit.now() + (self._slowest_s if unit.setpoint_kw < 0 else 0)
        # With its signs the wrong way round, its least power would be a discharge too.
        astray = unit.setpoint_kw > 0 and unit.power_kw < -ASTRAY_KW
        unit.command(0.0 if astray else self._levels.rest_kw)
        return not discharged or await unit.wait(
            _STOP_S + self._slowest_s + unit.fleet.min_interval_s[unit.row],
            lambda: (
                (unit.fleet.online[unit.row] and not unit.fleet.plugged[unit.row])
                or (unit.samples[-1].at_s > quiet_from_s and unit.samples[-1].power_kw > -ASTRAY_KW)
            ),
        )

    def _recent_kw(self, since_s: float) -> list[float]:
        """The newest few samples, or none if there are not yet that many after `since_s`."""
        recent = [sample.power_kw for sample in self.unit.samples[-SETTLED_SAMPLES:] if sample.at_s > since_s]
        return recent if len(recent) == SETTLED_SAMPLES else []

    @property
    def _patience_s(self) -> float:
        unit = self.unit
        # The zeros that the driver infers in a pause come more often than the samples of a slow unit.
        sample_s = max(unit.sample_s, unit.fleet.sample_s[unit.row])
        return float(max(_PATIENCE_S, 2 * unit.fleet.delay_s[unit.row]) + (SETTLED_SAMPLES + 1) * sample_s)

    async def _follow(self, from_kw: float, done: Callable[[], bool]) -> None:
        """Waits for as long as the power keeps getting further from where it was."""
        unit, furthest_kw = self.unit, 0.0
        began_s = unit.now()
        while unit.now() - began_s < _LONGEST_STEP_S:
            if await unit.wait(2 * self._patience_s, lambda: self.recovery.is_due or done()):
                if self.recovery.is_due:
                    raise not_following(unit)
                return
            before_kw, furthest_kw = furthest_kw, abs(unit.power_kw - from_kw)
            if not furthest_kw > before_kw + LEAST_STEP_KW / 2:
                break
        raise not_following(unit)

    def _settling(self, first: int, from_kw: float, least_kw: float) -> Callable[[], bool]:
        """Tells when the samples from `first` on have moved by `least_kw`, and then come to a stand."""
        unit, level_kw = self.unit, self.unit.setpoint_kw
        way, judged = math.copysign(1, level_kw - from_kw), first

        def settled() -> bool:
            nonlocal judged
            if judged == len(unit.samples):
                return False
            judged = len(unit.samples)
            at_s, _, power_kw, _ = np.transpose(unit.samples[first:])
            moved_kw = way * (power_kw - from_kw)
            if not (moved_kw[-SETTLED_SAMPLES:] > least_kw).all():
                return False
            start = int(np.argmax(moved_kw > least_kw))
            window_s = _STEADY_SHARE * (at_s[-1] - at_s[start])
            if abs(power_kw[-1] - self._levels.due_kw(level_kw)) > ASTRAY_KW:
                window_s = max(window_s, _SHORT_S)
            return has_levelled_off(at_s[start:], moved_kw[start:], window_s, _STEADY_KW)

        return settled

    async def _warm_up(self, way: int) -> None:
        """Brings the charger from whatever it was doing to a level that it would not be at by chance."""
        unit, levels = self.unit, self._levels
        level_kw, connector = levels.share_kw(way, 0.5), unit.connector
        log.info("Warming up at %.2f kW", level_kw)
        await self._wait_until(unit.may_send_s)
        unit.command(level_kw)
        began_s, near_kw = unit.now(), min(abs(level_kw) * 0.8, max(ASTRAY_KW, abs(level_kw) / 4))
        from_kw = float(np.nan_to_num(unit.power_kw))
        # A unit that is never sent a negative number can only misreport, which the meter check corrects.
        signed = connector.spec.max_discharge_kw or (
            connector.device.max_discharge_kw and connector.remote is None
        )
        if level_kw > 0 and unit.power_kw > -ASTRAY_KW and signed:
            unit.bounds_kw = (0.0, math.inf)  # A profile with the wrong sign shows here.
        settled = self._settling(len(unit.samples), from_kw, -math.inf)

        def arrived() -> bool:
            recent = self._recent_kw(began_s)
            due_kw = levels.due_kw(level_kw)
            return bool(recent) and max(abs(kw - due_kw) for kw in recent) <= near_kw and settled()

        def rerated() -> bool:
            """The car has turned out to use fewer phases, or the charger to need more, than the level."""
            return abs(levels.nearest_kw(level_kw) - level_kw) > 0.1 or connector.phase_share != share

        share = connector.phase_share
        await self._follow(from_kw, lambda: rerated() or arrived())
        if not rerated():
            self._slowest_s = max(unit.samples[-SETTLED_SAMPLES].at_s - began_s, 0.0)
        elif obstacle := levels.obstacle(way):
            raise Setback(obstacle)
        else:
            await self._warm_up(way)

    async def _climb(self, way: int) -> None:
        """Raises the setpoint by small stairs, not waiting for each, to see in what steps power follows."""
        unit = self.unit
        # Were a stair as short as a sample interval, jitter could merge two into what looks like one step.
        pace_s = max(1.5 * unit.sample_s, float(unit.fleet.min_interval_s[unit.row]))
        step_kw = float(unit.fleet.step_kw[unit.row])
        wanted_kw = _STAIRCASE_KW / (_STAIRS if pace_s < 3 else _SLOW_STAIRS)
        stair_kw = math.ceil(wanted_kw / step_kw - 1e-6) * step_kw
        room_kw = min(
            abs(self._levels.share_kw(way, 1)) - abs(unit.setpoint_kw), max(_STAIRCASE_KW, 3 * stair_kw)
        )
        stairs = math.floor(room_kw / stair_kw + 1e-6)
        if stairs < 3:
            self._note("The step size was not measured: the limit leaves no room for a staircase.")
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
        began_s = unit.now()
        await self._follow(start_kw, self._settling(first, start_kw, min(_MOVED_SHARE * abs(change_kw), 1.0)))
        taken = np.array(unit.samples[first:])
        response = Response(
            setpoint_kw=level_kw, start_kw=start_kw, after_s=taken[:, 0] - began_s, power_kw=taken[:, 2]
        )
        # This is the time allowed for power to end, and a slow start is no excuse for a slow stop.
        if response.move == "release":
            self._slowest_s = max(self._release_s, float(response.after_s[-SETTLED_SAMPLES]))
            self._release_s = self._slowest_s
        return response

    async def _reach(self, level_kw: float) -> None:
        """By way of rest if it lies across zero, so that the halt on the way is not taken for its end."""
        if level_kw < 0 < self.unit.setpoint_kw and not self._levels.rest_kw:
            await self._step(0.0, _PHASES[0])
        if abs(level_kw - self.unit.setpoint_kw) >= LEAST_STEP_KW:
            await self._step(level_kw, _PHASES[0])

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
        await self._reach(level_kw)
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
