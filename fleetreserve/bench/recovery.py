"""Gets a charger that has stopped following back, by the means that the service would use."""

import logging

from controller.fleet.causes import Cause
from fleetreserve.bench.interlock import ASTRAY_KW, OVERSHOOT_KW, Abort, Interlock
from fleetreserve.bench.levels import LEAST_STEP_KW, Levels

log = logging.getLogger(__name__)
_RECOVERY_S = 300.0
# One that draws more than the tester allows gets time for only the likeliest few forms of command.
_OVER_THE_LIMIT_S = 60.0
_TURN_S = 1.0


class Setback(Exception):
    """The measurements have to begin again. The message says why."""


def not_following(unit: Interlock) -> Setback:
    return Setback(
        f"the charger did not follow a setpoint of {unit.setpoint_kw:.2f} kW within"
        f" {unit.now() - unit.commands[-1][0]:.0f} s: it is at {unit.power_kw:.2f} kW"
    )


class Recovery:
    def __init__(self, unit: Interlock, levels: Levels, notes: list[str], *, clear_profiles: bool) -> None:
        self._unit, self._levels, self._notes, self._may_clear = unit, levels, notes, clear_profiles
        self.met: dict[str, str] = {}
        """The advice for each reason that was shown on the way."""

    @property
    def is_due(self) -> bool:
        unit = self._unit
        clears = self._may_clear and unit.cause == Cause.FOREIGN_PROFILE
        return unit.learning and (clears or not unit.onlooker.following)

    async def recover(self, setback: Setback) -> None:
        """Gives the service's test setpoints, within the bench's limits, until it follows. Raises `Abort`."""
        unit, levels, began_s = self._unit, self._levels, self._unit.now()
        log.info("Beginning again, because %s", setback)
        # The next samples may show that it was only a wrong sign, which has just been learnt.
        if self.is_due and not await unit.wait(
            2 * unit.sample_s, lambda: not unit.power_kw < min(unit.setpoint_kw, 0.0) - ASTRAY_KW
        ):
            raise Abort(str(setback))  # A discharge that is out of hand is nothing to experiment with.
        while self.is_due:
            found = unit.onlooker.findings()
            # Any car that draws nothing looks full at first. One that is full is still so at the end.
            if found["reason"] not in (None, Cause.CAR_FULL.label):
                self.met.setdefault(found["reason"], found["advice"])
            if unit.cause == Cause.FOREIGN_PROFILE:
                await self._clear(setback)
            over = unit.power_kw > levels.allowed_kw[1] + OVERSHOOT_KW
            cannot_wake = found["reason"] == Cause.CAR_ASLEEP.label and unit.connector.remote is None
            if cannot_wake or unit.now() - began_s > (_OVER_THE_LIMIT_S if over else _RECOVERY_S):
                raise Abort(str(setback))
            level_kw = levels.nearest_kw(unit.onlooker.probe_kw)
            # A weak unit that is stuck just above the test setpoint would neither pass nor be seen to fail.
            unclear = level_kw > 0 and LEAST_STEP_KW < unit.power_kw - level_kw < OVERSHOOT_KW
            # Discharge waits until a warm-up has shown that the sign is right.
            if not level_kw or unclear or level_kw < unit.bounds_kw[0]:
                level_kw = levels.rest_kw
            if level_kw != unit.setpoint_kw and unit.now() >= unit.may_send_s:
                unit.command(level_kw)
            unit.renewing = True
            await unit.wait(_TURN_S)

    async def _clear(self, setback: Setback) -> None:
        """Only with leave, and once: the profile may be what protects the site."""
        remote = self._unit.connector.remote
        if remote is None or not self._may_clear:
            raise Abort(f"{setback}, held by a foreign profile; --clear-profiles removes that")
        self._may_clear = False
        outcome = await remote.operate("clear_profiles")
        if not outcome.accepted:
            raise Abort(f"a foreign profile could not be cleared. {outcome.text}")
        self._notes.append("A foreign profile was cleared from the charger, and has not been put back.")
