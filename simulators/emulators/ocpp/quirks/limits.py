"""How the power that a station offers departs from what its profiles say, in pauses above all."""

from collections.abc import Callable
from typing import NamedTuple

from simulators.emulators.cars import LEAST_AMPS
from simulators.emulators.ocpp.state import Evse, StationState, Transaction, Trip
from simulators.emulators.settings import FaultKind

OVERCURRENT = Trip("OverCurrentFailure", "2048", "Overcurrent")
_TRIPPING_STEP_A = 4
_LONGEST_DELAY_S = 600
_HAIR_A = 0.01


class Outlet(NamedTuple):
    """An outlet under review. `transaction.limit_kw` is still that of the review before."""

    station: StationState
    evse: Evse
    transaction: Transaction
    commanded: bool
    """The profile that leads it has just been set or updated."""

    @property
    def full_kw(self) -> float:
        return self.station.wiring(self.evse).max_charge_kw

    @property
    def offered_kw(self) -> float:
        return float(self.station.bank.command_kw[self.evse.row])

    def amps(self, power_kw: float) -> float:
        return power_kw / self.station.wiring(self.evse).kw_per_amp


def offer_kw(outlet: Outlet, limit_kw: float) -> float:
    """May end the transaction or trip the outlet."""
    for quirk in outlet.station.active(_QUIRKS):
        limit_kw = quirk(outlet, limit_kw)
    return limit_kw


def _zero_ends_transaction(outlet: Outlet, limit_kw: float) -> float:
    if limit_kw == 0:
        outlet.station.end(outlet.evse, "Other")
    return limit_kw


def _full_until_next_command(outlet: Outlet, kind: FaultKind, limit_kw: float, *, begins: bool) -> float:
    notes = outlet.transaction.notes
    if begins or outlet.commanded:
        notes[kind] = begins
    return outlet.full_kw if limit_kw > 0 and notes.get(kind) else limit_kw


def _resumes_at_full_power(outlet: Outlet, limit_kw: float) -> float:
    resumes = outlet.transaction.limit_kw == 0 and limit_kw > 0
    return _full_until_next_command(outlet, "resumes_at_full_power", limit_kw, begins=resumes)


def _repeat_jumps(outlet: Outlet, limit_kw: float) -> float:
    repeated = outlet.commanded and limit_kw == outlet.transaction.limit_kw
    return _full_until_next_command(outlet, "repeated_limit_jumps_to_maximum", limit_kw, begins=repeated)


def _fraction_jumps(outlet: Outlet, limit_kw: float) -> float:
    station = outlet.station
    leader = station.profiles.leader(outlet.evse.number, outlet.transaction.began_s, station.moment())
    return outlet.full_kw if limit_kw > 0 and leader and leader[1].get("limit", 0) % 1 else limit_kw


def _first_is_ceiling(outlet: Outlet, limit_kw: float) -> float:
    if limit_kw <= 0:
        return limit_kw
    return min(limit_kw, outlet.transaction.notes.setdefault("limit_at_start_is_the_ceiling", limit_kw))


def _floor(outlet: Outlet, limit_kw: float) -> float:
    return 0.0 if 0 < outlet.amps(limit_kw) < LEAST_AMPS - _HAIR_A else limit_kw


def _random_delay(outlet: Outlet, limit_kw: float) -> float:
    """A change during a delay does not restart it: the newest limit applies when it ends."""
    station, notes = outlet.station, outlet.transaction.notes
    now_s = station.clock.monotonic()
    if limit_kw != outlet.offered_kw:
        if "random_delay_on_every_change" not in notes:
            notes["random_delay_on_every_change"] = now_s + station.dice.uniform(0, _LONGEST_DELAY_S)
        if now_s < notes["random_delay_on_every_change"]:
            return outlet.offered_kw
    notes.pop("random_delay_on_every_change", None)
    return limit_kw


def _trips_on_step_down(outlet: Outlet, limit_kw: float) -> float:
    drawn_kw = min(float(outlet.station.bank.power_kw[outlet.evse.row]), outlet.offered_kw)
    if limit_kw > 0 and outlet.amps(drawn_kw - limit_kw) >= _TRIPPING_STEP_A - _HAIR_A:
        outlet.station.set_trip(outlet.evse, OVERCURRENT)
    return limit_kw


_QUIRKS: dict[FaultKind, Callable[[Outlet, float], float]] = {
    "zero_ends_transaction": _zero_ends_transaction,
    "repeated_limit_jumps_to_maximum": _repeat_jumps,
    "resumes_at_full_power": _resumes_at_full_power,
    "fractional_limit_jumps_to_maximum": _fraction_jumps,
    "limit_at_start_is_the_ceiling": _first_is_ceiling,
    "watts_with_6_a_floor": _floor,
    "random_delay_on_every_change": _random_delay,
    "overcurrent_fault_on_step_down": _trips_on_step_down,
}
