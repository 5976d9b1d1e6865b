"""What a station brings along from before it met this central system."""

from collections.abc import Callable, Set

from controller.clock import DAY_S, iso
from simulators.emulators.ocpp.profiles import MAX_STACK_LEVEL, Profile
from simulators.emulators.ocpp.state import StationState
from simulators.emulators.settings import FaultKind

FOREIGN_PROFILE_ID = 8
_RUNNING_FOR_S = 600


def begin(station: StationState, kinds: Set[FaultKind]) -> None:
    """Sets the scene for the faults that have just begun."""
    for kind, scene in _SCENES.items():
        if kind in kinds:
            scene(station)


def _foreign_profile(station: StationState) -> None:
    legacy = station.emulation.version == "1.6"
    schedule = {
        "start_schedule": iso(station.utc() - DAY_S),
        "charging_rate_unit": station.configuration.rate_units[-1],
        "charging_schedule_period": [{"start_period": 0, "limit": 0}],
    }
    payload = {
        "id": FOREIGN_PROFILE_ID,
        "stack_level": MAX_STACK_LEVEL,
        "charging_profile_purpose": "ChargePointMaxProfile" if legacy else "ChargingStationMaxProfile",
        "charging_profile_kind": "Absolute",
        "charging_schedule": [{"id": 1, **schedule}],
    }
    station.profiles.install(Profile(0, payload, station.utc()), displaces=True)


def _running(station: StationState, highest_id: int) -> None:
    for evse in station.evses.values():
        if station.bank.plugged[evse.row] and evse.transaction is None:
            number = highest_id - evse.number + 1
            evse.occupied, evse.id_tag = True, None
            transaction = station.begin(evse, number if station.emulation.version == "1.6" else str(number))
            transaction.began_s -= _RUNNING_FOR_S
            transaction.sequence = 1


_SCENES: dict[FaultKind, Callable[[StationState], None]] = {
    "foreign_max_profile": _foreign_profile,
    "already_charging": lambda station: _running(station, 2**63 - 1),
    # The fault shows only in a transaction that is older than the central system's settings.
    "interval_fixed_at_start": lambda station: _running(station, 5000),
}
