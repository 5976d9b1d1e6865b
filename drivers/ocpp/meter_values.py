"""Meter values, in every form of the three versions, reduced to what the controller needs."""

import math
from dataclasses import dataclass
from typing import Any

from controller.fleet.interfaces import ConnectorSpec
from drivers.ocpp.transport.messages import Payload, number, tables, text, timestamp, whole

_IMPORT, _EXPORT, _SOC, _ENERGY, _AMPS_IN, _AMPS_OUT, _VOLTS, _FACTOR = range(8)
_KILO = {"": 1e-3, "w": 1e-3, "kw": 1.0, "wh": 1e-3, "kwh": 1.0}
# 2.x gives every measurand the default unit Wh, and some stations write that default out.
_PERCENT = {"": 0.01, "percent": 0.01, "%": 0.01, "wh": 0.01}
_AMPS = {"": 1.0, "a": 1.0, "ma": 1e-3, "wh": 1.0}
_MEASURANDS: dict[str | None, tuple[int, dict[str, float]]] = {
    "power.active.import": (_IMPORT, _KILO),
    "power.active.export": (_EXPORT, _KILO),
    "soc": (_SOC, _PERCENT),
    "display.presentsoc": (_SOC, _PERCENT),
    "energy.active.import.register": (_ENERGY, _KILO),
    "": (_ENERGY, _KILO),
    "current.import": (_AMPS_IN, _AMPS),
    "current.export": (_AMPS_OUT, _AMPS),
    "voltage": (_VOLTS, {"": 1.0, "v": 1.0, "kv": 1e3, "wh": 1.0}),
    "power.factor": (_FACTOR, {"": 1.0, "percent": 0.01, "wh": 1.0}),
}
_TOTAL = 0
_PHASES = {"": _TOTAL, "l1": 1, "l2": 2, "l3": 3, "l1-n": 1, "l2-n": 2, "l3-n": 3}
_BETWEEN_PHASES = {"l1-l2": 1, "l2-l3": 2, "l3-l1": 3}
# Lower is better. "Upstream" is a meter that sees other loads too.
_LOCATIONS = {"": 1, "outlet": 1, "cable": 2, "body": 3, "ev": 4, "inlet": 5}
_PAST_CONTEXTS = ("transaction.begin", "interruption.begin")
_PAST_RANK = 10
# Above this multiple of the phase voltage, a voltage without a phase is that of a DC outlet.
_DC_VOLTAGE_RATIO = 1.25

# A station sends the same few labels for ever, so what they mean is worked out once.
_Meaning = tuple[int, int, int, float] | None
_meanings: dict[tuple[Any, ...], _Meaning] = {}
_MAX_MEANINGS = 4096
_MAX_LABEL = 40


@dataclass(slots=True)
class Readings:
    power_kw: float | None = None
    power_from_currents_kw: float | None = None
    soc: float | None = None
    energy_kwh: float | None = None
    currents_a: tuple[float, float, float] | None = None
    by_phase: bool = True
    """If not, one current was given, and stands for every phase."""
    flawed: bool = False


def _meaning(labels: tuple[Any, ...]) -> _Meaning:
    """Quantity, phase, rank and scale of a sample, or None if it is of no use."""
    measurand, unit, phase, location, context, preferred = (text(label).lower() for label in labels[:6])
    multiplier = 0 if labels[6] is None else whole(labels[6])
    if measurand not in _MEASURANDS or location == "upstream" or multiplier is None or abs(multiplier) > 12:
        return None
    quantity, units = _MEASURANDS[measurand]
    index = _PHASES.get(phase) or _BETWEEN_PHASES.get(phase, None if phase else _TOTAL)
    if unit not in units or index is None:
        return None
    scale = units[unit] * 10.0**multiplier
    rank = 0 if (location or "outlet") == preferred else _LOCATIONS.get(location, 6)
    if quantity == _VOLTS and phase in _BETWEEN_PHASES:
        scale /= math.sqrt(3)
    if context in _PAST_CONTEXTS:
        rank += _PAST_RANK
    return quantity, _TOTAL if quantity == _SOC else index, rank, scale


def _collect(
    samples: list[Payload], preferred: str, as_text: bool, readings: Readings
) -> dict[int, dict[int, float]]:
    """Values by quantity and phase. Each quantity comes from one location, so nothing is counted twice."""
    values: dict[int, dict[int, float]] = {}
    ranks: dict[int, int] = {}
    for sample in samples:
        get = sample.get
        unit: Any = get("unitOfMeasure") or get("unit")
        multiplier = None
        if type(unit) is dict:
            unit, multiplier = unit.get("unit"), unit.get("multiplier")
        labels = (
            get("measurand"),
            unit,
            get("phase"),
            get("location"),
            get("context"),
            preferred,
            multiplier,
        )
        try:
            meaning = _meanings[labels]
        except KeyError:
            meaning = _meaning(labels)
            if len(_meanings) >= _MAX_MEANINGS:
                _meanings.clear()
            if all(len(str(label)) <= _MAX_LABEL for label in labels):
                _meanings[labels] = meaning
        except TypeError:
            readings.flawed = True
            continue
        if meaning is None or get("format") == "SignedData":
            continue
        written = get("value")
        if (type(written) is str) != as_text:
            readings.flawed = True
        value = number(written)
        if value is None or abs(value) > 1e18:
            readings.flawed = True
            continue
        quantity, phase, rank, scale = meaning
        best = ranks.get(quantity)
        if best is None or rank < best:
            ranks[quantity], values[quantity] = rank, {phase: value * scale}
        elif rank == best:
            values[quantity][phase] = value * scale
    if _IMPORT in ranks and _EXPORT in ranks and ranks[_IMPORT] != ranks[_EXPORT]:
        # What one location exports, another may call import.
        better, worse = sorted((_IMPORT, _EXPORT), key=ranks.__getitem__)
        if _total(values[better]):
            del values[worse]
    return values


def _total(phases: dict[int, float] | None) -> float:
    """A total of zero beside live phases is a total that the firmware never fills in."""
    return (phases.get(_TOTAL) or sum(phases.values())) if phases else 0.0


def _read_currents(values: dict[int, dict[int, float]], spec: ConnectorSpec, readings: Readings) -> None:
    inward, outward, volts = values.get(_AMPS_IN, {}), values.get(_AMPS_OUT, {}), values.get(_VOLTS, {})
    amps = {phase: inward.get(phase, 0) - abs(outward.get(phase, 0)) for phase in inward.keys() | outward}
    if amps.keys() == {_TOTAL}:
        if volts.get(_TOTAL, 0) > _DC_VOLTAGE_RATIO * spec.voltage_v:
            readings.power_from_currents_kw = amps[_TOTAL] * volts[_TOTAL] / 1000
            return
        readings.by_phase = False
        amps = dict.fromkeys(range(1, len(spec.phases) + 1), amps[_TOTAL])
    readings.currents_a = (abs(amps.get(1, 0)), abs(amps.get(2, 0)), abs(amps.get(3, 0)))
    if readings.power_kw:
        return
    factors = values.get(_FACTOR, {})
    usual_v = volts.get(_TOTAL) or spec.voltage_v
    if usual_v > _DC_VOLTAGE_RATIO * spec.voltage_v:
        usual_v /= math.sqrt(3)
    watts = 0.0
    for phase in (1, 2, 3):
        factor = min(abs(factors.get(phase) or factors.get(_TOTAL) or 1), 1)
        watts += amps.get(phase, 0) * (volts.get(phase) or usual_v) * factor
    readings.power_from_currents_kw = watts / 1000


def _by_time(entries: list[Payload]) -> list[list[Payload]]:
    """Samples grouped by instant, oldest first. In the order sent if a time cannot be read."""
    groups: dict[str, list[Payload]] = {}
    for entry in entries:
        groups.setdefault(text(entry.get("timestamp")), []).extend(tables(entry.get("sampledValue")))
    times = {stamp: timestamp(stamp) for stamp in groups}
    order = list(groups) if None in times.values() else sorted(groups, key=lambda stamp: times[stamp] or 0)
    return [groups[stamp] for stamp in order]


def read_meter_values(
    meter_values: object, spec: ConnectorSpec, location: str = "Outlet", *, as_text: bool = False
) -> Readings:
    """The newest value of each quantity in a `meterValue` list. `as_text` is how 1.6 should write values."""
    entries, readings = tables(meter_values), Readings(flawed=type(meter_values) is not list)
    for samples in [tables(entries[0].get("sampledValue"))] if len(entries) == 1 else _by_time(entries):
        values = _collect(samples, location, as_text, readings)
        if _IMPORT in values or _EXPORT in values:
            imported, exported = _total(values.get(_IMPORT)), abs(_total(values.get(_EXPORT)))
            # A signed import already is the net power, whether or not the export repeats it.
            readings.power_kw = imported if imported < 0 else imported - exported
        if _AMPS_IN in values or _AMPS_OUT in values:
            _read_currents(values, spec, readings)
        # AC stations, which cannot know the SOC, report 0.
        if _SOC in values and 0 < values[_SOC][_TOTAL] <= 1:
            readings.soc = values[_SOC][_TOTAL]
        if _ENERGY in values and (energy_kwh := _total(values[_ENERGY])) >= 0:
            readings.energy_kwh = energy_kwh
    return readings
