"""Which charging profiles a station refuses, loses or misreads."""

import math
from collections.abc import Callable

from simulators.emulators.ocpp.profiles import Profile, Refusal
from simulators.emulators.ocpp.state import SUSPENDED, StationState
from simulators.emulators.ocpp.variables import rate_limit_s, reserved_ids
from simulators.emulators.settings import FaultKind

Objection = Callable[[StationState, Profile], str | None]


def vet(station: StationState, profile: Profile) -> None:
    """Raises `Refusal` for a profile that a sound station would go on to consider."""
    for objection in (_too_soon, _reserved_id, *station.active(_OBJECTIONS)):
        if reason := objection(station, profile):
            raise Refusal(reason)


def loses(station: StationState, profile: Profile) -> bool:
    """Whether a command that is answered Accepted is thrown away."""
    return any(lost(station, profile) for lost in station.active(_LOSSES))


def misread(station: StationState, profile: Profile) -> None:
    for mistake in station.active(_MISREADINGS):
        mistake(profile)


def is_stuck(station: StationState, profile: Profile) -> bool:
    """Whether an installed profile can be neither cleared nor replaced."""
    if not (station.has("txprofile_stuck_after_pause") and profile.purpose == "TxProfile"):
        return False
    transaction = station.evses[profile.evse].transaction
    return transaction is not None and transaction.interrupted


def _too_soon(station: StationState, profile: Profile) -> str | None:
    """One timer for each purpose, shared by all outlets, which a refused attempt restarts too."""
    if not (limit_s := rate_limit_s(station.emulation, station.kinds)):
        return None
    now_s, timer = station.clock.monotonic(), f"tried {profile.purpose}"
    last_s, station.notes[timer] = station.notes.get(timer, -math.inf), now_s
    return "RateLimitExceeded" if now_s - last_s < limit_s else None


def _reserved_id(station: StationState, profile: Profile) -> str | None:
    highest = reserved_ids(station.emulation, station.kinds)
    return "InvalidProfileId" if highest and profile.id <= highest else None


def _names_phases(station: StationState, profile: Profile) -> str | None:
    if any({"number_phases", "phase_to_use"} & period.keys() for period in profile.periods):
        return "NoPhaseForDC" if station.emulation.version == "2.1" else "InvalidSchedule"
    return None


def _beyond_charging(_: StationState, profile: Profile) -> str | None:
    if profile.kind == "Dynamic":
        return "UnsupportedKind"
    return None if profile.modes <= {"ChargingOnly", "Idle"} else "InvalidSchedule"


def _not_cleared(station: StationState, profile: Profile) -> str | None:
    """One such refusal spoils the rest of the transaction."""
    evses = [evse for evse in station.evses.values() if profile.evse in (0, evse.number)]
    notes = [evse.transaction.notes for evse in evses if evse.transaction]
    spoilt = any("must_clear_before_set" in note for note in notes)
    if not (spoilt or profile.level > 0 or profile.id in station.profiles.by_id):
        return None
    for note in notes:
        note["must_clear_before_set"] = 1
    return "InvalidProfile"


def _replaces_stuck(station: StationState, profile: Profile) -> str | None:
    rivals = (old for old in station.profiles.by_id.values() if is_stuck(station, old))
    clash = any(
        old.id == profile.id or (old.evse, old.purpose) == (profile.evse, profile.purpose) for old in rivals
    )
    return "InvalidProfile" if clash else None


def _every_third(station: StationState, _: Profile) -> bool:
    station.notes["commands"] = count = station.notes.get("commands", 0) + 1
    return count % 3 == 0


def _while_suspended(station: StationState, profile: Profile) -> bool:
    return profile.purpose == "TxProfile" and station.state(station.evses[profile.evse]) in SUSPENDED


def _as_amps(profile: Profile) -> None:
    profile.unit = "A"


def _as_nothing(profile: Profile) -> None:
    profile.inert = True


def _only_for_one_phase(profile: Profile) -> None:
    # A period that names no number of phases means three.
    profile.inert |= any(period.get("number_phases", 3) > 1 for period in profile.periods)


def _without_curve(profile: Profile) -> None:
    for period in profile.periods:
        period.pop("v2x_freq_watt_curve", None)
        period.pop("v2x_baseline", None)


_OBJECTIONS: dict[FaultKind, Objection] = {
    "refuses_all_profiles": lambda _, p: "NotEnabled",
    "must_clear_before_set": _not_cleared,
    "refuses_stack_level": lambda _, p: "InvalidStackLevel" if p.level else None,
    "refuses_dynamic": lambda _, p: "UnsupportedKind" if p.kind == "Dynamic" else None,
    "relative_only": lambda _, p: None if p.kind == "Relative" else "UnsupportedKind",
    "default_profile_only": lambda _, p: None if p.purpose == "TxDefaultProfile" else "NotSupported",
    "charging_only_modes": _beyond_charging,
    "refuses_number_phases": _names_phases,
    "txprofile_stuck_after_pause": _replaces_stuck,
}
_LOSSES: dict[FaultKind, Callable[[StationState, Profile], bool]] = {
    "drops_every_third_command": _every_third,
    "txprofile_dropped_while_suspended": _while_suspended,
}
_MISREADINGS: dict[FaultKind, Callable[[Profile], None]] = {
    "limits_read_as_amps": _as_amps,
    "ignores_profiles": _as_nothing,
    "single_phase": _only_for_one_phase,
    "drops_frequency_curve": _without_curve,
}
