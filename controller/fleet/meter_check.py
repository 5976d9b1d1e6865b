"""Checks one charger's power readings against its currents, its register, the SOC and the command.

Any of these can be wrong too, so a reading is corrected only when two of them, or one and the rating, agree
against it. One that is contradicted but cannot be corrected is not used.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from controller.arrays import Floats
from controller.fleet.causes import Cause, Finding
from controller.fleet.interfaces import FLOWING_A, ConnectorSpec
from controller.fleet.traits import Traits

_Kw = TypeVar("_Kw", float, Floats)
FLOWING_KW = 1.0
_OVER_RATING = 1.25
# A mistaken unit or register scale; and the power of one phase given as the total, or the reverse.
_DECADES = (1e3, 1e-3, 100.0, 0.01, 10.0, 0.1)
_FACTORS = (1.0, *_DECADES, 3.0, 1 / 3)
_IN_A_ROW = 3
_SETTLED_S = 10.0
# A unit that is ramping passes the mirror image of its setpoint, but does not stay.
_STEADY_S, _STEADY_KW = 4.0, 0.1
_WINDOW_S, _SAMPLES_A_WINDOW = 20.0, 8
_LONGEST_GAP_S = 90.0
_STILL_S, _STILL_KWH = 60.0, 0.1
_CURRENTLESS_S = 20.0
_SOC_MOVE = 0.02

_UNSIGNED = Finding(
    Cause.WRONG_SIGN,
    "It reads as charging while it is told to discharge, so it either drops the sign of its power or does not"
    " discharge. Check the direction with a clamp meter, and ask its vendor for firmware that reports"
    " export.",
)
_REVERSED = Finding(
    Cause.WRONG_SIGN,
    "It reads as discharging while it is told to charge, so the sign of its power may be reversed. Its"
    " readings are not used until its register or the SOC settles that; or set power_scale = -1.",
)
_PHANTOM = Finding(
    Cause.IMPLAUSIBLE_POWER,
    "It reads a power while no current flows and its energy register stands still, so its readings are not"
    " used. It may be reporting its limit as its power; ask its vendor.",
)


def most_plausible_kw(rating_kw: _Kw) -> _Kw:
    return _OVER_RATING * rating_kw + FLOWING_KW


def _near(one: float, other: float, share: float = 0.25) -> bool:
    return abs(one - other) <= share * abs(other)


class Currents(NamedTuple):
    total_a: float | None
    """The sum over the phases; None if none is measured."""
    flowing: int
    """On how many phases one is known to flow."""

    @classmethod
    def of(cls, currents_a: tuple[float, float, float], *, by_phase: bool) -> "Currents":
        l1_a, l2_a, l3_a = map(abs, currents_a)
        flowing = (l1_a > FLOWING_A) + (l2_a > FLOWING_A) + (l3_a > FLOWING_A)
        return cls(l1_a + l2_a + l3_a, flowing if by_phase else 0)


NO_CURRENTS = Currents(None, 0)


@dataclass(slots=True)
class _Window:
    """What has been read and told since a slower witness last moved, as integrals in kW·s."""

    from_value: float = math.nan
    seconds: float = 0.0
    read_in: float = 0.0
    read_out: float = 0.0
    told: float = 0.0
    apparent: float = 0.0
    longest_gap_s: float = 0.0

    def add(self, power_kw: float, told_kw: float, apparent_kw: float, dt_s: float) -> None:
        if dt_s > self.longest_gap_s:
            self.longest_gap_s = dt_s
        self.apparent += apparent_kw * dt_s
        self.seconds += dt_s
        self.told += told_kw * dt_s
        if power_kw > 0:
            self.read_in += power_kw * dt_s
        else:
            self.read_out -= power_kw * dt_s


class MeterCheck:
    def __init__(self, learn: Callable[[Traits, tuple[str, ...]], None]) -> None:
        self._learn = learn
        self.fallback_kw = 0.0
        """What the charger draws when it has lost its command."""
        self.forget_car()

    def forget_car(self) -> None:
        self._doubt: Finding | None = None
        """While this is set, readings are not used."""
        self._unsigned = False
        self._was_settled = False
        self._told_kw = self._before_kw = 0.0
        self._told_at_s = math.inf
        self._votes = (1.0, 0)
        self._mirrored: tuple[float, float] | None = None
        """Since when it has read as the mirror image of its setpoint, and what."""
        self._power_kw, self._at_s = 0.0, -math.inf
        self._apparent_kw = math.nan
        self._currents_agree = False
        self._currentless_since_s = math.inf
        self._register_kwh = math.nan
        self._register_step_kwh = math.inf
        """Its last rise, once it has agreed with the power. Until then its standing still proves nothing."""
        self._by_register, self._by_soc = _Window(), _Window()

    def note_setpoint(self, power_kw: float, at_s: float) -> None:
        if abs(power_kw - self._told_kw) > FLOWING_KW or self._told_at_s == math.inf:
            self._was_settled = at_s - self._told_at_s >= _SETTLED_S
            self._before_kw, self._told_at_s = self._power_kw, at_s
        self._told_kw = power_kw

    def power_kw(
        self, spec: ConnectorSpec, traits: Traits, read_kw: float, currents: Currents, at_s: float
    ) -> float | None:
        """The reading as it is to be used, or None."""
        scale = spec.power_scale or traits.get("power_scale", 1.0)
        power_kw, dt_s = read_kw * scale, at_s - self._at_s
        if dt_s > _LONGEST_GAP_S:
            self._start_windows()
        else:
            self._by_register.add(self._power_kw, self._told_kw, self._apparent_kw, dt_s)
            if not math.isnan(self._by_soc.from_value):
                self._by_soc.add(self._power_kw, self._told_kw, self._apparent_kw, dt_s)
        self._power_kw, self._at_s = power_kw, at_s
        current_a = currents.total_a
        self._apparent_kw = math.nan if current_a is None else current_a * spec.voltage_v / 1000
        currentless = power_kw > FLOWING_KW and self._apparent_kw < 0.1 * FLOWING_KW
        self._currentless_since_s = min(self._currentless_since_s, at_s) if currentless else math.inf
        if self._doubt == _PHANTOM and currents.flowing:
            self._doubt = None
        factor = 1.0 if current_a is None else self._factor_by_current(spec, power_kw, current_a)
        if factor == 1.0 and abs(power_kw) > 100 * (spec.max_charge_kw + spec.max_discharge_kw):
            factor = 1e-3  # Watts that call themselves kilowatts need no witness.
        if factor != 1.0 or self._votes[1]:
            self._votes = (factor, (self._votes[1] * (factor == self._votes[0]) + 1) * (factor != 1.0))
            if self._votes[1] >= _IN_A_ROW:
                self._rescale(spec, traits, factor)
            if factor != 1.0 and spec.power_scale is None:
                return None
        if power_kw * self._told_kw < 0 or self._mirrored or self.suspicious:
            self._compare_with_command(spec, traits, power_kw, at_s)
        if self._doubt:
            return None
        # It may be the power of one phase. A site must not count on that until the register bears it out.
        if (
            currents.flowing == 3
            and self._register_step_kwh == math.inf
            and _near(3 * power_kw, self._apparent_kw, 0.1)
        ):
            return power_kw if spec.power_scale else self._apparent_kw
        return power_kw

    def note_register(self, spec: ConnectorSpec, traits: Traits, energy_kwh: float) -> None:
        window, last_kwh, self._register_kwh = self._by_register, self._register_kwh, energy_kwh
        if energy_kwh == last_kwh:
            self._note_standstill(window)
        elif math.isnan(window.from_value) or energy_kwh < last_kwh:
            # Only the moment at which a coarse register moves tells its true value.
            self._by_register = _Window(math.nan if math.isnan(last_kwh) else energy_kwh)
        elif window.seconds >= max(_WINDOW_S, _SAMPLES_A_WINDOW * window.longest_gap_s):
            self._by_register = _Window(energy_kwh)
            self._compare_with_register(
                spec, traits, window, energy_kwh - window.from_value, energy_kwh - last_kwh
            )

    def note_soc(self, spec: ConnectorSpec, traits: Traits, soc: float) -> None:
        window = self._by_soc
        if abs(moved := soc - window.from_value) < _SOC_MOVE - 1e-9:
            return
        self._by_soc, read = _Window(soc), window.read_in - window.read_out
        # A car's own heating can outweigh a gentle charge, so only what the command bears out counts.
        strong = min(abs(read), abs(window.told)) > max(window.seconds, _WINDOW_S) * FLOWING_KW
        if not (strong and moved * read < 0 and moved * window.told > 0):
            return
        if moved > 0:
            self._rescale(spec, traits, -1.0)
        else:
            self._learn(Traits(unsigned_discharge=True), ())

    @property
    def suspicious(self) -> bool:
        return self._unsigned or self._doubt is not None

    def finding(self, traits: Traits) -> Finding | None:
        unsigned = self._unsigned or traits.get("unsigned_discharge")
        return self._doubt or (_UNSIGNED if unsigned else None)

    def _start_windows(self) -> None:
        self._by_register, self._by_soc = _Window(), _Window()

    def _rescale(self, spec: ConnectorSpec, traits: Traits, factor: float) -> None:
        if spec.power_scale is None:
            self._votes, self._mirrored, self._doubt = (1.0, 0), None, None
            self._power_kw *= factor
            self._start_windows()
            scale = float(f"{traits.get('power_scale', 1.0) * factor:.12g}")
            # A reversed sign looks like a dropped one for as long as the car only discharges.
            self._learn(Traits(power_scale=scale), ("unsigned_discharge",) if factor < 0 else ())

    def _factor_by_current(self, spec: ConnectorSpec, power_kw: float, current_a: float) -> float:
        apparent_kw = current_a * spec.voltage_v / 1000
        if current_a < FLOWING_A or apparent_kw > most_plausible_kw(spec.max_charge_kw):
            self._currents_agree = False
            return 1.0
        # Some give the current of one phase only, or one car's single phase for all three.
        ratio = abs(power_kw) / apparent_kw
        self._currents_agree = 0.25 < ratio < 3.5
        if self._currents_agree:
            return 1.0
        # A car at the edge of its range has a power factor of a tenth, so a mere decade needs the register.
        return next((factor for factor in _DECADES[:4] if 0.3 < ratio * factor < 1.3), 1.0)

    def _compare_with_command(
        self, spec: ConnectorSpec, traits: Traits, power_kw: float, at_s: float
    ) -> None:
        told_kw = self._told_kw
        self._unsigned &= told_kw < 0 < power_kw
        if abs(power_kw) > FLOWING_KW and power_kw * told_kw > 0 and self._doubt == _REVERSED:
            self._doubt = None
        settled = at_s - self._told_at_s >= _SETTLED_S
        if power_kw < -FLOWING_KW and not spec.max_discharge_kw:
            mirrored = told_kw > 0 and settled
        else:
            # One that ignores its commands may happen to stand at the mirror image, but does not move there.
            moved = abs(power_kw - self._before_kw) > FLOWING_KW and (settled or self._was_settled)
            mirrored = moved and abs(told_kw) > FLOWING_KW and _near(-power_kw, told_kw, 0.15)
        if not mirrored:
            self._mirrored = None
        elif self._mirrored is None or abs(power_kw - self._mirrored[1]) > _STEADY_KW:
            self._mirrored = (at_s, power_kw)
        elif at_s - self._mirrored[0] >= _STEADY_S:
            self._note_mirror_image(spec, traits, told_kw)

    def _note_mirror_image(self, spec: ConnectorSpec, traits: Traits, told_kw: float) -> None:
        if told_kw < 0:
            self._unsigned = True
            # A command that is lost gives one of these too.
            if not (_near(-told_kw, self.fallback_kw) or _near(-told_kw, spec.max_charge_kw)):
                self._learn(Traits(unsigned_discharge=True), ())
        elif spec.max_discharge_kw or spec.power_scale is not None:
            self._doubt = _REVERSED
        else:
            self._rescale(spec, traits, -1.0)

    def _note_standstill(self, window: _Window) -> None:
        read_kwh = window.read_in / 3600
        unexplained = read_kwh > max(3 * self._register_step_kwh, _STILL_KWH) and window.seconds > _STILL_S
        # A register that has always read zero is one that the firmware does not fill in.
        if (
            min(self._at_s - self._currentless_since_s, window.seconds) >= _CURRENTLESS_S
            and self._register_kwh
        ):
            if read_kwh > 3 * self._register_step_kwh or self._register_step_kwh == math.inf:
                self._doubt = _PHANTOM
        elif self._doubt == _PHANTOM:
            return
        elif unexplained and not self._currents_agree and self._power_kw > FLOWING_KW:
            self._doubt = Finding(
                Cause.IMPLAUSIBLE_POWER,
                f"It reads {self._power_kw:.1f} kW while its energy register stands still, so its"
                " readings are not used. Reset the charger, and check its meter if that does not help.",
            )
        elif (
            self._doubt and self._doubt.cause == Cause.IMPLAUSIBLE_POWER and abs(self._power_kw) < FLOWING_KW
        ):
            self._doubt, self._by_register = None, _Window()

    def _compare_with_register(
        self, spec: ConnectorSpec, traits: Traits, window: _Window, rise_kwh: float, step_kwh: float
    ) -> None:
        metered_kw, told_kw = rise_kwh * 3600 / window.seconds, window.told / window.seconds
        if _near(window.read_in / window.seconds, metered_kw, 0.4):
            self._register_step_kwh, self._doubt = step_kwh, None
            return
        read_kw = (window.read_in - window.read_out) / window.seconds
        if not FLOWING_KW < metered_kw < most_plausible_kw(spec.max_charge_kw):
            return
        impossible = not 0.1 * FLOWING_KW < read_kw < most_plausible_kw(spec.max_charge_kw)
        by_currents = _near(metered_kw, window.apparent / window.seconds, 0.15)
        by_command = told_kw > FLOWING_KW and (impossible or _near(metered_kw, told_kw))
        vouched_for = self._currents_agree and read_kw > 0 and _near(read_kw, told_kw)
        # A register that counts both ways would seem to contradict a discharge.
        if not ((by_currents and told_kw > 0) or (by_command and not vouched_for)):
            return
        factor = next((f for f in _FACTORS if _near(abs(read_kw) * f, metered_kw, 0.08)), None)
        if factor is not None and spec.power_scale is None:
            self._rescale(spec, traits, math.copysign(factor, read_kw))
        else:
            self._doubt = Finding(
                Cause.IMPLAUSIBLE_POWER,
                f"It reads {read_kw:.2f} kW while its energy register rises by {metered_kw:.1f} kW, so its"
                " readings are not used. Check its meter, or correct the scale with power_scale.",
            )
