"""The forms in which a station may take commands, and the order in which they are tried."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Literal, NamedTuple

from drivers.ocpp.models import ModelProfile, Purpose
from drivers.ocpp.transport.rpc import Version

_FIRST_ID = 100
# For a station that takes only small ids, and for one that reserves many without saying so.
OTHER_FIRST_IDS = (1, 1_000_000)
Unit = Literal["W", "A"]
Mode = Literal["setpoint", "signed limit", "limit"]
Kind = Literal["Dynamic", "Absolute", "Relative"]
_PLAIN: tuple[tuple[Purpose, Kind], ...] = (
    ("TxDefaultProfile", "Absolute"),
    ("TxProfile", "Relative"),
    ("TxDefaultProfile", "Relative"),
    ("ChargePointMaxProfile", "Absolute"),
    ("ChargePointMaxProfile", "Relative"),
)
_MANNERS = {
    "omits_phases": "without phases",
    "one_phase": "for one phase",
    "whole_amps": "in whole amps",
    "varies": "never twice the same",
    "clears_first": "cleared before each",
    "by_our_clock": "timed by our clock",
    "endless": "without a duration",
}


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """What the station says of itself. None is "not said"."""

    units: tuple[Unit, ...] | None = None
    max_stack_level: int | None = None
    dynamic: bool | None = None
    setpoints: bool | None = None
    local_frequency: bool = False
    update_interval_s: float = 0.0
    last_reserved_id: int = 0
    """Profile ids up to this one are the station's own."""
    sample_s: float | None = None
    supply_phases: int | None = None
    """Zero for DC."""


@dataclass(frozen=True, kw_only=True)
class Form:
    mode: Mode
    kind: Kind
    unit: Unit
    stack_level: int
    purpose: Purpose = "TxProfile"
    first_id: int = _FIRST_ID
    """The fallback profile's. Connector n's commands all have this id plus n, so each replaces the last."""
    omits_phases: bool = False
    """A DC EVSE refuses `numberPhases`."""
    one_phase: bool = False
    """A single-phase station may drop a profile that is for the default of three."""
    whole_amps: bool = False
    varies: bool = False
    """Some firmware goes to full power when it is sent the limit that it has."""
    clears_first: bool = False
    """Some refuse a profile whose id they hold."""
    by_our_clock: bool = False
    """The times in its messages are wrong, but it runs schedules by the right one."""
    endless: bool = False
    """It refuses any duration, so a command stays until the next."""

    @property
    def dynamic(self) -> bool:
        return self.kind == "Dynamic"

    @property
    def spares_the_fallback(self) -> bool:
        """If not, the station ignores a default profile, or may let our commands displace it."""
        return self.purpose == "TxProfile" or (self.purpose == "TxDefaultProfile" and self.stack_level > 0)

    def is_like(self, other: "Form") -> bool:
        return (self.mode, self.kind, self.unit, self.purpose) == (
            other.mode,
            other.kind,
            other.unit,
            other.purpose,
        )

    def __str__(self) -> str:
        manners = "".join(f", {words}" for name, words in _MANNERS.items() if getattr(self, name))
        profile = f"{self.kind} {self.purpose} at stack level {self.stack_level}"
        return f"{self.mode} in {self.unit}, {profile}{manners}"


@dataclass(frozen=True, kw_only=True)
class Terms:
    """What is configured or has been found, besides the model's profile."""

    unit: Unit | None
    prefers_amps: bool
    negative_limits: bool
    omits_phases: bool
    one_evse: bool
    found: Form | None


@lru_cache(maxsize=256)
def forms(
    version: Version, capabilities: Capabilities, profile: ModelProfile, terms: Terms
) -> tuple[Form, ...]:
    """A refusal seldom says why, so each thing that stations are known to refuse is given up in turn."""
    by_preference: tuple[Unit, ...] = ("A", "W") if terms.prefers_amps else ("W", "A")
    units = (
        [terms.unit]
        if terms.unit
        else [u for u in by_preference if u in (capabilities.units or by_preference)]
    )
    highest = profile.stack_level if capabilities.max_stack_level is None else capabilities.max_stack_level
    levels = dict.fromkeys((min(profile.stack_level, highest), 0))
    modes: list[Mode] = ["limit"]
    kinds: list[Kind] = ["Absolute"]
    if version == "ocpp2.1":
        if capabilities.setpoints is not False:
            modes.insert(0, "setpoint")
        if profile.dynamic and capabilities.dynamic is not False:
            kinds.insert(0, "Dynamic")
    elif terms.negative_limits:
        modes.insert(0, "signed limit")
    first_id = max(_FIRST_ID, capabilities.last_reserved_id + 1)
    form = partial(
        Form, first_id=first_id, omits_phases=terms.omits_phases, clears_first=profile.clears_first
    )
    usual = [
        form(mode=mode, kind=kind, unit=unit, stack_level=level)
        for mode in modes
        for unit in units
        for kind in kinds
        for level in levels
    ]
    usual += [
        form(mode="limit", kind=kind, unit=unit, stack_level=level, purpose=purpose)
        for purpose, kind in _PLAIN
        if terms.one_evse or purpose != "ChargePointMaxProfile" or purpose == profile.purpose
        for level in (levels if purpose == "TxProfile" else (1, 0))
        for unit in units
    ]
    allowed = [f for f in usual if profile.purpose in (None, f.purpose) and profile.kind in (None, f.kind)]
    other_ids = [each for each in OTHER_FIRST_IDS if each > capabilities.last_reserved_id]
    default = next((f for f in allowed if f.purpose == "TxDefaultProfile"), allowed[0])
    allowed += [replace(plain, first_id=each) for plain in (allowed[0], default) for each in other_ids]
    allowed += [replace(f, endless=True) for f in allowed if f.mode == "limit" and not f.dynamic][:1]
    if (found := terms.found) and any(map(found.is_like, allowed)):
        found_id = found.first_id if found.first_id in other_ids else first_id
        allowed.insert(0, replace(found, first_id=found_id, omits_phases=terms.omits_phases))
    return tuple(dict.fromkeys(allowed))


class Signs(NamedTuple):
    """What a station that ignores its commands has shown."""

    fractional: bool
    """It was last sent amps that are not whole."""
    one_phase: bool
    clock_is_off: bool
    withholds: bool
    foreign_limit: bool
    """No form may be tried that would override it."""


def instead_of_ignored(
    form: Form, allowed: Sequence[Form], capabilities: Capabilities, signs: Signs
) -> Iterator[Form]:
    """What to try, the likeliest first, on a station that accepts this form and does not act on it."""
    other_unit = replace(form, unit="A" if form.unit == "W" else "W", whole_amps=False)
    plain = replace(form, mode="limit", kind="Absolute" if form.dynamic else form.kind)
    default = replace(plain, purpose="TxDefaultProfile", stack_level=1)
    maximum = replace(plain, purpose="ChargePointMaxProfile")
    changes = [
        (default, signs.withholds),
        (replace(form, whole_amps=True), signs.fractional and not signs.withholds),
        (replace(form, by_our_clock=True), signs.clock_is_off and form.kind == "Absolute"),
        (other_unit, capabilities.units is None),
        (replace(form, one_phase=True), signs.one_phase),
        (replace(form, kind=plain.kind), True),
        (plain, True),
        (replace(plain, kind="Relative"), True),
        (default, True),
        (other_unit, True),
        (
            replace(plain, stack_level=capabilities.max_stack_level or form.stack_level),
            not signs.foreign_limit,
        ),
        (maximum, not signs.foreign_limit),
        (replace(default, kind="Relative"), True),
        (replace(maximum, kind="Relative"), not signs.foreign_limit),
        (replace(plain, clears_first=True), True),
    ]
    likely = dict.fromkeys(each for each, applies in changes if applies)
    return (each for each in likely if each != form and any(map(each.is_like, allowed)))


def shows_a_dc_evse(form: Form, reason: str) -> bool:
    """Whether a profile with `numberPhases` was refused for that. 2.0.1 has no code of its own for it."""
    plain = form.mode == "limit" and form.unit == "W" and not form.dynamic
    return reason == "NoPhaseForDC" or (reason == "InvalidSchedule" and plain)


def fallback_forms(command_forms: Sequence[Form]) -> list[Form]:
    """The profile that lies under our commands, in each of their units and kinds."""
    plain = [
        replace(
            form,
            mode="limit",
            kind="Absolute" if form.dynamic else form.kind,
            stack_level=0,
            purpose="TxDefaultProfile",
            varies=False,
            endless=False,
        )
        for form in command_forms
    ]
    whole = [replace(form, whole_amps=True) for form in plain if form.unit == "A"]
    return list(dict.fromkeys([*plain, *whole]))
