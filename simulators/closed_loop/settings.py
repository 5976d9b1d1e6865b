"""The `[chargers]` table of a scenario."""

from pydantic import Field

from drivers.config.base import Settings
from simulators.emulators.settings import Emulation

_USUAL = Emulation()


class ChargerDynamics(Settings):
    """How the chargers of `simulate` answer a command. The controller is told all of it but the noise."""

    delay_s: float = Field(_USUAL.delay_s, ge=0, le=120)
    """Time from a command until power starts to move."""
    ramp_kw_per_s: float = Field(_USUAL.ramp_kw_per_s, ge=0.01, le=1e6)
    """Rate at which power then moves."""
    step_kw: float = Field(0, ge=0, le=100)
    """Setpoints are multiples of this; 0 means any."""
    min_charge_kw: float = Field(0, ge=0, le=100)
    """The least charging power above zero."""
    min_discharge_kw: float = Field(0, ge=0, le=100)
    """The same for discharging."""
    min_interval_s: float = Field(0, ge=0, le=3600)
    """Least time between two commands."""
    sample_s: float = Field(1, ge=1, le=3600)
    """Time between two measurements."""
    noise_kw: float = Field(0, ge=0, le=100)
    """Standard deviation of the power measurement."""
    taper_soc: float = Field(0.8, ge=0, le=0.99)
    """Above this the charge limit falls in a line, to a tenth at SOC 1."""
    hold_s: float = Field(30, ge=3, le=1e9)
    """Life of a command to charge or rest. The controller renews it after a third of that."""

    def emulation(self) -> Emulation:
        return Emulation(**self.model_dump(exclude={"hold_s"}))
