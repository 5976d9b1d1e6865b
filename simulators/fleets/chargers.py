"""The `[chargers]` table of a scenario."""

from typing import Annotated

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from drivers.config.base import Settings
from simulators.emulators.settings import Emulation

_USUAL = Emulation()


def _as_range(value: object) -> object:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value, value
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("is a number, or the least and the most, such as [4, 7]")
    return value


def _in_order(pair: tuple[float, float]) -> tuple[float, float]:
    return min(pair), max(pair)


_Delay = Annotated[float, Field(ge=0, le=120)]
_Ramp = Annotated[float, Field(ge=0.01, le=1e6)]
Delays = Annotated[tuple[_Delay, _Delay], BeforeValidator(_as_range), AfterValidator(_in_order)]
Ramps = Annotated[tuple[_Ramp, _Ramp], BeforeValidator(_as_range), AfterValidator(_in_order)]


class ChargerDynamics(Settings):
    """How the chargers behave. The controller is told the worst delay and ramp, and no noise or losses."""

    delay_s: Delays = (_USUAL.delay_s, _USUAL.delay_s)
    """Time from a command until power starts to move: a number, or a range to draw each charger's from."""
    ramp_kw_per_s: Ramps = (_USUAL.ramp_kw_per_s, _USUAL.ramp_kw_per_s)
    """Rate at which power then moves: a number or a range."""
    step_kw: float = Field(0, ge=0, le=100)
    """Setpoints are multiples of this; 0 means any."""
    min_charge_kw: float = Field(0, ge=0, le=100)
    """The least charging power above zero."""
    min_a: float = Field(0, ge=0, le=32)
    """The same as a current, such as 6. A charger of over 7.7 kW has three phases."""
    min_discharge_kw: float = Field(0, ge=0, le=100)
    """The least discharging power."""
    min_interval_s: float = Field(0, ge=0, le=3600)
    """Least time between two commands."""
    min_on_s: float = Field(0, ge=0, le=3600)
    """Least time from a start until the reserve may stop or reverse a car."""
    min_off_s: float = Field(0, ge=0, le=3600)
    """Least time from a stop until the reserve may start it again."""
    max_pauses: int | None = Field(None, ge=1, le=100_000)
    """Pauses of one car in a day. Default: as in the service."""
    low_power_loss_kw: float = Field(0, ge=0, le=10)
    """A further loss while converting, which falls from this near zero power to none at the rating."""
    standby_kw: float = Field(0, ge=0, le=1)
    """Drawn from the grid while a car is there and at rest."""
    sample_s: float = Field(1, ge=1, le=3600)
    """Time between two measurements."""
    noise_kw: float = Field(0, ge=0, le=100)
    """Standard deviation of the power measurement."""
    taper_soc: float = Field(0.8, ge=0, le=0.99)
    """Above this the charge limit falls in a line, to a tenth at SOC 1."""
    hold_s: float = Field(30, ge=3, le=1e9)
    """Life of a command to charge or rest. The controller renews it after a third of that."""

    def slowest(self) -> Emulation:
        shared = self.model_dump(include=Emulation.model_fields.keys() - {"delay_s", "ramp_kw_per_s"})
        return Emulation(**shared, delay_s=self.delay_s[1], ramp_kw_per_s=self.ramp_kw_per_s[0])

    def emulations(self, count: int, rng: np.random.Generator) -> list[Emulation]:
        slowest = self.slowest()
        paces = zip(rng.uniform(*self.delay_s, count), rng.uniform(*self.ramp_kw_per_s, count), strict=True)
        return [
            slowest.model_copy(
                update={"delay_s": float(delay_s), "ramp_kw_per_s": float(ramp), "plugged": False}
            )
            for delay_s, ramp in paces
        ]
