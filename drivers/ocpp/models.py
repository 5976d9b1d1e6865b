"""What is known of each charger model, as data files."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field

from controller.errors import InputError
from drivers.config.base import Settings, load_settings

_SHIPPED = Path(__file__).parent.parent / "profiles" / "ocpp"
GENERIC = "generic"
Purpose = Literal["TxProfile", "TxDefaultProfile", "ChargePointMaxProfile"]
Measurand = Annotated[str, Field(pattern=r"^[A-Za-z.]{1,50}$")]


class ModelProfile(Settings):
    """One model's departures from the standard behaviour. The file's name is the profile's."""

    vendor: str
    """Shown in lists, with `model`."""
    model: str
    """The station, or the family that behaves alike."""
    boot_vendor: str | None = Field(default=None, min_length=1, max_length=100)
    """A station that names this vendor at boot gets this profile, unless it has one set. `*` is any text."""
    boot_model: str = Field(default="*", min_length=1, max_length=100)
    """The same for the model, which must match too."""
    status: Literal["cross-checked", "one-source", "unconfirmed"] = "unconfirmed"
    """Two independent sources agree, one source was read, or an essential point is in doubt."""
    sources: tuple[str, ...] = ()
    """Where the facts come from."""
    unconfirmed: tuple[str, ...] = ()
    """What those sources leave open."""
    notes: str = ""
    """What an operator should know."""
    unit: Literal["W", "A"] | None = None
    """Unit of limits. Default: found out, trying A first on an AC unit."""
    kind: Literal["Absolute", "Relative"] | None = None
    """Kind of the commands' profile. Default: found out."""
    purpose: Purpose | None = None
    """Purpose of the commands' profile. Default: found out."""
    clears_first: bool = False
    """Clear each profile before the next, for firmware that does not replace one."""
    step_a: float = Field(default=0.1, ge=0.1, le=10, multiple_of=0.1)
    """Limits in A are multiples of this."""
    min_current_a: float | None = Field(default=None, ge=0, le=80)
    """Least current other than zero. Default: 6, but none for limits in W on a DC unit."""
    stack_level: int = Field(default=1, ge=0, le=1000)
    """Of the commands' profile. If the station refuses it, 0 is tried."""
    dynamic: bool = True
    """Try a Dynamic profile on 2.1. Turn off for firmware whose updates do not renew its `duration`."""
    local_frequency: bool | None = None
    """The station follows a LocalFrequency curve. Default: what it says."""
    negative_limits: bool = False
    """On 1.6 and 2.0.1, a negative limit means discharge."""
    expires: bool = True
    """The station ends a schedule after its `duration`. If not, it has no watchdog."""
    backdate_s: int = Field(default=5, ge=0, le=3600)
    """Schedules start this long ago, for a station whose clock is behind. It never lengthens a discharge."""
    min_interval_s: float = Field(default=5, ge=0, le=3600)
    """Least time between two profiles that the station stores in flash."""
    hold_s: int = Field(default=300, ge=10, le=86400)
    """Life of a stored profile that does not discharge."""
    delay_s: float | None = Field(default=None, ge=0, le=120)
    """Longest time from a command until power starts to move."""
    ramp_kw_per_s: float | None = Field(default=None, gt=0)
    """Slowest rate at which power then moves."""
    sample_s: int = Field(default=1, ge=1, le=3600)
    """Interval of meter values to ask for."""
    measurands: tuple[Measurand, ...] = Field(
        default=(
            "Power.Active.Import",
            "Energy.Active.Import.Register",
            "Current.Import",
            "SoC",
            "Power.Active.Export",
            "Current.Export",
        ),
        max_length=9,
    )
    """Meter values to ask for, the most needed first. Empty leaves the station's own list."""
    location: Literal["Outlet", "Inlet"] = "Outlet"
    """Where power is read if the station reports both. The inlet of a DC unit is its grid side."""
    read_configuration: bool = True
    """Ask the station what it supports. Turn off for firmware that fails when asked."""
    poll: bool = True
    """Ask for meter values with TriggerMessage when they do not come by themselves."""
    restart: bool = True
    """Restart a transaction that a pause has ended, or whose car has fallen asleep in one."""
    may_pause: bool = True
    """If false, it gets its least power in place of a pause."""
    ping: bool = True
    """Send WebSocket pings."""


def profile_for(profiles: Mapping[str, ModelProfile], vendor: str, model: str) -> str:
    """The name of the profile that matches a boot message most closely. An operator's own go first."""

    def matches(name: str, pattern: str | None) -> bool:
        return pattern is not None and fnmatchcase(name.casefold(), pattern.casefold().replace("[", "[[]"))

    found = [
        name
        for name, p in profiles.items()
        if matches(vendor, p.boot_vendor) and matches(model, p.boot_model)
    ]
    return min(
        found,
        key=lambda name: ((_SHIPPED / f"{name}.toml").exists(), -len(profiles[name].boot_model), name),
        default=GENERIC,
    )


def load_profiles(profile_dir: Path | None = None) -> dict[str, ModelProfile]:
    """The shipped profiles and those in `<profile_dir>/ocpp/`, which replace any of the same name."""
    paths = sorted(_SHIPPED.glob("*.toml"))
    if profile_dir is not None and (folder := profile_dir / "ocpp").is_dir():
        try:
            paths += sorted(path for path in folder.iterdir() if path.suffix.lower() == ".toml")
        except OSError as error:
            raise InputError(f"{folder}: cannot be read: {error.strerror}") from None
    return {path.stem: load_settings(ModelProfile, path) for path in paths if not path.name.startswith(".")}
