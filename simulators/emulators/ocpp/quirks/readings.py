"""How a station's meter values and status depart from the truth."""

from collections.abc import Callable
from typing import NamedTuple

from simulators.emulators.ocpp.state import SUSPENDED, Evse, State, StationState
from simulators.emulators.settings import FaultKind

_DROPOUT_EVERY_S, _DROPOUT_S = 120, 10
_STARTING_S, _STARTING_W = 5, -12.0


class Sample(NamedTuple):
    measurand: str
    value: float
    unit: str
    phase: str | None = None


class Metering(NamedTuple):
    """The truth behind one meter value."""

    station: StationState
    evse: Evse
    power_kw: float
    amps: float
    """On each phase in use, without a sign."""


def distort(truth: Metering, samples: list[Sample]) -> list[Sample]:
    """With no sample left, the station sends nothing."""
    kinds = truth.station.bank.kinds(truth.evse.row)
    for kind, quirk in _QUIRKS.items():
        if kind in kinds:
            samples = quirk(truth, samples)
    return samples


def shown_state(station: StationState, evse: Evse) -> State:
    state = station.state(evse)
    return "SuspendedEVSE" if state == "Charging" and station.has("suspended_while_delivering") else state


def _change(samples: list[Sample], prefix: str, change: Callable[[Sample], Sample]) -> list[Sample]:
    return [change(sample) if sample.measurand.startswith(prefix) else sample for sample in samples]


def _set(samples: list[Sample], prefix: str, value: float) -> list[Sample]:
    return _change(samples, prefix, lambda sample: sample._replace(value=value))


def _unsigned(truth: Metering, samples: list[Sample]) -> list[Sample]:
    imports = [sample for sample in samples if "Export" not in sample.measurand]
    if truth.power_kw >= 0:
        return imports
    return _set(_set(imports, "Power", -truth.power_kw * 1000), "Current", truth.amps)


def _reversed(truth: Metering, samples: list[Sample]) -> list[Sample]:
    return _set(_set(samples, "Power.Active.Export", 0), "Power.Active.Import", -truth.power_kw * 1000 + 0.0)


def _negative_at_start(truth: Metering, samples: list[Sample]) -> list[Sample]:
    transaction = truth.evse.transaction
    starting = transaction and truth.station.utc() - transaction.began_s < _STARTING_S
    return _set(samples, "Power.Active.Import", _STARTING_W) if starting else samples


def _current_as_export(truth: Metering, _: list[Sample]) -> list[Sample]:
    return (
        []
        if truth.station.state(truth.evse) == "SuspendedEV"
        else [Sample("Current.Export", truth.amps, "A")]
    )


def _first_current_only(_: Metering, samples: list[Sample]) -> list[Sample]:
    return [sample for sample in samples if sample.unit != "A" or sample.phase == "L1"]


def _current_on_neutral(truth: Metering, samples: list[Sample]) -> list[Sample]:
    samples = _change(_first_current_only(truth, samples), "Current", lambda s: s._replace(phase="N"))
    return _change(samples, "Power", lambda s: s._replace(value=round(s.value / 1000, 1), unit="kW"))


def _register_drops(truth: Metering, samples: list[Sample]) -> list[Sample]:
    dropped = truth.station.bank.time_s % _DROPOUT_EVERY_S >= _DROPOUT_EVERY_S - _DROPOUT_S
    return _set(samples, "Energy", 0) if dropped else samples


def _no_power_in_pause(truth: Metering, samples: list[Sample]) -> list[Sample]:
    if truth.station.state(truth.evse) == "Charging":
        return samples
    return [sample for sample in samples if not sample.measurand.startswith(("Power", "Current"))]


_QUIRKS: dict[FaultKind, Callable[[Metering, list[Sample]], list[Sample]]] = {
    "unsigned_discharge": _unsigned,
    "reversed_sign": _reversed,
    "negative_power_at_start": _negative_at_start,
    "kw_labelled_w": lambda _, all_: _change(all_, "Power", lambda s: s._replace(value=s.value / 1000)),
    "w_labelled_kw": lambda _, all_: _change(all_, "Power", lambda s: s._replace(unit="kW")),
    "current_of_l1_only": _first_current_only,
    "current_on_neutral": _current_on_neutral,
    "charging_current_labelled_export": _current_as_export,
    "register_kwh_labelled_wh": lambda _, all_: _change(
        all_, "Energy", lambda s: s._replace(value=s.value // 1000)
    ),
    "register_drops_to_zero": _register_drops,
    "power_vanishes_when_paused": _no_power_in_pause,
    "quiet_when_suspended": lambda truth, all_: [] if truth.station.state(truth.evse) in SUSPENDED else all_,
    "silence": lambda _, all_: [],
}
